"""What the rows of a sparse matrix tell of its normal matrix, without forming that."""

import numpy as np

from randlin._kernels._compile import inline, kernel
from randlin._typing import Array


@inline
def _climb(parent: Array, gain: Array, j: int) -> tuple[int, float]:
    """Return the root of `j` and its gain over that root, halving the path on the way."""
    product = 1.0
    while parent[j] != j:
        above = parent[j]
        gain[j] *= gain[above]
        parent[j] = parent[above]
        product *= gain[j]
        j = parent[j]
    return j, product


@kernel
def balance(
    indptr: Array, indices: Array, data: Array, aside: Array, parent: Array, gain: Array
) -> bool:
    """Find by union-find each column's root, and the `gain` that a spanning forest maps to zero.

    Columns that are set `aside` do not count. Returns False if a row has over two other entries.
    `parent` comes as the identity and `gain` as ones.
    """
    for i in range(indptr.size - 1):
        count, first, a = 0, 0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            if data[k] == 0 or aside[indices[k]]:
                continue
            count += 1
            if count > 2:
                return False
            root, product = _climb(parent, gain, np.int64(indices[k]))
            b = data[k] * product
            if count == 1:
                first, a = root, b
            elif root > first:
                parent[root], gain[root] = first, -a / b
            elif root < first:
                parent[first], gain[first] = root, -b / a
    for j in range(parent.size):  # A parent precedes its child, so it is done already.
        gain[j] *= gain[parent[j]]
        parent[j] = parent[parent[j]]
    return True


@kernel
def reach(indptr: Array, indices: Array, bits: Array, reached: Array, products: Array) -> None:
    """Give each column the `bits` of all that share a row with it, and sum those rows' lengths."""
    for i in range(indptr.size - 1):
        present, length = np.uint64(0), float(indptr[i + 1] - indptr[i])
        for k in range(indptr[i], indptr[i + 1]):
            present |= bits[indices[k]]
        if present:
            for k in range(indptr[i], indptr[i + 1]):
                reached[indices[k]] |= present
                products[indices[k]] += length
