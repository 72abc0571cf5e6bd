"""Projections on blocks of rows, through the Cholesky factor of each block's small matrix G.

With `newton` set, G is the principal submatrix (``B = A``); otherwise it is the Gram matrix of the
rows (``B = I``). Block ``j`` is ``members[starts[j] : starts[j + 1]]``, without repeats. Its factor
is a lower triangle, packed by rows from ``offsets[j]`` on, with the diagonal inverted. `A`,
`slots`, `seen` and `y` are as in `sweeps`, with `slots` and `seen` running beside `members`.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._kernels._rows import by_layout, row_add, row_dot
from randlin._typing import Array


def _dense_spread(A: Any, i: int, members: Array, work: Array) -> None:
    for j in members:
        work[j] = A[i, j].conjugate()


def _sparse_spread(A: Any, i: int, members: Array, work: Array) -> None:
    row_add(A, i, work.dtype.type(1), work)


def _dense_clear(A: Any, i: int, everything: bool, work: Array) -> None:
    for j in range(work.size if everything else 0):
        work[j] = 0


def _sparse_clear(A: Any, i: int, everything: bool, work: Array) -> None:
    indptr, indices, _ = A
    for k in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
        work[indices[k]] = 0


# _spread(A, i, members, work) writes A[i]^H into work, at least at `members`.
_spread = by_layout(_dense_spread, _sparse_spread)
_clear = by_layout(_dense_clear, _sparse_clear)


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
            if newton:
                _spread(A, slots[first + a], members[first : first + a + 1], work)
                for c in range(a + 1):
                    v[c] = sign * work[members[first + c]]
            else:
                row_add(A, slots[first + a], work.dtype.type(1), work)
                for c in range(a + 1):
                    v[c] = row_dot(A, slots[first + c], work)
            _clear(A, slots[first + a], not newton, work)
            _eliminate(L, a, v)
            diagonal = pivot = np.float64(v[a].real)
            for c in range(a):
                pivot -= abs2(v[c])
                v[c] = v[c].conjugate()
            if not pivot >= floor * abs(diagonal):
                pivot, sound[j] = abs(diagonal), False
            v[a] = pivot**-0.5 if pivot > 0 else 0.0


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
