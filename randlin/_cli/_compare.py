"""Solve one problem with randlin and with SciPy, and print both."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from scipy.sparse import issparse

import randlin
from randlin._cli._terminal import show
from randlin._result import Result
from randlin._solvers._columns import merged
from randlin._typing import Array, Block

T = TypeVar("T")

# Each of randlin's solvers, with SciPy's nearest. For `solve` the matrix decides.
METHODS = {
    "solve": None,
    "cg": "cg",
    "gmres": "gmres",
    "lsqr": "lsqr",
    "lsmr": "lsmr",
    "kaczmarz": "lsqr",
    "extended_kaczmarz": "lsqr",
    "coordinate_descent": "cg",
    "coordinate_descent_ls": "lsqr",
    "randomized_newton": "cg",
    "gaussian_kaczmarz": "lsqr",
    "gaussian_ls": "lsqr",
    "gaussian_pd": "cg",
}
# A solve under this many seconds, compiling apart, is timed again with its code warm.
_WORTH_REPEATING = 20.0
_ROW = "  {:<8} {:>10} {:>9} {:>10}  {:<13} {}"


@dataclass
class Problem:
    """A system, and the name of the randlin solver to run on it."""

    title: str
    A: Block
    b: Array
    method: str


class _OutOfTimeError(Exception):
    pass


def compare(
    problem: Problem, rtol: float, maxiter: int | None, seed: int, scipy_seconds: float
) -> Result:
    """Print the problem and a row for each library, and return randlin's result."""
    A, b, method = problem.A, problem.b, problem.method
    options = _tolerances(method, rtol) | {"iter_lim" if method == "lsqr" else "maxiter": maxiter}
    solver = getattr(randlin, method)

    def run() -> Result:
        if b.ndim == 1 or method == "solve":
            return solver(A, b, rng=seed, **options)
        results = [solver(A, column, rng=seed, **options) for column in _columns(b)]
        return merged(results, A, sum(each.products for each in results))

    result, seconds = _timed(run, _WORTH_REPEATING)

    storage = f"{A.nnz:,} entries" if issparse(A) else "dense"
    several = f", {b.shape[1]:,} right-hand sides" if b.ndim == 2 else ""
    show(f"{problem.title}: {A.shape[0]:,} x {A.shape[1]:,}, {storage}{several}")
    print(_ROW.format("", "iterations", "residual", "time", "outcome", "method"))
    worst = np.ravel(result.status)[np.argmin(result.converged)]
    outcome = worst.value.replace("_", " ")
    row = f"{np.sum(result.iterations):,}", _residual(A, b, result.x), _duration(seconds), outcome
    show(_ROW.format("randlin", *row, result.method))
    if scipy_seconds:
        name = METHODS[method] or _natural_peer(A)
        print(_ROW.format("SciPy", *_run_scipy(name, A, b, rtol, scipy_seconds), name))
    print(flush=True)
    return result


def _columns(b: Array) -> Array:
    """Return the columns of a vector or a matrix as contiguous rows."""
    return np.ascontiguousarray(b.reshape(len(b), -1).T)


def _tolerances(method: str, rtol: float) -> dict[str, Any]:
    return {"atol": rtol, "btol": rtol} if method in ("lsqr", "lsmr") else {"rtol": rtol}


def _timed(run: Callable[[], T], worth_repeating: float) -> tuple[T, float]:
    from numba.core.event import install_timer

    for _ in range(2):
        compiling: list[float] = []
        with install_timer("numba:compile", compiling.append):
            start = time.perf_counter()
            value = run()
            seconds = time.perf_counter() - start
        if seconds - sum(compiling) > worth_repeating:
            break
    return value, seconds


def _natural_peer(A: Block) -> str:
    if A.shape[0] != A.shape[1]:
        return "lsqr"
    hermitian = abs(A - A.T.conj()).max() <= 1e-12 * abs(A).max()
    diagonal = A.diagonal().real
    return "cg" if hermitian and diagonal.min() >= 0 and diagonal.any() else "gmres"


def _run_scipy(
    name: str, A: Block, b: Array, rtol: float, patience: float
) -> tuple[str, str, str, str]:
    """Return SciPy's iterations, residual, time and outcome."""
    adjoint = A.T.conj() if A.dtype.kind == "c" else A.T
    least_squares = name in ("lsqr", "lsmr")

    def run() -> tuple[Array, int, bool]:
        deadline = time.perf_counter() + patience
        xs, counts, flags = zip(*(run_one(column, deadline) for column in _columns(b)), strict=True)
        return np.column_stack(xs), sum(counts), all(flags)

    def run_one(b: Array, deadline: float) -> tuple[Array, int, bool]:
        steps = list[None]()

        def matvec(x: Array) -> Array:
            if time.perf_counter() > deadline:
                raise _OutOfTimeError
            return A @ x

        operator = scipy.sparse.linalg.LinearOperator(
            A.shape, matvec, adjoint.dot, dtype=np.result_type(A.dtype, b.dtype)
        )
        options = _tolerances(name, rtol)
        if not least_squares:
            options["callback"] = lambda _: steps.append(None)
        if name == "gmres":
            options["callback_type"] = "pr_norm"
        solver = getattr(scipy.sparse.linalg, name)
        x, code, *rest = solver(operator, b.astype(operator.dtype), **options)
        if least_squares:
            return x, rest[0], code in (0, 1, 2, 4, 5)
        return x, len(steps), code == 0

    with np.errstate(all="ignore"):
        try:
            (x, iterations, converged), seconds = _timed(run, min(patience / 2, 0.5))
        except _OutOfTimeError:
            return "", "", f"> {_duration(patience)}", "stopped"
        outcome = "converged" if converged else "not converged"
        return f"{iterations:,}", _residual(A, b, x), _duration(seconds), outcome


def _residual(A: Block, b: Array, x: Array) -> str:
    """Recompute the largest ``norm(b - A x) / norm(b)`` of any column."""
    norm = partial(scipy.linalg.norm, check_finite=False)  # BLAS's, which does not overflow.
    pairs = zip(_columns(b), _columns(x), strict=True)
    return f"{np.max([norm(b - A @ x) / (norm(b) or 1.0) for b, x in pairs]):.1e}"


def _duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.1f} ms"
