"""The expected projection on a Gaussian vector."""

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, unit_scale
from randlin.sketches._mixing import covariance_root

# The trapezoidal rule in log t is exact to rounding at this step, and over this margin.
_STEP, _MARGIN = 0.25, 80.0


def gaussian_projection(covariance: ArrayLike) -> Array:
    """Return ``E[xi xi^T / (xi^T xi)]`` for ``xi ~ N(0, Omega)``, exactly.

    In two dimensions this is the paper's ``Omega^1/2 / trace(Omega^1/2)``. In more, each
    eigenvalue is a one-dimensional integral, evaluated to rounding.

    Parameters
    ----------
    covariance : array_like
        Omega: real, positive semidefinite and not zero.

    Returns
    -------
    ndarray
        A matrix with the eigenvectors of Omega and trace 1.

    Examples
    --------
    >>> from randlin import theory
    >>> theory.gaussian_projection([[1.0, 0.0], [0.0, 9.0]]).diagonal()
    array([0.25, 0.75])
    """
    Omega = _checks.array(covariance, "covariance")
    if Omega.ndim != 2 or Omega.dtype.kind == "c" or not Omega.any():
        raise ValueError("covariance must be a real matrix that is not zero")
    Omega = Omega.astype(float) * unit_scale(magnitude(Omega))
    factor = expected_factor(covariance_root(Omega).T)
    return np.asarray(factor.T @ factor)


def expected_factor(F: Array) -> Array:
    """Return H with ``H^H H = E[xi xi^H / (xi^H xi)]``, where ``xi = F^H eta`` for a real eta."""
    parts = np.hstack([F.real, F.imag]) if F.dtype.kind == "c" else F
    U, values, _ = np.linalg.svd(parts, full_matrices=False)
    kept = values > epsilon(float) * values[0]
    U, values = U[:, kept], values[kept]
    weights = np.sqrt(_shares((values / values[0]) ** 2)) / values
    return np.asarray(weights[:, None] * (U.T @ F))


def _shares(omega: Array) -> Array:
    """Return ``E[u_i^2 / sum(u^2)]`` for independent normal u with variances `omega` up to 1."""
    if len(omega) <= 2:
        return np.asarray(np.sqrt(omega) / np.sqrt(omega).sum())
    # Write 1 / s as the integral of exp(-t s), and take the expectation under the integral.
    t = np.exp(np.arange(-_MARGIN, _MARGIN - np.log(omega.min()), _STEP))[:, None]
    density = t * np.exp(-np.log1p(2 * t * omega).sum(axis=1, keepdims=True) / 2)
    return np.asarray(_STEP * (density * omega / (1 + 2 * t * omega)).sum(axis=0))
