"""Blocks of strongly coupled unknowns."""

import numpy as np

from randlin import _kernels
from randlin._operators import Compressed
from randlin._typing import Array, Sparse
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal


def coupled_blocks(csr: Sparse, size: int) -> tuple[Array, Array]:
    """Partition the unknowns of a Hermitian matrix into blocks of at most `size`.

    Return ``members, starts``: block ``j`` is ``members[starts[j] : starts[j + 1]]``.
    """
    n = csr.shape[0]
    weights = inverse_diagonal(abs(csr.diagonal()).astype(np.float64))
    members, starts = np.empty(n, np.intp), np.empty(n + 1, np.intp)
    scratch = np.zeros(n), np.empty(n, np.intp)
    count = _kernels.graph.grow_blocks(
        *Compressed.of(csr), weights, size, *scratch, members, starts
    )
    return members, starts[: count + 1]
