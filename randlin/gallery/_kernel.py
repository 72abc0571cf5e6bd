"""Dense kernel matrices."""

import numpy as np

from randlin._typing import Seed
from randlin.gallery._common import Values, count, number


def kernel_matrix(
    n: int, *, dimension: int = 6, bandwidth: float = 3.0, ridge: float = 1e-3, rng: Seed = 0
) -> Values:
    """Return the RBF kernel matrix of random points, plus a ridge.

    Entry (i, j) is ``exp(-|p_i - p_j|**2 / (2 * bandwidth**2))``, where the points are
    ``default_rng(rng).standard_normal((n, dimension))``.

    Parameters
    ----------
    n : int
        Number of points.
    dimension : int, optional
        Coordinates per point.
    bandwidth : float, optional
        Length scale. A larger one makes the spectrum decay faster.
    ridge : float, optional
        Added to the diagonal.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    ndarray
        A symmetric array of shape (n, n), positive definite if the ridge is positive.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.kernel_matrix(3, ridge=0.5).diagonal()
    array([1.5, 1.5, 1.5])
    """
    from scipy.spatial.distance import cdist

    if number("bandwidth", bandwidth) == 0:
        raise ValueError("bandwidth must be positive, not 0")
    ridge = number("ridge", ridge)
    shape = count("n", n), count("dimension", dimension)
    points = np.random.default_rng(rng).standard_normal(shape) / bandwidth
    K = cdist(points, points, "sqeuclidean")
    K *= -0.5
    np.exp(K, out=K)
    K[np.diag_indices_from(K)] += ridge
    return K
