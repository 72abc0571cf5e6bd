"""Tall matrices with a chosen spectrum."""

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike

from randlin._typing import Seed
from randlin.gallery._common import Values, count, number

# Rows multiplied at once: more make BLAS faster, fewer need less scratch memory.
_BLOCK_ROWS = 4096


def tall_dense(
    m: int,
    n: int,
    *,
    condition: float | None = None,
    spectrum: ArrayLike | None = None,
    rng: Seed = 0,
) -> Values:
    """Return a dense matrix with given singular values and random singular vectors.

    Parameters
    ----------
    m, n : int
        The shape, with ``m >= n``.
    condition : float, optional
        Singular values fall geometrically from 1 to ``1 / condition``. The default is 1e4.
    spectrum : array_like, optional
        The n singular values, in place of `condition`. Zeros lower the rank.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    ndarray
        An array of shape (m, n) in C order.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import gallery
    >>> round(float(np.linalg.cond(gallery.tall_dense(200, 10, condition=50))), 6)
    50.0
    """
    sigma = _singular_values(m, n, condition, spectrum)
    rng = np.random.default_rng(rng)
    right = sigma[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = rng.standard_normal((m, n))
    if m < 4 * n:
        return np.ascontiguousarray(np.linalg.qr(A)[0] @ right)
    # A tall Gaussian matrix is so well conditioned that Cholesky QR is accurate, and in place.
    right = scipy.linalg.solve_triangular(scipy.linalg.cholesky(A.T @ A), right)
    for start in range(0, m, _BLOCK_ROWS):
        block = A[start : start + _BLOCK_ROWS]
        block[:] = block @ right
    return A


def tall_sparse(
    m: int,
    n: int,
    *,
    per_row: int = 10,
    condition: float | None = None,
    spectrum: ArrayLike | None = None,
    rng: Seed = 0,
) -> scipy.sparse.csr_array:
    """Return a sparse matrix whose ill-conditioning survives the scaling of its columns.

    The columns come in random pairs. Those of a pair share their pattern, have nearly equal
    norms, and differ by a small multiple of an independent random vector. The pair carries
    the k-th largest and the k-th smallest singular value.

    Parameters
    ----------
    m, n : int
        The shape, with ``m >= n``.
    per_row : int, optional
        Entries in a row: an even number, at most n. For odd n some rows have one fewer.
    condition : float, optional
        Singular values fall geometrically from 1 to ``1 / condition``. The default is 1e4.
    spectrum : array_like, optional
        The n singular values, in place of `condition`.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    csr_array
        Its singular values match those asked for within a factor of about
        ``1 + 2 * sqrt(n / m)``.

    Examples
    --------
    >>> from randlin import gallery
    >>> gallery.tall_sparse(1000, 20, per_row=4).nnz
    4000
    """
    sigma = np.sort(_singular_values(m, n, condition, spectrum))[::-1]
    per_row = count("per_row", per_row, minimum=2)
    if per_row % 2 or per_row > n:
        raise ValueError(f"per_row must be even and at most n = {n}, not {per_row}")
    rng = np.random.default_rng(rng)

    # A row takes one pair from each of several ranges, so its pairs are distinct.
    bounds = np.linspace(0, (n + 1) // 2, per_row // 2 + 1).astype(int)
    widths = np.diff(bounds)
    pairs = bounds[:-1] + rng.integers(widths, size=(m, widths.size))
    common = sigma[pairs] * rng.standard_normal(pairs.shape)
    apart = sigma[n - 1 - pairs] * rng.standard_normal(pairs.shape)
    values = np.stack([common + apart, common - apart], axis=-1)
    values *= np.sqrt(widths / (2 * m))[:, None]

    # For odd n the last pair's second column is number n, which is cut off below.
    index_type = np.int32 if m * per_row < 2**31 else np.int64
    labels = np.append(rng.permutation(n), n).astype(index_type)
    columns = labels[2 * pairs[..., None] + np.arange(2)]
    starts = np.arange(0, values.size + 1, per_row, dtype=index_type)
    A = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(m, n + n % 2))
    A.sort_indices()
    return A[:, :n] if n % 2 else A


def _singular_values(m: int, n: int, condition: float | None, spectrum: ArrayLike | None) -> Values:
    count("m", m, minimum=count("n", n))
    if spectrum is None:
        condition = 1e4 if condition is None else number("condition", condition, minimum=1)
        return np.geomspace(1.0, 1.0 / condition, n)
    if condition is not None:
        raise ValueError("give condition or spectrum, not both")
    sigma = np.asarray(spectrum, dtype=float)
    if sigma.shape != (n,) or not np.all(np.isfinite(sigma) & (sigma >= 0)):
        raise ValueError(f"spectrum must hold n = {n} finite, nonnegative numbers")
    return sigma
