"""The end of a solve at zero tolerances, on designs with dependent and uneven columns."""

import numpy as np
import pytest
from numpy.testing import assert_array_less

import randlin
from randlin import _checks
from tests.least_squares.common import TIGHT, both, error, gaussian, graded, truth

EXACT = {"atol": 0, "btol": 0}


def design(m, n, seed):
    """An intercept, two sets of indicators that each sum to it, and a column in large units."""
    rng, A = np.random.default_rng(seed), np.zeros((m, n))
    A[:, 0] = 1
    A[np.arange(m), rng.integers(1, n // 2, m)] = 1
    A[np.arange(m), rng.integers(n // 2, n - 1, m)] = 1
    A[:, -1] = 1e4 * rng.random(m)
    return A


@both
def test_short_columns_reach_their_own_precision(solve):
    for seed in range(30):
        A, b = design(100, 80, seed), gaussian(100, seed=seed)
        result = solve(A, b, 0, 0, 0, 1e8, 2000, precondition=None)
        assert result.istop == 5
        assert error(result.x, truth(A, b)) < 1e-8


def test_removing_the_null_space_ends(monkeypatch):
    monkeypatch.setattr(_checks, "MEMORY_CAP", 100)
    for seed in range(10):
        A, b, x0 = design(600, 40, seed), gaussian(600, seed=seed), gaussian(40, seed=seed)
        result = randlin.lsmr(A, b, x0=x0, precondition="scaling", **EXACT)
        assert result.istop == 5 and result.itn < 100
        assert error(result.x, truth(A, b, x0=x0)) < 1e-9


@both
def test_a_limit_during_refinement_is_no_failure(solve):
    A, b = graded(200, 50, 3), gaussian(200)
    steps = solve(A, b, precondition=None, **EXACT).itn
    result = solve(A, b, 0, 0, 0, 1e8, steps)
    assert result.istop == 5
    assert error(result.x, truth(A, b)) < 1e-13
    assert solve(A, b, 0, 0, 0, 1e8, steps // 2).istop == 7


def assert_variances_bounded(A, b, **options):
    var = randlin.lsqr(A, b, calc_var=True, **options).var
    assert_array_less(var, 3 * (np.linalg.pinv(A, 1e-12) ** 2).sum(axis=1))


def test_variances_forget_a_refinement_that_was_taken_back():
    for seed in range(8):
        A = graded(40, 600, 10, rank=37, seed=seed) * np.logspace(0, 4, 600)
        assert_variances_bounded(
            A, gaussian(40, seed=seed), precondition="reorthogonalise", **EXACT
        )


def test_variances_of_dependent_columns_ignore_the_scaling(monkeypatch):
    monkeypatch.setattr(_checks, "MEMORY_CAP", 100)
    A = gaussian(200, 10)
    A[:, 0] = A[:, 1] / 100
    assert_variances_bounded(A, gaussian(200), precondition="scaling", **TIGHT)


def test_a_wide_sketch_says_why_it_gives_no_variances():
    with pytest.raises(ValueError, match="calc_var"):
        randlin.lsqr(gaussian(10, 200), gaussian(10), calc_var=True, precondition="sketch", **TIGHT)
