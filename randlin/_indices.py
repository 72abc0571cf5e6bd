"""Checks of a sparse matrix's indices, before any loop follows them."""

import numpy as np

from randlin._typing import Array, Sparse

_UNSIGNED = {np.dtype(signed): np.dtype(signed.replace("i", "u")) for signed in ("i4", "i8")}


def unsigned(indices: Array) -> Array:
    """Return a read-only view of indices as kernels take them."""
    if indices.dtype not in _UNSIGNED:
        indices = indices.astype(np.int64)
    view = np.ascontiguousarray(indices).view(_UNSIGNED[indices.dtype])
    view.setflags(write=False)
    return view


def check_indices(matrix: Sparse, name: str = "A") -> None:
    """Check all that a conversion or a library would follow on trust. It needs no kernel."""
    if matrix.format in ("csr", "csc"):
        major, minor = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
        check_compressed(matrix, major, minor, name)
    else:
        check_before_conversion(matrix, name)


def _check_range(indices: Array, size: int, name: str) -> None:
    # Seen as unsigned, a negative index is a huge one.
    if indices.dtype.kind not in "iu" or (indices.size and unsigned(indices).max() >= size):
        raise ValueError(f"{name} has corrupt sparse indices: one is not an integer in [0, {size})")


def check_compressed(matrix: Sparse, major: int, minor: int, name: str) -> int:
    """Check every index that a loop will follow, and return the number of stored entries."""
    indptr = matrix.indptr
    if (
        indptr.shape != (major + 1,)
        or indptr.dtype.kind not in "iu"
        or indptr[0] != 0
        or indptr[-1] > min(len(matrix.indices), len(matrix.data))
        or np.count_nonzero(indptr[1:] < indptr[:-1])
    ):
        raise ValueError(
            f"{name} has corrupt sparse indices: indptr must have {major + 1} entries "
            "that rise from 0 to the number of stored values"
        )
    stored = int(indptr[-1])
    _check_range(matrix.indices[:stored], minor, name)
    return stored


def check_before_conversion(matrix: Sparse, name: str) -> None:
    """Check what SciPy's compiled conversions to CSR take on trust."""
    lengths_agree = True
    if matrix.format == "coo":
        for indices, size in zip(matrix.coords, matrix.shape, strict=True):
            _check_range(indices, size, name)
            lengths_agree &= len(indices) == len(matrix.data)
    elif matrix.format == "bsr":
        (m, n), (height, width) = matrix.shape, matrix.blocksize
        check_compressed(matrix, m // height, n // width, name)
    elif matrix.format == "lil":
        lengths_agree = list(map(len, matrix.rows)) == list(map(len, matrix.data))
    elif matrix.format == "dia":
        lengths_agree = matrix.data.ndim == 2 and matrix.offsets.shape == (len(matrix.data),)
    if not lengths_agree:
        raise ValueError(f"{name} has corrupt sparse indices: they do not match its values")
