"""Loops for Kaczmarz sweeps over blocks of sparse rows."""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._kernels.graph import find
from randlin._typing import Array


@kernel
def sweep(
    bounds: Array,
    indptr: Array,
    indices: Array,
    data: Array,
    lower_indptr: Array,
    lower_indices: Array,
    lower_data: Array,
    weights: Array,
    backward: bool,
    b: Array,
    x: Array,
    seen: Array,
    t: Array,
) -> None:
    """Project `x` onto the equations of each block in turn.

    Block k is the rows from ``bounds[k]`` to ``bounds[k + 1]``. Its Gram matrix is ``L D L^H``,
    where `lower_*` hold L below its unit diagonal and `weights` is the inverse of D. `seen` gets
    the residuals that were met, and `t` the multipliers: `x` gains ``A^H t``.
    """
    one = np.uint64(1)
    count = bounds.size - 1
    for visit in range(count):
        block = count - 1 - visit if backward else visit
        first, last = np.uint64(bounds[block]), np.uint64(bounds[block + 1])
        i = first
        while i < last:
            total = b[i]
            k, end = np.uint64(indptr[i]), indptr[i + one]
            while k < end:
                total -= data[k] * x[indices[k]]
                k += one
            seen[i] = total
            k, end = np.uint64(lower_indptr[i]), lower_indptr[i + one]
            while k < end:
                total -= lower_data[k] * t[lower_indices[k]]
                k += one
            t[i] = total
            i += one
        for row in range(first, last):
            t[row] *= weights[row]
        i = last
        while i > first:
            i -= one
            y = t[i]
            k, end = np.uint64(lower_indptr[i]), lower_indptr[i + one]
            while k < end:
                t[lower_indices[k]] -= np.conj(lower_data[k]) * y
                k += one
            k, end = np.uint64(indptr[i]), indptr[i + one]
            while k < end:
                x[indices[k]] += np.conj(data[k]) * y
                k += one


@kernel
def merge(heads: Array, tails: Array, limit: int, label: Array, sizes: Array) -> None:
    """Join the ends of each edge in turn, unless their group would exceed `limit` members.

    `label` starts as ``0, 1, ...`` and ends as each group's first member. `sizes` starts as ones.
    """
    for edge in range(heads.size):
        a, b = find(label, np.int64(heads[edge])), find(label, np.int64(tails[edge]))
        if a != b and sizes[a] + sizes[b] <= limit:
            label[max(a, b)] = min(a, b)
            sizes[min(a, b)] = sizes[a] + sizes[b]
    for i in range(label.size):
        label[i] = label[label[i]]
