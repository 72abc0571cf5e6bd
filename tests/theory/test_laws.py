"""The solvers obey the paper's theorems, and these tests notice when they do not."""

import functools

import numpy as np
import pytest

import randlin
from randlin import theory

RUNS, STEPS = 400, 3
TALL = np.array([[3.0, 0, 0], [2, 1, 0], [0, 1, 0.5], [0.3, 0, 1], [1, -1, 0.4]])
CASES = [
    ("kaczmarz", 1),
    ("kaczmarz", 2),
    ("coordinate_descent", 1),
    ("randomized_newton", 2),
    ("coordinate_descent_ls", 1),
    ("gaussian_kaczmarz", 1),
    ("gaussian_ls", 1),
    ("gaussian_pd", 1),
    ("gaussian_pd", 2),
]


@functools.cache
def verdicts(method, size, **faults):
    """Start along the slowest direction, where the theorems are tight, and test each of them."""
    A = TALL if "kaczmarz" in method or method.endswith("_ls") else TALL.T @ TALL
    B = np.eye(3) if "kaczmarz" in method else TALL.T @ TALL
    found = theory.expected_projection(A, method, block_size=size)
    values, vectors = np.linalg.eig(np.linalg.solve(B, found.matrix))
    solution = vectors[:, values.argmin()].real
    solution /= np.sqrt(solution @ B @ solution)
    b, rng = A @ solution, np.random.default_rng(0)
    solve = functools.partial(getattr(randlin, method), block_size=size, rng=rng, **faults)
    X = np.array([solve(A, b, rtol=0, sweep=STEPS, maxiter=1).x for _ in range(RUNS)])

    errors = (X - solution) @ np.linalg.cholesky(B)
    squares = np.sum(errors**2, axis=1)
    predicted = theory.expected_iterate(A, b, method, steps=STEPS, block_size=size)
    margin = 4 / np.sqrt(RUNS)
    return {
        "law": np.linalg.norm(X.mean(axis=0) - predicted) <= margin * np.linalg.norm(X.std(axis=0)),
        "norm of expectation": np.linalg.norm(errors.mean(axis=0))
        <= found.rate**STEPS + margin * np.linalg.norm(errors.std(axis=0)),
        "expectation of norm": squares.mean() <= found.rate**STEPS + margin * squares.std(),
    }


@pytest.mark.parametrize(("method", "size"), CASES)
def test_the_theorems_hold(method, size):
    assert all(verdicts(method, size).values()), verdicts(method, size)


@pytest.mark.parametrize(("method", "size"), CASES)
def test_a_wrong_step_is_caught(method, size):
    assert not any(verdicts(method, size, relaxation=0.2).values())


@pytest.mark.parametrize("method", ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"])
def test_wrong_probabilities_are_caught(method):
    assert not verdicts(method, 1, probabilities="uniform")["law"]
    skewed = (0.96, 0.01, 0.01, 0.01, 0.01) if method == "kaczmarz" else (0.98, 0.01, 0.01)
    assert not any(verdicts(method, 1, probabilities=skewed).values())


def test_extended_kaczmarz_meets_its_bound():
    b = np.arange(5.0)
    solution = np.linalg.lstsq(TALL, b)[0]
    k = theory.iteration_bound(TALL, "extended_kaczmarz", rtol=0.1)
    runs = (
        randlin.extended_kaczmarz(TALL, b, rtol=0, sweep=k, maxiter=1, rng=s) for s in range(20)
    )
    assert np.mean([np.sum((run.x - solution) ** 2) for run in runs]) <= 0.01 * solution @ solution


def test_the_plot_overlays_the_rate():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    result, rho = randlin.kaczmarz(TALL, TALL @ np.ones(3)), theory.rate(TALL, "kaczmarz")
    line = result.plot(figure.subplots(), rate=rho).lines[-1].get_ydata()
    assert line[1] / line[0] == pytest.approx(rho**1.5)
