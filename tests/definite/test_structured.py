"""GramOperator and KernelOperator against the matrices that they stand for."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import randlin
from tests.definite.problems import gaussian, residual


def assert_stands_for(operator, A):
    n = len(A)
    close = {"rtol": 1e-12, "atol": 1e-12 * abs(A).max()}
    x, indices = gaussian(n) + 1j * gaussian(n, seed=1), np.array([3, 0, 3, n - 1])
    assert_allclose(operator @ x.real, A @ x.real, **close)
    assert_allclose(operator.H @ x, A @ x, **close)
    assert_allclose(operator @ gaussian(n, 3), A @ gaussian(n, 3), **close)
    assert_allclose(operator.rows(indices), A[indices], **close)
    assert_allclose(operator.columns(indices), A[:, indices], **close)
    assert_allclose(operator.diagonal(), A.diagonal(), **close)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("factor", [1, 1e80, 1 + 2j])
@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, sp.csr_array, sp.csc_array, aslinearoperator]
)
def test_gram_operator(form, factor, weighted):
    X = factor ** (1 + (gaussian(60, 9, seed=2) > 0) * (factor == 1 + 2j)) * gaussian(60, 9)
    X[gaussian(60, 9, seed=3) > 0] = 0
    w = np.linspace(0, 2, 60) if weighted else None
    A = X.conj().T * (w if weighted else 1) @ X + 0.5 * np.eye(9)
    operator = randlin.GramOperator(form(X), weights=w, ridge=0.5)
    assert_stands_for(operator, A)
    assert residual(A, randlin.cg(operator, gaussian(9), rtol=1e-10).x, gaussian(9)) < 2e-10


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_tall_gram_matrix_is_formed_when_that_pays(form):
    X = gaussian(4000, 60) * np.logspace(0, 2, 60) * (gaussian(4000, 60, seed=1) > 1)
    w, b = np.linspace(0.1, 1, 4000), gaussian(60)
    result = randlin.cg(randlin.GramOperator(form(X), weights=w, ridge=1e-3), b, rtol=1e-10)
    assert "formed" in result.method
    assert result.products < 15
    assert_allclose(result.x, np.linalg.solve(X.T * w @ X + 1e-3 * np.eye(60), b), rtol=1e-6)


def test_wide_gram_matrix_gets_pivoted_cholesky():
    X, b = gaussian(60, 700) * np.logspace(0, 3, 60)[:, None], gaussian(700)
    result = randlin.cg(randlin.GramOperator(X, ridge=1.0), b, rtol=1e-6)
    assert "pivoted Cholesky" in result.method
    assert residual(X.T @ X + np.eye(700), result.x, b) < 1.1e-6


KERNELS = {
    "rbf": lambda X, Y: np.exp(-cdist(X, Y, "sqeuclidean") / 2),
    "laplace": lambda X, Y: np.exp(-cdist(X, Y, "cityblock")),
    "matern12": lambda X, Y: np.exp(-cdist(X, Y)),
    "matern": lambda X, Y: (1 + (d := 3**0.5 * cdist(X, Y))) * np.exp(-d),
    "matern52": lambda X, Y: (1 + (d := 5**0.5 * cdist(X, Y)) + d**2 / 3) * np.exp(-d),
}


@pytest.mark.parametrize("bandwidth", [0.05, 2.0])
@pytest.mark.parametrize("name", KERNELS)
def test_kernel_operator(name, bandwidth):
    points = gaussian(600, 3)
    A = KERNELS[name](points / bandwidth, points / bandwidth) + 0.1 * np.eye(600)
    for kernel in (name, KERNELS[name]):
        assert_stands_for(randlin.KernelOperator(points, kernel, bandwidth=bandwidth, ridge=0.1), A)


def test_kernel_system_is_solved_without_storing_it():
    points, b = gaussian(3000, 2), gaussian(3000)
    K = randlin.KernelOperator(points, bandwidth=2.0, ridge=1e-4)
    randlin.cg(K, b, maxiter=1)  # Compiling takes memory too.
    tracemalloc.start()
    result = randlin.cg(K, b, rtol=1e-8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 3
    assert result.products < 25
    A = KERNELS["rbf"](points / 2, points / 2) + 1e-4 * np.eye(3000)
    assert residual(A, result.x, b) < 1.1e-8


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: randlin.KernelOperator(np.ones((3, 2)), "cosine"), "kernel"),
        (lambda: randlin.KernelOperator(np.ones((3, 2)), lambda X, Y: 1.0) @ np.ones(3), "kernel"),
        (lambda: randlin.KernelOperator([1, 2], lambda X, Y: np.ma.log(X - Y.T)).rows([0]), "mask"),
        (lambda: randlin.KernelOperator([1.0, np.nan]), "points"),
        (lambda: randlin.KernelOperator([1.0], bandwidth=0), "bandwidth"),
        (lambda: randlin.GramOperator(np.eye(3), ridge=-1), "ridge"),
        (lambda: randlin.GramOperator(np.eye(3), weights=np.ones(2)), "weights"),
        (lambda: randlin.cg(randlin.GramOperator(np.full((3, 2), np.nan)), np.ones(2)), "X"),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()
