"""One run of a solver, with its error against time and flops."""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import randlin

# The paper's tolerance.
TARGET = 1e-4
# Flops between two calls of the callback: the resolution of a curve against its overhead.
_STRIDE = 2e6


class Trace(NamedTuple):
    seconds: np.ndarray
    flops: np.ndarray
    errors: np.ndarray


def step_flops(method, A, q):
    """Count one step on `q` rows, columns or vectors of average length."""
    (m, n), entries = A.shape, A.nnz if sparse.issparse(A) else A.size
    solve = q**3 / 3 + 2 * q * q
    return (
        solve
        + q
        * {
            "kaczmarz": 4 * entries / m,
            "coordinate_descent_ls": 4 * entries / n,
            "coordinate_descent": 2 * entries / n,
            "randomized_newton": 2 * entries / n,
            "gaussian_kaczmarz": 2 * entries + 2 * m + 6 * n,
            "gaussian_ls": 2 * entries + 6 * m + 2 * n,
            "gaussian_pd": 2 * entries + 2 * n * q + 6 * n,
        }[method]
    )


def residual_error(A, b):
    return lambda x: np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def least_squares_error(A, b):
    """Measure ``norm(A (x - x*)) / norm(A x*)``, which unlike the residual can reach zero."""
    return residual_error(A, A @ np.linalg.lstsq(A.toarray(), b)[0])


def energy_error(A, b):
    """Measure ``norm(x - x*, A) / norm(x*, A)``."""
    solution = spsolve(A.tocsc(), b) if sparse.issparse(A) else np.linalg.lstsq(A, b)[0]
    return lambda x: np.sqrt(abs((x - solution) @ (A @ (x - solution))) / (solution @ b))


def trace(method, A, b, error, seconds, block_size=1, **options):
    """Run to the target, or for this much processor time. Measuring the error is not counted."""
    solve = getattr(randlin, method)
    cost = step_flops(method, A, block_size)
    sweep = int(np.clip(_STRIDE / cost, 1, max(min(A.shape), 64) / block_size))
    if options.get("accelerate"):  # An iteration is a sweep out and back.
        lines = A.shape[method == "coordinate_descent_ls"]
        sweep, cost = 1, 2 * cost * lines / block_size
    options.update(rtol=0, block_size=block_size, sweep=sweep)
    solve(A, b, maxiter=2, **options)  # Compiles.
    points, iterations, due = [], 0, 1

    def callback(x):
        nonlocal iterations, due, start
        iterations += 1
        if iterations >= due:
            elapsed = time.process_time() - start
            points.append((elapsed, iterations * sweep * cost, error(x)))
            if points[-1][2] < TARGET or elapsed > seconds:
                raise StopIteration
            due, start = 1.05 * iterations, time.process_time() - elapsed

    start = time.process_time()
    solve(A, b, maxiter=10**9, callback=callback, **options)
    return Trace(*np.transpose(points))
