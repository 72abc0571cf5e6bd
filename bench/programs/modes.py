"""The lowest modes of a cube, by shift and invert."""

import sys

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

side = int(sys.argv[1])
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
A = sparse.kronsum(sparse.kronsum(line, 1.1 * line), 1.3 * line, format="csc")
print(eigsh(A, 6, sigma=0, v0=np.arange(side**3) % 7.0, return_eigenvectors=False).sum())
