"""Sparse factorization on the diagonal, in dense blocks."""

import ctypes
import sys
from functools import cache, partial
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._operators._base import read_only
from randlin._problem._ordering import Ordering, least_bytes, least_work
from randlin._threads import Spare, spread
from randlin._typing import Array
from randlin._vectors import epsilon
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words
from randlin.preconditioners._direct._symbolic import WIDEST, Structure, Task, analyse, narrow

# SciPy's BLAS reads sizes of 32 or of 64 bits, by address. With the low bytes first, 64 serve both.
_BLAS_INTEGER = np.int64 if sys.byteorder == "little" else np.int32


def supernodal(A: SparseMatrix, order: Ordering, weights: Array | float | None) -> Method:
    """Return ``L D L^T`` if these `weights` on its rows make A its own transpose, or else LU.

    Neither pivots.
    """
    n, triangles = A.shape[0], 2 if weights is None else 1
    size = triangles * order.entries
    # The unit of work is an entry of a product, which is itself dearer if it is complex.
    setup = 0.025 * triangles * words(A) * order.flops + 10 * size + least_work(A)
    step = 2 * order.entries + 30 * n + 20_000
    peak = 11 * words(A) * size + 12 * (triangles - 1) * words(A) * A.work + least_bytes(A)
    title = "supernodal LU" if weights is None else "supernodal LDL"
    return Method(title, Quote(setup, step, 1, peak), partial(_factor, order, weights), deaf=False)


@cache
def _gemm(name: str) -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    # The arguments are addresses. Without the compiler they are NumPy's integers, not pointers.
    return ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 13)(address)


def _factor(ordering: Ordering, weights: Array | float | None, S: Scaled) -> Solve:
    assert isinstance(S.A, SparseMatrix)
    if ordering.structure is None:
        ordering.structure = analyse(S.A, ordering)
    structure, order, place = ordering.structure, ordering.order, ordering.place
    n, dtype = len(order), np.promote_types(S.A.dtype, np.float64)
    # What is factored is diag(left) S diag(right).
    left = right = np.ones(1)
    if weighted := isinstance(weights, np.ndarray):
        right = abs(left := weights * S.columns / S.rows) ** -0.5
        left = left * right
    scales = [scale.astype(dtype, copy=False) for scale in (S.rows * left, S.columns * right)]
    # The transpose of a symmetric matrix is its rows read as columns.
    sides = (S.A.csc, S.A.csr) if weights is None else (S.A.csr, S.A.csr)
    matrix = (
        tuple(narrow(side.indptr) for side in sides),
        tuple(narrow(side.indices) for side in sides),
        tuple(read_only(side.data.astype(dtype, copy=False)) for side in sides),
        tuple(scales if weights is None else scales[::-1]),
        (S.additions() * (left * right)).astype(dtype, copy=False),
        order,
        place,
    )
    values, pivots = _eliminate(matrix, structure, 2 if weights is None else 1)
    layout, tallest = structure.arrays[:4], structure.tallest

    def solve(B: Array, adjoint: bool) -> Array:
        lower, upper = (values[-1], values[0]) if adjoint else (values[0], values[-1])
        before, after = (right, left) if adjoint else (left, right)
        X = (B.conj() if adjoint else B).T
        X, part = (X * before if weighted else X).take(order, -1), np.empty(tallest, dtype)
        for x in X.reshape(-1, n):
            _kernels.supernodal.solve(*layout, lower, pivots, upper, x, part)
        X = X.take(place, -1) * after if weighted else X.take(place, -1)
        return (X.conj() if adjoint else X).T

    return solve


def _eliminate(matrix: tuple[Any, ...], structure: Structure, sides: int) -> tuple[Array, Array]:
    """Return the triangles and the pivots."""
    n, dtype, tallest = len(matrix[-1]), matrix[-3].dtype, structure.tallest
    values, pivots = np.zeros((sides, structure.arrays[3][-1]), dtype), np.empty(n, dtype)
    operands = matrix, structure.arrays, values, pivots, epsilon(dtype)
    gemm = _gemm("zgemm" if dtype.kind == "c" else "dgemm")

    def workspace() -> tuple[Any, ...]:
        blas = np.empty(8, _BLAS_INTEGER), np.empty(2, dtype), np.empty(WIDEST**2, dtype)
        places = np.empty(n, np.uint32), np.empty(tallest, np.uint32)
        return *places, np.empty(tallest * WIDEST, dtype), blas

    spare = Spare(workspace)

    def run(tasks: list[Task], k: int) -> None:
        with spare.lend() as room:
            _kernels.supernodal.factor(*tasks[k], *operands, room, gemm)

    for tasks in structure.rounds:
        spread(partial(run, tasks), len(tasks))
    return values, pivots
