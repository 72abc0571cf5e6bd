"""Finite-difference operators on regular grids with Dirichlet boundaries."""

import numpy as np
import scipy.sparse

from randlin._typing import Seed
from randlin.gallery._common import (
    Shape,
    from_edges,
    grid_edges,
    grid_sizes,
    laplacian,
    log_uniform,
)


def poisson(shape: Shape) -> scipy.sparse.csr_array:
    """Return the negative Laplacian on a grid of unit spacing, zero on the boundary.

    Parameters
    ----------
    shape : int or tuple of int
        Interior nodes along each axis. Two axes give the 5-point stencil, three the 7-point.

    Returns
    -------
    csr_array
        A positive definite matrix with one row per node.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.poisson(3).toarray()
    array([[ 2., -1.,  0.],
           [-1.,  2., -1.],
           [ 0., -1.,  2.]])
    """
    return convection_diffusion(shape, peclet=0.0)


def convection_diffusion(shape: Shape, *, peclet: float = 0.02) -> scipy.sparse.csr_array:
    """Return central differences for diffusion with a constant wind along the grid's diagonal.

    Parameters
    ----------
    shape : int or tuple of int
        Interior nodes along each axis.
    peclet : float, optional
        The cell Péclet number p. The stencil along each axis is ``(-1 - p, 2, -1 + p)``.

    Returns
    -------
    csr_array
        A nonsymmetric matrix whose symmetric part is `poisson`.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.convection_diffusion(3, peclet=0.5).toarray()[1]
    array([-1.5,  2. , -0.5])
    """
    if not np.isfinite(peclet):
        raise ValueError(f"peclet must be finite, not {peclet}")
    sizes = grid_sizes(shape)
    lower, upper = grid_edges(sizes)
    diagonal = np.full(np.prod(sizes), 2.0 * len(sizes))
    above, below = np.full(lower.size, peclet - 1.0), np.full(lower.size, -peclet - 1.0)
    return from_edges(lower, upper, diagonal, above, below)


def diffusion(shape: Shape, *, decades: float = 2.0, rng: Seed = 0) -> scipy.sparse.csr_array:
    """Return ``-div(k grad u)`` for a rough random coefficient k, with u zero on the boundary.

    Parameters
    ----------
    shape : int or tuple of int
        Interior nodes along each axis.
    decades : float, optional
        Each cell face draws its own k, log-uniformly over this many powers of ten around 1.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    csr_array
        A positive definite, diagonally dominant M-matrix. With ``decades=0`` it is `poisson`.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.diffusion((20, 30), decades=3).shape
    (600, 600)
    """
    rng = np.random.default_rng(rng)
    sizes = grid_sizes(shape)
    lower, upper = grid_edges(sizes)
    weights = log_uniform(lower.size, decades, rng)
    to_boundary = np.zeros(sizes)
    for axis in range(len(sizes)):
        for side in (0, -1):
            face = np.moveaxis(to_boundary, axis, 0)[side, ...]
            face += log_uniform(face.size, decades, rng).reshape(face.shape)
    return laplacian(to_boundary.size, lower, upper, weights, to_boundary.ravel())
