"""Solves with ``(I - L) D (I - L)^T``, for a strictly lower triangular L stored by columns."""

import numpy as np

from randlin._kernels._compile import inline, kernel, real_dot, strict_kernel
from randlin._typing import Array

# The unknown that each column eliminates; and the starts, rows and values of the columns.
Triangle = tuple[Array, Array, Array, Array]


@kernel
def reorder(
    order: Array,
    rank: Array,
    starts: Array,
    rows: Array,
    values: Array,
    new_starts: Array,
    new_rows: Array,
    new_values: Array,
) -> None:
    """Copy the columns in `order`, with row ``i`` renamed ``rank[i]``."""
    filled = np.uint64(0)
    new_starts[0] = 0
    for j in range(order.size):
        k, end = np.uint64(starts[order[j]]), starts[order[j] + 1]
        while k < end:
            new_rows[filled], new_values[filled] = rank[rows[k]], values[k]
            filled += np.uint64(1)
            k += np.uint64(1)
        new_starts[j + 1] = filled


@inline
def _solve(
    lower: Triangle, inverse_pivots: Array, upper: Triangle, r: Array, y: Array, z: Array
) -> float:
    one = np.uint64(1)
    pivots, starts, rows, values = lower
    for j in range(y.size):
        y[j] = r[pivots[j]]
    rho = 0.0
    k = np.uint64(0)
    for j in range(y.size):
        entry, end = y[j], starts[j + 1]
        while k < end:
            y[rows[k]] += values[k] * entry
            k += one
        y[j] = entry * inverse_pivots[j]
        rho += real_dot(entry, y[j])
    pivots, starts, rows, values = upper
    column = np.uint64(y.size)
    k = np.uint64(starts[column])
    while column:
        column -= one
        entry, end = y[column], starts[column]
        while k > end:
            k -= one
            entry += values[k] * y[rows[k]]
        y[column] = entry
        z[pivots[column]] = entry
    return rho


@strict_kernel
def solve(
    pivots: Array,
    inverse_pivots: Array,
    starts: Array,
    rows: Array,
    values: Array,
    r: Array,
    y: Array,
    z: Array,
) -> float:
    """Solve for `r` into `z`, through the permuted vector `y`, and return ``r^H z``."""
    L = pivots, starts, rows, values
    return _solve(L, inverse_pivots, L, r, y, z)


@kernel
def solve_pair(
    L: Triangle, inverse_pivots: Array, U: Triangle, r: Array, y: Array, z: Array
) -> float:
    """Do as `solve` with ``(I - L) D (I - U)^T``. The result is ``r^H z`` if U is ``conj(L)``."""
    return _solve(L, inverse_pivots, U, r, y, z)


@kernel
def delay(pivots: Array, starts: Array, rows: Array, tile: Array) -> None:
    """Raise each unknown's `tile` to that of every column that it has to wait for."""
    for j in range(pivots.size):
        mine = tile[pivots[j]]
        for k in range(starts[j], starts[j + 1]):
            tile[rows[k]] = max(tile[rows[k]], mine)


@kernel
def stable_sort(keys: Array, places: Array, order: Array, new_order: Array) -> None:
    """Sort `order` by its `keys`. ``places[key]`` starts as the count of smaller keys."""
    for j in order:
        new_order[places[keys[j]]] = j
        places[keys[j]] += 1
