"""Generalise a sample of entries to a pattern that is the same around every node."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from randlin._typing import Array, Sparse

# Three axes in space, and one for the fields.
_MAX_AXES = 4
# A stride is tried only if it is this near to some entry's offset. More finds no more grids.
_STRIDE_SLACK = 8
# The price of a shift and of an axis, in the bits by which grids are compared.
_SHIFT_BITS, _AXIS_BITS = 3.0, 0.5


@dataclass(frozen=True)
class Stencil:
    """Row i holds the columns whose coordinates on `grid` are those of i plus one of `shifts`.

    With `wraps` the grid is a torus. Without, it has one axis and the shifts are diagonals.
    """

    grid: tuple[int, ...]
    shifts: Array
    wraps: bool

    @classmethod
    def fit(cls, grid: tuple[int, ...], rows: Array, columns: Array, wraps: bool) -> "Stencil":
        """Return the smallest stencil on `grid` that has these entries."""
        if not wraps:
            return cls(grid, np.unique(columns - rows)[:, None], wraps)
        steps = np.subtract(np.unravel_index(columns, grid), np.unravel_index(rows, grid))
        distinct = np.unique(np.ravel_multi_index(tuple(steps), grid, mode="wrap"))
        shifts, sizes = np.column_stack(np.unravel_index(distinct, grid)), np.array(grid)
        return cls(grid, np.where(2 * shifts > sizes, shifts - sizes, shifts), wraps)

    def __len__(self) -> int:
        return len(self.shifts)

    def bits(self) -> float:
        """Return the length of a description, which is least on the operator's true grid."""
        digits = np.log2(1 + abs(self.shifts)).sum()
        return float(digits + _SHIFT_BITS * len(self) + _AXIS_BITS * len(self.grid))

    def move(self, nodes: Array, times: int = 1) -> Array:
        """Return the node that each shift, taken `times` over, leads to from each of `nodes`."""
        shifts = (times * self.shifts).astype(nodes.dtype)
        if not self.wraps:
            return nodes[:, None] + shifts[:, 0]
        reached = np.zeros((len(nodes), len(self)), nodes.dtype)
        for axis, coordinates in enumerate(np.unravel_index(nodes, self.grid)):
            side = self.grid[axis]
            reached *= side
            reached += (coordinates.astype(nodes.dtype)[:, None] + shifts[:, axis]) % side
        return reached

    def pattern(self, shape: tuple[int, int]) -> Sparse:
        """Return the stencil's entries in a matrix of this shape."""
        m, n = shape
        index_type = np.int32 if m + n < 2**31 else np.int64
        columns = self.move(np.arange(m, dtype=index_type))
        inside = (columns >= 0) & (columns < n)
        starts = np.zeros(m + 1, index_type)
        np.cumsum(np.einsum("ij->i", inside, dtype=index_type), out=starts[1:])
        pattern = csr_array((np.ones(starts[-1], bool), columns[inside], starts), shape=shape)
        pattern.sort_indices()
        return pattern


def fit_torus(size: int, rows: Array, columns: Array) -> Stencil:
    """Find the periodic grid of `size` nodes on which the entries are simplest."""
    small = np.arange(1, math.isqrt(size) + 1)
    small = small[size % small == 0]
    divisors = np.unique([small, size // small])[1:-1]
    distances = abs(divisors[:, None] - np.unique(abs(columns - rows)))
    candidates = divisors[(distances <= _STRIDE_SLACK).any(axis=1)].tolist()

    def on(strides: list[int]) -> Stencil:
        chain = [size, *sorted(strides, reverse=True), 1]
        grid = tuple(outer // inner for outer, inner in pairwise(chain))
        return Stencil.fit(grid, rows, columns, wraps=True)

    strides: list[int] = []
    best = on(strides)
    while candidates and len(best.grid) < _MAX_AXES:
        trials = {stride: on([*strides, stride]) for stride in candidates}
        stride = min(trials, key=lambda stride: trials[stride].bits())
        if trials[stride].bits() >= best.bits():
            break
        best = trials[stride]
        strides.append(stride)
        candidates = [c for c in candidates if c != stride and max(c, stride) % min(c, stride) == 0]
    return best


def fit_stencil(size: int, rows: Array, columns: Array) -> Stencil:
    """Return diagonals, which take fewer colours, unless a torus explains the entries better."""
    diagonals = Stencil.fit((size,), rows, columns, wraps=False)
    return min(diagonals, fit_torus(size, rows, columns), key=len)
