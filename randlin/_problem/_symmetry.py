"""A cheap test of whether A is Hermitian."""

import math

import numpy as np

from randlin import _kernels
from randlin._operators import Matrix, SparseMatrix
from randlin._problem._samples import Samples, row_sizes
from randlin._threads import over_range
from randlin._typing import Array
from randlin._vectors import epsilon, evening, magnitude, noise, norm, unit_scale

# The relative asymmetry that finite differences may leave in a Hermitian operator.
DIFFERENCE_NOISE = 1e-5
# Rows up to this many times a small one hide no asymmetry that matters.
_HUGE = 100


def asymmetry(A: Matrix, diagonal: Array | None = None, samples: Samples | None = None) -> float:
    """Estimate ``norm(A - A^H) / norm(A)`` in two products, or from the shared `samples`.

    Rows with a huge `diagonal`, such as penalty terms, would hide the others, so they count less.
    """
    n, rng = A.shape[0], np.random.default_rng(0)
    if diagonal is None and not A.stored:
        shared = (samples or Samples(A)).take()
        if not math.isfinite(magnitude(diagonal := row_sizes(shared))):
            return 0.0
        if evening(diagonal).min(initial=1) * _HUGE > 1:
            return _defect(*shared[0], *shared[1])
    weights = np.sqrt(evening(abs(A.diagonal() if diagonal is None else diagonal)))
    u = noise(rng, n, A.dtype)
    weights = weights.astype(u.real.dtype, copy=False)
    Au = weights * A.matvec(weights * u)
    if not A.stored:
        v = noise(rng, n, A.dtype)
        return _defect(u, Au, v, weights * A.matvec(weights * v))
    other = weights * A.rmatvec(weights * u)
    size = (norm(Au) + norm(other)) / 2
    return norm(Au - other) / size if 0 < size < np.inf else 0.0


def _defect(u: Array, Au: Array, v: Array, Av: Array) -> float:
    size = (norm(Au) + norm(Av)) / 2
    if not 0 < size < np.inf:
        return 0.0
    scale = unit_scale(size, Au.dtype)
    Au, Av = Au * scale, Av * scale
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
