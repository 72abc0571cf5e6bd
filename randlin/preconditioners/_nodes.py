"""Nodes that carry several unknowns, such as the displacements of elasticity."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin._operators import SparseMatrix
from randlin._typing import Sparse
from randlin._vectors import epsilon

# Rows that are looked at. More are surer where many lie on a boundary.
_SAMPLE = 128
# The golden ratio spaces them, so that no period of a grid goes unseen.
_GOLDEN = (5**0.5 - 1) / 2


class Nodes(NamedTuple):
    """`size` unknowns to a node. They are adjacent, unless the components are `stacked`."""

    size: int = 1
    stacked: bool = False

    def trace(self, A: Sparse) -> Sparse:
        """Return the traces of the blocks that couple nodes. Elasticity gives a Laplacian."""
        if self.size == 1:
            return A
        count = A.shape[0] // self.size
        parts = (
            slice(c * count, (c + 1) * count) if self.stacked else slice(c, None, self.size)
            for c in range(self.size)
        )
        first, *others = (A[part, part] for part in parts)
        return sum(others, first)

    def each(self, P: Sparse) -> Sparse:
        """Return the matrix that applies `P` to each component."""
        if self.size == 1:
            return P
        one = sparse.eye_array(self.size)
        return sparse.kron(*((one, P) if self.stacked else (P, one)), format="csr")


def find_nodes(A: SparseMatrix) -> Nodes:
    """Find the components from this: translating one exerts no force in another's direction."""
    n = A.shape[0]
    if not n:
        return Nodes()
    picked = (np.arange(_SAMPLE) * _GOLDEN % 1 * n).astype(np.intp)
    rows = A.csr[picked]
    owner = np.repeat(np.arange(_SAMPLE), np.diff(rows.indptr))
    noise = epsilon(A.dtype) ** 0.6 * abs(rows).sum(axis=1)
    for nodes in (Nodes(3), Nodes(2), Nodes(3, True), Nodes(2, True)):
        if n % nodes.size:
            continue
        mine, theirs = (
            i // (n // nodes.size) if nodes.stacked else i % nodes.size
            for i in (picked[owner], rows.indices)
        )
        foreign = mine != theirs
        forces = np.zeros((_SAMPLE, nodes.size), rows.dtype)
        np.add.at(forces, (owner[foreign], theirs[foreign]), rows.data[foreign])
        coupled = np.bincount(owner, foreign, _SAMPLE) > 0
        balanced = abs(forces).max(axis=1) <= noise
        if (coupled & balanced).mean() > 0.5:
            return nodes
    return Nodes()
