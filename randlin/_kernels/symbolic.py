"""What a factorization works out from the pattern. `supernodal` describes the layout."""

from numba import uint64

from randlin._kernels._compile import kernel
from randlin._typing import Array

# A child joins its parent if that stores at most this share of zeros, plus this many.
_ZERO_SHARE, _ZEROS = 0.1, 16
# The multiplications that take as long as adding up an entry of an update, and as starting one.
_SCATTER, _START = 12, 300


@kernel
def mirrored(indptr: Array, indices: Array, cursor: Array) -> bool:
    """Tell whether sorted rows have a symmetric pattern. `cursor` starts as a copy of `indptr`."""
    for i in range(uint64(indptr.size - 1)):
        for k in range(cursor[i], indptr[i + uint64(1)]):
            j = uint64(indices[k])
            if j < i or cursor[j] == indptr[j + uint64(1)] or indices[cursor[j]] != i:
                return False
            cursor[j] += 1
    return True


@kernel
def amalgamate(
    widths: Array, below: Array, follows_child: Array, widest: int, first: Array, heights: Array
) -> int:
    """Join and cut the pivots of an ordering into supernodes, and return their number.

    Each gets its `first` column, and the rows that the ordering has counted for it.
    """
    count = column = width = zeros = 0
    for k in range(widths.size):
        joined = width + widths[k]
        if k:
            zeros += width * (widths[k] + below[k] - below[k - 1])
        if not follows_child[k] or zeros > _ZERO_SHARE * joined * (below[k] + joined / 2) + _ZEROS:
            width = zeros = 0
        for c in range(widths[k]):
            if width == 0 or width == widest:
                first[count] = column
                count += 1
                width = zeros = 0
            width += 1
            column += 1
            heights[count - 1] = width + widths[k] - 1 - c + below[k]
    first[count] = column
    return count


@kernel
def find_rows(
    sides: int,
    indptr: tuple[Array, Array],
    indices: tuple[Array, Array],
    order: Array,
    place: Array,
    owner: Array,
    parent: Array,
    seen: Array,
    limits: Array,
    ends: Array,
    rows: Array,
) -> None:
    """Append each row to the supernodes that it reaches up the tree, and advance their `ends`.

    The pattern comes by columns and by rows, and one of these `sides` does if they are equal.
    Past its limit a supernode's rows are only counted. `parent` and `seen` start as all -1.
    """
    for i in range(order.size):
        home = owner[i]
        if ends[home] < limits[home]:
            rows[ends[home]] = i
        ends[home] += 1
        for side in range(sides):
            starts, columns = indptr[side], indices[side]
            for k in range(starts[order[i]], starts[order[i] + 1]):
                s = owner[uint64(place[columns[k]])]
                while s < home and seen[s] != i:
                    seen[s] = i
                    if ends[s] < limits[s]:
                        rows[ends[s]] = i
                    ends[s] += 1
                    if parent[s] < 0:
                        parent[s] = home
                    s = parent[s]


@kernel
def list_updates(
    first: Array,
    row_starts: Array,
    rows: Array,
    owner: Array,
    ends: Array,
    updates: Array,
    work: Array,
) -> None:
    """Append to each supernode those that update it, with their first row in it.

    With no room in `updates` this only advances the `ends`, and adds up the `work`.
    """
    for k in range(first.size - 1):
        depth, size = first[k + 1] - first[k], row_starts[k + 1] - row_starts[k]
        top = depth
        while top < size:
            s, below = owner[rows[uint64(row_starts[k] + top)]], top + 1
            while below < size and rows[uint64(row_starts[k] + below)] < first[s + 1]:
                below += 1
            if updates.size:
                updates[ends[s], 0], updates[ends[s], 1] = k, top
            else:
                work[s] += (size - top) * (below - top) * (depth + _SCATTER) + _START
            ends[s] += 1
            top = below


@kernel
def group(parent: Array, work: Array, first: float, later: float, level: Array, top: Array) -> None:
    """Cut the tree into groups, of which those on one `level` do not depend on each other.

    One on the `first` level has up to that much work and a `later` one less, unless it is a single
    supernode. Each supernode gets the `top` of its group. `level` and `top` start as zeros.
    """
    for s in range(parent.size):  # Meanwhile `top` holds the work below s on its level.
        if top[s] and top[s] + work[s] > (later if level[s] else first):
            level[s], top[s] = level[s] + 1, 0
        p = parent[s]
        if p >= 0 and level[s] >= level[p]:
            top[p] = top[p] * (level[s] == level[p]) + top[s] + work[s]
            level[p] = level[s]
    for s in range(parent.size - 1, -1, -1):
        p = parent[s]
        top[s] = top[p] if p >= 0 and level[p] == level[s] else s
