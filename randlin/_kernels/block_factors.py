"""The Cholesky factors of the small matrices G, laid out as in `blocks`.

Both a Gram matrix and its factor consist of inner products of rows. They are taken in tiles of four
by three, which is what sixteen vector registers hold. That matches BLAS on one core, gathers no
rows, and leaves the other cores to other blocks.
"""

import math
from typing import Any

import numpy as np

from randlin._kernels._compile import by_layout, inline, kernel
from randlin._kernels._rows import row_dot
from randlin._typing import Array

# Columns in a strip of a dense block. The rows of a tile then stay in the nearest cache.
_STRIP = 1024


@inline
def _tile(
    zero: Any, a: Array, b: Array, c: Array, d: Array, p: Array, q: Array, r: Array, n: int
) -> tuple[Any, ...]:
    """Return the products of a, b, c and d with the conjugate of p, then of q, then of r."""
    ap = bp = cp = dp = aq = bq = cq = dq = ar = br = cr = dr = zero
    for k in range(n):
        u, v, w = zero + p[k].conjugate(), zero + q[k].conjugate(), zero + r[k].conjugate()
        ap, aq, ar = ap + a[k] * u, aq + a[k] * v, ar + a[k] * w
        bp, bq, br = bp + b[k] * u, bq + b[k] * v, br + b[k] * w
        cp, cq, cr = cp + c[k] * u, cq + c[k] * v, cr + c[k] * w
        dp, dq, dr = dp + d[k] * u, dq + d[k] * v, dr + d[k] * w
    return ap, bp, cp, dp, aq, bq, cq, dq, ar, br, cr, dr


@inline
def _row(a: int) -> int:
    """Return where a row of a packed triangle starts."""
    return a * (a + 1) // 2


def _dense_gather(
    A: Any, newton: bool, slots: Array, members: Array, work: Array, G: Array
) -> None:
    size, last = slots.size, slots.size - 1
    for a in range(size):
        for c in range(a + 1):
            G[_row(a) + c] = A[slots[a], members[c]] if newton else 0
    for left in range(0, 0 if newton else A.shape[1], _STRIP):
        for top in range(0, size, 4):
            for first in range(0, min(top + 4, size), 3):
                products = _tile(
                    G.dtype.type(0),
                    A[slots[top]][left:],
                    A[slots[min(top + 1, last)]][left:],
                    A[slots[min(top + 2, last)]][left:],
                    A[slots[min(top + 3, last)]][left:],
                    A[slots[first]][left:],
                    A[slots[min(first + 1, last)]][left:],
                    A[slots[min(first + 2, last)]][left:],
                    min(_STRIP, A.shape[1] - left),
                )
                for k in range(12):
                    a, c = top + k % 4, first + k // 4
                    if c <= a < size:
                        G[_row(a) + c] += products[k]


def _sparse_gather(
    A: Any, newton: bool, slots: Array, members: Array, work: Array, G: Array
) -> None:
    indptr, indices, data = A
    for a in range(slots.size):
        first, end = np.int64(indptr[slots[a]]), np.int64(indptr[slots[a] + 1])
        for k in range(first, end):
            work[indices[k]] += data[k].conjugate()
        for c in range(a + 1):
            entry = work[members[c]] if newton else row_dot(A, slots[c], work)
            G[_row(a) + c] = entry.conjugate()
        for k in range(first, end):
            work[indices[k]] = 0


# _gather(A, newton, slots, members, work, G) writes the packed matrix of one block.
_gather = by_layout(_dense_gather, _sparse_gather)


@kernel
def factor(
    start: int,
    stop: int,
    A: Any,
    newton: bool,
    slots: Array,
    members: Array,
    starts: Array,
    offsets: Array,
    sign: float,
    ridge: float,
    floor: float,
    work: Array,
    factors: Array,
    sound: Array,
) -> None:
    """Factor ``sign * G`` for these blocks. For a sparse A, `work` has a zero for each column.

    The diagonal grows by the share `ridge`. A pivot below `floor` times its diagonal entry is
    replaced by that entry, which only shortens the step, and the block is marked as not `sound`. So
    is one that has no room for a factor.
    """
    for j in range(start, stop):
        sound[j] = offsets[j + 1] > offsets[j]
        size = starts[j + 1] - starts[j] if sound[j] else 0
        L, block, last = factors[offsets[j] :], slice(starts[j], starts[j] + size), size - 1
        _gather(A, newton, slots[block], members[block], work, L)
        for top in range(0, size, 4):
            for first in range(0, min(top + 4, size), 3):
                known = _tile(
                    L.dtype.type(0),
                    L[_row(top) :],
                    L[_row(min(top + 1, last)) :],
                    L[_row(min(top + 2, last)) :],
                    L[_row(min(top + 3, last)) :],
                    L[_row(first) :],
                    L[_row(min(first + 1, last)) :],
                    L[_row(min(first + 2, last)) :],
                    first,
                )
                for k in range(12):
                    a, c = top + k % 4, first + k // 4
                    if not c <= a < size:
                        continue
                    entry = sign * L[_row(a) + c]
                    rest = entry - known[k]
                    for i in range(first, c):
                        rest -= L[_row(a) + i] * L[_row(c) + i].conjugate()
                    if c < a:
                        L[_row(a) + c] = rest * L[_row(c) + c].real
                        continue
                    pivot = rest.real + ridge * abs(entry.real)
                    if not pivot >= floor * abs(entry.real):
                        pivot, sound[j] = abs(entry.real), False
                    L[_row(a) + a] = 1 / math.sqrt(pivot) if pivot > 0 else 0.0
