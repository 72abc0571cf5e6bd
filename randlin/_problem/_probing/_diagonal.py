"""Estimate a diagonal from products with random signs."""

from collections.abc import Callable

import numpy as np

from randlin._checks import UnsuitableError
from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import magnitude

# Products in each sweep. The first only shows whether the others are worth taking.
_SWEEPS = (3, 4, 6)
# More of them, each taken if the solve is forecast to be this many times as long as the sweep.
_FURTHER_SWEEPS, _STEPS_PER_PRODUCT = (12, 24), 12
# The sizes of a random vector's entries vary by this share, so that equal terms do not cancel.
_SPREAD = 0.5
# Scaling pays if the largest rows are this many times the smallest, leaving out the extremes.
_UNEVEN, _EXTREMES = 10.0, 0.02
# The saving grows with the largest entries over the typical one. Below this ratio, the search for a
# null space that must follow takes it all back. More forgoes small gains, and less risks a loss.
_WORTH_SCALING = 4.5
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


def _sample_rows(A: Matrix, s: Array, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Estimate the signs on the diagonal of ``diag(s) A diag(s)``, and the norms of its rows."""
    n = A.shape[1]
    total, size, length = np.zeros((3, n))
    for _ in range(count):
        z = rng.choice([-1, 1], n) * rng.uniform(1 - _SPREAD, 1 + _SPREAD, n)
        y = s * A.matvec((s * z).astype(A.dtype))
        total += z * y.real
        size, length = np.hypot(size, abs(y)), np.hypot(length, z)
    return np.sign(total), size / length


def _top_over_typical(sizes: Array) -> float:
    """Return a high power mean, which is steadier than the maximum, over the geometric one."""
    shares = sizes / sizes.max()
    return float(np.mean(shares**4) ** 0.25 / np.exp(np.log(shares).mean()))


def estimate_diagonal(A: Matrix, rng: np.random.Generator, steps: float = 0.0) -> Array:
    """Return a diagonal of one sign near that of the definite `A`, if it is uneven enough to help.

    A sample of a diagonal entry errs by the size of the rest of its row, and may come out near
    zero, which is ruinous. The row's norm is safer, and near that entry once A is scaled. So each
    sweep samples A as scaled by the estimate so far, in which large unknowns no longer drown their
    small neighbours. A solve of more `steps` pays for more sweeps.
    """
    real = np.empty(0, A.dtype).real.dtype
    diagonal, sign, pooled = np.ones(A.shape[1]), 0.0, 0
    further = [count for count in _FURTHER_SWEEPS if _STEPS_PER_PRODUCT * count <= steps]
    for count in (*_SWEEPS, *further):
        signs, size = _sample_rows(A, diagonal**-0.5, rng, count)
        pooled += count if sign else 0  # The first sweep, on A unscaled, is only a start.
        if not 0 < magnitude(size) < np.inf:
            raise UnsuitableError("the products of A are zero or not finite")
        if not sign:
            low, high = np.quantile(size[size > 0], [_EXTREMES, 1 - _EXTREMES])
            if high < _UNEVEN * low:
                raise UnsuitableError("the rows are alike in size")
            votes = signs[signs != 0]
            if not (sign := np.sign(votes.sum())) or (votes == sign).mean() < _AGREEING:
                raise UnsuitableError("it does not stand out from the other entries")
        # An empty row counts as an ordinary one.
        size[size == 0] = np.median(size[size > 0])
        weight = count / (pooled or count)
        diagonal *= 1 - weight + weight * size
        if count == _SWEEPS[-1] and _top_over_typical(diagonal) < _WORTH_SCALING:
            raise UnsuitableError("it is too even to pay")
    return (sign * diagonal).astype(real)
