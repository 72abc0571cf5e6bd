"""A fill-reducing ordering by elimination on the quotient graph.

P. R. Amestoy, T. A. Davis and I. S. Duff, "An approximate minimum degree ordering algorithm", 1996.
The next pivot is the one of least mean fill, as in E. Rothberg and S. C. Eisenstat, "Node selection
strategies for bottom-up sparse matrix ordering", 1998.

A node starts as a *variable*. Eliminating it makes it an *element*, which stands for the clique of
its neighbours. Each node owns a slice of one `pool`: a variable lists its elements and then the
variables next to it, and an element lists its variables. Variables with equal lists are merged.
`randlin._problem._ordering` describes the fields of `nodes` and of `state`.
"""

import math

from numba import int64, uint32

from randlin._kernels._compile import inline, kernel
from randlin._typing import Array

# Queues for each unit of the square root of the fill. From 2 on, variables that still have their
# degree for a score also come sooner, which saves a fifth of the flops on meshes.
_RESOLUTION = 2.0


@kernel
def join(
    row_starts: Array,
    columns: Array,
    column_starts: Array,
    rows: Array,
    nodes: Array,
    pool: Array,
) -> int:
    """List each node's neighbours in ``A + A^T``, from sorted CSR and CSC. Return their number."""
    n, free = nodes.size, 0
    for i in range(n):
        a, a_stop = int64(row_starts[i]), int64(row_starts[i + 1])
        b, b_stop = int64(column_starts[i]), int64(column_starts[i + 1])
        nodes[i].start = free
        while a < a_stop or b < b_stop:
            right = int64(columns[a]) if a < a_stop else n
            below = int64(rows[b]) if b < b_stop else n
            j = min(right, below)
            a += right == j
            b += below == j
            pool[free] = j
            free += j != i
        nodes[i].length = free - nodes[i].start
    return free


@inline
def _enqueue(nodes: Array, queues: Array, i: int, score: int) -> None:
    node, first = nodes[i], queues[score]
    node.next, node.previous = first, -1 - score
    if first >= 0:
        nodes[first].previous = i
    queues[score] = i


@inline
def _dequeue(nodes: Array, queues: Array, i: int) -> None:
    after, before = nodes[i].next, nodes[i].previous
    if after >= 0:
        nodes[after].previous = before
    if before >= 0:
        nodes[before].next = after
    else:
        queues[-1 - before] = after


@kernel
def begin(nodes: Array, queues: Array) -> None:
    """Queue the variables by degree."""
    for i in range(queues.size - 1):
        if nodes[i].weight:
            _enqueue(nodes, queues, i, nodes[i].degree)


@kernel
def eliminate(
    nodes: Array,
    pool: Array,
    queues: Array,
    buckets: Array,
    history: Array,
    states: Array,
    visits: int,
) -> int:
    """Eliminate variables until none is left, `pool` is full or `visits` entries have been read.

    Returns the visits that are left.
    """
    state = states[0]
    left, free, stamp = state.left, state.free, state.stamp
    least, retired = state.least, state.retired
    while left > 0 and visits > 0 and free + left <= pool.size:
        while queues[least] < 0:
            least += 1
        p = queues[least]
        _dequeue(nodes, queues, p)
        pivot = nodes[p]
        width, pivot.weight = pivot.weight, 0

        # The new element absorbs those of the pivot. A negative weight marks its variables.
        first, size = free, 0
        for k in range(pivot.elements + 1):
            if k < pivot.elements:
                element = nodes[pool[pivot.start + k]]
                start, stop = element.start, element.start + element.length
                element.parent, element.mark, element.length = p, 0, 0
            else:
                start, stop = pivot.start + k, pivot.start + pivot.length
            for q in range(start, stop):
                i = pool[uint32(q)]
                weight = nodes[i].weight
                if weight > 0:
                    nodes[i].weight = -weight
                    size += weight
                    pool[uint32(free)] = i
                    free += 1
                    _dequeue(nodes, queues, i)

        # Leave in each older element's mark, above the stamp, its weight outside the new one.
        for k in range(first, free):
            node = nodes[pool[uint32(k)]]
            weight = node.weight
            visits -= node.length
            for q in range(node.start, node.start + node.elements):
                element = nodes[pool[uint32(q)]]
                mark = element.mark
                if mark:
                    element.mark = (mark if mark >= stamp else stamp + element.degree) + weight

        # Prune each variable's list, and bound its degree outside the new element.
        for k in range(first, free):
            i = pool[uint32(k)]
            node = nodes[i]
            start = end = node.start
            outside = checksum = 0
            for q in range(start, start + node.elements):
                e = pool[uint32(q)]
                element = nodes[e]
                if element.mark > stamp:
                    outside += element.mark - stamp
                    checksum += e
                    pool[uint32(end)] = e
                    end += 1
                elif element.mark:
                    element.parent, element.mark, element.length = p, 0, 0
            middle = end
            for q in range(start + node.elements, start + node.length):
                j = pool[uint32(q)]
                weight = nodes[j].weight
                if weight > 0:
                    outside += weight
                    checksum += j
                    pool[uint32(end)] = j
                    end += 1
            if end == start:  # It has no other neighbours, so it goes with the pivot for free.
                width -= node.weight
                size += node.weight
                node.parent, node.weight, node.length, node.elements = p, 0, 0, 0
                history[retired] = i
                retired += 1
                continue
            pool[uint32(end)] = pool[uint32(middle)]  # Pruning has freed at least one place.
            pool[uint32(middle)] = pool[uint32(start)]
            pool[uint32(start)] = p
            node.elements, node.length = middle + 1 - start, end + 1 - start
            node.degree = min(node.degree, outside)
            node.previous = bucket = checksum & (buckets.size - 1)
            node.next, buckets[bucket] = buckets[bucket], i
        stamp += nodes.size + 1

        # Merge variables with equal lists, which share a bucket.
        for k in range(first, free):
            node = nodes[pool[uint32(k)]]
            if not node.weight:
                continue
            i, buckets[node.previous] = buckets[node.previous], -1
            while i >= 0 and nodes[i].next >= 0:
                node, last = nodes[i], i
                for q in range(node.start + 1, node.start + node.length):
                    nodes[pool[uint32(q)]].mark = stamp
                while nodes[last].next >= 0:
                    j = nodes[last].next
                    other = nodes[j]
                    q, stop = other.start + 1, other.start + other.length
                    if other.length == node.length:
                        while q < stop and nodes[pool[uint32(q)]].mark == stamp:
                            q += 1
                    if other.length == node.length and q == stop:
                        node.weight += other.weight
                        other.parent, other.weight, other.length, other.elements = i, 0, 0, 0
                        history[retired] = j
                        retired += 1
                        nodes[last].next = other.next
                    else:
                        last = j
                stamp += 1
                i = node.next

        # Queue the variables again, and drop the merged ones from the new element.
        left -= width
        stop, free = free, first
        for k in range(first, stop):
            i = pool[uint32(k)]
            node = nodes[i]
            weight = -node.weight
            if weight > 0:
                node.weight = weight
                node.degree = degree = min(node.degree + size, left) - weight
                fill = (degree * degree - (size - weight) ** 2) / weight
                score = min(int64(_RESOLUTION * math.sqrt(fill)), queues.size - 1)
                _enqueue(nodes, queues, i, score)
                least = min(least, score)
                pool[uint32(free)] = i
                free += 1
        pivot.start, pivot.length, pivot.degree = first, free - first, size
        pivot.elements = width
        history[retired] = p
        retired += 1
        visits -= 1
        state.flops += width * (size * (size + width - 1.0) + (width - 1.0) * (width - 0.5) / 3)
    state.left, state.free, state.stamp, state.least = left, free, stamp, least
    state.retired = retired
    return visits


@kernel
def compact(nodes: Array, pool: Array, fresh: Array) -> int:
    """Move the lists that are still in use to the start of `fresh`. Return their total length."""
    free = 0
    for i in range(nodes.size):
        node = nodes[i]
        for k in range(node.length):
            fresh[free + k] = pool[node.start + k]
        node.start = free
        free += node.length
    return free


@kernel
def number(nodes: Array, pool: Array, history: Array, dense: Array, place: Array) -> None:
    """Give each node its `place` in a postorder of the tree of elements, with the `dense` last.

    Each element's degree is raised by the dense nodes that it or its descendants touch.
    """
    for i in history:  # The weight becomes the number of variables in the subtree.
        nodes[i].weight += nodes[i].elements
        if nodes[i].parent >= 0:
            nodes[nodes[i].parent].weight += nodes[i].weight
    roots_end = history.size
    for k in range(history.size - 1, -1, -1):
        i = history[k]
        node = nodes[i]
        if not node.elements:  # A merged variable follows the pivot with which it went.
            if not nodes[node.parent].elements:
                node.parent = nodes[node.parent].parent
            nodes[node.parent].next += 1
            place[i] = nodes[node.parent].next
            continue
        if node.parent < 0:
            end = roots_end
            roots_end -= node.weight
        else:
            end = nodes[node.parent].previous
            nodes[node.parent].previous -= node.weight
        # Its variables count up from here, and the subtrees of its children count down.
        place[i] = node.next = node.previous = end - node.elements
    for k in range(dense.size):
        node = nodes[dense[k]]
        place[dense[k]] = history.size + k
        for q in range(node.start, node.start + node.length):
            i = int64(pool[q])
            while i >= 0 and nodes[i].mark != -1 - k:
                nodes[i].mark = -1 - k
                nodes[i].degree += 1
                i = nodes[i].parent


@kernel
def augment(
    indptr: Array, indices: Array, row_of: Array, column_of: Array, scratch: Array, backward: bool
) -> int:
    """Match more rows to columns along disjoint paths, and return how many. Unmatched is -1.

    This is one phase of Pothen and Fan's search (1990). `scratch` starts as three rows of zeros.
    """
    path, tried, visited, found = scratch[0], scratch[1], scratch[2], 0
    for root in range(row_of.size):
        depth = 0 if column_of[root] < 0 else -1
        path[0] = root
        while depth >= 0:
            i, free = path[depth], -1
            start, stop = int64(indptr[i]), int64(indptr[i + 1])
            if not tried[i]:
                for k in range(start, stop):
                    if row_of[indices[k]] < 0:
                        free = int64(indices[k])
                        break
            if free >= 0:
                for d in range(depth, -1, -1):
                    row_of[free] = path[d]
                    visited[free] = 1
                    column_of[path[d]], free = free, column_of[path[d]]
                found += 1
                break
            if tried[i] == stop - start:
                depth -= 1
                continue
            j = indices[stop - 1 - tried[i] if backward else start + tried[i]]
            tried[i] += 1
            if not visited[j]:
                visited[j] = 1
                depth += 1
                path[depth] = row_of[j]
    return found
