"""Products of sparse matrices, on threads and within a limit."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._operators import Compressed
from randlin._operators._base import read_only
from randlin._operators._sparse import balanced_cuts
from randlin._problem._budget import Budget
from randlin._threads import Spare, piece_count, spread
from randlin._typing import Array, Sparse

# Multiplications in one call of the kernel, which bounds the time until Ctrl-C is seen.
_BATCH = 40_000_000
# The work of one, with its share of all else on its level.
_MULTIPLICATION = 6


class TooDenseError(Exception):
    """A product has more entries than it was allowed."""


class Limit(NamedTuple):
    """The most `entries` in a product, and the `budget` that pays for it."""

    entries: float
    budget: Budget


class _Piece:
    """Consecutive `rows` of a product, of which some are `done`."""

    def __init__(self, rows: tuple[int, int], room: int, dtype: np.dtype[Any]) -> None:
        self.rows, self.done = np.array(rows), 0
        self.indptr = np.zeros(rows[1] - rows[0] + 1, np.uint32)
        self.indices, self.data = np.empty(room, np.uint32), np.empty(room, dtype)

    @property
    def filled(self) -> int:
        return int(self.indptr[self.done])

    def resize(self, room: int) -> None:
        for values in self.indices, self.data:
            values.resize(room, refcheck=False)


def product(limit: Limit, A: Sparse, B: Sparse, C: Sparse | None = None) -> Sparse:
    """Return ``A B``, or ``A B C`` without storing ``A B``, with unsorted rows.

    The factors are CSR, of one type and with 32-bit indices.
    """
    m, between, n, dtype = A.shape[0], B.shape[1], (B if C is None else C).shape[1], A.dtype
    factors = [tuple(Compressed.of(each)) for each in (A, B, B if C is None else C)]
    if C is None:
        factors[2], between = tuple(read_only(part[:0]) for part in factors[2]), 0
    most, count = min(limit.entries, 2**31 - n - 2), piece_count(A.nnz + B.nnz)
    room = int(min(A.nnz + B.nnz, most)) // count + n + 1  # Pages that stay unwritten cost nothing.
    pieces = [_Piece(rows, room, dtype) for rows in pairwise(balanced_cuts(A.indptr, count))]

    def scratch() -> tuple[Array, ...]:
        inner = np.zeros(between, dtype), np.zeros(between, bool), np.empty(between + 1, np.uint32)
        return *inner, np.zeros(n, dtype), np.zeros(n, bool)

    spare = Spare(scratch)

    def advance(going: list[_Piece], batch: int, k: int) -> int:
        piece = going[k]
        if (need := piece.filled + n + 1) > len(piece.data):
            piece.resize(3 * need // 2)
        new = piece.indptr, piece.indices, piece.data
        with spare.lend() as sums:
            piece.done, unused = _kernels.coarsening.multiply(
                piece.done, piece.rows, batch, *factors, new, sums
            )
        return int(batch - unused)

    while going := [piece for piece in pieces if piece.done < len(piece.indptr) - 1]:
        batch = int(min(_BATCH, limit.budget.left / _MULTIPLICATION / len(going)))
        multiplications = sum(spread(partial(advance, going, batch), len(going)))
        limit.budget.charge(_MULTIPLICATION * multiplications)
        if sum(piece.filled for piece in pieces) > most:
            raise TooDenseError
    return _joined(pieces, (m, n))


def _joined(pieces: list[_Piece], shape: tuple[int, int]) -> Sparse:
    starts = np.cumsum([0, *(piece.filled for piece in pieces)])
    indptr = np.zeros(shape[0] + 1, np.int32)
    indices, data = np.empty(starts[-1], np.int32), np.empty(starts[-1], pieces[0].data.dtype)

    def move(k: int) -> None:
        piece, place = pieces[k], slice(*starts[k : k + 2])
        indptr[piece.rows[0] + 1 : piece.rows[1] + 1] = piece.indptr[1:] + int(starts[k])
        indices[place], data[place] = piece.indices[: piece.filled], piece.data[: piece.filled]
        piece.resize(0)

    spread(move, len(pieces))
    return sparse.csr_array((data, indices, indptr), shape=shape)
