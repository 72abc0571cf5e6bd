"""The product of a sparse sign sketch S with a matrix, in whatever way the matrix can be read."""

import math
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randlin import _kernels
from randlin._operators import Compressed, DenseMatrix, Matrix, SparseMatrix
from randlin._operators._base import batches, read_only
from randlin._threads import GRAIN, over_range, spread, thread_limit
from randlin._typing import Array
from randlin.sketches._signs import sparse_signs

# Rows whose signs are drawn at once: memory against Python's overhead.
_DRAWN = 2**16
# Entries read by one call of a kernel, during which Ctrl-C waits.
_CALL_ENTRIES = 2**25


def nonzeros(size: int, n: int) -> int:
    """Return the entries in a column of S. A roomy sketch has few collisions, so it needs fewer."""
    return min(4 if size >= 6 * n else 8, size)


def sketch(
    A: Matrix, b: Array | None, size: int, rng: np.random.Generator, *, transpose: bool = False
) -> tuple[Array, Array | None]:
    """Return ``S A``, or ``S A^T``, and ``S b`` in double precision. S has `size` rows."""
    m, n = A.shape[::-1] if transpose else A.shape
    dtype, count = np.promote_types(A.dtype, np.float64), nonzeros(size, n)
    if isinstance(A, (DenseMatrix, SparseMatrix)):
        by_rows = A.by_rows != transpose
    else:
        by_rows = A.has_columns if transpose else A.has_rows
    out = np.zeros((size, n) if by_rows else (n, size), dtype)
    sketched_b = None if b is None else np.zeros((1, size), b.dtype)
    step = max(m, 1)
    if by_rows or isinstance(A, DenseMatrix):
        step = _DRAWN if isinstance(A, SparseMatrix) else min(_DRAWN, _CALL_ENTRIES // n + 1)
    for first in range(0, m, step):
        S = sparse_signs(rng, min(step, m - first), size, count)
        (_add_rows if by_rows else _add_columns)(A, transpose, first, S, out)
        if b is not None:
            _kernels.sketch.of_dense_columns(0, 1, read_only(b[None]), first, *S, sketched_b)
    if by_rows and dtype.kind == "c":
        np.conjugate(out, out=out)
    out /= math.sqrt(count)
    return out if by_rows else out.T, None if sketched_b is None else sketched_b[0] / count**0.5


def _add_rows(A: Matrix, transpose: bool, first: int, S: tuple[Array, Array], out: Array) -> None:
    positions, signs = S
    if isinstance(A, (DenseMatrix, SparseMatrix)):
        rows = _stored_lines(A)
        bands = positions.shape[1]
        # Bands fill different rows of the sketch, so sharing them out cannot change a bit.
        parts = min(thread_limit(), bands) if A.work * bands > 2 * GRAIN else 1
        kernel, arguments = _kernels.sketch.of_rows, (rows, first, positions, signs, out)
        spread(lambda k: kernel(bands * k // parts, bands * (k + 1) // parts, *arguments), parts)
        return
    for part in batches(len(positions), out.shape[1]):
        block = A.columns(first + part).T if transpose else A.rows(first + part)
        rows = tuple(Compressed.of(block.tocsr())) if issparse(block) else _plain(block)
        _kernels.sketch.of_rows(0, signs.shape[1], rows, 0, positions[part], signs[part], out)


def _add_columns(
    A: Matrix, transpose: bool, first: int, S: tuple[Array, Array], out: Array
) -> None:
    n, work = len(out), A.work * S[0].shape[1]
    if isinstance(A, SparseMatrix):
        over_range(_kernels.sketch.of_sparse_columns, n, work, *A.arrays, *S, out)
    elif isinstance(A, DenseMatrix):
        over_range(_kernels.sketch.of_dense_columns, n, work, _stored_lines(A), first, *S, out)
    else:
        for part in batches(n, len(S[0])):
            block = A.rows(part) if transpose else A.columns(part).T
            block = _plain(block.toarray() if issparse(block) else block)
            _kernels.sketch.of_dense_columns(0, len(part), block, 0, *S, out[part[0] :])


def _stored_lines(A: DenseMatrix | SparseMatrix) -> Any:
    """Return the rows or the columns, whichever run along memory, as the rows of a matrix."""
    if isinstance(A, SparseMatrix):
        return tuple(A.arrays)
    return A.array if A.by_rows else A.array.T


def _plain(block: Array) -> Array:
    return read_only(np.ascontiguousarray(block))
