"""A verdict needs evidence, and a message describes the x that is returned."""

import re

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import lstsq, norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randlin
from randlin import Status, sketches
from tests.projection.problems import (
    CONSISTENT,
    DEFINITE,
    LEAST_SQUARES,
    SOLVERS,
    solver,
    system,
    tridiagonal,
)

pytestmark = pytest.mark.filterwarnings("ignore:A has no")

FORMS = {
    "dense": np.asarray,
    "sparse": sparse.csr_array,
    "products": aslinearoperator,
    "matvec": lambda A: LinearOperator(A.shape, A.dot, dtype=A.dtype),
    "rows": lambda A: randlin.Operator(A.shape, rows=lambda i: A[i]),
    "columns": lambda A: randlin.Operator(A.shape, columns=lambda j: A[:, j]),
}
UNITS = {
    "one long": np.r_[1e7, np.ones(11)],
    "one short": np.r_[1e-7, np.ones(11)],
    "most long": np.r_[np.full(8, 1e9), np.ones(4)],
    "graded": np.geomspace(1, 1e12, 12),
}


def g(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def noisy_fit():
    """Return A, b and the best fit, for columns that are alike."""
    A = g((80, 12))
    b = A @ np.ones(12) + g(80, 1)
    return A, b, A @ lstsq(A, b)[0]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_a_column_that_is_not_fitted_is_no_success(name, units):
    A, b, _ = noisy_fit()
    A = A * UNITS[units]
    result = solver(name)(A, b, maxiter=40)
    assert not result.converged
    hidden = norm(A.T @ (b - A @ result.x)) <= 1e-5 * norm(A.T @ b)
    assert ("long columns" in result.message) == hidden


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("units", UNITS)
def test_a_run_that_can_fit_every_column_goes_on_to_do_so(units, form):
    A, b, fit = noisy_fit()
    scaled = A * UNITS[units]
    solve = solver("coordinate_descent_ls", probabilities="uniform", sweep=1)
    for result, best in [
        (solve(FORMS[form](scaled), b), fit),
        (solve(FORMS[form](scaled), b, bounds=(0, None)), A @ nnls(A, b)[0]),
    ]:
        assert result.converged
        assert norm(scaled @ result.x - best) < 1e-3 * norm(b)


@pytest.mark.parametrize("form", ["dense", "sparse", "products", "rows"])
@pytest.mark.parametrize("units", UNITS)
def test_solve_fits_every_column(units, form):
    A, b, fit = noisy_fit()
    A = A * UNITS[units]
    result = randlin.solve(FORMS[form](A), b)
    assert result.converged
    assert norm(A @ result.x - fit) < 1e-3 * norm(b)
    assert norm(A.T @ (b - A @ result.x)) <= 1e-5 * norm(A.T @ b)


@pytest.mark.parametrize("options", [{}, {"atol": 1e-9}, {"block_size": 2, "accelerate": True}])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_zero_b_projects_the_start_on_the_null_space(name, options):
    A, x0 = g((4, 9)), g(9, 1)
    A = A.T @ A if name in DEFINITE else A
    b = np.zeros(len(A))
    result = solver(name)(A, b, x0, **options)
    assert result.converged
    assert norm(A @ result.x) <= options.get("atol", 1e-5 * norm(A @ x0))
    if name in (*CONSISTENT, "extended_kaczmarz"):
        assert_allclose(result.x, x0 - lstsq(A, A @ x0)[0], atol=1e-4)
    else:  # B does not see the null space, so only the draws say where in it x ends.
        moved = solver(name)(A, -A @ x0, rtol=1e-9, **{**options, "atol": 0}).x
        assert_allclose(result.x, x0 + moved, atol=1e-3)


def test_a_zero_b_projects_in_the_geometry_given():
    A, x0, B = g((4, 9)), g(9, 1), np.arange(1.0, 10)
    x, info = randlin.sketch_and_project(A, np.zeros(4), x0, B=B, rtol=1e-10)
    assert info == 0
    assert_allclose(x, x0 - (A / B).T @ np.linalg.solve(A / B @ A.T, A @ x0), atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"bounds": (0, None)}, {"probabilities": "greedy"}, {"quantile": 1}], ids=str
)
@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_gossip_averages_the_values_on_a_graph(unit, options):
    edges = sparse.csr_array(np.eye(8) - np.roll(np.eye(8), 1, axis=1))
    x, info = randlin.kaczmarz(edges, np.zeros(8), unit * np.arange(8), rtol=1e-9, **options)
    assert info == 0
    assert_allclose(x / unit, 3.5, rtol=1e-7)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_start_in_the_null_space_is_the_answer(name):
    A = g((4, 9))
    x0 = scipy.linalg.null_space(A)[:, 0]
    A = A.T @ A if name in DEFINITE else A
    result = solver(name)(A, np.zeros(len(A)), x0)
    assert (result.info, result.iterations) == (0, 0)
    assert_array_equal(result.x, x0)


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize("form", ["dense", "sparse", "products", "rows"])
def test_a_saddle_point_matrix_is_called_indefinite(name, form):
    C = g((2, 6))
    A = np.block([[tridiagonal(6).toarray(), C.T], [C, np.zeros((2, 2))]])
    result = solver(name)(FORMS[form](A), g(8))
    assert result.status is Status.BREAKDOWN and "indefinite" in result.message


def test_a_diagonal_entry_that_is_never_drawn_does_not_hide_indefiniteness():
    A = np.array([[3.0, 0, 1], [0, 3, 1], [1, 1, 1e-30]])
    assert "indefinite" in randlin.coordinate_descent(A, [1.0, 2, 4]).message
    A[2, 2] = 0
    pieces = sketches.Finite(list(np.eye(3)[:, :, None]))
    assert "indefinite" in randlin.sketch_and_project(A, [1.0, 2, 4], B=A, sketch=pieces).message


def test_a_row_of_zeros_is_no_sign_of_indefiniteness():
    A = np.diag([1.0, 2, 0])
    assert randlin.coordinate_descent(A, [1.0, 1, 0]).converged
    assert randlin.coordinate_descent(A, [1.0, 1, 1]).status is Status.INCONSISTENT
    x, info = randlin.coordinate_descent(A, [1.0, 1, -1], bounds=(-3, None))
    assert info == 0 and x.tolist() == [1, 0.5, -3]
    assert "no minimum" in randlin.coordinate_descent(A, [1.0, 1, 1], bounds=(-3, None)).message


def test_entries_that_probing_loses_do_not_make_a_matrix_indefinite():
    G, units = g((90, 26)), np.r_[np.full(3, 1e6), np.ones(23)]
    A = (units[:, None] * (G.T @ G) * units).astype(np.float32)
    x, info = randlin.randomized_newton(FORMS["matvec"](A), units.astype(np.float32))
    assert info == 0 and norm(units - A @ x) <= 1e-5 * norm(units)


@pytest.mark.parametrize("name", CONSISTENT + DEFINITE)
def test_a_regular_matrix_is_not_called_inconsistent(name):
    Q = np.linalg.qr(g((5, 5)))[0]
    A = Q * [1, 1, 1, 1, 1e-10] @ Q.T
    result = solver(name)(A, g(5, 1), block_size=1, maxiter=1500)
    assert result.status in (Status.STAGNATED, Status.MAX_ITERATIONS)
    assert "inconsistent" not in result.message


@pytest.mark.parametrize("bounds", [None, (-1e3, 1e3)])
def test_a_badly_scaled_system_is_not_called_inconsistent(bounds):
    A = g((6, 4)) * [1e12, 1, 1, 1]
    result = randlin.kaczmarz(A, A[:, 1], bounds=bounds, probabilities="shuffle")
    assert result.status is Status.STAGNATED and "badly scaled" in result.message


@pytest.mark.parametrize("size", [1, 3])
def test_rounding_does_not_make_a_matrix_of_rank_one_indefinite(size):
    v = g(4).astype(np.float32)
    for seed in range(4):
        result = randlin.gaussian_pd(
            np.outer(v, v), v[::-1], block_size=size, rng=seed, maxiter=900
        )
        assert not result.converged and result.status is not Status.BREAKDOWN


def test_a_residual_that_soars_with_the_units_is_no_divergence():
    A, x = np.array([[1.0, 0.5], [1e13, -1e13]]), np.ones(2)
    result = randlin.kaczmarz(A, A @ x, probabilities="uniform", rtol=0.1)
    assert result.converged
    assert_allclose(result.x, x, rtol=0.1)


def test_a_run_that_is_given_up_as_slow_is_checked_for_inconsistency(monkeypatch):
    monkeypatch.setattr("randlin._solvers._projecting._DEFAULT_ROUNDS", 2_000)
    monkeypatch.setattr("randlin._projection._watch.Watch._judge", lambda *arguments: None)
    assert randlin.kaczmarz(g((6, 3)), g(6, 1)).status is Status.INCONSISTENT
    result = randlin.kaczmarz(scipy.linalg.hilbert(5), g(5))
    assert result.status is Status.STAGNATED and "too slowly" in result.message


def test_a_wrong_adjoint_is_named():
    A, b, _ = system("gaussian_kaczmarz")
    operator = LinearOperator(A.shape, A.dot, (A + g(A.shape, 1)).T.dot, dtype=float)
    assert "adjoint" in randlin.gaussian_kaczmarz(operator, b).message


@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_a_message_quotes_the_residual_and_the_gradient(name):
    A, b, fit = noisy_fit()
    b = b - fit + 1e-10 * A[:, 0]
    result = solver(name)(A, b, rtol=1e-12)
    assert "precision" in result.message
    residual, gradient = map(float, re.findall(r"\d\.\de[-+]\d+", result.message))
    r = b - A @ result.x
    assert residual == pytest.approx(norm(r) / norm(b), rel=0.05)
    assert 0.1 < gradient * norm(A.T @ b) / norm(A.T @ r) < 10


@pytest.mark.parametrize("name", CONSISTENT + LEAST_SQUARES)
def test_a_singular_m_is_blamed_and_a_regular_one_is_not(name):
    A, b, _ = system(name)
    M = np.linalg.pinv(A)
    noisy = b + g(len(b)) if name in LEAST_SQUARES else b
    result = solver(name)(A, noisy, M=M, rtol=0)
    assert result.residual_norm == 0 or "precision" in result.message
    M[0] = 0
    result = solver(name)(A, b, M=M)
    assert result.status is Status.STAGNATED
    assert "M must" in result.message and "inconsistent" not in result.message
