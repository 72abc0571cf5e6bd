"""One cycle of sketched GMRES (Nakatsukasa and Tropp, 2024)."""

import math
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._krylov._arnoldi import Arnoldi
from randlin._typing import Apply, Array
from randlin._vectors import gaussian, magnitude, norm

# Rows of the sketch for each step of a cycle. More come nearer to GMRES, at a dearer QR update.
_OVERSAMPLING = 2
# An entry of a vector goes to one row of the sketch, or to this many if a unit residual has an
# entry above _PEAK. The few large entries of such vectors would collide.
_LAYERS, _PEAK = 3, 0.1
# Steps between estimates of the condition number, each of which costs a triangular solve.
_GUARD_PERIOD = 8
# A cycle ends when the condition number of its basis, times epsilon, passes this.
_GUARD = 0.1
# With less than this fraction of a product left, Gram-Schmidt is done the careful way.
_CANCELLATION = 0.05
# A window lengthens a cycle only by covering it, which pays for cycles up to this length.
_SHORT = 40
# From this many bytes, the fresh memory for a vector is as dear as a product. A cycle then goes on,
# a _STRETCH of steps at a time, only while it leaves more than _SLOW of the residual.
_LARGE, _STRETCH, _SLOW = 2**19, 48, 0.8


class SketchedArnoldi(Arnoldi):
    """Minimises ``norm(S (r - A d))`` for a sparse sign sketch S, drawn afresh in each cycle.

    A new vector is made orthogonal to the last `window` only, so a step costs little more than its
    product however long the cycle is. Such a basis loses its independence sooner or later. The
    cycle ends there, and if that was soon, the next has a wider window.
    """

    def __init__(
        self, product: Apply, n: int, length: int, dtype: np.dtype[Any], rng: np.random.Generator
    ) -> None:
        super().__init__(product, n, length, dtype)
        self.window = 2
        self._rng = rng
        rows = _LAYERS * math.ceil(_OVERSAMPLING * (length + 1) / _LAYERS)
        self._Q = np.empty((length, rows), dtype)
        self._halves, self._h = np.empty(2 * rows, dtype), np.empty(length + 1, dtype)
        self._probe = gaussian(rng, length, dtype)

    def start(self, r: Array, size: float) -> None:
        if self.exhausted and self.steps <= _SHORT:
            self.window = max(self.window, 2 * self.steps)
        super().start(r, size)
        layers = _LAYERS if magnitude(self._V[0]) > _PEAK else 1
        width = len(self._halves) // layers
        self._buckets = self._rng.integers(width, size=(layers, len(r)), dtype=np.uint16)
        self._buckets += width * np.arange(layers, dtype=np.uint16)[:, None]
        self._residual = self._sketch(self._V[0])
        self._first = norm(self._residual) or 1.0

    def _sketch(self, w: Array) -> Array:
        out = np.empty(self._Q.shape[1], w.dtype)
        _kernels.arnoldi.sketch(self._buckets, w, self._halves, out)
        return out

    def step(self) -> float:
        j, Q, V, eps = self.steps, self._Q, self._V, self._eps
        orthonormalize = _kernels.arnoldi.orthonormalize
        w = self._multiply(V[j])
        size, ended = 0.0, False
        if j and self.window == 2:
            size = _kernels.arnoldi.extend(V[j - 1], V[j], w, V[j + 1], _CANCELLATION)
        if not size:
            size = orthonormalize(V, max(j + 1 - self.window, 0), j + 1, w, self._h, eps)
            ended = not self._h[j + 1]
        if not size < math.inf:
            self.finished = True
            return math.nan
        orthonormalize(Q, 0, j, self._sketch(w), self._R[j], eps)
        self._g[j], left = _kernels.arnoldi.remove(Q[j], self._residual)
        self.exhausted = ended or not self._R[j, j]
        if not self.exhausted and (j + 1) % _GUARD_PERIOD == 0:
            inverse = _kernels.arnoldi.back_substitute(j + 1, self._R, self._probe, self._y)
            self.exhausted = not inverse * self._size * eps < _GUARD
        # Fitting j numbers to the sketch lowers the sketched residual and raises the true one.
        left /= self._first * (1 - (j + 1) / Q.shape[1])
        estimate = self._accept(size, min(left, self._residuals[-1]))
        if self.steps % _STRETCH == 0 and w.nbytes >= _LARGE:
            self.finished |= left < _SLOW
        return estimate
