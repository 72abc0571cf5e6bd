"""Systems on which a run must end early with the right reason, or must not end early."""

import itertools

import numpy as np
import pyamg
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse

import randlin
from randlin import Status, sketches
from tests.projection.problems import (
    CONSISTENT,
    DEFINITE,
    LEAST_SQUARES,
    SOLVERS,
    normal,
    relative_residual,
    solver,
    system,
    tridiagonal,
)


def g(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_tolerance_below_rounding(name):
    A, b, _ = system(name)
    result = solver(name)(A, b, rtol=1e-30, maxiter=10**9)
    assert result.iterations < 3000
    assert relative_residual(A, b, result.x) < 1e-14
    assert result.residual_norm == 0 or "precision" in result.message


@pytest.mark.parametrize("name", ["coordinate_descent", "gaussian_pd"])
def test_the_floor_of_single_precision(name):
    A, b = tridiagonal(25).toarray().astype(np.float32), (1 + g(25)).astype(np.float32)
    result = solver(name)(A, b, rtol=1e-7, maxiter=10**9)
    assert result.status is Status.STAGNATED
    assert "float32" in result.message


@pytest.mark.parametrize("name", CONSISTENT)
@pytest.mark.parametrize("zero_row", [False, True])
def test_an_inconsistent_system_points_to_least_squares(name, zero_row):
    A = np.vstack([g((5, 3)), np.zeros(3)])
    b = A @ g(3) + np.eye(6)[5 if zero_row else 0]
    result = solver(name)(A, b, maxiter=10**9)
    assert result.status is Status.INCONSISTENT
    assert 0 < result.info < 5000
    assert "lsqr" in result.message


@pytest.mark.parametrize("name", DEFINITE)
def test_a_singular_system(name):
    A = tridiagonal(20, singular=True)
    assert solver(name)(A, A @ g(20)).converged
    result = solver(name)(A, g(20) + 1, maxiter=10**9)
    assert 0 < result.info < 20_000
    assert "inconsistent" in result.message


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize(
    ("A", "cause"),
    [
        (np.diag([1.0, -1.0]), "indefinite"),
        (tridiagonal(30).toarray() - 0.5 * np.eye(30), "indefinite"),
        (np.eye(30) + 3 * np.eye(30, k=1) - 3 * np.eye(30, k=-1), "not symmetric"),
    ],
)
def test_the_wrong_kind_of_matrix_is_named(name, A, cause):
    result = solver(name)(A, g(len(A)))
    assert result.status is Status.BREAKDOWN
    assert cause in result.message
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("name", DEFINITE)
def test_a_negative_definite_system(name):
    A = -tridiagonal(15)
    x, info = solver(name)(A, g(15))
    assert info == 0
    assert relative_residual(A, g(15), x) <= 1e-5


def test_slow_but_steady_convergence_is_not_given_up():
    assert randlin.coordinate_descent(tridiagonal(100), g(100)).iterations > 10_000
    A = scipy.linalg.block_diag(np.eye(8), [[1.0, 0.0], [1.0, 0.02]])
    result = randlin.kaczmarz(A, np.arange(10.0), rtol=1e-3)
    assert result.converged
    assert result.iterations > 10_000


def test_a_row_that_is_rarely_drawn_is_waited_for():
    A = np.diag([1.0, 1.0, 1e-2])
    assert randlin.kaczmarz(A, np.ones(3)).converged
    result = randlin.kaczmarz(np.diag([1.0, 1.0, 1e-9]), np.ones(3))
    assert result.iterations < 2000
    assert "uniform" in result.message


def test_sketches_that_miss_an_equation():
    result = randlin.kaczmarz(np.eye(3), np.ones(3), probabilities=[0.5, 0.5, 0])
    assert result.status is Status.STAGNATED
    assert "cover" in result.message
    result = randlin.sketch_and_project(np.eye(3), np.ones(3), sketch=np.zeros((3, 2)))
    assert result.status is Status.STAGNATED
    assert not result.x.any()


@pytest.mark.parametrize("name", LEAST_SQUARES)
@pytest.mark.parametrize("size", [1, 4])
def test_least_squares(name, size):
    A, b = g((60, 10)), g(60, 1)
    x, info = solver(name)(A, b, rtol=1e-10, block_size=size)
    assert info == 0
    assert_allclose(x, np.linalg.lstsq(A, b)[0], atol=1e-8)


@pytest.mark.parametrize("name", [*CONSISTENT, "extended_kaczmarz"])
def test_the_solution_nearest_the_start(name):
    A, x0 = g((12, 4)) @ g((4, 15), 1), g(15, 2)
    b = g(12) if name in LEAST_SQUARES else A @ g(15)
    x = solver(name)(A, b, x0, rtol=1e-10).x
    assert_allclose(x, x0 + np.linalg.pinv(A) @ (b - A @ x0), atol=1e-8)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_full_block_solves_in_one_step(name):
    A, b, x = system(name)
    result = solver(name)(A, b, block_size=len(A), rtol=1e-10)
    assert (result.info, result.iterations) == (0, 1)
    assert_allclose(result.x, x)


@pytest.mark.parametrize("size", [10, 40])
@pytest.mark.parametrize("name", SOLVERS)
def test_blocks_are_stable_on_the_hilbert_matrix(name, size):
    A, solution = scipy.linalg.hilbert(100), np.random.default_rng(0).random(100)
    found = [np.zeros(100)]
    result = solver(name)(
        A, A @ solution, block_size=size, rtol=1e-12, maxiter=40, callback=found.append
    )
    assert result.residual_norm < 1e-4 * np.linalg.norm(A @ solution)
    errors = np.array(found) - solution
    B = A if name in DEFINITE else A @ A if name.endswith("_ls") else np.eye(100)
    energies = np.sum(errors @ B * errors, axis=1)
    if name != "extended_kaczmarz":  # Its row steps aim at a moving target.
        assert (np.diff(energies) < 1e-9 * energies[0]).all()


def test_a_single_precision_multigrid_preconditioner():
    A = sparse.csr_array(pyamg.gallery.poisson((8, 8)))
    M = pyamg.ruge_stuben_solver(A.astype(np.float32)).aspreconditioner()
    for name in ("kaczmarz", "coordinate_descent", "gaussian_ls"):
        assert solver(name)(A, g(64), M=M, rtol=1e-9, maxiter=100).converged


def test_a_large_preconditioner_gets_a_polynomial_root(monkeypatch):
    monkeypatch.setattr("randlin._projection._preconditioned._LARGEST_ROOTED", 10)
    A = tridiagonal(40)
    assert randlin.coordinate_descent(A, g(40), M=np.linalg.inv(A.toarray()), maxiter=100).converged


def test_a_large_geometry_is_inverted_by_cg(monkeypatch):
    A, b, B = g((4, 8)), g(4, 1), system("gaussian_pd")[0]
    monkeypatch.setattr("randlin._projection._geometry._LARGEST_FORMED", 2)
    x = randlin.sketch_and_project(A, b, sketch=np.eye(4), B=sparse.linalg.aslinearoperator(B)).x
    D = np.linalg.solve(B, A.T)
    assert_allclose(x, D @ np.linalg.solve(A @ D, b), atol=1e-9)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.linalg.aslinearoperator])
@pytest.mark.parametrize(
    "B",
    [[[1.0, 2], [2, 1]], [[1.0, 1], [0, 1]], [[1.0, 0], [0, 0]], [[np.nan, 0], [0, 1]], [[1.0]]],
)
def test_a_bad_geometry_is_refused(B, form):
    with pytest.raises(ValueError, match="B "):
        randlin.sketch_and_project(np.eye(2), np.ones(2), B=form(np.array(B)))


def test_a_block_that_comes_again_is_not_computed_again():
    A, b, _ = system("kaczmarz")
    matrices = [normal(np.random.default_rng(seed), (24, 2)) for seed in range(8)]
    result = randlin.sketch_and_project(A, b, sketch=sketches.Finite(matrices), sweep=100)
    assert result.converged
    assert result.products <= 16 + 1 + result.iterations


def test_a_function_that_seldom_draws_an_equation_is_waited_for():
    identity, draws = np.eye(3), itertools.count(1)

    def seldom(rng):
        return identity[2 if next(draws) % 2_000 == 0 else rng.integers(2)]

    assert randlin.sketch_and_project(identity, np.ones(3), sketch=seldom).converged


def test_a_run_along_the_null_space_quotes_the_residual_that_it_returns():
    A = tridiagonal(20).toarray()
    A[0, 0] = A[-1, -1] = 1
    for seed in range(3):
        b = g(20, seed) + 1
        result = randlin.coordinate_descent(A, b)
        assert result.status is Status.INCONSISTENT
        assert f"{result.residual_norm / np.linalg.norm(b):.1e}" in result.message
