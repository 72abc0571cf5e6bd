"""What a few rows tell of the mesh behind a matrix: the unknowns of a node, and how even it is."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin._problem import Problem, fact
from randlin._problem._budget import LOOK
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon

# Rows that are looked at. More are surer where many lie on a boundary.
_SAMPLE = 128
# The golden ratio spaces them, so that no period of a grid goes unseen.
_GOLDEN = (5**0.5 - 1) / 2


class Nodes(NamedTuple):
    """`size` unknowns to a node. They are adjacent, unless the components are `stacked`."""

    size: int = 1
    stacked: bool = False

    def locate(self, unknowns: Array, n: int) -> tuple[Array, Array]:
        """Return the node and the component of each of these unknowns out of `n`."""
        major, minor = np.divmod(unknowns, n // self.size if self.stacked else self.size)
        return (minor, major) if self.stacked else (major, minor)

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


class Mesh(NamedTuple):
    """The nodes, and the mean logarithm of the ratio of coupled unknowns' diagonal entries."""

    nodes: Nodes
    roughness: float


@fact
def mesh(problem: Problem) -> Mesh:
    """Look at a sample of the rows of sparse entries."""
    if not (n := problem.A.shape[0]):
        return Mesh(Nodes(), 0.0)
    problem.budget.charge(4 * LOOK)
    picked = (np.arange(_SAMPLE) * _GOLDEN % 1 * n).astype(np.intp)
    rows, diagonal = problem.dominance.A.csr[picked], problem.dominance.diagonal
    owner = np.repeat(np.arange(_SAMPLE), np.diff(rows.indptr))
    with np.errstate(all="ignore"):
        jumps = abs(np.log(diagonal[picked[owner]] / diagonal[rows.indices]))
        nodes = _find_nodes(rows, picked, owner)
    roughness = jumps[np.isfinite(jumps)].sum() / max(rows.nnz - _SAMPLE, 1)
    return Mesh(nodes, float(roughness))


def _find_nodes(rows: Sparse, picked: Array, owner: Array) -> Nodes:
    """Find the components from this: translating one exerts no force in another's direction."""
    n = rows.shape[1]
    noise = epsilon(rows.dtype) ** 0.6 * np.bincount(owner, abs(rows.data), _SAMPLE)
    for nodes in (Nodes(3), Nodes(2), Nodes(3, True), Nodes(2, True)):
        if n % nodes.size:
            continue
        node, component = nodes.locate(rows.indices, n)
        foreign = component != nodes.locate(picked, n)[1][owner]
        forces = np.zeros((_SAMPLE, nodes.size), rows.dtype)
        np.add.at(forces, (owner[foreign], component[foreign]), rows.data[foreign])
        coupled = np.bincount(owner, foreign, _SAMPLE) > 0
        if (coupled & (abs(forces).max(axis=1) <= noise)).mean() > 0.5:
            # Forces also balance across a wrong cut of a stack, but then come from other nodes.
            links = owner * n + node
            if np.isin(links[foreign], links[~foreign]).mean() > 0.25:
                return nodes
    return Nodes()
