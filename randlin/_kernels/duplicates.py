"""Whether a line of CSR or CSC arrays, whose indices are valid, holds an index twice."""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def excluded(indptr: Array, indices: Array) -> bool:
    """Tell whether every line rises strictly, which takes a fraction of the time of `found`."""
    falls, following = 0, indices[1:]
    for k in range(following.size):
        falls += following[k] <= indices[k]
    for line in range(1, indptr.size - 1):
        start = np.uint64(indptr[line])
        if 0 < start < indptr[line + 1]:
            falls -= indices[start] <= indices[start - np.uint64(1)]
    return falls == 0


@kernel
def found(indptr: Array, indices: Array, last_line: Array) -> bool:
    """Look for one in lines of any order. `last_line` starts as -1 for each index."""
    for line in range(indptr.size - 1):
        for k in range(indptr[line], indptr[line + 1]):
            if last_line[indices[k]] == line:
                return True
            last_line[indices[k]] = line
    return False
