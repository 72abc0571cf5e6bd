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

from randlin._kernels._compile import kernel, part
from randlin._typing import Array

# Columns that are eliminated between two calls of BLAS, whose kernels need some width.
_BLOCK = 8
# The multiplications from which an update is worth a call of BLAS.
_WORTH_BLAS = 250
# The most multiplications, real and complex, that OpenBLAS does without its threads. With them the
# bits depend on their number, and on busy cores each call waits long for the others. MKL and
# Accelerate decide by rules of their own.
_SERIAL = 2**18, 2**15


@part
def _subtract_product(
    gemm: Any,
    scratch: tuple[Array, Array, Array],
    values: Array,
    side: int,
    at: int,
    stride: int,
    shape: tuple[int, int, int, int],
    pivots: Array,
    out: int,
    out_stride: int,
    keep: bool,
) -> None:
    """Set the block at the address `out` to ``keep * out - X D Y^T``.

    Y has the `count` rows from `at` on of one side of a supernode. X has `height` rows of the
    other side, and begins `skip` rows lower.
    """
    sizes, scalars, scaled = scratch
    skip, height, count, depth = shape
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
        X = int64(values.ctypes.data) + (side * values.shape[1] + at + skip + r) * item
        # Nothing above the diagonal is read.
        for c in range(0, min(count, skip + r + tall), columns):
            sizes[0], sizes[1] = min(tall, height - r), min(columns, count - c)
            Y, Z = int64(scaled.ctypes.data) + c * item, out + (c * out_stride + r) * item
            gemm(plain, transposed, m, n, k, alpha, X, ldx, Y, ldy, alpha + item, Z, ldz)


@kernel
def factor(
    supernodes: Array,
    low: int,
    high: int,
    finish: bool,
    matrix: Any,
    structure: Any,
    values: Array,
    pivots: Array,
    least: float,
    workspace: Any,
    gemm: Any,
) -> None:
    """Assemble and update the rows from `low` to `high` of each supernode, and perhaps `finish` it.

    The `matrix` comes by columns and by rows, with the scales of the other axis, and what is added
    to its diagonal. `values` start as zeros. A pivot below `least` is raised to it.
    """
    indptr, indices, data, scales, added, order, place = matrix
    first, row_starts, rows, offsets, update_starts, updates = structure
    local, relative, update, scratch = workspace
    sides = len(values)
    for s in supernodes:
        start, width = first[s], first[s + 1] - first[s]
        size, base = row_starts[s + 1] - row_starts[s], offsets[s]
        for r in range(size):
            local[rows[uint64(row_starts[s] + r)]] = r
        for side in range(sides * (low < high)):
            starts, others, entries, scale = indptr[side], indices[side], data[side], scales[side]
            for c in range(width):
                j = order[start + c]
                for q in range(starts[j], starts[j + 1]):
                    i = place[others[q]]
                    if i >= start and low <= local[uint64(i)] < high:
                        entry = entries[q] * scale[others[q]] * scales[1 - side][j]
                        values[side, uint64(base + c * size + local[uint64(i)])] = entry

        for u in range(update_starts[s], update_starts[s + (low < high)]):
            k, top = int64(updates[u, 0]), int64(updates[u, 1])
            depth, stride = first[k + 1] - first[k], row_starts[k + 1] - row_starts[k]
            at, count = offsets[k] + top, int64(0)
            skip = stop = count
            for r in range(stride - top):
                relative[r] = local[rows[uint64(row_starts[k] + top + r)]]
                count += relative[r] < width
                skip += relative[r] < low
                stop += relative[r] < high
            height = stop - skip
            blas = depth > 1 and height * count * depth > _WORTH_BLAS
            # Rows without gaps, as along a separator, take the product where they lie.
            in_place = blas and int64(relative[max(stop, count) - 1]) == max(stop, count) - 1
            for side in range(sides * (height > 0)):
                if blas:
                    shape, D = (skip, height, count, depth), pivots[first[k] :]
                    room = values[side, base + skip :] if in_place else update
                    out, step = int64(room.ctypes.data), size if in_place else height
                    _subtract_product(
                        gemm, scratch, values, side, at, stride, shape, D, out, step, in_place
                    )
                for c in range(0 if in_place else count):
                    target = base + relative[c] * size
                    if blas:
                        for r in range(max(c, skip), stop):
                            term = update[uint64(c * height + r - skip)]
                            values[side, uint64(target + relative[uint64(r)])] += term
                        continue
                    for t in range(depth):
                        source = at + t * stride
                        y = values[sides - 1 - side, uint64(source + c)] * pivots[first[k] + t]
                        for r in range(max(c, skip), stop):
                            term = values[side, uint64(source + r)] * y
                            values[side, uint64(target + relative[uint64(r)])] -= term

        for c in range(width * finish):
            target, done = base + c * size, c - c % _BLOCK
            for side in range(sides):
                if c and c == done:
                    # Each block waits for as many columns as its place allows, which suits BLAS.
                    depth = c & -c
                    shape = c - done, size - c, min(depth, width - c), depth
                    at, D = target + c - depth * size, pivots[start + c - depth :]
                    out = int64(values[side, target + c :].ctypes.data)
                    _subtract_product(
                        gemm, scratch, values, side, at, size, shape, D, out, size, finish
                    )
                for t in range(done, c):
                    source = base + t * size
                    y = values[sides - 1 - side, source + c] * pivots[start + t]
                    for r in range(c, size):
                        values[side, uint64(target + r)] -= values[side, uint64(source + r)] * y
            pivots[start + c] = values[0, target + c] + added[order[start + c]]
            if abs(pivots[start + c]) < least:
                pivots[start + c] = least
            inverse = 1 / pivots[start + c]
            for side in range(sides):
                for r in range(c, size):
                    values[side, uint64(target + r)] *= inverse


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
    spare: Array,
) -> None:
    """Overwrite `x` with the solution. `spare` has room for the rows of any supernode.

    A single column works on `x` itself. Wider supernodes work on a copy, two columns at a time.
    """
    one = uint64(1)
    for s in range(first.size - 1):
        top, size = uint64(row_starts[s]), uint64(row_starts[s + 1] - row_starts[s])
        start, width, base = uint64(first[s]), uint64(first[s + 1] - first[s]), uint64(offsets[s])
        if width == 1:
            y, r = x[start], one
            x[start] = y / pivots[start]
            while r < size:
                x[rows[top + r]] -= lower[base + r] * y
                r += one
            continue
        for r in range(size):
            spare[r] = x[rows[top + r]]
        for c in range(uint64(0), width, one + one):
            d = c + uint64(c + one < width)  # An odd last column is paired with nothing.
            left, right, y = base + c * size, base + d * size, spare[c]
            z = (spare[d] - lower[left + d] * y) * (d > c)
            spare[d] = z / pivots[start + d]
            spare[c] = y / pivots[start + c]
            for r in range(d + one, size):
                spare[r] -= lower[left + r] * y + lower[right + r] * z
        for r in range(size):
            x[rows[top + r]] = spare[r]
    for s in range(first.size - 2, -1, -1):
        top, size = uint64(row_starts[s]), uint64(row_starts[s + 1] - row_starts[s])
        start, width, base = uint64(first[s]), uint64(first[s + 1] - first[s]), uint64(offsets[s])
        if width == 1:
            y, r = x[start], one
            while r < size:
                y -= upper[base + r] * x[rows[top + r]]
                r += one
            x[start] = y
            continue
        for r in range(size):
            spare[r] = x[rows[top + r]]
        for k in range(int64(width) - 1, -1, -2):
            c, d = uint64(k - (k > 0)), uint64(k)
            left, right, y, z = base + c * size, base + d * size, spare[c], spare[d]
            for r in range(d + one, size):
                y -= upper[left + r] * spare[r]
                z -= upper[right + r] * spare[r]
            spare[c] = x[start + c] = y - upper[left + d] * z
            spare[d] = x[start + d] = z
