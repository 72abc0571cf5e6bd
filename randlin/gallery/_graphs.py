"""Graph Laplacians. Each is singular, with the constants on a component as null vectors."""

import math

import numpy as np
import scipy.sparse

from randlin._typing import Seed
from randlin.gallery._common import (
    Shape,
    count,
    grid_edges,
    grid_sizes,
    laplacian,
    log_uniform,
    number,
)


def weighted_grid(shape: Shape, *, decades: float = 6.0, rng: Seed = 0) -> scipy.sparse.csr_array:
    """Return the Laplacian of a grid graph with random edge weights.

    Parameters
    ----------
    shape : int or tuple of int
        Vertices along each axis.
    decades : float, optional
        Weights are log-uniform over this many powers of ten around 1.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    csr_array
        The Laplacian. ``A x = b`` has a solution when b sums to zero.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.weighted_grid(3, decades=0).toarray()
    array([[ 1., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  1.]])
    """
    sizes = grid_sizes(shape)
    lower, upper = grid_edges(sizes)
    weights = log_uniform(lower.size, decades, np.random.default_rng(rng))
    return laplacian(math.prod(sizes), lower, upper, weights)


def random_graph(
    n: int, *, degree: float = 8.0, decades: float = 0.0, rng: Seed = 0
) -> scipy.sparse.csr_array:
    """Return the Laplacian of a connected random graph.

    The graph is a path through all vertices in random order, plus edges between uniformly
    random pairs. An edge that is drawn twice has the sum of its weights.

    Parameters
    ----------
    n : int
        Number of vertices.
    degree : float, optional
        Mean number of edges at a vertex, at least 2.
    decades : float, optional
        Weights are log-uniform over this many powers of ten around 1.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    csr_array
        The Laplacian. ``A x = b`` has a solution when b sums to zero.

    Examples
    --------
    >>> from randlin import gallery
    >>> float(gallery.random_graph(1000, degree=6).diagonal().mean())
    6.0
    """
    n = count("n", n, minimum=2)
    extra = round(n * number("degree", degree, minimum=2) / 2) - (n - 1)
    rng = np.random.default_rng(rng)
    path = rng.permutation(n)
    starts = rng.integers(n, size=extra)
    ends = (starts + rng.integers(1, n, size=extra)) % n
    ends, starts = np.concatenate([path[1:], ends]), np.concatenate([path[:-1], starts])
    lower, upper = np.minimum(starts, ends), np.maximum(starts, ends)
    return laplacian(n, lower, upper, log_uniform(lower.size, decades, rng))


def star_graph(k: int) -> scipy.sparse.csr_array:
    """Return the Laplacian of a star with a clique at the end of each arm.

    Approximate Cholesky with one sampled edge per neighbour preconditions this graph badly,
    and edge splitting repairs that.

    Parameters
    ----------
    k : int
        There are ``k // 2`` cliques of k vertices. One vertex of each is joined to the centre,
        vertex 0. The matrix has about ``k**3 / 2`` entries.

    Returns
    -------
    csr_array
        The Laplacian, with unit weights.

    References
    ----------
    Y. Gao, R. Kyng and D. A. Spielman, "Robust and practical solution of Laplacian equations
    by approximate elimination", 2023, where it is called the Sachdeva star.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.star_graph(10).shape
    (51, 51)
    """
    k = count("k", k, minimum=2)
    firsts = 1 + k * np.arange(k // 2)
    i, j = np.triu_indices(k, 1)
    lower = np.concatenate([np.zeros_like(firsts), np.add.outer(firsts, i).ravel()])
    upper = np.concatenate([firsts, np.add.outer(firsts, j).ravel()])
    return laplacian(1 + k * firsts.size, lower, upper, np.ones(lower.size))
