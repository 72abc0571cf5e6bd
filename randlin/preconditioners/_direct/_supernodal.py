"""Sparse factorization on the diagonal, in dense blocks."""

import ctypes
import sys
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._operators._base import read_only
from randlin._problem._ordering import Ordering, least_bytes, least_work
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words

# The most columns in a supernode. Wider ones suit BLAS, but store and update a square on top.
_WIDEST = 128
# SciPy's BLAS reads sizes of 32 or of 64 bits, by address. With the low bytes first, 64 serve both.
_BLAS_INTEGER = np.int64 if sys.byteorder == "little" else np.int32


class _Structure(NamedTuple):
    """Where the entries of the factors lie. `randlin._kernels.supernodal` explains the fields."""

    first: Array
    row_starts: Array
    rows: Array
    offsets: Array


def supernodal(A: SparseMatrix, order: Ordering, symmetric: bool) -> Method:
    """Return ``L D L^T`` if A is its own transpose, and otherwise LU, both without pivoting."""
    n, triangles = A.shape[0], 1 if symmetric else 2
    size = triangles * words(A) * order.entries
    arithmetic = 0.035 * triangles * words(A) ** 2 * order.flops
    setup = arithmetic + 15 * size + least_work(A)
    step = 2 * size / triangles + 30 * n + 20_000
    peak = 11 * size + 20 * (triangles * words(A) - 1) * A.work + least_bytes(A)
    title = "supernodal LDL" if symmetric else "supernodal LU"
    return Method(title, Quote(setup, step, 1, peak), partial(_factor, order, triangles))


@cache
def _gemm(name: str) -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    # The arguments are addresses. Without the compiler they are NumPy's integers, not pointers.
    return ctypes.CFUNCTYPE(None, *[ctypes.c_ssize_t] * 13)(address)


def _both(by_columns: Sparse, by_rows: Sparse) -> list[tuple[Array, ...]]:
    """Pair the arrays of two matrices, with indices of one type so that one kernel serves all."""
    pairs = []
    for matrix in by_columns, by_rows:
        indptr, indices = (a.astype(np.int32, copy=False) for a in (matrix.indptr, matrix.indices))
        pairs.append((indptr.view(np.uint32), indices.view(np.uint32), matrix.data))
    return [tuple(map(read_only, pair)) for pair in zip(*pairs, strict=True)]


def _structure(A: SparseMatrix, order: Ordering) -> tuple[_Structure, Array]:
    """Return the structure of the factors, and the supernode that owns each column."""
    first = np.empty(A.shape[0] + 1, np.int64)
    count = _kernels.supernodal.amalgamate(*order.pivots, _WIDEST, first)
    first = first[: count + 1].copy()
    owner = np.repeat(np.arange(count, dtype=np.int32), np.diff(first))
    indptr, indices, _ = _both(A.csc, A.csr)
    sides = 1 if all(np.array_equal(pair[0], pair[1]) for pair in (indptr, indices)) else 2
    graph = sides, indptr, indices, order.order, order.place, owner
    find_rows = partial(_kernels.supernodal.find_rows, *graph)
    sizes = np.zeros(count, np.int64)
    find_rows(*np.full((2, count), -1, np.int32), sizes, np.empty(0, np.uint32))
    row_starts = np.append(0, sizes.cumsum())
    rows = np.empty(row_starts[-1], np.uint32)
    find_rows(*np.full((2, count), -1, np.int32), row_starts[:-1].copy(), rows)
    offsets = np.append(0, np.cumsum(sizes * np.diff(first)))
    return _Structure(first, row_starts, rows, offsets), owner


def _factor(ordering: Ordering, triangles: int, S: Scaled) -> Solve:
    assert isinstance(S.A, SparseMatrix)
    if ordering.structure is None:
        ordering.structure = _structure(S.A, ordering)
    structure, owner = ordering.structure
    entries, order, place = S.regularised(), ordering.order, ordering.place
    n, dtype, tallest = len(order), entries.dtype, np.diff(structure.row_starts).max()
    values, pivots = np.zeros((triangles, structure.offsets[-1]), dtype), np.empty(n, dtype)
    _kernels.supernodal.factor(
        *_both(entries.tocsc() if triangles == 2 else entries, entries),
        order,
        place,
        owner,
        *structure,
        values,
        pivots,
        epsilon(dtype),
        np.empty(n, np.uint32),
        np.empty(tallest, np.uint32),
        np.full((len(structure.first), 3), -1, np.int64),
        np.empty(tallest * _WIDEST, dtype),
        (np.empty(8, _BLAS_INTEGER), np.empty(2, dtype), np.empty(_WIDEST**2, dtype)),
        _gemm("zgemm" if dtype.kind == "c" else "dgemm"),
    )

    def solve(B: Array, adjoint: bool) -> Array:
        lower, upper = (values[-1], values[0]) if adjoint else (values[0], values[-1])
        X = (B.conj() if adjoint else B).T.take(order, -1)
        part = np.empty(tallest, dtype)
        for x in X.reshape(-1, n):
            _kernels.supernodal.solve(*structure, lower, pivots, upper, x, part)
        return (X.conj() if adjoint else X).take(place, -1).T

    return solve
