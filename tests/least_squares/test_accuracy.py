"""The answers of lsqr and lsmr against dense solves."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm

from tests.least_squares.common import LAYOUTS, TIGHT, both, error, gaussian, graded, truth


@both
@pytest.mark.matrices("least-squares", "regression")
def test_real_matrices(solve, real_system):
    A, b = real_system
    result = solve(A, b, atol=1e-10, btol=1e-10)
    assert result.istop in (1, 2)
    assert error(result.x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-6


def backward_error(A, b, x):
    """Karlson and Waldén's estimate, which is within sqrt(2) of the true value."""
    U, sigma, _ = np.linalg.svd(A, full_matrices=False)
    r = (b.astype(np.longdouble) - A.astype(np.longdouble) @ x).astype(float)
    return norm(sigma * (U.T @ r) / np.hypot(sigma, norm(r) / norm(x))) / norm(x)


@both
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e8, 1e12])
@pytest.mark.parametrize("residual", [0, 1e-10, 1e-4, 1])
@pytest.mark.parametrize("shape", [(2000, 50), (60, 50)])
def test_backward_error_is_that_of_qr(solve, condition, residual, shape):
    A = graded(*shape, condition)
    Q, R = np.linalg.qr(A)
    noise = gaussian(shape[0])
    noise -= Q @ (Q.T @ noise)
    b = A @ gaussian(shape[1]) / 7 + residual * noise / norm(noise)
    result = solve(A, b, atol=0, btol=0, conlim=0)
    assert result.converged
    direct = backward_error(A, b, scipy.linalg.solve_triangular(R, Q.T @ b))
    assert backward_error(A, b, result.x) <= 10 * direct


@both
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(500, 30), (30, 500)])
@pytest.mark.parametrize(("rank", "damp"), [(30, 0.0), (22, 0.0), (22, 1e-2)])
@pytest.mark.parametrize("imaginary", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_sketch_finds_the_solution_nearest_x0(solve, layout, shape, rank, damp, imaginary):
    m, n = shape
    A = graded(m, n, 1e3, rank, imaginary=imaginary) * np.logspace(0, 1, n)
    A[:, 3] = A[5] = 0
    b, x0 = gaussian(m, imaginary=imaginary), gaussian(n)
    result = solve(LAYOUTS[layout](A), b, damp, x0=x0, precondition="sketch", **TIGHT)
    assert result.converged
    assert "sketch" in result.method
    assert error(result.x, truth(A, b, damp, x0)) < 1e-7


@both
@pytest.mark.parametrize("seed", range(60))
def test_random_problems(solve, seed):
    rng = np.random.default_rng(seed)
    shapes = [(0, 3), (3, 0), (1, 1), (1, 5), (5, 1), (30, 30), (40, 35), (300, 25), (25, 300)]
    m, n = shapes[seed % len(shapes)]
    rank = int(rng.choice([min(m, n), rng.integers(min(m, n) + 1)]))
    A = graded(m, n, 10.0 ** rng.integers(5), rank, seed)
    b = rng.standard_normal(m) if rng.random() < 0.5 else A @ rng.standard_normal(n)
    x0 = rng.standard_normal(n) if rng.random() < 0.3 else None
    damp, s = rng.choice([0, 0, 0.1]), rng.choice([1, 1e-170, 1e170])
    tolerance, layout = rng.choice([0, 1e-11]), LAYOUTS[rng.choice(list(LAYOUTS))]
    result = solve(layout(s * A), s * b, s * damp, tolerance, tolerance, x0=x0)
    assert result.converged
    assert error(result.x, truth(A, b, damp, x0)) < 1e-6


@both
@pytest.mark.parametrize("precondition", ["auto", None, "scaling"])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("consistent", [False, True])
def test_the_named_test_holds_in_both_units(solve, precondition, tolerance, consistent):
    units = np.logspace(0, 3, 20)
    A = graded(400, 20, 30) * units
    b = A @ (gaussian(20) / units) if consistent else gaussian(400)
    result = solve(A, b, 0, tolerance, tolerance, 1e8, 5000, precondition=precondition)
    assert result.istop in (1, 2)
    assert result[5] <= norm(A) * (1 + 1e-12)
    r, lengths = b - A @ result.x, norm(A, axis=0)
    for B, x, size in [(A, result.x, result[5]), (A / lengths, result.x * lengths, 20**0.5)]:
        if result.istop == 1:
            assert norm(r) <= tolerance * (norm(b) + size * norm(x))
        else:
            assert norm(B.T @ r) <= tolerance * size * norm(r)
