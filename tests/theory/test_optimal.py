"""Optimal probabilities, and the figures of the paper's tables."""

import numpy as np
import pytest

import randlin
from randlin import sketches, theory
from tests.projection.problems import normal


def three_digits(value):
    return float(f"{value:.2e}")


@pytest.mark.parametrize("solver", ["first_order", pytest.param("sdp", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("data", "method", "convenient", "best"),
    [
        ("liver-disorders", "kaczmarz", 5.16e-4, 4.04e-3),
        ("liver-disorders", "coordinate_descent", 5.16e-4, 8.25e-3),
        ("mushrooms", "coordinate_descent", 5.86e-6, 7.15e-6),
    ],
)
def test_the_papers_figures(load_matrix, data, method, convenient, best, solver):
    A = load_matrix(f"regression/{data}")[0].toarray()
    if data == "liver-disorders":
        assert three_digits(np.linalg.cond(A)) == 41.7
    elif solver == "sdp":
        pytest.skip("the program takes minutes at this size")
    if solver == "sdp":
        pytest.importorskip("cvxpy")
    if method == "coordinate_descent":
        A = A.T @ A + np.eye(A.shape[1])
    assert three_digits(theory.gap(A, method)) == convenient
    p = theory.optimal_probabilities(A, method, solver=solver)
    assert three_digits(theory.gap(A, method, probabilities=p)) == best


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("blocks", [False, True])
def test_the_certificate_brackets_the_programs_optimum(blocks, dtype):
    pytest.importorskip("cvxpy")
    A = normal(np.random.default_rng(0), (30, 6), dtype) + 1
    options = {"sketch": sketches.Partition(2), "B": np.arange(1, 7)} if blocks else {}
    method = None if blocks else "kaczmarz"
    exact = theory.optimal_sampling(A, method, solver="sdp", **options)
    cheap = theory.optimal_sampling(A, method, **options)
    assert exact.upper_bound == pytest.approx(exact.gap, rel=1e-3)
    assert 0.99 * exact.gap <= cheap.gap <= exact.upper_bound
    assert exact.gap <= cheap.upper_bound <= 1.01 * exact.gap


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"])
def test_awkward_matrices(method):
    rng = np.random.default_rng(1)
    for m, n, rank in [(1, 1, 1), (12, 5, 5), (5, 12, 5), (15, 8, 3)]:
        A = rng.random((m, rank)) @ rng.random((rank, n)) * 10.0 ** rng.uniform(-3, 3, (m, 1))
        A[1:2] = 0
        A = A @ A.T if method == "coordinate_descent" else A
        best = theory.optimal_sampling(A, method, rtol=0.02)
        assert best.gap == pytest.approx(theory.gap(A, method, probabilities=best.probabilities))
        assert best.gap >= 0.98 * best.upper_bound
        for rule in ("uniform", "convenient"):
            assert theory.gap(A, method, probabilities=rule) <= best.upper_bound * (1 + 1e-6)


def test_a_solver_gains_by_them(load_matrix):
    A = load_matrix("regression/liver-disorders")[0]
    b = A @ np.ones(6)
    plain, best = (
        randlin.kaczmarz(A, b, rtol=1e-8, probabilities=rule) for rule in ("convenient", "optimal")
    )
    assert best.converged
    assert best.iterations < plain.iterations / 3
