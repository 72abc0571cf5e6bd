"""Left-looking supernodal ``L D U`` factorization, without pivoting.

E. G. Ng and B. W. Peyton, "Block sparse Cholesky algorithms on advanced uniprocessor computers",
1993.

Supernode `s` has the columns from ``first[s]`` to ``first[s + 1]``. They share the sorted `rows`
from ``row_starts[s]`` on, which begin with themselves, and lie by columns from ``offsets[s]`` on in
each row of `values`. Its first row holds the unit triangle L, and its last the transpose of U: a
symmetric matrix needs only one. BLAS's ``gemm`` comes as an argument, so nothing is linked to it.
"""

import math
from typing import Any

from numba import int64, uint64

from randlin._kernels._compile import inline, kernel
from randlin._typing import Array

# Columns that are eliminated between two calls of BLAS, whose kernels need some width.
_BLOCK = 8
# The multiplications from which an update is worth a call of BLAS.
_WORTH_BLAS = 250
# The most multiplications, real and complex, that OpenBLAS does without its threads. With them the
# bits depend on their number, and on busy cores each call waits long for the others. MKL and
# Accelerate decide by rules of their own.
_SERIAL = 2**18, 2**15
# A child joins its parent if that stores at most this share of zeros, plus this many.
_ZERO_SHARE, _ZEROS = 0.1, 16


@kernel
def amalgamate(widths: Array, below: Array, follows_child: Array, widest: int, first: Array) -> int:
    """Join and cut the pivots of an ordering into supernodes, and return their number."""
    count = column = width = zeros = 0
    for k in range(widths.size):
        joined = width + widths[k]
        if k:
            zeros += width * (widths[k] + below[k] - below[k - 1])
        if not follows_child[k] or zeros > _ZERO_SHARE * joined * (below[k] + joined / 2) + _ZEROS:
            width = zeros = 0
        for _ in range(widths[k]):
            if width == 0 or width == widest:
                first[count] = column
                count += 1
                width = zeros = 0
            width += 1
            column += 1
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
    ends: Array,
    rows: Array,
) -> None:
    """Append each row to the supernodes that it reaches up the tree, and advance their `ends`.

    The pattern comes by columns and by rows, and one of these `sides` does if they are equal.
    With no room in `rows` this only counts. `parent` and `seen` start as all -1.
    """
    for i in range(order.size):
        home = owner[i]
        if rows.size:
            rows[ends[home]] = i
        ends[home] += 1
        for side in range(sides):
            starts, columns = indptr[side], indices[side]
            for k in range(starts[order[i]], starts[order[i] + 1]):
                s = owner[uint64(place[columns[k]])]
                while s < home and seen[s] != i:
                    seen[s] = i
                    if rows.size:
                        rows[ends[s]] = i
                    ends[s] += 1
                    if parent[s] < 0:
                        parent[s] = home
                    s = parent[s]


@kernel
def _subtract_product(
    gemm: Any,
    scratch: tuple[Array, Array, Array],
    values: Array,
    side: int,
    at: int,
    stride: int,
    shape: tuple[int, int, int],
    pivots: Array,
    out: int,
    out_stride: int,
    keep: int,
) -> None:
    """Set the block at the address `out` to ``keep * out - X D Y^T``.

    X has the rows from `at` on of one side of a supernode, and Y the first few of the other side.
    """
    sizes, scalars, scaled = scratch
    height, count, depth = shape
    other = len(values) - 1 - side
    for t in range(depth):
        for c in range(count):
            scaled[uint64(t * count + c)] = values[other, uint64(at + t * stride + c)] * pivots[t]
    sizes[2], sizes[3], sizes[4], sizes[5] = depth, stride, count, out_stride
    sizes[6], sizes[7] = 0x4E4E4E4E, 0x54545454  # "N" and "T", in either byte order.
    scalars[0], scalars[1] = -1, keep
    item, m, alpha = values.itemsize, int64(sizes.ctypes.data), int64(scalars.ctypes.data)
    step = sizes.itemsize
    n, k, ldx, ldy, ldz = m + step, m + 2 * step, m + 3 * step, m + 4 * step, m + 5 * step
    plain, transposed = m + 6 * step, m + 7 * step
    area = _SERIAL[item // 16] // depth
    columns = min(count, 8 * max(int64(math.sqrt(area)) // 8, 1))
    tall = area // columns // 8 * 8
    for r in range(0, height, tall):
        X = int64(values.ctypes.data) + (side * values.shape[1] + at + r) * item
        for c in range(0, min(count, r + tall), columns):  # Nothing above the diagonal is read.
            sizes[0], sizes[1] = min(tall, height - r), min(columns, count - c)
            Y, Z = int64(scaled.ctypes.data) + c * item, out + (c * out_stride + r) * item
            gemm(plain, transposed, m, n, k, alpha, X, ldx, Y, ldy, alpha + item, Z, ldz)


@inline
def _wait_for_next(k: int, at: int, stop: int, rows: Array, owner: Array, queue: Array) -> None:
    """Queue supernode `k` at the one that owns its row `at`, which it updates next."""
    if at < stop:
        s = owner[rows[at]]
        queue[k, 2], queue[k, 1], queue[s, 0] = at, queue[s, 0], k


@kernel
def factor(
    indptr: tuple[Array, Array],
    indices: tuple[Array, Array],
    data: tuple[Array, Array],
    order: Array,
    place: Array,
    owner: Array,
    first: Array,
    row_starts: Array,
    rows: Array,
    offsets: Array,
    values: Array,
    pivots: Array,
    least: float,
    local: Array,
    relative: Array,
    queue: Array,
    update: Array,
    scratch: tuple[Array, Array, Array],
    gemm: Any,
) -> None:
    """Fill `values`, which start as zeros, and `pivots`, from the matrix by columns and by rows.

    A pivot below `least` is raised to it. `queue` starts as all -1, and holds for each supernode
    the first that waits to update it, the next that waits with it, and its own next row.
    """
    sides = len(values)
    for s in range(first.size - 1):
        start, width = first[s], first[s + 1] - first[s]
        size, base = row_starts[s + 1] - row_starts[s], offsets[s]
        for r in range(size):
            local[rows[uint64(row_starts[s] + r)]] = r
        for side in range(sides):
            starts, others, entries = indptr[side], indices[side], data[side]
            for c in range(width):
                for q in range(starts[order[start + c]], starts[order[start + c] + 1]):
                    i = place[others[q]]
                    if i >= start:
                        values[side, uint64(base + c * size + local[uint64(i)])] = entries[q]

        k = queue[s, 0]
        while k >= 0:
            top, stop, after = queue[k, 2], row_starts[k + 1], queue[k, 1]
            height, depth, stride = stop - top, first[k + 1] - first[k], stop - row_starts[k]
            at, count = offsets[k] + top - row_starts[k], 0
            for r in range(height):
                relative[r] = local[rows[uint64(top + r)]]
                count += relative[r] < width
            blas = depth > 1 and height * count * depth > _WORTH_BLAS
            for side in range(sides):
                if blas:
                    shape, D = (height, count, depth), pivots[first[k] :]
                    out = int64(update.ctypes.data)
                    _subtract_product(
                        gemm, scratch, values, side, at, stride, shape, D, out, height, 0
                    )
                for c in range(count):
                    target = base + relative[c] * size
                    if blas:
                        for r in range(c, height):
                            term = update[uint64(c * height + r)]
                            values[side, uint64(target + relative[uint64(r)])] += term
                        continue
                    for t in range(depth):
                        source = at + t * stride
                        y = values[sides - 1 - side, uint64(source + c)] * pivots[first[k] + t]
                        for r in range(c, height):
                            term = values[side, uint64(source + r)] * y
                            values[side, uint64(target + relative[uint64(r)])] -= term
            _wait_for_next(k, top + count, stop, rows, owner, queue)
            k = after

        for c in range(width):
            target, done = base + c * size, c - c % _BLOCK
            for side in range(sides):
                if c and c == done:
                    shape, D = (size - c, min(_BLOCK, width - c), c), pivots[start:]
                    out = int64(values[side, target + c :].ctypes.data)
                    _subtract_product(
                        gemm, scratch, values, side, base + c, size, shape, D, out, size, 1
                    )
                for t in range(done, c):
                    source = base + t * size
                    y = values[sides - 1 - side, source + c] * pivots[start + t]
                    for r in range(c, size):
                        values[side, uint64(target + r)] -= values[side, uint64(source + r)] * y
            pivots[start + c] = values[0, target + c]
            if abs(pivots[start + c]) < least:
                pivots[start + c] = least
            inverse = 1 / pivots[start + c]
            for side in range(sides):
                for r in range(c, size):
                    values[side, uint64(target + r)] *= inverse
        _wait_for_next(s, row_starts[s] + width, row_starts[s + 1], rows, owner, queue)


@kernel
def solve(
    first: Array,
    row_starts: Array,
    rows: Array,
    offsets: Array,
    lower: Array,
    pivots: Array,
    upper: Array,
    x: Array,
    part: Array,
) -> None:
    """Overwrite `x` with the solution. `part` has room for the rows of any supernode."""
    for s in range(first.size - 1):
        top, size = row_starts[s], row_starts[s + 1] - row_starts[s]
        for r in range(size):
            part[r] = x[rows[uint64(top + r)]]
        for c in range(first[s + 1] - first[s]):
            column, y = offsets[s] + c * size, part[c]
            part[c] = y / pivots[first[s] + c]
            for r in range(c + 1, size):
                part[uint64(r)] -= lower[uint64(column + r)] * y
        for r in range(size):
            x[rows[uint64(top + r)]] = part[r]
    for s in range(first.size - 2, -1, -1):
        top, size = row_starts[s], row_starts[s + 1] - row_starts[s]
        for r in range(size):
            part[r] = x[rows[uint64(top + r)]]
        for c in range(first[s + 1] - first[s] - 1, -1, -1):
            column, y = offsets[s] + c * size, part[c]
            for r in range(c + 1, size):
                y -= upper[uint64(column + r)] * part[uint64(r)]
            part[c] = x[first[s] + c] = y
