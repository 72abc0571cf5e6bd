"""Singular systems: the solution nearest x0, and least squares when b is out of reach."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import randlin
from randlin import Status, gallery
from tests.definite.problems import Counted, N, gaussian, with_spectrum


def disconnected():
    """Two grids, a path, an isolated vertex, and a part that is not singular."""
    grids = [gallery.weighted_grid((15, 15), decades=3, rng=seed) for seed in (0, 1)]
    parts = [*grids, N(7), sp.csr_array((1, 1)), gallery.poisson((5, 5))]
    return sp.csr_array(sp.block_diag(parts))


def normalised():
    A = gallery.weighted_grid((25, 25), decades=0)
    D = sp.diags_array(A.diagonal() ** -0.5)
    return sp.csr_array(D @ A @ D)


LAPLACIANS = {
    "path": N(20),
    "grid": gallery.weighted_grid((22, 22), decades=4),
    "negative": -gallery.weighted_grid((22, 22), decades=2),
    "disconnected": disconnected(),
    "normalised": normalised(),
}


def nearest(A, b, x0):
    A = A.toarray() if sp.issparse(A) else A
    return x0 + np.linalg.pinv(A, 1e-12, hermitian=True) @ (b - A @ x0)


@pytest.mark.parametrize("precondition", ["auto", "approximate_cholesky", "jacobi", "multigrid"])
@pytest.mark.parametrize("name", LAPLACIANS)
def test_laplacian_gives_the_solution_nearest_x0(name, precondition):
    A = LAPLACIANS[name]
    n = A.shape[0]
    b, x0 = A @ gaussian(n), 3 + gaussian(n, seed=1)
    x, info = randlin.cg(A, b, x0, rtol=1e-12, precondition=precondition)
    assert info == 0
    assert_allclose(x, nearest(A, b, x0), atol=1e-5)


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), Counted])
@pytest.mark.parametrize("name", LAPLACIANS)
def test_inconsistent_laplacian_gives_least_squares(name, form):
    A = LAPLACIANS[name]
    n = A.shape[0]
    b = 0.3 + gaussian(n)
    result = randlin.cg(form(A), b, rtol=1e-10)
    expected = nearest(A, b, np.zeros(n))
    assert result.status is Status.INCONSISTENT
    assert result.info > 0
    assert "inconsistent" in result.message
    assert_allclose(result.x, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("precondition", ["auto", None])
@pytest.mark.parametrize("A", [N(20), N(300), with_spectrum(np.r_[0, 0, 0, 1:58])])
def test_inconsistency_is_found_without_any_structure(A, precondition):
    n = A.shape[0]
    b = 0.3 + gaussian(n)
    result = randlin.cg(A, b, rtol=1e-8, precondition=precondition)
    expected = nearest(A, b, np.zeros(n))
    assert result.status is Status.INCONSISTENT
    assert_allclose(result.x, expected, atol=1e-4 * abs(expected).max())


def test_inconsistency_within_the_tolerance_is_success():
    A = LAPLACIANS["grid"]
    b = A @ gaussian(484)
    b += 0.8e-6 * np.linalg.norm(b) / 22
    x, info = randlin.cg(A, b, rtol=1e-6)
    assert info == 0
    assert np.linalg.norm(b - A @ x) <= 1e-6 * np.linalg.norm(b)


@pytest.mark.parametrize("precondition", ["auto", None])
def test_zero_tolerance_on_a_laplacian_ends_at_the_floor(precondition):
    A = gallery.weighted_grid((22, 22), decades=1)
    b = A @ gaussian(484)
    result = randlin.cg(A, b, rtol=0, precondition=precondition)
    assert result.status is Status.STAGNATED
    assert result.residual_norm < 1e-14 * np.linalg.norm(b)


def test_small_shift_is_not_mistaken_for_singularity():
    A = LAPLACIANS["normalised"] + 1e-9 * sp.eye_array(625)
    b = 1 + gaussian(625)
    assert randlin.cg(A, b, rtol=1e-5).converged


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), Counted])
@pytest.mark.parametrize("decades", [0, 1, 6])
@pytest.mark.parametrize("side", [3, 6, 20])
def test_breakdown_before_any_forecast_still_gives_least_squares(side, decades, form):
    for seed in range(4):
        A = gallery.weighted_grid((side, side), decades=decades, rng=seed)
        b = 1 + (seed % 2) * gaussian(side**2, seed=seed)
        result = randlin.cg(form(A), b, rtol=1e-10)
        expected = nearest(A, b - b.mean(), np.zeros(side**2))
        assert result.status is Status.INCONSISTENT
        assert_allclose(result.x, expected, atol=1e-4 * abs(expected).max() + 1e-9)


def test_normalised_path_is_recognised():
    D = sp.diags_array(N(900).diagonal() ** -0.5)
    A = sp.csr_array(D @ N(900) @ D)
    x = randlin.cg(A, A @ gaussian(900), rtol=1e-10).x
    assert abs(x @ N(900).diagonal() ** 0.5) < 1e-9


def test_shift_near_the_rounding_of_single_precision_is_seen():
    A = (gallery.weighted_grid((30, 30), decades=0) + 1e-6 * sp.eye_array(900)).astype("f")
    assert randlin.cg(A, 1 + gaussian(900), rtol=1e-6).converged


def test_null_space_outlives_an_update_of_a_matrix_free_laplacian():
    A = gallery.weighted_grid((40, 40), decades=2)
    solver, b = randlin.Solver(Counted(A)), A @ gaussian(1600)
    solver.solve(b, rtol=1e-8)
    solver.update(Counted(1.1 * A))
    result = solver.solve(b, rtol=1e-8)
    assert "reused" in result.method
    assert abs(result.x.mean()) < 1e-12
