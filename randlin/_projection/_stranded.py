"""Unknowns that the quantile rule has left behind.

In a sparse system, one unknown that lags makes all its equations look corrupted. They are skipped
from then on, and the rest converge without it. Unlike corrupted equations, though, they agree on
what that unknown should be.
"""

from typing import Any

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._convergence._box import Box
from randlin._convergence._ruled import share
from randlin._lazy import lazy
from randlin._operators._base import BLOCK_ENTRIES
from randlin._projection._reader import RowReader
from randlin._typing import Array

# A row is far at this many times the quantile. Less finds a lag sooner, and suspects more unknowns.
_FAR = 3
# Turns that each stranded unknown gets, since one may wait for another. Each costs two passes.
_TURNS = 4


class Stranded:
    """Finds the unknowns that lie mostly in far rows, and moves each to where more rows are near.

    `scales` are in proportion to the reciprocal norms of the rows, and zero for a row of zeros.
    """

    def __init__(self, reader: RowReader, scales: Array, quantile: float, box: Box | None) -> None:
        self._reader, self._scales, self._quantile, self._box = reader, scales, quantile, box
        self._rows = np.flatnonzero(scales)

    def rescue(self, b: Array, x: Array) -> int:
        """Move `x`, and return the number of unknowns that stay stranded."""
        if not self._rows.size:
            return 0
        r = (b - self._reader.A.matvec(x)) * self._scales
        rank = share(self._quantile, self._rows.size) - 1
        reach = _FAR * np.partition(abs(r[self._rows]), rank)[rank]
        for _ in range(_TURNS):
            if not (stranded := self._find(r, reach)).size:
                return 0
            C = self._columns(stranded)
            moved = False
            for j, first, last in zip(stranded, C.indptr, C.indptr[1:], strict=False):
                rows = self._rows[C.indices[first:last]]
                moved |= self._move(x, j, rows, C.data[first:last] * self._scales[rows], r, reach)
            if not moved:
                return stranded.size
        return self._find(r, reach).size

    def _find(self, r: Array, reach: float) -> Array:
        return np.flatnonzero(self._mass(np.flatnonzero(abs(r) > reach)) > self._whole_mass / 2)

    def _move(self, x: Array, j: int, rows: Array, a: Array, r: Array, reach: float) -> bool:
        """Put ``x[j]`` at the median of what its rows ask for, if that brings more of them near."""
        with np.errstate(all="ignore"):
            wishes = r[rows] / a
            value = x[j] + _median(wishes.real, abs(a))
            if x.dtype.kind == "c":
                value += 1j * _median(wishes.imag, abs(a))
            value = x.dtype.type(value)
            if self._box:
                value = np.clip(value, *(side[j % side.size] for side in self._box))
            after = r[rows] - (value - x[j]) * a
        if (abs(after) <= reach).sum() <= (abs(r[rows]) <= reach).sum():
            return False
        x[j], r[rows] = value, after
        return True

    def _batches(self, rows: Array) -> list[Array]:
        step = max(int(BLOCK_ENTRIES / self._reader.width), 1)
        return [rows[first : first + step] for first in range(0, rows.size, step)]

    def _mass(self, rows: Array) -> Array:
        """Return the sum of the absolute entries of each column, in these rows at unit norm."""
        total = np.zeros(self._reader.length)
        for part in self._batches(rows):
            block, slots, _ = self._reader.fetch(part)
            _kernels.rules.absolute_sums(block, slots, self._scales[part], total)
        return total

    @lazy
    def _whole_mass(self) -> Array:
        return self._mass(self._rows)

    def _columns(self, columns: Array) -> Any:
        parts = [
            sparse.csr_array((block.tocsr() if sparse.issparse(block) else block)[:, columns])
            for block in map(self._reader.read, self._batches(self._rows))
        ]
        C = sparse.vstack(parts, format="csc")
        C.sum_duplicates()
        C.eliminate_zeros()
        return C


def _median(values: Array, weights: Array) -> Any:
    order = np.argsort(values)
    sums = np.cumsum(weights[order])
    return values[order[np.searchsorted(sums, sums[-1] / 2)]]
