"""Gauss-Seidel sweeps with a corrected diagonal, on sorted CSR rows without duplicates."""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def pivots(
    indptr: Array,
    indices: Array,
    data: Array,
    least: float,
    dominant: bool,
    splits: Array,
    inverse: Array,
) -> bool:
    """Write the inverse of each ``d_i = a_ii - sum(a_ij a_ji / d_j for j < i)``.

    A pivot below `least` times ``a_ii`` is replaced by ``a_ii``. If `dominant`, it is raised to
    the absolute sum of either part of its row. ``splits[i]`` gets the end of row i's lower part and
    the start of its upper part. Returns whether no pivot is zero.
    """
    for i in range(inverse.size):
        k, end = np.int64(indptr[i]), np.int64(indptr[i + 1])
        removed = diagonal = inverse.dtype.type(0)
        while k < end and np.int64(indices[k]) < i:
            j = np.int64(indices[k])
            low, high = np.int64(splits[j, 1]), np.int64(indptr[j + 1])
            while low < high:
                middle = (low + high) >> 1
                column = np.int64(indices[middle])
                if column == i:
                    removed += data[k] * inverse[j] * data[middle]
                if column <= i:
                    low = middle + 1
                if column >= i:
                    high = middle
            k += 1
        splits[i, 0] = k
        if k < end and np.int64(indices[k]) == i:
            diagonal = data[k]
            k += 1
        splits[i, 1] = k
        pivot = diagonal - removed
        if (pivot * np.conj(diagonal)).real < least * (diagonal * np.conj(diagonal)).real:
            pivot = diagonal
        if pivot == 0:
            return False
        inverse[i] = 1 / pivot
        if dominant:
            lower = upper = 0.0
            for entry in range(np.int64(indptr[i]), end):
                if entry < splits[i, 0]:
                    lower += abs(data[entry])
                elif entry >= k:
                    upper += abs(data[entry])
            inverse[i] *= abs(pivot) / max(abs(pivot), lower, upper)
    return True


@kernel
def solve(
    indptr: Array, indices: Array, data: Array, splits: Array, inverse: Array, r: Array, z: Array
) -> None:
    """Solve ``(D + L) D^-1 (D + U) z = r``."""
    one, n = np.uint64(1), np.uint64(r.size)
    i = np.uint64(0)
    while i < n:
        total = r[i]
        k, end = np.uint64(indptr[i]), splits[i, 0]
        while k < end:
            total -= data[k] * z[indices[k]]
            k += one
        z[i] = total * inverse[i]
        i += one
    while i > 0:
        k = np.uint64(indptr[i])
        i -= one
        total = z.dtype.type(0)
        while k > splits[i, 1]:  # The nearest neighbour comes last, since it was just written.
            k -= one
            total += data[k] * z[indices[k]]
        z[i] -= total * inverse[i]
