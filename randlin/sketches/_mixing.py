"""Sketches that mix all equations."""

import math

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._typing import Array, Block
from randlin._vectors import epsilon, magnitude
from randlin.sketches._base import Sketch
from randlin.sketches._signs import sparse_signs


class Gaussian(Sketch):
    """Independent normal columns with mean zero.

    Parameters
    ----------
    size : int, optional
        The number of columns.
    covariance : array_like or sparse array, optional
        Of each column: a positive semidefinite matrix, or its diagonal. By default the identity.

    Examples
    --------
    >>> from randlin import sketches
    >>> S = sketches.Gaussian(2, covariance=[1.0, 0.0, 4.0]).sample(3)
    >>> S.shape, bool(S[1].any())
    ((3, 2), False)
    """

    _stored_as = "sketches.Gaussian"
    _stored_names = ("_root",)

    def __init__(self, size: int = 1, covariance: Block = None) -> None:
        self.size = _checks.count(size, "size", least=1)
        self._root = None if covariance is None else covariance_root(covariance)

    def _check(self, m: int) -> None:
        if self._root is not None and len(self._root) != m:
            raise ValueError(f"covariance must be of order {m}, got order {len(self._root)}")

    def _draw(self, m: int, rng: np.random.Generator) -> Array:
        return self._colour(rng.standard_normal((self.size, m)).T)

    def _colour(self, X: Array) -> Array:
        """Multiply by a square root of the covariance."""
        if self._root is None:
            return X
        return self._root[:, None] * X if self._root.ndim == 1 else self._root @ X


class SparseSign(Sketch):
    """Every equation is added, with random signs, to a few of the sketched equations.

    The columns are cut into `nonzeros` bands, and each row has one entry in each band, of size
    ``1 / sqrt(nonzeros)``. So ``E[S S^T] = I``.

    Parameters
    ----------
    size : int
        The number of columns.
    nonzeros : int, optional
        The entries in a row, or `size` if that is less. One gives a CountSketch.

    References
    ----------
    Kane and Nelson, "Sparser Johnson-Lindenstrauss transforms", J. ACM 61(1), 2014.

    Examples
    --------
    >>> from randlin import sketches
    >>> sketches.SparseSign(20, nonzeros=4).sample(100).nnz
    400
    """

    _stored_as = "sketches.SparseSign"
    _stored_names = ("nonzeros",)

    def __init__(self, size: int, nonzeros: int = 8) -> None:
        self.size = _checks.count(size, "size", least=1)
        self.nonzeros = min(_checks.count(nonzeros, "nonzeros", least=1), self.size)

    def _draw(self, m: int, rng: np.random.Generator) -> Block:
        positions, signs = sparse_signs(rng, m, self.size, self.nonzeros)
        entries = signs.ravel() / math.sqrt(self.nonzeros)
        starts = np.arange(m + 1) * self.nonzeros
        return sparse.csr_array((entries, positions.ravel(), starts), shape=(m, self.size))


class Trigonometric(Sketch):
    """Random signs, a discrete cosine transform, then a random subset of the frequencies.

    The columns are orthogonal, and scaled so that ``E[S S^T] = I``.

    Parameters
    ----------
    size : int
        The number of columns, or the number of equations if that is less.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import sketches
    >>> S = sketches.Trigonometric(2).sample(6)
    >>> np.allclose(S.T @ S, 3 * np.eye(2))
    True
    """

    _stored_as = "sketches.Trigonometric"

    def __init__(self, size: int) -> None:
        self.size = _checks.count(size, "size", least=1)

    def _draw(self, m: int, rng: np.random.Generator) -> Array:
        from scipy.fft import idct

        q = min(self.size, m)
        units = np.zeros((q, m))
        units[np.arange(q), rng.choice(m, q, replace=False)] = math.sqrt(m / q)
        return np.asarray(idct(units, norm="ortho") * rng.choice([-1.0, 1.0], m)).T


def covariance_root(covariance: Block) -> Array:
    """Return R with ``R R^H`` the covariance, or the diagonal of such an R."""
    if sparse.issparse(covariance) and covariance.ndim == 2:
        diagonal = covariance.diagonal()
        D = sparse.diags_array(diagonal, dtype=diagonal.dtype)
        if covariance.shape == D.shape and not (covariance - D).count_nonzero():
            covariance = diagonal
        else:
            size = 8.0 * math.prod(covariance.shape)
            _checks.within_memory(size, "covariance", _checks.WORKSPACE)
    C = _checks.array(covariance, "covariance")
    if C.ndim not in (1, 2) or C.shape != C.shape[::-1]:
        raise ValueError(f"covariance must be a square matrix or a diagonal, got shape {C.shape}")
    slack = math.sqrt(epsilon(C.dtype)) * magnitude(C)
    values, vectors = (C.real, 1.0) if C.ndim == 1 else np.linalg.eigh(C)
    if magnitude(C - C.conj().T) > slack or (values < -slack).any():
        raise ValueError("covariance must be symmetric positive semidefinite")
    return np.asarray(vectors * np.sqrt(values.clip(0)))
