"""Blocks of rows with their factors, ready for compiled block steps."""

import math
from functools import partial
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._operators._dense import ENTRY_COST
from randlin._threads import interruptible, over_range, piece_count
from randlin._typing import Array
from randlin._vectors import epsilon

# The cost of a multiplication within a tile, in entries read.
_MULTIPLICATION = 0.06
# With more work the factors are found aside, which keeps Ctrl-C alive.
_LONG = 3e8


class FactoredBlocks:
    """The blocks ``members[starts[j] : starts[j + 1]]``, each factored once. They may overlap.

    Parameters
    ----------
    rows : ndarray or tuple
        A dense array, or ``(indptr, indices, data)``. They are not kept.
    columns : int
        The length of a row.
    starts, members : ndarray of intp
        The blocks. They are taken on trust, and none may hold an index twice.
    dtype : dtype
        The type of the vectors.
    newton : bool
        Whether the steps are Newton's (``B = A``) rather than Kaczmarz's (``B = I``).
    sign : float
        -1 for Newton steps on a negative definite matrix.
    slots : ndarray of intp, optional
        Where each member's row sits in `rows`, if not at the member's own index.
    largest : int, optional
        Larger blocks are not factored. They count as not `sound`, and must not be swept.
    ridge : float, optional
        The share by which each block's diagonal is raised. The steps are then not quite exact.

    Attributes
    ----------
    sound : ndarray of bool
        Whether each block is well enough conditioned for an exact projection. The others take a
        shorter step, which is still safe.
    """

    def __init__(
        self,
        rows: Any,
        columns: int,
        starts: Array,
        members: Array,
        dtype: np.dtype[Any],
        *,
        newton: bool,
        sign: float = 1.0,
        slots: Array | None = None,
        largest: int | None = None,
        ridge: float = 0.0,
    ) -> None:
        sizes = np.diff(starts)
        if largest is not None:
            sizes[sizes > largest] = 0
        offsets = np.concatenate([[0], np.cumsum(sizes * (sizes + 1) // 2)]).astype(np.intp)
        self.starts, self.members = starts, members
        self.factors = np.empty(offsets[-1], dtype)
        self.sound = np.empty(len(sizes), bool)
        self._slots = members if slots is None else slots
        self._layout = (newton, self._slots, members, starts, offsets)
        self._sign = sign
        self._largest = int(sizes.max(initial=0))
        self._nothing = np.empty(0, dtype)
        self._width = 0 if isinstance(rows, tuple) else columns
        arguments = rows, *self._layout, sign, ridge, ridge / 2 or math.sqrt(epsilon(dtype))

        def factor(start: int, stop: int) -> None:
            work = np.zeros(columns - self._width, dtype)
            _kernels.block_factors.factor(start, stop, *arguments, work, self.factors, self.sound)

        work = offsets[-1] * factoring_work(self._largest, 0 if newton else self._width)
        job = partial(over_range, factor, len(sizes), work if len(sizes) > 1 else 0)
        interruptible(job) if work > _LONG else job()

    def sweep(
        self,
        rows: Any,
        order: Array,
        b: Array,
        x: Array,
        relaxation: float = 1.0,
        seen: Array | None = None,
        y: Array | None = None,
        places: Array | None = None,
    ) -> None:
        """Project `x` in place on the blocks that `order` names. Threads may share the blocks.

        `places` says where each member stands in `b` and `y`, if not at its own index.
        """
        seen, y = (self._nothing if part is None else part for part in (seen, y))
        v = np.empty(self._largest, self.factors.dtype)
        layout = rows, *self._layout, self.members if places is None else places, self.factors
        step = self._sign * relaxation, b, x, seen, y, v
        work = ENTRY_COST * self._largest * self._width
        if piece_count(work) == 1:
            _kernels.blocks.sweep(*layout, order, *step, False)
            return
        for k, j in enumerate(order.tolist()):
            slots = self._slots[self.starts[j] : self.starts[j + 1]]
            over_range(_kernels.blocks.products, slots.size, work, rows, slots, x, v)
            _kernels.blocks.sweep(*layout, order[k : k + 1], *step, True)

    def relax(self, rows: Any, order: Array, r: Array, x: Array, relaxation: float) -> None:
        """Take Newton steps on a Hermitian matrix, and update the residual `r` beside `x`."""
        v, nothing = np.empty(self._largest, self.factors.dtype), self._nothing
        layout = rows, *self._layout, self.members, self.factors
        step = self._sign * relaxation, r, x, nothing, nothing, v
        for k, j in enumerate(order.tolist()):
            slots = self._slots[self.starts[j] : self.starts[j + 1]]
            v.fill(0)
            _kernels.blocks.sweep(*layout, order[k : k + 1], *step, True)
            work = ENTRY_COST * slots.size * self._width
            over_range(_kernels.blocks.add, r.size, work, rows, slots, np.negative(v, out=v), r)


def factoring_work(size: int, width: float) -> float:
    """Return the cost of one entry of a factor, whose Gram matrix has dense rows of this width."""
    return 3 + _MULTIPLICATION * (size / 3 + width)
