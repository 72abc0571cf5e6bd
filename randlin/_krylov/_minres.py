"""MINRES (Paige and Saunders, 1975), for Hermitian operators that may be indefinite."""

import math
from collections.abc import Generator

import numpy as np

from randlin._krylov._base import End, Progress, Recurrence, is_sound, weakly
from randlin._krylov._smoothed import PLATEAU, Smoothed
from randlin._problem import Problem
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, inner, norm
from randlin.preconditioners._candidate import Candidate, Quote

# Steps past a least-squares solution count only if they leave less than this share of its residual.
_BETTER = 0.99


def _cost(problem: Problem) -> Quote | None:
    if problem.signed:
        return None
    return Quote(3 * problem.known.work, 0, share=1 / 3)


class MINRES(Recurrence):
    """The least residual in the whole Krylov space, in the norm of the caller's M.

    Unlike CG it cannot break down, as that does on a spectrum that is symmetric about zero. The
    residual follows the recurrence of Choi (2006).
    """

    name = "MINRES"
    alone = Candidate("minres", "", "steps", _cost, preserves_range=True)
    first_look = Smoothed.first_look
    plain_work = staticmethod(Smoothed.plain_work)
    _plateau: float = PLATEAU

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.general and problem.hermitian and not problem.signed

    def restart(self, point: Point) -> None:
        self._start, self._d = point, np.zeros_like(point.x)
        self._least_squares: tuple[Array, float] | None = None
        self._steps = weakly(self._lanczos)(point.r.copy())
        self.stagnation_window = self._plateau * math.sqrt(len(point.x))

    def _orthogonal_enough(self) -> float:
        """Return the ``norm(A r) / (norm(A) norm(r))`` at which A is taken to be singular."""
        return math.sqrt(epsilon(self._d.dtype))

    def advance(self, steps: int, goal: float) -> Progress:
        sizes, self._goal = list[float](), goal
        try:
            while len(sizes) < steps:
                sizes.append(next(self._steps))
                if sizes[-1] <= goal:
                    return Progress(sizes, End.GOAL)
        except StopIteration as stop:
            return Progress(sizes, stop.value or End.SPENT)
        return Progress(sizes, End.STEPS)

    def _length(self, p: Array, z: Array, square: float | None = None) -> float:
        """Set ``z = M p`` and return the norm of `p` under M, negated if M is not definite."""
        if self.M is None:
            return norm(p, square)
        self.M._apply(p, z)
        square = inner(p, z)
        return math.copysign(math.sqrt(abs(square)), square)

    def _lanczos(self, r: Array) -> Generator[float, None, End]:
        """Improve the correction, and yield the norm of its residual `r` after each step."""
        d, eps, size = self._d, epsilon(r.dtype), self._start.norm
        p, u, u_old, w, w_old = np.zeros((5, len(r)), r.dtype)
        z, v = (p, u) if self.M is None else np.empty((2, len(r)), r.dtype)
        p[:] = r
        phi = beta = self._length(p, z)
        if not 0 < beta < math.inf:
            return End.BREAKDOWN if beta <= 0 else End.NONFINITE
        c, s = -1.0, 0.0
        delta_bar = epsilon_next = A_norm = reach = 0.0
        while True:
            u, u_old = np.multiply(p, 1 / beta, out=u_old), u
            v = u if self.M is None else np.multiply(z, 1 / beta, out=v)
            self.A.matvec(v, p)
            combine(-beta, u_old, 1.0, p)
            alpha = inner(v, p)
            beta = self._length(p, z, combine(-alpha, u, 1.0, p))
            if not math.isfinite(alpha + beta):
                return End.NONFINITE
            A_norm = max(A_norm, math.hypot(alpha, beta))
            if beta < -math.sqrt(eps) * A_norm:
                return End.BREAKDOWN

            delta, gamma_bar = c * delta_bar + s * alpha, s * delta_bar - c * alpha
            epsilon_now, epsilon_next, delta_bar = epsilon_next, s * beta, -c * beta
            # This is norm(A r) / norm(r). Later steps would run off along a null space.
            slope = math.hypot(gamma_bar, delta_bar)
            if slope <= math.sqrt(eps) * A_norm:
                if slope <= self._orthogonal_enough() * A_norm:
                    return End.SPENT
                if self._least_squares is None:
                    self._least_squares = d.copy(), size
                    reach = self._orthogonal_enough() * norm(self.A.matvec(u)) / norm(u)
            if reach and reach * norm(d) > size:  # Within the tolerance, A does not see this d.
                return End.SPENT
            gamma = math.hypot(gamma_bar, beta)
            c, s = gamma_bar / gamma, beta / gamma

            combine(-delta / gamma, w, -epsilon_now / gamma, w_old)
            combine(1 / gamma, v, 1.0, w_old)
            w, w_old = w_old, w
            combine(c * phi, w, 1.0, d)
            size = norm(r, combine(-c * phi / gamma, p, s * s, r))
            phi *= s
            yield size
            if not beta > eps * A_norm:
                return End.SPENT

    def iterate(self) -> Array:
        x, d = self._start.x, self._d
        sound = is_sound(d)
        if self._least_squares is not None:
            shorter, size = self._least_squares
            if not (sound and norm(self._start.r - self.A.matvec(d)) < _BETTER * size):
                return x + shorter
        return x + d if sound else x.copy()


class NamedMINRES(MINRES):
    """The MINRES that the caller asked for, which gives up no sooner than SciPy's."""

    _plateau = math.inf

    def _orthogonal_enough(self) -> float:
        tolerance = max(self._goal / self.system.b_norm, epsilon(self._d.dtype))
        return min(super()._orthogonal_enough(), tolerance)
