"""Projections on blocks of rows, through the Cholesky factor of each block's small matrix G.

With `newton` set, G is the principal submatrix (``B = A``); otherwise it is the Gram matrix of the
rows (``B = I``). Block ``j`` is ``members[starts[j] : starts[j + 1]]``, without repeats. Its factor
is a lower triangle, packed by rows from ``offsets[j]`` on, with the diagonal inverted. `A`,
`slots`, `seen` and `y` are as in `sweeps`, with `slots` and `seen` running beside `members`.
"""

import math
from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._kernels._rows import by_layout, row_add, row_dot
from randlin._typing import Array


def _dense_spread(A: Any, i: int, keep: bool, work: Array) -> None:
    for j in range(work.size if keep else 0):
        work[j] = A[i, j].conjugate()


def _sparse_spread(A: Any, i: int, keep: bool, work: Array) -> None:
    indptr, indices, data = A
    k, end = np.uint64(indptr[i]), indptr[i + 1]
    while k < end:
        work[indices[k]] = work[indices[k]] + data[k].conjugate() if keep else 0
        k += np.uint64(1)


# _spread(A, i, True, work) writes A[i]^H into work, and with False clears the way for the next row.
_spread = by_layout(_dense_spread, _sparse_spread)


@inline
def _eliminate(L: Array, size: int, v: Array) -> None:
    """Solve with the leading `size` rows of the packed factor, in place."""
    for a in range(size):
        row = np.uint64(a * (a + 1) // 2)
        total = v[a]
        for c in range(np.uint64(a)):
            total -= L[row + c] * v[c]
        v[a] = total * L[row + np.uint64(a)].real


@kernel
def factor(
    A: Any,
    newton: bool,
    slots: Array,
    members: Array,
    starts: Array,
    offsets: Array,
    sign: float,
    floor: float,
    work: Array,
    factors: Array,
    sound: Array,
) -> None:
    """Factor ``sign * G`` for every block. `work` has an entry for each column, all zero.

    A pivot below `floor` times its diagonal entry is replaced by that entry, which only shortens
    the step, and the block is marked as not `sound`. So is one that has no room for a factor.
    """
    for j in range(starts.size - 1):
        first, size = starts[j], starts[j + 1] - starts[j]
        L = factors[offsets[j] :]
        sound[j] = offsets[j + 1] > offsets[j]
        for a in range(size if sound[j] else 0):
            v = L[a * (a + 1) // 2 :]
            _spread(A, slots[first + a], np.bool_(True), work)
            for c in range(a + 1):
                if newton:
                    v[c] = sign * work[members[first + c]]
                else:
                    v[c] = row_dot(A, slots[first + c], work)
            _spread(A, slots[first + a], np.bool_(False), work)
            _eliminate(L, a, v)
            diagonal = pivot = np.float64(v[a].real)
            for c in range(a):
                pivot -= abs2(v[c])
                v[c] = v[c].conjugate()
            if not pivot >= floor * abs(diagonal):
                pivot, sound[j] = abs(diagonal), False
            v[a] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0


@kernel
def sweep(
    A: Any,
    newton: bool,
    slots: Array,
    members: Array,
    starts: Array,
    offsets: Array,
    factors: Array,
    order: Array,
    relaxation: float,
    b: Array,
    x: Array,
    seen: Array,
    y: Array,
    v: Array,
) -> None:
    """Project on the blocks that `order` names. `v` is scratch, as long as the largest block."""
    for j in order:
        first, size = starts[j], starts[j + 1] - starts[j]
        L = factors[offsets[j] :]
        for a in range(size):
            v[a] = b[members[first + a]] - row_dot(A, slots[first + a], x)
            if seen.size:
                seen[first + a] = v[a]
        _eliminate(L, size, v)
        for a in range(size - 1, -1, -1):
            row = np.uint64(a * (a + 1) // 2)
            step = v[a] * L[row + np.uint64(a)].real
            for c in range(np.uint64(a)):
                v[c] -= L[row + c].conjugate() * step
            v[a] = relaxation * step
            if newton:
                x[members[first + a]] += v[a]
            else:
                row_add(A, slots[first + a], v[a], x)
                if y.size:
                    y[members[first + a]] += v[a]


@kernel
def split(
    indptr: Array,
    indices: Array,
    newton: bool,
    size: int,
    slots: Array,
    members: Array,
    owners: Array,
    coupled: Array,
) -> None:
    """Mark the `members` that are `coupled` to another in their block of `size` sparse rows.

    `owners` has an entry for each column, all -1.
    """
    for first in range(0, members.size, size):
        for a in range(first, first + size if newton else 0):
            owners[members[a]] = a
        for a in range(first, first + size):
            for k in range(np.int64(indptr[slots[a]]), np.int64(indptr[slots[a] + 1])):
                owner = owners[indices[k]]
                if owner >= first and owner != a:
                    coupled[a] = coupled[owner] = True
                elif not newton:
                    owners[indices[k]] = a
