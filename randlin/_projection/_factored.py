"""Blocks of rows with their factors, ready for compiled block steps."""

import math
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._typing import Array
from randlin._vectors import epsilon


class FactoredBlocks:
    """The blocks ``members[starts[j] : starts[j + 1]]``, each factored once. They may overlap.

    Parameters
    ----------
    rows : ndarray or tuple
        A dense array, or ``(indptr, indices, data)``.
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
    ) -> None:
        sizes = np.diff(starts)
        if largest is not None:
            sizes[sizes > largest] = 0
        offsets = np.concatenate([[0], np.cumsum(sizes * (sizes + 1) // 2)]).astype(np.intp)
        self.starts, self.members = starts, members
        self.factors = np.empty(offsets[-1], dtype)
        self.sound = np.empty(len(sizes), bool)
        self._layout = (rows, newton, members if slots is None else slots, members, starts, offsets)
        self._sign = sign
        self._largest = int(sizes.max(initial=0))
        self._nothing = np.empty(0, dtype)
        floor = math.sqrt(epsilon(dtype))
        work = np.zeros(columns, dtype)
        _kernels.blocks.factor(*self._layout, sign, floor, work, self.factors, self.sound)

    def sweep(
        self,
        order: Array,
        b: Array,
        x: Array,
        relaxation: float = 1.0,
        seen: Array | None = None,
        y: Array | None = None,
        rows: Any = None,
    ) -> None:
        """Project `x` in place on the blocks that `order` names. Threads may share the blocks.

        `rows` replaces the matrix for this sweep only; the factors stay.
        """
        layout = self._layout if rows is None else (rows, *self._layout[1:])
        seen, y = (self._nothing if part is None else part for part in (seen, y))
        scratch = np.empty(self._largest, self.factors.dtype)
        _kernels.blocks.sweep(
            *layout, self.factors, order, self._sign * relaxation, b, x, seen, y, scratch
        )
