"""Conjugate residuals over sweeps out and back (Björck and Elfving, BIT 19, 1979).

A sweep through fixed blocks is block Gauss-Seidel on ``K = A B^-1 A^H = L + D + L^H``. Going out it
solves with ``D + L``, and coming back with the adjoint. So one of each multiplies by the Hermitian
``(D + L)^-1 K (D + L)^-H``, with no product by A besides (Eisenstat, 1981). With D to precondition
that, the recurrence minimises the residuals that a sweep meets, in the norm of ``D^-1``. For
Kaczmarz's method its iterates are those of CGMN. Unlike CG on K, it stays bounded on an
inconsistent system.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from randlin import _kernels
from randlin._typing import Array
from randlin._vectors import combine, epsilon, inner, norm

# Roundings within which a quantity counts as zero.
_ROUNDINGS = 10
# Kaczmarz's curvature is a sum of squares, so it means something down to this in double precision.
_FLAT = 1e-19

# run(backward, c, v, seen, y) projects v in place, in a fixed order. Each visit to an equation has
# its right-hand side in c, and writes the residual that it met to seen and its multiplier to y.
HalfSweep: TypeAlias = Callable[[bool, Array, Array, Array, Array], None]


class ConjugateSweeps:
    """The recurrence alone. A step finds a `direction`, and says how far to go along it.

    A sweep has so many `visits`, and moves a vector of this `length`: along rows, or by coordinates
    if the `diagonal` of a definite matrix is given. It computes in double precision, but does not
    try to go beyond the `precision` of the data. With `multipliers` it also keeps those that make
    up the direction.

    Attributes
    ----------
    level : float
        The norm of the residuals that a sweep would meet.
    spent : bool
        Whether it has nothing more to gain before a `restart`.
    indefinite : bool
        Whether it has met a curvature of the wrong sign that rounding cannot explain.
    """

    def __init__(
        self,
        run: HalfSweep,
        visits: int,
        length: int,
        precision: np.dtype[Any],
        *,
        diagonal: Array | None = None,
        multipliers: bool = False,
    ) -> None:
        self._run, self._diagonal, dtype = run, diagonal, np.promote_types(precision, np.float64)
        self.direction, self._v = np.zeros((2, length), dtype)
        # Of a sweep from the iterate, from the latest vector and from the direction: what it
        # meets, and its multipliers.
        self._seen, self._y, self._met, self._steps, self._S, self._Y, self._zero = np.zeros(
            (7, visits), dtype
        )
        self.multipliers = np.zeros(visits * multipliers, dtype)
        self._rounding = _ROUNDINGS * epsilon(precision)
        squared = max(_FLAT, (_ROUNDINGS * self._rounding) ** 2)
        self._flat = squared if diagonal is None else least_curvature(precision)
        self.level, self.spent, self.indefinite = math.inf, True, False

    def restart(self, c: Array, v: Array) -> None:
        """Begin at `v`, with the right-hand side `c`, for the cost of half a step."""
        self._v[:] = v
        self._run(False, c.astype(self._v.dtype, copy=False), self._v, self._seen, self._y)
        self._first = self._energy = inner(self._y, self._seen)
        self.level, self._rho = norm(self._seen), math.inf
        self.spent = not 0 < abs(self._energy) < math.inf

    def step(self) -> float:
        """Turn the `direction`, and return the multiple of it that the iterate gains."""
        v, met, steps = self._v, self._met, self._steps
        v.fill(0)
        self._run(True, self._seen, v, met, steps)
        if self._diagonal is None:
            rho = inner(v, v)
            flat = not rho > self._flat * self._energy
        else:
            start = v.copy()
            self._run(False, self._zero, v, met, steps)
            rho, v = -inner(self._seen, steps), start
            curvature = relative_curvature(rho, v, self._diagonal)
            flat, self.indefinite = not curvature > self._flat, curvature < -(self._rounding**0.5)
        if flat:
            self.level, self.spent = self.level if math.isfinite(rho) else math.nan, True
            return 0.0
        beta, self._rho = rho / self._rho, rho
        combine(1.0, v, beta, self.direction)
        if self.multipliers.size:
            combine(1.0, steps, beta, self.multipliers)
        if self._diagonal is None:
            self._run(False, self._zero, v, met, steps)
        square = _kernels.conjugate.turn(beta, met, steps, self._S, self._Y)
        alpha = rho / square if square else 0.0
        energy, square = _kernels.conjugate.move(alpha, self._S, self._Y, self._seen, self._y)
        self.level = math.sqrt(square)
        # The energy can rise only if the recurrence has broken down.
        self.spent = not self._rounding**2 < energy / self._first <= 2 * self._energy / self._first
        self._energy = energy
        return alpha if math.isfinite(alpha * square) else 0.0


def least_curvature(precision: np.dtype[Any]) -> float:
    """Return the `relative_curvature` that rounding, ours or the data's, gives a null vector."""
    return max(100 * epsilon(np.float64), epsilon(precision))


def relative_curvature(curvature: float, v: Array, diagonal: Array) -> float:
    """Divide ``v^H A v`` by the same for the `diagonal` of A."""
    return curvature / (_kernels.conjugate.weighed(diagonal, v) or math.inf)
