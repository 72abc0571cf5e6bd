"""Approximate Gaussian elimination of a graph (Gao, Kyng and Spielman, 2023).

Edge ``e`` is the pair of halves ``2e`` and ``2e + 1``. Each half sits in the linked list of one
end and names the other. Eliminating a vertex reuses its edges for the sampled ones, so the graph
never grows. A dead edge has weight zero and stays in its list.
"""

import numpy as np

from randlin._kernels._compile import inline, kernel, part
from randlin._typing import Array

# Columns of the table of vertices: the first half in its list; its live edges; the last round
# in which a neighbour went; its place among the neighbours of the vertex being eliminated.
HEAD, DEGREE, ROUND, PLACE = range(4)
# Columns of the table of halves.
TARGET, NEXT = range(2)
# The degree of a vertex that has been eliminated.
_GONE = 2**32 - 1
# Lists up to this length are sorted exactly, by comparing all pairs.
_SHORT = 12


@inline
def _push(vertices: Array, halves: Array, v: int, half: int) -> None:
    halves[half, NEXT] = vertices[v, HEAD]
    vertices[v, HEAD] = half
    vertices[v, DEGREE] += 1


@kernel
def count_edges(indptr: Array, indices: Array, data: Array, sign: float) -> int:
    """Count the entries that `link` turns into edges."""
    count = 0
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            count += int(np.int64(indices[k]) < i and -sign * data[k].real > 0)
    return count


@kernel
def link(
    indptr: Array,
    indices: Array,
    data: Array,
    sign: float,
    copies: int,
    vertices: Array,
    halves: Array,
    weights: Array,
) -> None:
    """Make `copies` edges of each entry below the diagonal whose sign is not `sign`.

    Edge 0 stays unused, so that half 0 can end a list.
    """
    e = 1
    for i in range(len(vertices)):
        for k in range(indptr[i], indptr[i + 1]):
            j, weight = np.int64(indices[k]), -sign * data[k].real
            if j < i and weight > 0:
                for _ in range(copies):
                    weights[e] = weight / copies
                    halves[2 * e, TARGET], halves[2 * e + 1, TARGET] = j, i
                    _push(vertices, halves, i, 2 * e)
                    _push(vertices, halves, j, 2 * e + 1)
                    e += 1


@inline
def _quarter_octave(weight: float) -> int:
    """Return the exponent and two leading bits of a positive number, which rise with it."""
    return int(np.float64(weight).view(np.int64) >> 50)


@part
def _sort(weight: Array, size: int, order: Array, counts: Array) -> None:
    """List in `order` the first `size` places of `weight`, from light to heavy.

    A long list is sorted only to a quarter of an octave. Any order gives an unbiased sample; this
    one is for a low variance.
    """
    if size <= _SHORT:
        for a in range(np.uint64(size)):
            rank = np.uint64(0)
            for b in range(np.uint64(size)):  # No branch here to mispredict.
                rank += np.uint64((weight[b] < weight[a]) | ((weight[b] == weight[a]) & (b < a)))
            order[rank] = a
        return
    heaviest = 0.0
    for a in range(size):
        heaviest = max(heaviest, weight[a])
    top, last = _quarter_octave(heaviest), counts.size - 1
    for key in range(counts.size):
        counts[key] = 0
    for a in range(size):
        counts[min(top - _quarter_octave(weight[a]), last)] += 1
    for key in range(last, 0, -1):
        counts[key - 1] += counts[key]
    for a in range(size):
        key = min(top - _quarter_octave(weight[a]), last)
        counts[key] -= 1
        order[counts[key]] = a


@part
def _uniform(seed: np.uint64, counter: int) -> float:
    """Return the number in [0, 1) at `counter` in the SplitMix64 sequence."""
    z = seed + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(z >> np.uint64(11)) * 2.0**-53


@kernel
def select(
    vertices: Array, remaining: Array, count: int, share: float, tally: Array, candidates: Array
) -> tuple[int, int, int]:
    """Drop the eliminated from ``remaining[:count]``, and list the `share` of least degree.

    Return how many remain, how many are listed, and the sum of their degrees.
    """
    for degree in range(tally.size):
        tally[degree] = 0
    left = 0
    for k in range(count):
        v = remaining[k]
        degree = int(np.int64(vertices[v, DEGREE]))
        if degree != _GONE:
            remaining[left], candidates[left] = v, degree
            tally[min(degree, tally.size - 1)] += 1
            left += 1
    limit, below = 0, tally[0]
    while below < share * left:
        limit += 1
        below += tally[limit]
    listed = total = 0
    for k in range(left):
        degree = int(np.int64(candidates[k]))
        taken = min(degree, tally.size - 1) <= limit
        candidates[listed] = remaining[k]
        listed += taken
        total += taken * degree
    return left, listed, total


@kernel
def eliminate(
    candidates: Array,
    this_round: int,
    graph: tuple[Array, Array, Array, Array],
    seed: np.uint64,
    factor: tuple[Array, Array, Array, Array, Array],
    done: int,
    scratch: tuple[Array, ...],
) -> int:
    """Eliminate each candidate that has lost no neighbour in this round, and record its column.

    The factor must have room for the sum of their degrees. Return its new number of columns.
    """
    vertices, halves, weights, surplus = graph
    pivots, inverse_pivots, starts, rows, values = factor
    neighbour, kept, weight, tail, order, counts = scratch
    copies = kept.shape[1] - 1  # Column 0 counts the halves that the other columns hold.
    filled = np.int64(starts[done])
    for v in candidates:
        if vertices[v, ROUND] == this_round:
            continue

        # Merge parallel edges, and keep up to `copies` of them for reuse.
        size = 0
        half = vertices[v, HEAD]
        while half:
            w = weights[half >> 1]
            if w > 0:
                weights[half >> 1] = 0.0
                u = halves[half, TARGET]
                vertices[u, DEGREE] -= 1
                a = vertices[u, PLACE]
                if a >= size or neighbour[a] != u:
                    vertices[u, PLACE], vertices[u, ROUND] = size, this_round
                    neighbour[size], weight[size], kept[size, 0], kept[size, 1] = u, w, 1, half
                    size += 1
                else:
                    weight[a] += w
                    if kept[a, 0] < copies:
                        kept[a, 0] += 1
                        kept[a, kept[a, 0]] = half
            half = halves[half, NEXT]

        _sort(weight, size, order, counts)
        total = 0.0
        for a in range(size - 1, -1, -1):  # Summed from the far end, so nothing cancels.
            tail[a] = total
            total += weight[order[a]]
        total += surplus[v]
        inverse = 1 / total if total > 0 else 0.0

        # A tree replaces the clique: each neighbour joins a later one, drawn by weight.
        for a in range(size):
            place = order[a]
            u, share = neighbour[place], weight[place] * inverse
            rows[filled], values[filled] = u, share
            filled += 1
            if surplus[v] > 0:
                surplus[u] += share * surplus[v]
            w = share * tail[a] / kept[place, 0]
            if not w > 0:
                continue
            for copy in range(1, kept[place, 0] + 1):
                mark = _uniform(seed, filled * copies + copy) * tail[a]
                low, span = a + 1, size - 1 - a
                while span > 1:  # Find the first tail at or below the mark.
                    step = span >> 1
                    low += step if tail[np.uint64(low + step - 1)] > mark else 0
                    span -= step
                partner, half = neighbour[order[np.uint64(low)]], kept[place, copy]
                weights[half >> 1] = w
                halves[half ^ 1, TARGET] = partner
                vertices[u, DEGREE] += 1
                _push(vertices, halves, partner, half)

        vertices[v, DEGREE] = _GONE
        pivots[done], inverse_pivots[done] = v, inverse
        done += 1
        starts[done] = filled
    return done
