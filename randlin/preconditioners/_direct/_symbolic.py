"""Where the entries of a supernodal factor lie, and which of them threads can share."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from randlin import _kernels
from randlin._operators import SparseMatrix
from randlin._operators._base import read_only
from randlin._problem._ordering import Ordering
from randlin._threads import MAX_PIECES
from randlin._typing import Array

# The most columns in a supernode. Wider ones suit BLAS, but store and update a square on top.
WIDEST = 128
# The multiplications in a task: the fewest that pay for waking a thread, and the most that let
# Ctrl-C be seen.
_LEAST_WORK, _MOST_WORK = 1e7, 2e8
# The fewest rows in a part of a supernode. Each part reads the top rows of all its updates.
_ROWS = 320
# The multiplications that take as long as the first write to an entry, and its last division.
_ENTRY = 60


class Task(NamedTuple):
    """The first arguments of `randlin._kernels.supernodal.factor`."""

    supernodes: Array
    low: int = 0
    high: int = 2**62
    finish: bool = True


class Structure(NamedTuple):
    """The `arrays` that the kernels take, and `rounds` of independent tasks."""

    arrays: tuple[Array, ...]
    rounds: list[list[Task]]
    tallest: int


def narrow(indices: Array) -> Array:
    """Return indices of the one type that the kernels are compiled for."""
    return read_only(indices.astype(np.int32, copy=False).view(np.uint32))


def analyse(A: SparseMatrix, order: Ordering) -> Structure:
    """Return the structure of the factors."""
    first, sizes = np.empty((2, A.shape[0] + 1), np.int64)
    count = _kernels.symbolic.amalgamate(*order.pivots, WIDEST, first, sizes)
    first, sizes = first[: count + 1].copy(), sizes[:count]
    widths = np.diff(first)
    owner = np.repeat(np.arange(count, dtype=np.int32), widths)
    both = A.csr, A.transposed_pattern
    indptrs = tuple(narrow(side.indptr) for side in both)
    indices = tuple(narrow(side.indices) for side in both)
    graph = 1 if A.has_symmetric_pattern else 2, indptrs, indices, order.order, order.place, owner

    while True:  # The counts are right at once, unless there are dense columns.
        row_starts, (parent, seen) = np.append(0, sizes.cumsum()), np.full((2, count), -1, np.int32)
        rows, ends = np.empty(row_starts[-1], np.uint32), row_starts[:-1].copy()
        _kernels.symbolic.find_rows(*graph, parent, seen, row_starts[1:], ends, rows)
        if np.array_equal(ends, row_starts[1:]):
            break
        sizes = ends - row_starts[:-1]

    layout, counts = (first, row_starts, rows), np.zeros(count, np.int64)
    work = sizes * widths * (widths // 2 + _ENTRY)
    _kernels.symbolic.list_updates(*layout, owner, counts, np.empty((0, 2), np.int32), work)
    starts = np.append(0, counts.cumsum())
    updates = np.empty((starts[-1], 2), np.int32)
    _kernels.symbolic.list_updates(*layout, owner, starts[:-1].copy(), updates, work)
    arrays = *layout, np.append(0, np.cumsum(sizes * widths)), starts, updates
    return Structure(arrays, _rounds(parent, sizes, work), int(sizes.max()))


def _rounds(parent: Array, sizes: Array, work: Array) -> list[list[Task]]:
    """Share out whole subtrees first, and then the rows of the large supernodes above them."""
    if (total := float(work.sum())) < 2 * _LEAST_WORK:
        return [[Task(np.arange(len(parent)))]]
    subtree = min(max(total / (2 * MAX_PIECES), _LEAST_WORK), _MOST_WORK)
    level, top = np.zeros((2, len(parent)), np.int64)
    _kernels.symbolic.group(parent, work, subtree, _LEAST_WORK, level, top)
    order = np.argsort(level * len(parent) + top, kind="stable")
    rounds = []
    for members in np.split(order, np.flatnonzero(np.diff(level[order])) + 1):
        limit = _LEAST_WORK if level[members[0]] else subtree
        large = members[work[members] > limit]
        members = members[work[members] <= limit]
        # Small groups are joined, until they begin past the next multiple of the limit.
        starts = np.flatnonzero(np.diff(top[members], prepend=-1))
        shares = (work[members].cumsum() - work[members])[starts] // limit
        joined = np.split(members, starts[np.flatnonzero(np.diff(shares)) + 1])
        tasks, last = [Task(each) for each in joined if each.size], []
        for s in large[:, None]:
            size = int(sizes[s[0]])
            parts = max(min(size // _ROWS, int(work[s[0]] / _LEAST_WORK), MAX_PIECES), 1)
            cuts = (size * k // parts for k in range(parts + 1))
            tasks += [Task(s, low, high, False) for low, high in pairwise(cuts)]
            last.append(Task(s, 0, 0))
        rounds += [tasks, last]
    return rounds
