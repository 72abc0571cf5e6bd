"""Cheap tests of whether A is Hermitian, and may be definite."""

import numpy as np

from randlin._operators._base import Matrix
from randlin._operators._survey import diagonal_sign
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, norm, unit_scale

# The relative asymmetry that finite differences may leave in a Hermitian operator.
DIFFERENCE_NOISE = 1e-5


def asymmetry(A: Matrix, diagonal: Array | None = None) -> float:
    """Estimate ``norm(A - A^H) / norm(A)`` in two products.

    Rows with a huge `diagonal`, such as penalty terms, would hide the others, so they count less.
    """
    n = A.shape[0]
    rng = np.random.default_rng(0)
    u, v = gaussian(rng, n, A.dtype), gaussian(rng, n, A.dtype)
    if diagonal is None and not A.stored:
        Au, Av = A.matvec(u), A.matvec(v)
    else:
        weights = _damping(abs(A.diagonal() if diagonal is None else diagonal))
        Au, Av = weights * A.matvec(weights * u), weights * A.matvec(weights * v)
    size = (norm(Au) + norm(Av)) / 2
    if not 0 < size < np.inf:
        return 0.0
    scale = unit_scale(size, A.dtype)
    Au, Av = Au * scale, Av * scale
    # A complex symmetric matrix, or an imaginary diagonal, shows in the second term.
    defect = abs(np.sum(u * Av) - np.sum(v * Au).conj()) + abs(np.sum(u * Au).imag)
    return float(defect) / (size * scale)


def _damping(sizes: Array) -> Array:
    sample = np.sort(sizes[sizes > 0][:: 1 + len(sizes) // 256])
    typical = sample[len(sample) // 10] if sample.size else sizes.dtype.type(1)
    return np.asarray(np.sqrt(typical / np.maximum(sizes, typical)))


def is_hermitian(A: Matrix, tolerance: float | None = None) -> bool:
    """Tell whether the `asymmetry` is within twice `tolerance`, which by default is rounding."""
    return asymmetry(A) <= 2 * (tolerance or 1e3 * epsilon(A.dtype))


def looks_definite(A: Matrix, noise: float = 0.0) -> bool:
    """Tell whether a matrix with known entries is Hermitian with a diagonal of one sign.

    `noise` is the relative error of the entries, where it exceeds rounding.
    """
    diagonal = A.diagonal().real
    if not diagonal_sign(diagonal) or (not diagonal.all() and A.row_squares()[diagonal == 0].any()):
        return False
    return asymmetry(A, diagonal) <= max(noise, epsilon(A.dtype) ** 0.6)
