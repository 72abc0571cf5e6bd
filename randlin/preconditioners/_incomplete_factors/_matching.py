"""An order of the rows that brings large entries to the diagonal.

SciPy's two matchings can take quadratic or exponential time on saddle points from meshes.
"""

import numpy as np

from randlin import _kernels
from randlin._checks import UnsuitableError
from randlin._operators import Compressed
from randlin._typing import Array, Sparse

# Entries above each of these sizes are admitted in turn. More stages find larger entries.
_STAGES = (0.5, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-5, 1e-8, 0.0)
# A diagonal entry above this starts out matched. Less keeps more symmetry, and weaker pivots.
_KEPT = 0.3
# Entries read in one call of the kernel, which bounds the time until Ctrl-C is seen.
_BATCH = 5_000_000


def matching(sizes: Sparse) -> Array:
    """Return a row for each column, given the absolute values of an equilibrated matrix."""
    n, arrays = sizes.shape[0], tuple(Compressed.of(sizes))
    row_of = np.where(sizes.diagonal() > _KEPT, np.arange(n), -1)
    column_of = row_of.copy()
    for least in _STAGES:
        roots, scratch = np.flatnonzero(column_of < 0), (np.full(n, -1), np.empty_like(row_of))
        while roots.size:
            arguments = arrays, least, roots, _BATCH, row_of, column_of, scratch
            roots = roots[_kernels.matching.augment(*arguments) :]
    if (row_of < 0).any():
        raise UnsuitableError("A is singular: no order of its rows fills the diagonal")
    return row_of.astype(np.uint32)
