"""Projections on single rows under a rule: within bounds, below a threshold, or on the farthest.

The arguments are those of `sweeps`. Row ``i`` has the residual ``r = b[i] - A[i] v``, and `move`
says what the step ``weights[i] * r`` changes; see `_moves`. The bounds `lower` and `upper` hold
one number for each unknown, one for all, or none. With bounds, all data is real and no row repeats
an index.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import by_layout, inline, kernel
from randlin._kernels._moves import COLUMN, COORDINATE, GROUP, ROW
from randlin._kernels._rows import foresee, row_add, row_dot
from randlin._typing import Array


@inline
def _between(value: float, low: float, high: float) -> float:
    value = low if value < low else value  # Written so that NaN stays NaN.
    return high if value > high else value


@inline
def _clip(value: Any, lower: Array, upper: Array, j: Any) -> float:
    at = np.uint64(j) if lower.size > 1 else np.uint64(0)
    return _between(value.real, lower[at], upper[at])


def _dense_add_within(A: Any, i: int, step: Any, x: Array, lower: Array, upper: Array) -> None:
    if lower.size == 1:
        low, high = lower[0], upper[0]
        for j in range(A.shape[1]):
            x[j] = _between((x[j] + step * A[i, j]).real, low, high)
    else:
        for j in range(A.shape[1]):
            x[j] = _between((x[j] + step * A[i, j]).real, lower[j], upper[j])


def _sparse_add_within(A: Any, i: int, step: Any, x: Array, lower: Array, upper: Array) -> None:
    indptr, indices, data = A
    k, end = np.uint64(indptr[np.uint64(i)]), indptr[np.uint64(i) + np.uint64(1)]
    if lower.size == 1:
        low, high = lower[0], upper[0]
        while k < end:
            j = indices[k]
            x[j] = _between((x[j] + step * data[k]).real, low, high)
            k += np.uint64(1)
    else:
        while k < end:
            j = indices[k]
            x[j] = _between((x[j] + step * data[k]).real, lower[j], upper[j])
            k += np.uint64(1)


def _dense_add_absolute(A: Any, i: int, scale: float, out: Array) -> None:
    for j in range(A.shape[1]):
        out[j] += scale * abs(A[i, j])


def _sparse_add_absolute(A: Any, i: int, scale: float, out: Array) -> None:
    indptr, indices, data = A
    for k in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
        out[indices[k]] += scale * abs(data[k])


_row_add_absolute = by_layout(_dense_add_absolute, _sparse_add_absolute)
# Does as `row_add`, and clips the entries that it touches.
_row_add_within = by_layout(_dense_add_within, _sparse_add_within)


@inline
def _moved(move: int, y: Array, i: Any, step: Any, lower: Array, upper: Array) -> Any:
    """Return where a step puts the unknown ``y[i]``."""
    value = y[i] - step.conjugate() if move == COLUMN else y[i] + step
    return _clip(value, lower, upper, i) if lower.size else value


@inline
def _unblocked(move: int, y: Array, i: Any, r: Any, weight: Any, lower: Array, upper: Array) -> Any:
    """Return the residual `r` of an unknown, or zero if a bound keeps it from moving."""
    if move != ROW and lower.size and _moved(move, y, i, weight * r, lower, upper) == y[i]:
        return y.dtype.type(0)
    return r


@inline
def _move_unknown(move: int, y: Array, i: Any, step: Any, lower: Array, upper: Array) -> Any:
    """Move ``y[i]``, and return the part of `step` that the bounds allow."""
    old, y[i] = y[i], _moved(move, y, i, step, lower, upper)
    if not lower.size:
        return step
    return old - y[i] if move == COLUMN else y[i] - old


@kernel
def sweep(
    A: Any,
    slots: Array,
    order: Array,
    weights: Array,
    b: Array,
    v: Array,
    seen: Array,
    move: int,
    y: Array,
    lower: Array,
    upper: Array,
    looks: int,
    threshold: float,
    distances: Array,
) -> None:
    """Project on the farthest of each `looks` rows, skipping any beyond `threshold`.

    `y` holds the unknowns. Unless `distances` is empty, it gets the scaled residual of each row,
    or -1 for a row of zeros. `seen` gets zero for a row that is skipped or blocked.
    """
    choosing = looks > 1 or distances.size > 0
    left, farthest, chosen = looks, -1.0, 0
    for k in range(order.size):
        foresee(A, slots, k, weights, b, v)
        i = np.uint64(order[k])
        r = b[i] - row_dot(A, slots[k], v)
        seen[k] = _unblocked(move, y, i, r, weights[i], lower, upper)
        slot = slots[k]
        if choosing:
            distance = abs(seen[k]) * np.sqrt(np.float64(abs(weights[i])))
            if distances.size:
                distances[k] = distance if weights[i] else -1.0
                if distance > threshold:
                    seen[k] = 0
                    continue
            if left == looks or distance > farthest:
                farthest, chosen = distance, k
            left -= 1
            if left:
                continue
            left, slot, i, r = looks, slots[chosen], np.uint64(order[chosen]), seen[chosen]
        step = weights[i] * r
        if move != ROW:
            step = _move_unknown(move, y, i, step, lower, upper)
        if move == ROW and lower.size:
            _row_add_within(A, slot, step, v, lower, upper)
        elif move != COORDINATE and step != 0:
            row_add(A, slot, step, v)


@kernel
def descend(
    A: Any,
    slots: Array,
    order: Array,
    weights: Array,
    b: Array,
    x: Array,
    seen: Array,
    lower: Array,
    upper: Array,
) -> None:
    """Do as `sweep` for coordinates with bounds alone, whose steps are too short for its tests."""
    for k in range(order.size):
        foresee(A, slots, k, weights, b, x)
        i = np.uint64(order[k])
        r, old = b[i] - row_dot(A, slots[k], x), x[i]
        x[i] = _clip(old + weights[i] * r, lower, upper, i)
        seen[k] = r * (x[i] != old)


@kernel
def absolute_sums(A: Any, slots: Array, scales: Array, out: Array) -> None:
    """Add ``scales[k] * abs(A[slots[k]])`` to `out`, for each ``k``."""
    for k in range(slots.size):
        _row_add_absolute(A, slots[k], scales[k], out)


@kernel
def residuals(A: Any, b: Array, v: Array, r: Array) -> None:
    """Set ``r = b - A v``."""
    for i in range(r.size):
        r[i] = b[i] - row_dot(A, i, v)


@kernel
def farthest(
    A: Any,
    T: Any,
    weights: Array,
    scales: Array,
    r: Array,
    v: Array,
    move: int,
    y: Array,
    lower: Array,
    upper: Array,
    tree: Array,
    count: int,
    work: int,
) -> int:
    """Take `count` steps, each on the row with the largest ``abs(r[i]) * scales[i]``.

    `A` is sparse, `T` is its transpose, and ``r = b - A v`` is kept up to date. Returns the steps
    taken, which are fewer if they have visited `work` entries.

    Node ``k`` of `tree` is the larger of nodes ``2 k`` and ``2 k + 1``, and each leaf is at least
    the largest distance in a `GROUP` of rows. A leaf is raised at once, but lowered only when it
    wins, so that most updates of `r` cost one comparison.
    """
    indptr, indices, data = A
    starts, neighbours, entries = T
    leaves = tree.size // 2
    for taken in range(count):
        if work < 0:
            return taken
        while True:
            node = 1
            while node < leaves:
                node = 2 * node + (tree[2 * node + 1] > tree[2 * node])
            first = (node - leaves) * GROUP
            i, largest = first, 0.0
            for row in range(first, min(first + GROUP, r.size)):
                free = _unblocked(move, y, row, r[row], weights[row], lower, upper)
                if abs(free) * scales[row] > largest:
                    i, largest = row, abs(free) * scales[row]
            tree[node] = largest
            while node > 1:
                node //= 2
                tree[node] = max(tree[2 * node], tree[2 * node + 1])
            if tree[1] <= largest:
                break
        if largest == 0:
            break
        step = weights[i] * r[i]
        if move != ROW:
            step = _move_unknown(move, y, i, step, lower, upper)
        begin, end = (
            (0, 1) if move == COORDINATE else (np.int64(indptr[i]), np.int64(indptr[i + 1]))
        )
        for k in range(begin, end):
            j, change = np.int64(i), step
            if move != COORDINATE:
                j = np.int64(indices[k])
                old = v[j]
                v[j] += step * data[k].conjugate()
                if move == ROW and lower.size:
                    v[j] = _clip(v[j], lower, upper, j)
                change = v[j] - old
            entry, stop = np.uint64(starts[j]), np.uint64(starts[j + 1])
            work -= GROUP + int(np.int64(stop - entry))
            while entry < stop:
                near = np.uint64(neighbours[entry])
                r[near] -= change * entries[entry]
                entry += np.uint64(1)
                leaf = np.uint64(leaves) + near // np.uint64(GROUP)
                distance = abs(r[near]) * scales[near]
                if distance > tree[leaf] and _unblocked(
                    move, y, near, r[near], weights[near], lower, upper
                ):
                    while leaf and distance > tree[leaf]:
                        tree[leaf] = distance
                        leaf //= np.uint64(2)
    return count
