"""One cycle of GMRES (Saad and Schultz, 1986)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._threads import over_range, piece_count
from randlin._typing import Apply, Array
from randlin._vectors import combine, epsilon, multiply, norm, unit_scale

# The rounding error of a product, as a multiple of epsilon times the norms of its factors.
_ROUNDING = 10
# Shorter cycles that are compared when the full one may be spoilt by rounding.
_CANDIDATES = 32
# Room is made at once for a basis of this many entries, and for this many vectors at least. Beyond
# that it doubles as the steps need it, since unwritten room counts too under `ulimit -v` and on
# Windows.
_FIRST_ENTRIES, _FIRST_VECTORS = 2**20, 64


def first_room(most: int, n: int) -> int:
    """Return how many of at `most` vectors of length `n` to make room for before any is needed."""
    return min(most, max(_FIRST_ENTRIES // max(n, 1), _FIRST_VECTORS))


def enlarged(array: Array, *shape: int) -> Array:
    """Return `array` as the leading part of one that has at least this `shape`."""
    if all(old >= new for old, new in zip(array.shape, shape, strict=True)):
        return array
    larger = np.empty(np.maximum(array.shape, shape), array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def orthonormalize(V: Array, j: int, w: Array, h: Array, noise: float) -> float:
    """Do as `randlin._kernels.arnoldi.orthonormalize`, on threads if a pass over `w` pays for them.

    Each pass is a job for the pool, so the loop over them cannot be the kernel's. It may
    overwrite `w`.
    """
    if piece_count(work := w.nbytes / 4) == 1:
        return float(_kernels.arnoldi.orthonormalize(V, 0, j, w, h, noise))
    with np.errstate(all="ignore"):  # As in compiled code.
        along, step = h.dtype.type(0), _kernels.arnoldi.subtract_and_measure
        for k in range(j):
            h[k] = along = h.dtype.type(
                sum(over_range(step, w.size, work, along, V[max(k - 1, 0)], V[k], w))
            )
        length = math.sqrt(combine(-along.item(), V[j - 1], 1.0, w))
        size = math.hypot(length, *abs(h[:j]))
        h[j] = length = length * (length > noise * size)
        multiply(1 / length if length else 0.0, w, V[j])
    return size


class Arnoldi:
    """Minimises ``norm(r - A d)`` over a growing Krylov space, by modified Gram-Schmidt.

    ``product(v, w)`` sets ``w = A v``. Call `start`, then `step` until `finished`, then `solution`.
    With ``direction(j, V, z)``, step `j` searches along the `z` that it sets, and not along the
    basis vector ``V[j]``. That is flexible GMRES (Saad, 1993).

    Attributes
    ----------
    length : int
        The most steps in a cycle. It may be lowered.
    steps : int
        The steps taken in this cycle.
    finished : bool
        Whether no further step is possible.
    exhausted : bool
        Whether the Krylov space ended, or its last part was lost to rounding.
    estimate : float
        The residual norm that `solution` should give.
    """

    def __init__(
        self,
        product: Apply,
        n: int,
        length: int,
        dtype: np.dtype[Any],
        direction: Callable[[int, Array, Array], None] | None = None,
    ) -> None:
        self.length = length
        self.steps = self._used = 0
        self.finished = self.exhausted = False
        self.estimate = self._beta = 0.0
        self._product, self._direction = product, direction
        self._eps = epsilon(dtype)
        self._w = np.empty(n, dtype)
        self._g, self._y, self._cosines, self._sines = np.empty((4, length + 1), dtype)
        self.release()
        self._residuals = [1.0]  # After each step, relative to the first.
        self._size = 0.0  # The largest product of a unit vector.
        self._unit = 1.0  # A power of two that keeps the products' squares in range.

    def release(self) -> None:
        """Free the basis. The next `start` makes a new one."""
        self._V = self._Z = self._R = np.empty((0, 0), self._w.dtype)

    def _make_room(self, steps: int) -> None:
        self._V = enlarged(self._V, steps + 1, len(self._w))
        self._Z = self._V if self._direction is None else enlarged(self._Z, steps, len(self._w))
        self._R = enlarged(self._R, steps, steps + 1)

    def start(self, r: Array, size: float) -> None:
        """Begin a cycle from the residual `r`, whose norm `size` is positive."""
        if not len(self._V):
            self._make_room(first_room(len(self._g) - 1, len(r)))
        np.divide(r, size, out=self._V[0])
        self._g[0] = 1
        self._residuals = [1.0]
        self.estimate = self._beta = size
        self.steps = 0
        self.finished = self.exhausted = False

    def step(self) -> float:
        """Add a vector and return the least residual norm, or NaN if the product was not finite."""
        j, h = self.steps, self._R[self.steps]
        if self._direction is not None:
            self._direction(j, self._V, self._Z[j])
        w = self._multiply(self._Z[j])
        size = orthonormalize(self._V, j + 1, w, h, self._eps)
        if not size < math.inf:
            self.finished = True
            return math.nan
        self.exhausted = not h[j + 1]
        return self._accept(
            size, _kernels.arnoldi.rotate(j, h, self._cosines, self._sines, self._g)
        )

    def _multiply(self, v: Array) -> Array:
        w = self._w
        self._product(v, w)
        if not self._size:
            size, reach = norm(w), self._eps**-2
            self._unit = 1.0 if 1 / reach < size < reach else unit_scale(size, w.dtype)
        if self._unit != 1:
            w *= self._unit
        return w

    def _accept(self, size: float, residual: float) -> float:
        if size > self._size:
            self._size = size
        self._residuals.append(residual)
        self.steps += 1
        self.finished = self.exhausted or self.steps == self.length
        if self.steps == len(self._R) and not self.finished:
            self._make_room(min(2 * self.steps, self.length))
        self.estimate = residual * self._beta
        return self.estimate

    def solution(self) -> Array:
        """Return the correction `d`, without any last steps that a singular A has spoilt."""
        j, residuals = self.steps, self._residuals
        if not self._amplification(j) * math.sqrt(self._eps) <= max(1 - residuals[j], 0):
            shorter = self._most_accurate()
            halfway = (residuals[shorter] + residuals[j]) / 2
            if shorter < j and not self._true_residual(j) < halfway:
                j, self.exhausted = shorter, True
            self._amplification(j)
        self.estimate, self._used = residuals[j] * self._beta, j
        d = self._combination(j)
        with np.errstate(over="ignore"):
            d *= self._beta * self._unit
        return d

    def coefficients(self) -> Array:
        """Return the weight of each direction in the last `solution`."""
        return self._y[: self._used] * (self._beta * self._unit)

    def triangle(self) -> Array:
        """Return the triangular factor of the Hessenberg matrix behind the last `solution`."""
        return np.tril(self._R[: self._used, : self._used]).T

    def image(self) -> Array:
        """Return ``A d`` for the last `solution`, from the basis and without a product."""
        j, out = self._used, np.empty_like(self._w)
        weights = self._g[: j + 1] * self._beta
        _kernels.arnoldi.unrotate(j, self._cosines, self._sines, weights)
        _kernels.arnoldi.expand(j + 1, self._V, weights, out)
        return out

    def _amplification(self, j: int) -> float:
        """Solve for the coefficients of `j` steps, and return their norm times that of A."""
        size = _kernels.arnoldi.back_substitute(j, self._R, self._g, self._y)
        return float(size * self._size) if size < math.inf else math.inf

    def _combination(self, j: int) -> Array:
        d = np.empty_like(self._w)
        _kernels.arnoldi.expand(j, self._Z, self._y, d)
        return d

    def _most_accurate(self) -> int:
        """Return the number of steps whose residual, with its rounding error, is least."""
        j = self.steps
        counts = {*range(0, j, j // _CANDIDATES + 1), *range(max(j - 4, 0), j + 1)}
        return min(
            sorted(counts),
            key=lambda k: self._residuals[k] + _ROUNDING * self._eps * self._amplification(k),
        )

    def _true_residual(self, j: int) -> float:
        if not self._amplification(j) * self._eps**2 < 1:
            return math.inf
        return math.sqrt(combine(1.0, self._V[0], -1.0, self._multiply(self._combination(j))))
