"""The product of a sparse sign sketch S with a matrix, in whatever way the matrix can be read."""

import math
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randlin import _kernels
from randlin._operators import ChunkedMatrix, Compressed, DenseMatrix, Matrix, SparseMatrix
from randlin._operators._base import batches, contiguous, densified, read_only
from randlin._operators._chunks import add, stack
from randlin._threads import GRAIN, over_range, spread, thread_limit
from randlin._typing import Array
from randlin.sketches._signs import sparse_signs

# Rows whose signs are drawn at once: memory and the wait for Ctrl-C against overhead.
_DRAWN = 2**14


def nonzeros(size: int, n: int) -> int:
    """Return the entries in a column of S. A roomy sketch has few collisions, so it needs fewer."""
    return min(4 if size >= 6 * n else 8, size)


def sketch(
    A: Matrix,
    b: Any,
    size: int,
    rng: np.random.Generator,
    *,
    transpose: bool = False,
    count: int = 0,
) -> tuple[Array, Array | None]:
    """Return ``S A``, or ``S A^T``, and ``S b`` in double precision. S has `size` rows.

    `count` fixes the entries in each of its columns. For a chunked A, `b` is a `ChunkedVector`.
    """
    if isinstance(A, ChunkedMatrix):
        return _of_chunks(A, b, size, int(rng.integers(2**63)), transpose)
    m, n = A.shape[::-1] if transpose else A.shape
    dtype, count = np.promote_types(A.dtype, np.float64), min(count, size) or nonzeros(size, n)
    if isinstance(A, (DenseMatrix, SparseMatrix)):
        by_rows = A.by_rows != transpose
    else:
        by_rows = A.has_columns if transpose else A.has_rows
    out = np.zeros((size, n) if by_rows else (n, size), dtype)
    sketched_b = None if b is None else np.zeros((size, 1), b.dtype)
    step = _DRAWN if by_rows or isinstance(A, DenseMatrix) else max(m, 1)
    for first in range(0, m, step):
        S = _draw(rng, min(step, m - first), size, count)
        (_add_rows if by_rows else _add_columns)(A, transpose, first, S, out)
        if b is not None:
            _kernels.sketch.of_rows(0, count, read_only(b.reshape(m, 1)), first, *S, sketched_b)
    if by_rows and dtype.kind == "c":
        np.conjugate(out, out=out)
    out /= math.sqrt(count)
    c = None if sketched_b is None else sketched_b[:, 0].conj() / math.sqrt(count)
    return out if by_rows else out.T, c


def _draw(rng: np.random.Generator, m: int, size: int, count: int) -> tuple[Array, Array]:
    """Draw in batches of one length, so that S does not depend on the layout of A."""
    if m <= _DRAWN:
        return sparse_signs(rng, m, size, count)
    parts = [sparse_signs(rng, min(_DRAWN, m - k), size, count) for k in range(0, m, _DRAWN)]
    positions, signs = map(np.concatenate, zip(*parts, strict=True))
    return positions, signs


def _of_chunks(
    A: ChunkedMatrix, b: Any, size: int, seed: int, transpose: bool
) -> tuple[Array, Array | None]:
    if transpose:
        return np.array(A.fold(_of_transposed_chunk, (size, seed), combine=stack)).T, None
    if b is None:
        return np.array(A.fold(_of_chunk, (size, seed, 1.0))[0]), None
    B, c = A.fold(_of_chunk, (size, seed, b.scale), b.chunks, combine=_add_pairs)
    return B, c


def _of_chunk(i: int, shared: tuple[int, int, float], A: Matrix, b: Array | None = None) -> Any:
    """Sketch with the columns of S that belong to chunk `i`. Its position is their seed."""
    size, seed, scale = shared
    if b is not None:
        b = np.multiply(b, scale, dtype=complex if b.dtype.kind == "c" else float)
    B, c = sketch(A, b, size, np.random.default_rng([seed, i]))
    return B[None] if c is None else (B, c)


def _of_transposed_chunk(i: int, shared: tuple[int, int], A: Matrix) -> Array:
    """Return the rows of ``A S^T`` that belong to a chunk. All chunks need the same S."""
    size, seed = shared
    return sketch(A, None, size, np.random.default_rng(seed), transpose=True, count=8)[0].T


def _add_pairs(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    return tuple(add(*parts) for parts in zip(*pairs, strict=True))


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
    for part in batches(len(positions), math.ceil(A.width(transpose))):
        block = A.lines(first + part, transpose)
        rows = tuple(Compressed.of(block.tocsr())) if issparse(block) else contiguous(block)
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
            block = contiguous(densified(A.lines(part, not transpose)))
            _kernels.sketch.of_dense_columns(0, len(part), block, 0, *S, out[part[0] :])


def _stored_lines(A: DenseMatrix | SparseMatrix) -> Any:
    """Return the rows or the columns, whichever run along memory, as the rows of a matrix."""
    if isinstance(A, SparseMatrix):
        return tuple(A.arrays)
    return A.array if A.by_rows else A.array.T
