"""Loops of the multigrid set-up, on CSR rows without duplicates that need not be sorted."""

from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, kernel, part
from randlin._typing import Array


@kernel
def strong(
    indptr: Array, indices: Array, data: Array, share: float, new_indptr: Array, new_indices: Array
) -> None:
    """Copy the places of the off-diagonal entries below `share` times the least of their row.

    The new indices need one spare entry.
    """
    filled = np.uint64(0)
    new_indptr[0] = 0
    for i in range(indptr.size - 1):
        least = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            least = min(least, data[k] * (indices[k] != i))
        for k in range(indptr[i], indptr[i + 1]):
            new_indices[filled] = indices[k]
            filled += np.uint64((data[k] < share * least) & (indices[k] != i))
        new_indptr[i + 1] = filled


@kernel
def relative(start: int, stop: int, A: Any, share: float, faint: float, out: Array) -> None:
    """Write the entries over their diagonal one, which first takes over those that are left out.

    Those are the `faint` ones beside the diagonal, and all but the strong if there is a `share`.
    """
    indptr, indices, data = A
    for i in range(np.uint64(start), np.uint64(stop)):
        centre, least = data.dtype.type(0), 0.0
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            centre += data[k] * (indices[k] == i)
            least = min(least, data[k].real * (indices[k] != i))
        inverse = 1 / np.float64(abs(centre)) if abs(centre) > 1e-300 else 0.0
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            out[k] = data[k] * inverse
            weak = abs2(out[k]) < faint * faint or (share > 0 and data[k].real >= share * least)
            if weak and indices[k] != i:
                centre += data[k]
                out[k] = 0
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            if indices[k] == i:
                out[k] = centre * inverse


@kernel
def damp(start: int, stop: int, indptr: Array, indices: Array, data: Array, weight: float) -> None:
    """Turn ``A`` into ``I - weight A``, wherever a diagonal entry is stored."""
    for i in range(np.uint64(start), np.uint64(stop)):
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            data[k] = (indices[k] == i) - weight * data[k]


@part
def _add_row(
    B: Any, i: int, weight: Any, sums: Array, seen: Array, found: Array, count: Any
) -> Any:
    """Add a multiple of a row to the `sums`, and append its columns that were not yet `seen`."""
    indptr, indices, data = B
    k, end, filled = np.uint64(indptr[i]), indptr[i + np.uint64(1)], np.uint64(count)
    while k < end:
        j = found[filled] = indices[k]
        sums[j] += weight * data[k]
        filled += np.uint64(not seen[j])
        seen[j] = True
        k += np.uint64(1)
    return filled


@kernel
def multiply(
    done: int, rows: Array, budget: Any, A: Any, B: Any, C: Any, new: Any, scratch: Any
) -> tuple[int, int]:
    """Write `rows` of ``A B C``, after those that are `done`, while `budget` and room last.

    Without rows in C it is ``A B``. Returns the rows that are done, and the budget that is left.
    The scratch has a sum and a flag for each column of B and of C, which start and end as zeros.
    """
    (indptr, indices, data), (new_indptr, new_indices, new_data) = A, new
    inner, met, middle, sums, seen = scratch
    for t in range(done, rows[1] - rows[0]):
        i, first, count = np.uint64(rows[0] + t), np.uint64(new_indptr[t]), np.uint64(0)
        if budget < 0 or np.int64(first) + sums.size >= new_indices.size:
            return t, budget
        filled = first
        for k in range(indptr[i], indptr[i + np.uint64(1)]):
            j = np.uint64(indices[k])
            budget -= np.int64(B[0][j + np.uint64(1)]) - np.int64(B[0][j])
            if C[0].size:
                count = _add_row(B, j, data[k], inner, met, middle, count)
            elif data[k] != 0:
                filled = _add_row(B, j, data[k], sums, seen, new_indices, filled)
        for k in range(count):
            j = np.uint64(middle[k])
            budget -= np.int64(C[0][j + np.uint64(1)]) - np.int64(C[0][j])
            filled = _add_row(C, j, inner[j], sums, seen, new_indices, filled)
            inner[j], met[j] = 0, False
        for k in range(first, filled):
            j = np.uint64(new_indices[k])
            new_data[k], sums[j], seen[j] = sums[j], 0, False
        new_indptr[t + 1] = filled
    return rows[1] - rows[0], budget
