"""Estimate a diagonal from products with random signs."""

from collections.abc import Callable
from functools import partial

import numpy as np

from randlin._checks import UnsuitableError
from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import magnitude

# Products in each sweep. The first only shows whether the others are worth taking.
_SWEEPS = (3, 4, 6)
# Scaling pays if the largest rows are this many times the smallest, leaving out the extremes.
_UNEVEN, _EXTREMES = 10.0, 0.02
# This share of the rows must show a diagonal entry of the same sign. Chance gives a half.
_AGREEING = 0.7


def sample_diagonal(
    product: Callable[[Array], Array], A: Matrix, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Return the mean of ``z * product(z)`` for random signs z, and the mean of its size."""
    n = A.shape[1]
    total, size = np.zeros(n), np.zeros(n)
    for _ in range(count):
        z = (2 * rng.integers(2, size=n) - 1).astype(A.dtype)
        y = z * product(z)
        total += y.real
        size += abs(y)
    return total / count, size / count


def _scaled_product(A: Matrix, s: Array, z: Array) -> Array:
    return s * A.matvec(s * z)


def estimate_diagonal(A: Matrix, rng: np.random.Generator) -> Array:
    """Return a diagonal of one sign near that of the definite `A`, if it is uneven enough to help.

    The error in a row is the size of its other entries. So each sweep samples A as scaled by the
    estimate so far, in which large unknowns no longer drown their small neighbours.
    """
    real = np.empty(0, A.dtype).real.dtype
    diagonal, sign = np.ones(A.shape[1]), 0.0
    for count in _SWEEPS:
        s = (diagonal**-0.5).astype(real)
        mean, size = sample_diagonal(partial(_scaled_product, A, s), A, rng, count)
        if not 0 < magnitude(size) < np.inf:
            raise UnsuitableError("the products of A are zero or not finite")
        if not sign:
            low, high = np.quantile(size[size > 0], [_EXTREMES, 1 - _EXTREMES])
            if high < _UNEVEN * low:
                raise UnsuitableError("the rows are alike in size")
            votes = np.sign(mean[mean != 0])
            if not (sign := np.sign(votes.sum())) or (votes == sign).mean() < _AGREEING:
                raise UnsuitableError("it does not stand out from the other entries")
        # A few signs may cancel in a short row, which then counts as an ordinary one.
        size[size == 0] = np.median(size[size > 0])
        diagonal *= np.maximum(sign * mean, size / 2)
    return (sign * diagonal).astype(real)
