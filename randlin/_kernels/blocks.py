"""Projections on blocks of rows, through the Cholesky factor of each block's small matrix G.

With `newton` set, G is the principal submatrix (``B = A``); otherwise it is the Gram matrix of the
rows (``B = I``). Block ``j`` is ``members[starts[j] : starts[j + 1]]``, without repeats. Its factor
is a lower triangle, packed by rows from ``offsets[j]`` on, with the diagonal inverted. `A`,
`slots`, `seen` and `y` are as in `sweeps`, with `slots` and `seen` running beside `members`. So do
`places`, which say where each member stands in `b` and `y`.
"""

from typing import Any

import numpy as np

from randlin._kernels._compile import by_layout, kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._typing import Array


def _dense_products(A: Any, slots: Array, x: Array, out: Array) -> None:
    # Four rows at a time share each load of x, and draw more from memory than one.
    last = slots.size - 1
    for first in range(0, slots.size, 4):
        h, i, k, l = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        p, q, r, s = A[slots[h]], A[slots[i]], A[slots[k]], A[slots[l]]
        a = b = c = d = x.dtype.type(0)
        for j in range(x.size):
            a, b, c, d = a + p[j] * x[j], b + q[j] * x[j], c + r[j] * x[j], d + s[j] * x[j]
        out[h], out[i], out[k], out[l] = a, b, c, d


def _sparse_products(A: Any, slots: Array, x: Array, out: Array) -> None:
    for a in range(slots.size):
        out[a] = row_dot(A, slots[a], x)


def _dense_add(A: Any, slots: Array, steps: Array, left: int, x: Array) -> None:
    rest = slots.size % 4
    for k in range(slots.size - 1, rest, -4):  # The last rows are the likeliest to be in the cache.
        p, q = A[slots[k]][left:], A[slots[k - 1]][left:]
        r, s = A[slots[k - 2]][left:], A[slots[k - 3]][left:]
        a, b, c, d = steps[k], steps[k - 1], steps[k - 2], steps[k - 3]
        for j in range(x.size):
            upper = a * p[j].conjugate() + b * q[j].conjugate()
            x[j] += upper + c * r[j].conjugate() + d * s[j].conjugate()
    for k in range(rest):
        p, a = A[slots[k]][left:], steps[k]
        for j in range(x.size):
            x[j] += a * p[j].conjugate()


def _sparse_add(A: Any, slots: Array, steps: Array, left: int, x: Array) -> None:
    for k in range(slots.size):
        row_add(A, slots[k], steps[k], x)


# _products(A, slots, x, out) sets out = A[slots] x.
_products = by_layout(_dense_products, _sparse_products)
# _add(A, slots, y, 0, x) adds A[slots]^H y to x. A dense A may be taken from a later column on.
_add = by_layout(_dense_add, _sparse_add)


@kernel
def products(start: int, stop: int, A: Array, slots: Array, x: Array, out: Array) -> None:
    """Set ``out = A[slots] x``."""
    _products(A, slots[start:stop], x, out[start:stop])


@kernel
def add(start: int, stop: int, A: Any, slots: Array, y: Array, x: Array) -> None:
    """Add ``A[slots]^H y`` to `x`. Only a dense A may be given a part of the range."""
    _add(A, slots, y, start, x[start:stop])


@kernel
def sweep(
    A: Any,
    newton: bool,
    slots: Array,
    members: Array,
    starts: Array,
    offsets: Array,
    places: Array,
    factors: Array,
    order: Array,
    relaxation: float,
    b: Array,
    x: Array,
    seen: Array,
    y: Array,
    v: Array,
    multiplied: bool,
) -> None:
    """Project on the blocks that `order` names. `v` is scratch, as long as the largest block.

    If there is only one, `v` may come `multiplied`: with the `products` of its rows.
    """
    for j in order:
        first, size = starts[j], starts[j + 1] - starts[j]
        L, rows = factors[offsets[j] :], slots[first : first + size]
        if not multiplied:
            _products(A, rows, x, v)
        for a in range(size):
            row, total = np.uint64(a * (a + 1) // 2), b[places[first + a]] - v[a]
            if seen.size:
                seen[first + a] = total
            for c in range(np.uint64(a)):
                total -= L[row + c] * v[c]
            v[a] = total * L[row + np.uint64(a)].real
        for a in range(size - 1, -1, -1):
            row = np.uint64(a * (a + 1) // 2)
            step = v[a] * L[row + np.uint64(a)].real
            for c in range(np.uint64(a)):
                v[c] -= L[row + c].conjugate() * step
            v[a] = relaxation * step
            if newton:
                x[members[first + a]] += v[a]
            if y.size:
                y[places[first + a]] += v[a]
        if not newton:
            _add(A, rows, v, 0, x)


@kernel
def split(
    indptr: Array,
    indices: Array,
    newton: bool,
    starts: Array,
    slots: Array,
    members: Array,
    owners: Array,
    marks: Array,
    places: Array,
) -> None:
    """Order each block of sparse rows so that those coupled to another come first.

    `places` gets that order, and `marks` which of its entries start a part: the first, and each
    uncoupled one. `marks` comes as false, and `owners` as -1 for each column.
    """
    for j in range(starts.size - 1):
        first, end = starts[j], starts[j + 1]
        for a in range(first, end if newton else 0):
            owners[members[a]] = a
        for a in range(first, end):
            for k in range(np.int64(indptr[slots[a]]), np.int64(indptr[slots[a] + 1])):
                owner = owners[indices[k]]
                if owner >= first and owner != a:
                    marks[a] = marks[owner] = True
                elif not newton:
                    owners[indices[k]] = a
        front, back = first, end
        for a in range(first, end):
            if marks[a]:
                places[front], front = a, front + 1
            else:
                places[back - 1], back = a, back - 1
        for a in range(first, end):
            marks[a] = a == first or a >= front
