"""Projections on single rows, in a given order.

`A` is a dense array or the plain tuple ``(indptr, indices, data)`` of a CSR matrix. Step ``k``
concerns equation ``order[k]``, whose row is ``A[slots[k]]``. If `A` holds all rows, pass `order`
as `slots` too. Unless `seen` is empty, ``seen[k]`` gets the residual that step ``k`` met.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import kernel
from randlin._kernels._rows import foresee, row_add, row_dot
from randlin._typing import Array


@kernel
def descend(
    A: Any, slots: Array, order: Array, weights: Array, b: Array, x: Array, seen: Array
) -> None:
    """Take coordinate descent steps, where `weights` is the relaxation over the diagonal."""
    for k in range(order.size):
        foresee(A, slots, k, weights, b, x)
        i = np.uint64(order[k])
        r = b[i] - row_dot(A, slots[k], x)
        x[i] += weights[i] * r
        if seen.size:
            seen[k] = r


@kernel
def kaczmarz(
    A: Any, slots: Array, order: Array, weights: Array, b: Array, x: Array, seen: Array, y: Array
) -> None:
    """Take Kaczmarz steps, where `weights` is the relaxation over the squared row norms.

    Unless `y` is empty it adds up the multipliers, so that ``x - A^H y`` stays as it was.
    """
    for k in range(order.size):
        foresee(A, slots, k, weights, b, x)
        i = np.uint64(order[k])
        r = b[i] - row_dot(A, slots[k], x)
        row_add(A, slots[k], weights[i] * r, x)
        if seen.size:
            seen[k] = r
        if y.size:
            y[i] += weights[i] * r


@kernel
def oblique(U: Array, D: Array, weights: Array, c: Array, v: Array, seen: Array) -> None:
    """Move `v` along ``D[k]^H`` towards the plane ``U[k] v = c[k]``, for each ``k`` in turn."""
    for k in range(c.size):
        seen[k] = c[k] - row_dot(U, k, v)
        row_add(D, k, weights[k] * seen[k], v)


@kernel
def once(
    A: Any,
    newton: bool,
    slots: Array,
    members: Array,
    weights: Array,
    backward: bool,
    c: Array,
    v: Array,
    seen: Array,
    y: Array,
) -> None:
    """Take a step on each row, and write its multiplier to `y`.

    Row ``slots[k]`` comes k-th. The other arrays run beside `slots`, or against it if `backward`.
    A `newton` step moves the unknown that `members` names, and any other is Kaczmarz's.
    """
    for k in range(slots.size):
        foresee(A, slots, k, v[:0], v[:0], v)
        i = np.uint64(slots.size - 1 - k if backward else k)
        seen[i] = r = c[i] - row_dot(A, slots[k], v)
        y[i] = step = weights[i] * r
        if newton:
            v[np.uint64(members[i])] += step
        else:
            row_add(A, slots[k], step, v)
