"""Loops that read a CSR matrix as a weighted graph."""

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel
from randlin._typing import Array


@kernel
def survey(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    data: Array,
    v: Array,
    rounding: float,
    diagonal: Array,
    excess: Array,
) -> tuple[float, float, float, float, float, float]:
    """Write the real diagonal, and each row's sum over its diagonal, with columns weighted by `v`.

    Empty `v` stands for ones. A sum within `rounding` times the root of the row's length becomes
    zero. Return five totals, each relative to the diagonal: the off-diagonal entries that are real
    and oppose its sign, as in a Laplacian; all others; the negative sums; and the positive and the
    negative ones among those that became zero. Last comes the least margin of diagonal dominance.
    """
    opposed = others = deficit = raised = lowered = 0.0
    margin = 1.0
    for i in range(np.uint64(start), np.uint64(stop)):
        centre = above = below = imaginary = 0.0
        k, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        length = np.int64(end - k)
        while k < end:
            value = np.float64(data[k].real)
            off = value if indices[k] != i else 0.0
            centre += value - off
            off *= v[indices[k]] / v[i] if v.size else 1.0
            above += max(off, 0.0)
            below -= min(off, 0.0)
            imaginary += abs(data[k].imag)
            k += np.uint64(1)
        inverse = 1 / abs(centre) if centre else 0.0
        against, along = (below, above) if centre > 0 else (above, below)
        ratio = (abs(centre) - against + along + imaginary) * inverse
        if (above or below or imaginary) and not centre:
            ratio = -1.0  # No dominance at all, and no sign of a null vector either.
        if ratio * ratio <= rounding * rounding * length:
            raised, lowered, ratio = raised + max(ratio, 0.0), lowered - min(ratio, 0.0), 0.0
        diagonal[i], excess[i] = centre, ratio
        opposed += against * inverse
        others += (along + imaginary) * inverse
        deficit -= min(ratio, 0.0)
        margin = min(margin, (abs(centre) - against - along - imaginary) * inverse)
    return opposed, others, deficit, raised, lowered, margin


@kernel
def skew(start: int, stop: int, indptr: Array, indices: Array, data: Array) -> tuple[float, float]:
    """Return a random sum in which the entries of a Hermitian matrix cancel, and its scale."""
    total = size = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        k, end = np.uint64(indptr[i]), indptr[i + np.uint64(1)]
        while k < end:
            j = np.uint64(indices[k])
            # The weight is alike for (j, i).
            mixed = ((i * j) ^ (i + j + np.uint64(1))) * np.uint64(0x9E3779B97F4A7C15)
            weight = np.float64(np.int64(mixed)) * 2.0**-62
            side = np.float64(j > i) - np.float64(j < i)
            total += weight * (side * data[k].real + data[k].imag)
            size += abs(side * data[k].real) + abs(data[k].imag)
            k += np.uint64(1)
    return total, size


@kernel
def symmetrise(
    indptr: Array, indices: Array, data: Array, rounding: float, queue: Array, weights: Array
) -> bool:
    """Set `weights`, which start as zeros, so that ``w_i a_ij = w_j a_ji`` along a spanning forest.

    The rows are sorted. Only the first few are checked on their other entries too.
    """
    filled = 0
    for root in range(weights.size):
        if weights[root] != 0:
            continue
        weights[root], queue[filled], done = 1, root, filled
        filled += 1
        while done < filled:
            i, peak = queue[done], 0.0
            done += 1
            for k in range(indptr[i], indptr[i + 1]):
                peak = max(peak, abs2(data[k]) * (indices[k] != i))
            for k in range(indptr[i], indptr[i + 1]):
                j = np.int64(indices[k])
                # The ratio of entries that have nearly cancelled is noise.
                if abs2(data[k]) <= 1e-6 * peak or (weights[j] != 0 and done > 64):
                    continue
                low, high = np.int64(indptr[j]), np.int64(indptr[j + 1])
                while high - low > 1:
                    middle = (low + high) // 2
                    low, high = (middle, high) if indices[middle] <= i else (low, middle)
                if low == high or indices[low] != i or data[low] == 0:
                    return False
                weight = weights[i] * data[k] / data[low]
                if weights[j] == 0:
                    if not 1e-100 < abs2(weight) < 1e100:
                        return False
                    weights[j], queue[filled] = weight, j
                    filled += 1
                elif abs2(weight - weights[j]) > rounding * abs2(weight):
                    return False
    return True


@inline
def find(parent: Array, i: int) -> int:
    """Return the root of `i` in a union-find forest, halving the path on the way."""
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


@kernel
def components(indptr: Array, indices: Array, data: Array, label: Array) -> int:
    """Label the connected components by union-find, and return their count.

    Unlike in `scipy.sparse.csgraph`, a stored zero is no edge and no transpose is built.
    """
    for i in range(label.size):
        label[i] = mine = i
        for k in range(indptr[i], indptr[i + 1]):
            j = np.int64(indices[k])
            if j < i and label[j] != mine and data[k] != 0:
                theirs = find(label, j)
                label[max(mine, theirs)] = label[i] = min(mine, theirs)
                mine = min(mine, theirs)
    count = 0
    for i in range(label.size):  # A parent precedes its child, so it has its number already.
        if label[i] == i:
            label[i] = count
            count += 1
        else:
            label[i] = label[label[i]]
    return count


@kernel
def expands(indptr: Array, indices: Array, growth: float, seen: Array, ball: Array) -> bool:
    """Tell whether shells around ``ball[0]`` keep this `growth` until they fill `ball`.

    A vertex whose edges would half fill it is passed over. `seen` starts as False.
    """
    first, last, seen[ball[0]] = 0, 1, True
    while True:
        filled = last
        for place in range(first, last):
            start, stop = indptr[ball[place]], indptr[ball[place] + 1]
            for k in range(start, stop if 2 * (stop - start) < ball.size else start):
                if not seen[indices[k]]:
                    if filled == ball.size:
                        return True
                    ball[filled], seen[indices[k]] = indices[k], True
                    filled += 1
        if filled - last < growth * (last - first):
            return False
        first, last = last, filled


@kernel
def grow_blocks(
    indptr: Array,
    indices: Array,
    data: Array,
    weights: Array,
    size: int,
    pull: Array,
    frontier: Array,
    members: Array,
    starts: Array,
) -> int:
    """Grow blocks of up to `size` unknowns, each time by the one most strongly tied to the block.

    An entry ties with the strength ``abs(a_ij) ** 2 * weights[i] * weights[j]``. `pull` starts at
    zero. Return the number of blocks.
    """
    count = placed = 0
    starts[0] = 0
    for seed in range(pull.size):
        if pull[seed] < 0:
            continue
        frontier[0], waiting = seed, 1
        while waiting and placed - starts[count] < size:
            best = 0
            for a in range(1, waiting):
                if pull[frontier[a]] > pull[frontier[best]]:
                    best = a
            i = frontier[best]
            waiting -= 1
            frontier[best] = frontier[waiting]
            members[placed], pull[i] = i, -1.0
            placed += 1
            for k in range(indptr[i], indptr[i + 1]):
                j = np.int64(indices[k])
                strength = abs2(data[k]) * weights[i] * weights[j]
                # A hub would fill the frontier, which is searched in full at every step.
                if strength > 0 and (pull[j] > 0 or (pull[j] == 0 and waiting < 32 * size)):
                    if pull[j] == 0:
                        frontier[waiting] = j
                        waiting += 1
                    pull[j] += strength
        for a in range(waiting):
            pull[frontier[a]] = 0.0
        count += 1
        starts[count] = placed
    return count


@kernel
def split(
    indptr: Array,
    indices: Array,
    data: Array,
    block: Array,
    direction: int,
    new_indptr: Array,
    new_indices: Array,
    new_data: Array,
) -> None:
    """Copy the entries that point to a later block, or for `direction` -1 to an earlier one.

    The new arrays need one spare entry.
    """
    filled = np.uint64(0)
    new_indptr[0] = 0
    for i in range(block.size):
        for k in range(indptr[i], indptr[i + 1]):
            new_indices[filled], new_data[filled] = indices[k], data[k]
            filled += np.uint64((block[indices[k]] - block[i]) * direction > 0)
        new_indptr[i + 1] = filled
