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
    """What a sample of rows shows.

    Attributes
    ----------
    roughness : float
        The mean logarithm of the ratio of coupled unknowns' diagonal entries.
    isotropy : float
        The share of a row's couplings that carry its weight: a third in thin layers of a 3-D grid.
    """

    nodes: Nodes
    roughness: float
    isotropy: float = 1.0


@fact
def mesh(problem: Problem) -> Mesh:
    """Look at a sample of the rows of sparse entries."""
    if not (n := problem.A.shape[0]):
        return Mesh(Nodes(), 0.0)
    A, diagonal = problem.dominance.A.arrays, problem.dominance.diagonal
    mixed = 0 < problem.dominance.positive_couplings < 1  # Forces of one sign cannot balance.
    problem.budget.charge(5 * LOOK if mixed else LOOK)
    picked = (np.arange(_SAMPLE) * _GOLDEN % 1 * n).astype(np.intp)
    starts = A.indptr[picked].astype(np.intp)
    lengths = np.minimum(A.indptr[picked + 1].astype(np.intp) - starts, 2 * _SAMPLE)
    owner, nodes = np.repeat(np.arange(_SAMPLE), lengths), Nodes()
    places = np.arange(len(owner)) + (starts + lengths - lengths.cumsum())[owner]
    columns, values = A.indices[places].astype(np.intp), A.data[places]
    with np.errstate(all="ignore"):
        jumps = abs(np.log(diagonal[picked[owner]] / diagonal[columns]))
        sizes = abs(values / diagonal[picked[owner]]) * (columns != picked[owner])
        shares = np.bincount(owner, sizes) ** 2 / np.bincount(owner, sizes * sizes)
        shares /= np.bincount(owner, sizes > 0)
        if mixed:
            nodes = _find_nodes(n, picked, owner, columns, values)
    roughness = jumps[np.isfinite(jumps)].sum() / max(len(owner) - _SAMPLE, 1)
    shares = shares[np.isfinite(shares)]
    return Mesh(nodes, float(roughness), float(shares.mean()) if shares.size else 1.0)


def _find_nodes(n: int, picked: Array, owner: Array, columns: Array, values: Array) -> Nodes:
    """Find the components from this: translating one exerts no force in another's direction."""
    noise = epsilon(values.dtype) ** 0.6 * np.bincount(owner, abs(values), _SAMPLE)
    for nodes in (Nodes(3), Nodes(2), Nodes(3, True), Nodes(2, True)):
        if n % nodes.size:
            continue
        node, component = nodes.locate(columns, n)
        foreign = component != nodes.locate(picked, n)[1][owner]
        forces = np.zeros((_SAMPLE, nodes.size), values.dtype)
        np.add.at(forces, (owner[foreign], component[foreign]), values[foreign])
        coupled = np.bincount(owner, foreign, _SAMPLE) > 0
        if (coupled & (abs(forces).max(axis=1) <= noise)).mean() > 0.5:
            # Forces also balance across a wrong cut of a stack, but then come from other nodes.
            links = owner * n + node
            if np.isin(links[foreign], links[~foreign]).mean() > 0.25:
                return nodes
    return Nodes()
