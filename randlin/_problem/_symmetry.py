"""A cheap test of whether A is Hermitian."""

import math

import numpy as np

from randlin import _kernels
from randlin._operators import Matrix, SparseMatrix
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import epsilon, evening, noise, norm, unit_scale

# The relative asymmetry that finite differences may leave in a Hermitian operator.
DIFFERENCE_NOISE = 1e-5


def asymmetry(A: Matrix, diagonal: Array | None = None) -> float:
    """Estimate ``norm(A - A^H) / norm(A)`` in two products, or three if `A` shows no diagonal.

    Rows with a huge `diagonal`, such as penalty terms, would hide the others, so they count less.
    """
    n = A.shape[0]
    rng = np.random.default_rng(0)
    u = noise(rng, n, A.dtype)
    if diagonal is None:
        diagonal = A.diagonal() if A.stored else A.matvec(noise(rng, n, A.dtype))
    weights = np.sqrt(evening(abs(diagonal))).astype(u.real.dtype, copy=False)
    Au = weights * A.matvec(weights * u)
    v = u if A.stored else noise(rng, n, A.dtype)
    other = weights * (A.rmatvec if A.stored else A.matvec)(weights * v)
    size = (norm(Au) + norm(other)) / 2
    if not 0 < size < np.inf:
        return 0.0
    if A.stored:
        return norm(Au - other) / size
    scale = unit_scale(size, A.dtype)
    Au, Av = Au * scale, other * scale
    # A complex symmetric matrix, or an imaginary diagonal, shows in the second term.
    defect = abs(np.sum(u * Av) - np.sum(v * Au).conj()) + abs(np.sum(u * Au).imag)
    return float(defect) / (size * scale)


def skewness(A: SparseMatrix) -> float:
    """Estimate the asymmetry of the entries off the diagonal, in one pass and only roughly."""
    parts = over_range(_kernels.graph.skew, A.shape[0], A.work, *A.arrays)
    total, size = map(sum, zip(*parts, strict=True))
    return float(size and abs(total) * math.sqrt(len(A.arrays.data)) / size)


def is_hermitian(A: Matrix, tolerance: float | None = None) -> bool:
    """Tell whether the `asymmetry` is within twice `tolerance`, which by default is rounding."""
    return asymmetry(A) <= 2 * (tolerance or 1e3 * epsilon(A.dtype))
