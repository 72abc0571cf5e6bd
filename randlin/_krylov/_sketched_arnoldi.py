"""One cycle of sketched GMRES (Nakatsukasa and Tropp, 2024)."""

import math
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._krylov._arnoldi import Arnoldi
from randlin._typing import Apply, Array
from randlin._vectors import combine, gaussian, norm

# Each entry goes to this many rows of the sketch, as the kernel assumes. With one, sparse vectors
# would collide.
_NONZEROS = 3
# Steps between estimates of the condition number, each of which costs a triangular solve.
_GUARD_PERIOD = 8
# A cycle ends when the condition number of its basis, times epsilon, passes this.
_GUARD = 0.1
# A window lengthens a cycle only by covering it, which pays for cycles up to this length.
_SHORT = 40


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
        self._band = math.ceil(2 * (length + 1) / _NONZEROS)
        rows = _NONZEROS * self._band
        self._Q = np.empty((length, rows), dtype)
        self._halves, self._h = np.empty(2 * rows, dtype), np.empty(length + 1, dtype)
        self._probe = gaussian(rng, length, dtype)

    def start(self, r: Array, size: float) -> None:
        if self.exhausted and self.steps <= _SHORT:
            self.window = max(self.window, 2 * self.steps)
        super().start(r, size)
        width = 2 * self._band
        index = np.promote_types(np.min_scalar_type(_NONZEROS * width), np.uint16)
        self._buckets = self._rng.integers(width, size=(len(r), _NONZEROS), dtype=index)
        self._buckets += width * np.arange(_NONZEROS, dtype=index)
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
        size = orthonormalize(V, max(j + 1 - self.window, 0), j + 1, w, self._h, eps)
        if not size < math.inf:
            self.finished = True
            return math.nan
        orthonormalize(Q, 0, j, self._sketch(w), self._R[j], eps)
        self._g[j] = g = np.vdot(Q[j], self._residual)
        left = math.sqrt(combine(-g.item(), Q[j], 1.0, self._residual)) / self._first
        self.exhausted = not (self._h[j + 1] and self._R[j, j])
        if not self.exhausted and (j + 1) % _GUARD_PERIOD == 0:
            inverse = _kernels.arnoldi.back_substitute(j + 1, self._R, self._probe, self._y)
            self.exhausted = not inverse * self._size * eps < _GUARD
        # Fitting j numbers to the sketch lowers the sketched residual and raises the true one.
        return self._accept(size, min(left / (1 - (j + 1) / Q.shape[1]), self._residuals[-1]))
