"""Sparse matrices that follow no stencil, and a way to hide their entries."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import Delaunay

from randlin import gallery


class Hidden(LinearOperator):
    """A matrix behind its products, which are counted in `calls`."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self._product, self._transposed, self.calls = A.__matmul__, A.T.__matmul__, 0

    def _matvec(self, x):
        self.calls += 1
        return self._product(x)

    def _rmatvec(self, y):
        self.calls += 1
        return self._transposed(y.conj()).conj()


def laplacian(weights):
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def mesh(n, dimension=2, decades=4, seed=0):
    """Return the weighted Laplacian of a Delaunay mesh of random points, held at its boundary."""
    rng = np.random.default_rng(seed)
    cells = Delaunay(rng.random((n, dimension)))
    sides = itertools.combinations(range(dimension + 1), 2)
    ends = np.sort(np.vstack([cells.simplices[:, side] for side in sides]), axis=1)
    edges = sp.coo_array((np.ones(len(ends)), ends.T), (n, n)).tocsr()
    edges.data = 10 ** rng.uniform(-decades / 2, decades / 2, edges.nnz)
    held = np.isin(np.arange(n), cells.convex_hull)
    return sp.csr_array(laplacian(edges + edges.T) + sp.diags_array(held.astype(float)))


def masked_grid(side):
    """Return the five-point Laplacian on a disc with a hole."""
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    inside = np.flatnonzero((np.hypot(x, y) < 1) & (np.hypot(x - 0.3, y) > 0.2))
    return sp.csr_array(gallery.poisson((side, side))[inside][:, inside])


def social_graph(n, links=3, seed=0):
    """Return the Laplacian of a graph in which the first few vertices are hubs."""
    rng = np.random.default_rng(seed)
    new = np.repeat(np.arange(1, n), links)
    old = (new * rng.random(new.size) ** 4).astype(int)
    edges = sp.coo_array((np.ones(new.size), (new, old)), (n, n)).tocsr()
    return laplacian(edges + edges.T)
