"""Incomplete factorization into ``(I - L) D (I - U)^T``, a column of L and of U at a time.

This is the Crout form of Li, Saad and Chow (2003). L and U are treated alike, each as a *side*:
the tuple ``(source, triangle, lists)``. A symmetric or Hermitian matrix has only one.

- `source` is ``(indptr, indices, data, picks, rank)``. Step ``k`` reads the slice ``picks[k]`` of
  this compressed matrix, in which index ``i`` stands for step ``rank[i]``.
- `triangle` is ``(starts, rows, values)``, with sorted columns.
- `lists` has a row for each step ``k``. ``lists[k, HEAD]`` starts a chain, through ``NEXT``, of the
  earlier columns with an entry in row ``k``. ``CURSOR`` is a column's first entry not yet passed.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._typing import Array

HEAD, NEXT, CURSOR = range(3)
END = 2**32 - 1


@inline
def _gather(
    k: int, side: Any, other: Any, hermitian: bool, shift: float, pivots: Array, scratch: Any
) -> Any:
    """Add up column `k` of the Schur complement. Return its length and the work it took."""
    (indptr, indices, data, picks, rank), (starts, rows, values), lists = side
    other_values, other_lists = other[1][2], other[2]
    sums, seen, pattern = scratch
    length, work = np.uint64(0), np.int64(0)
    seen[k] = True
    for entry in range(indptr[picks[k]], indptr[picks[k] + 1]):
        i = rank[indices[entry]]
        if i >= k:
            sums[i], pattern[length] = data[entry], i
            length += np.uint64(not seen[i])
            seen[i] = True
    sums[k] *= 1 + shift
    j = other_lists[k, HEAD]
    while j != END:
        weight = other_values[other_lists[j, CURSOR]]
        weight = pivots[j] * (weight.conjugate() if hermitian else weight)
        at, end = np.uint64(lists[j, CURSOR]), starts[j + 1]
        work += np.int64(end) - np.int64(at)
        while at < end:
            i = rows[at]
            sums[i] -= weight * values[at]
            pattern[length] = i
            length += np.uint64(not seen[i])
            seen[i] = True
            at += np.uint64(1)
        j = other_lists[j, NEXT]
    return length, work


@inline
def _store(k: int, side: Any, length: int, least: float, pivot: Any, scratch: Any) -> None:
    """Keep the entries whose squares exceed `least`, and clear the scratch."""
    starts, rows, values = side[1]
    sums, seen, pattern = scratch
    one, first = np.uint64(1), np.uint64(starts[k])
    end = first
    for entry in range(length):
        i = rows[end] = pattern[entry]
        keep = abs2(sums[i]) > least
        end += np.uint64(keep)
        sums[i] *= keep
        seen[i] = False
    for place in range(first + one, end):
        i, at = rows[place], np.uint64(place)
        while at > first and rows[at - one] > i:
            rows[at] = rows[at - one]
            at -= one
        rows[at] = i
    factor = -1 / pivot
    for entry in range(first, end):
        values[entry] = factor * sums[rows[entry]]
        sums[rows[entry]] = 0
    sums[k] = 0
    starts[k + 1] = end


@inline
def _advance(k: int, side: Any) -> None:
    """Pass row `k`: move column `k`, and those of its chain, to the chains of their next rows."""
    _, (starts, rows, _), lists = side
    lists[k, NEXT] = lists[k, HEAD]
    j = np.int64(k)
    while j != END:
        following = np.int64(lists[j, NEXT])
        at = lists[j, CURSOR] = starts[k] if j == k else lists[j, CURSOR] + 1
        if at < starts[j + 1]:
            lists[j, NEXT] = lists[rows[at], HEAD]
            lists[rows[at], HEAD] = j
        j = following


@kernel
def factor(
    start: int, budget: int, sides: Any, count: int, rules: Any, pivots: Array, scratch: Any
) -> tuple[int, int]:
    """Take steps on `count` of the two `sides`, until they pass a `budget` of work or lack room.

    The diagonal entries have size one, and are raised by `shift`. A pivot nearer to zero than
    `floor` is replaced by one. Returns the next step, or -1 after a negative pivot of a `definite`
    Hermitian matrix; and the work.
    """
    definite, tolerance, shift, floor = rules
    n, work = pivots.size, 0
    for k in range(start, n):
        for side in sides:
            if work > budget or np.int64(side[1][0][k]) + n - k > side[1][1].size:
                return k, work
        for s in range(count):
            length, spent = _gather(k, sides[s], sides[1 - s], definite, shift, pivots, scratch)
            work += spent + np.int64(length)
            pivot = scratch[0][k]
            if definite and not pivot.real > -floor:
                return -1, work
            if s == 0:
                pivots[k] = (pivot.real if definite else pivot) if abs(pivot) > floor else 1
            _store(k, sides[s], length, tolerance**2 * abs(pivots[k]), pivots[k], scratch)
            starts = sides[s][1][0]
            work += (np.int64(starts[k + 1]) - np.int64(starts[k])) ** 2 // 6  # That of sorting.
        for s in range(count):
            _advance(k, sides[s])
    return n, work
