"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

import math
from collections.abc import Callable

import numpy as np

from randlin import _kernels
from randlin._threads import bound_to_range
from randlin._typing import Apply, Array
from randlin._vectors import inner


class ConjugateGradient:
    """The recurrence alone: it updates `x` and `r` in place and decides nothing.

    ``curvature(p, q)`` sets ``q = A p`` and returns ``p^H q``. ``apply(r, z)`` sets ``z = M r``;
    if it returns a float, that is taken for ``r^H z``. A and M may be of either sign.

    Attributes
    ----------
    p, q : ndarray
        The latest direction, and ``A p``.
    rho, pq : float
        ``r^H M r`` and ``p^H A p`` for that direction.
    alpha, beta : float
        The coefficients of the latest step.
    """

    def __init__(
        self, curvature: Callable[[Array, Array], float], apply: Apply | None, x: Array, r: Array
    ) -> None:
        self._curvature, self._apply = curvature, apply
        self.x, self.r = x, r
        self.p: Array = np.zeros(r.size, r.dtype)
        self.q: Array = np.empty(r.size, r.dtype)
        self.rho = self.pq = self.alpha = self.beta = 0.0
        self._turn = bound_to_range(_kernels.cg.turn, r.size, r.size)
        self._move = bound_to_range(_kernels.cg.move, r.size, 2 * r.size)
        self._rr = inner(r, r) if apply is None else math.nan

    def aim(self) -> None:
        """Find the next direction and its curvature."""
        r, p = self.r, self.p
        if self._apply is None:
            z, rho = r, self._rr
        else:
            z = self.q  # Free until the product below.
            fused = self._apply(r, z)
            rho = fused if type(fused) is float else inner(r, z)
        self.beta = rho / self.rho if self.rho else 0.0
        self.rho = rho
        if not math.isfinite(rho):
            self.pq = math.nan  # The caller's operator is spared a vector of NaN.
            return
        self._turn(z, self.beta, p)
        self.pq = self._curvature(p, self.q)

    def move(self, alpha: float) -> float:
        """Go `alpha` along the direction, and return the norm of the recurred residual."""
        self.alpha = alpha
        self._rr = self._move(alpha, self.p, self.q, self.x, self.r)
        return math.sqrt(self._rr)

    def step(self) -> float | None:
        """Take one step. Return None, with `x` and `r` unchanged, if there is none to take."""
        self.aim()
        alpha = self.rho / self.pq if self.pq else math.inf
        return self.move(alpha) if 0 < abs(alpha) < math.inf else None
