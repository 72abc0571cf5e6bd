"""Greedy choice among all rows of a sparse matrix, whose residuals are updated locally."""

import math

import numpy as np

from randlin import _kernels
from randlin._kernels._moves import COORDINATE, GROUP
from randlin._projection._reader import KERNEL_ENTRIES, RowReader
from randlin._projection._rule import Rule
from randlin._typing import Array
from randlin._vectors import norm


class Farthest:
    """Steps of the kind `move` on the row of `reader` that is farthest from being solved.

    Attributes
    ----------
    cost : float
        Of a step on an average row, in products.
    """

    def __init__(self, reader: RowReader, weights: Array, move: int, rule: Rule) -> None:
        self._rows, self._weights, self._move, self._box = reader.whole, weights, move, rule.box
        self._limits = rule.limits(reader.dtype)
        self._columns = RowReader(reader.A, reader.dtype, transposed=not reader.transposed).whole
        self._scales = np.sqrt(abs(weights), dtype=np.float64)
        self._r = np.empty(reader.count, reader.dtype)
        self._groups = math.ceil(reader.count / GROUP)
        self._tree = np.zeros(2 << (self._groups - 1).bit_length())
        self._stale = True
        lengths = np.diff(self._columns[0]).astype(np.float64)
        visited = (lengths if move == COORDINATE else lengths**2).sum() / reader.count
        self.cost = 2 * float(visited + GROUP) / reader.A.work

    def forget(self) -> None:
        """Have the residuals computed anew before the next step."""
        self._stale = True

    def project(self, b: Array, v: Array, y: Array, count: int) -> float:
        """Take `count` steps, and return the norm of the residuals that no bound blocks."""
        r, kernels = self._r, _kernels.rules
        if self._stale:
            kernels.residuals(self._rows, b, v, r)
            self._plant()
        arguments = self._rows, self._columns, self._weights, self._scales, r, v, self._move, y
        while count:
            count -= kernels.farthest(*arguments, *self._limits, self._tree, count, KERNEL_ENTRIES)
        if self._box and self._move == COORDINATE:
            return norm(self._box.free(y, r * np.sign(self._weights)))
        return norm(r)

    def _plant(self) -> None:
        """Fill the tree of the largest distances."""
        tree, level = self._tree, self._tree.size // 2
        with np.errstate(invalid="ignore"):
            distances = np.fmax(abs(self._r) * self._scales, 0)
        firsts = np.arange(0, distances.size, GROUP)
        tree[level : level + self._groups] = np.maximum.reduceat(distances, firsts)
        while level > 1:
            tree[level // 2 : level] = tree[level : 2 * level].reshape(-1, 2).max(axis=1)
            level //= 2
        self._stale = False
