"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

import math
from collections.abc import Callable

import numpy as np

from randlin import _kernels
from randlin._krylov._base import End, Progress, Recurrence, vector_work
from randlin._problem import Problem
from randlin._system import Point
from randlin._threads import bound_to_range
from randlin._typing import Apply, Array
from randlin._vectors import epsilon, inner
from randlin.preconditioners._candidate import Candidate, Quote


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


def _cost(problem: Problem) -> Quote | None:
    if not problem.signed:
        return None
    return Quote(3 * problem.known.work, 0, 10 * problem.A.shape[0] ** 0.5, share=1 / 2)


class CG(Recurrence):
    """`ConjugateGradient` on A itself. It reports what a definite A would never do."""

    name = "cg"
    takes = ("definite", "exact")
    alone = Candidate("cg", "", "steps", _cost, preserves_range=True)

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.definite

    @staticmethod
    def plain_work(problem: Problem) -> float:
        return problem.known.work + vector_work(problem, 2)

    def steps_to_gain(self, logarithms: float) -> float:
        if not self.problem.has_dominance or not (self.M is None or self.M._scaling_only):
            return math.inf
        scaled, unscaled = self.problem.dominance.conditions
        return logarithms * math.sqrt(unscaled if self.M is None else scaled) / 2

    def most_steps(self, taken: int) -> float:
        return max(self.A.shape[0] - taken, 3 * taken)  # Exact CG ends within n steps.

    def restart(self, point: Point) -> None:
        apply = None if self.M is None else self.M._apply
        self.state = ConjugateGradient(self.A.curvature, apply, point.x.copy(), point.r.copy())
        self._least, self._sign = point.norm, 0.0
        # The residual of a definite system grows by at most the root of its condition number.
        self._leap = epsilon(point.r.dtype) ** -0.5
        self._growth = max(self._leap, 1e5)
        self.stagnation_window = max(2 * len(point.x), 60)

    @property
    def growth(self) -> float:
        """The factor by which the residual has risen, beyond the most that is usual."""
        return self._growth / self._leap**4

    def advance(self, steps: int, goal: float) -> Progress:
        state, sizes, end = self.state, [], End.STEPS
        state._curvature = self.A.curvature
        for _ in range(steps):
            size = state.step()
            if size is None or not size < math.inf:
                end = End.BREAKDOWN if math.isfinite(state.pq) else End.NONFINITE
                break
            sizes.append(size)
            if size <= goal:
                end = End.GOAL
                break
            if size < self._least:
                self._least = size
            elif size > self._growth * self._least:
                self._growth, end = self._growth * self._leap, End.DIVERGENCE
                break
            if state.pq * self._sign <= 0:
                if self._sign:
                    self._sign, end = math.nan, End.SIGN_CHANGE
                    break
                self._sign = math.copysign(1, state.pq)
        return Progress(sizes, end)

    def iterate(self) -> Array:
        return self.state.x.copy()
