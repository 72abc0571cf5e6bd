"""Loops of a multigrid cycle, on ``A = L + D + U^H`` with L and U strictly lower triangular.

A Hermitian matrix has one half, so a sweep and its residual read each entry once.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array


@kernel
def sweep(
    start: int,
    stop: int,
    L: Any,
    U: Any,
    backward: bool,
    weights: Array,
    slack: Array,
    b: Array,
    x: Array,
    r: Array,
) -> None:
    """Take a step of coordinate descent on each row, and take ``U^H x`` from `r`.

    Forward it starts from ``x = 0``, and sets `r` to the residual. Backward, `r` must be `b`.
    Unless it is empty, `slack` is the share by which each step falls short.
    """
    for k in range(start, stop):
        i = np.uint64(start + stop - 1 - k if backward else k)
        rest = b[i] - row_dot(L, i, x)
        if slack.size:
            x[i] = weights[i] * rest + (slack[i] * x[i] if backward else 0)
            r[i] = slack[i] * rest
        else:
            x[i], r[i] = weights[i] * rest, 0
        row_add(U, i, -x[i], r)


@kernel
def correct(start: int, stop: int, P: Any, correction: Array, x: Array, b: Array, r: Array) -> None:
    """Add the interpolated `correction` to `x`, and copy `b` to `r`."""
    for i in range(np.uint64(start), np.uint64(stop)):
        x[i] += row_dot(P, i, correction)
        r[i] = b[i]


@kernel
def permute(start: int, stop: int, order: Array, back: bool, x: Array, out: Array) -> None:
    """Set ``out = x[order]``, or to go `back`, ``out[order] = x``."""
    for i in range(np.uint64(start), np.uint64(stop)):
        j = np.uint64(order[i])
        out[j if back else i] = x[i if back else j]
