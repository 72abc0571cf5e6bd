"""What CG knows of the null space of a Hermitian matrix, and how it learns more."""

import math

import numpy as np

from randlin._analysis._survey import NullSpace
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import combine, epsilon, gaussian, inner, norm

# Null vectors that are found by breakdown, at one CG run each, before giving up.
_MOST_VECTORS = 8
# A curvature within this many roundings of the diagonal's counts as zero.
_ROUNDINGS = 1000


class Deflation:
    """The null space of a surveyed Laplacian, and orthonormal null vectors found besides."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.space: NullSpace | None = None
        self._vectors: list[Array] = []
        self._tried_constant = False

    def __bool__(self) -> bool:
        return self.space is not None or bool(self._vectors)

    def _project(self, v: Array) -> None:
        if self.space is not None:
            self.space.remove(v)
        for u in self._vectors:
            combine(-np.sum(u.conj() * v), u, 1.0, v)

    def remove(self, r: Array, negligible: float) -> float:
        """Take the null part out of `r` in place, and return its norm."""
        removed = r.copy()
        self._project(r)
        size = math.sqrt(combine(-1.0, r, 1.0, removed))
        if size > negligible:
            self._project(r)  # One pass leaves the rounding of a large part.
        return size

    def nearest(self, x: Array) -> Array:
        """Return a copy of `x`, moved within the null space to lie nearest ``x0``."""
        x0 = self._system.start()
        step = x - x0
        self._project(step)
        return step + x0

    def extend(self, direction: Array, leniently: bool) -> bool:
        """Add a null vector if there is one: the constant, or the `direction` in which CG failed.

        The test is on the scale of the diagonal where the vector lives, so that a badly scaled
        matrix does not pass for singular. Only `leniently` is it on the scale of the whole matrix,
        which an empty row needs.
        """
        if len(self._vectors) == _MOST_VECTORS:
            return False
        tried, self._tried_constant = self._tried_constant, True
        constant = not tried and self._add(np.ones_like(direction), exact=True, leniently=False)
        return constant or self._add(direction.copy(), exact=False, leniently=leniently)

    def _add(self, u: Array, exact: bool, leniently: bool) -> bool:
        A, before = self._system.A, norm(u)
        self._project(u)
        if not 1e-3 * before < (size := norm(u)) < math.inf:
            return False
        u /= size
        rounding = epsilon(u.dtype)
        trial = gaussian(np.random.default_rng(0), len(u), u.dtype)
        trial = trial / norm(trial) if leniently else trial * u
        Au, reference = A.matvec(u), A.matvec(trial)
        null = norm(Au) <= (_ROUNDINGS * rounding if exact else 10 * rounding**0.4) * norm(
            reference
        )
        if null and not leniently:
            null = abs(inner(u, Au)) <= _ROUNDINGS * rounding * abs(inner(trial, reference))
        if null:
            self._vectors.append(u)
        return null
