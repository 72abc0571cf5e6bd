"""One CG solve under a monitor: when to look up from the loop, and what a failure means."""

import math
from enum import Enum, auto

import numpy as np

from randlin._krylov._cg import ConjugateGradient
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix
from randlin._operators._survey import NullSpace
from randlin._policy._diagnosis import asymmetry
from randlin._policy._forecast import iteration_work, remaining_iterations, slowing
from randlin._result import Status
from randlin._typing import Apply, Array
from randlin._vectors import combine, epsilon, norm

# Steps before the first forecast. Earlier ones rest on too little; later ones waste work.
_FIRST_REVIEW = 4
# The work between two forecasts, at the least.
_REVIEW_WORK = 60_000
# Steps without progress after which two products go to testing symmetry.
_IDLE = 60
# A relative asymmetry beyond this is neither rounding nor the noise of finite differences.
_ASYMMETRIC = 1e-2
# Null vectors that are found by breakdown, at one CG run each, before giving up.
_NULL_VECTORS = 8

_INCONSISTENT = (
    "The system is inconsistent: A is singular and b has a part in its null space. "
    "x is the least-squares solution."
)
_NOT_HERMITIAN = "A is not symmetric (Hermitian), which CG needs. Use gmres."
_INDEFINITE = "A is indefinite, and CG needs a positive definite matrix. Use gmres."


class Event(Enum):
    """Why the loop returned."""

    FINISHED = auto()
    REVIEW = auto()  # It is time to ask whether another method would do better.
    CLAIM = auto()  # The recurred residual meets the tolerance.
    BREAKDOWN = auto()
    DIVERGENCE = auto()


class Run:
    """The state of one solve, across restarts with other preconditioners.

    The part of the residual in a known null space is taken out of `r`; its norm is `floor`.
    """

    cg: ConjugateGradient

    def __init__(self, monitor: ResidualMonitor, x: Array, r: Array, strict: bool) -> None:
        self.monitor, self.x, self.r = monitor, x, r
        self.work = self.step_work = self.floor = self.sign = 0.0
        self.misses = 0
        self.indefinite = False
        self._strict = strict
        self._null_space: NullSpace | None = None
        self._null_vectors: list[Array] = []
        self._norms: list[float] = []
        self._review = _FIRST_REVIEW
        self._best, self._best_norm = monitor.latest
        self._symmetry: tuple[float, float] | None = None
        self._epsilon = epsilon(r.dtype)

    @property
    def steps(self) -> int:
        """The steps since the last restart."""
        return len(self._norms) - 1

    def restart(
        self,
        operator: Matrix,
        apply: Apply | None,
        step_work: float,
        null_space: NullSpace | None,
        paused: ConjugateGradient | None = None,
        fork: bool = False,
    ) -> None:
        """Begin a recurrence at the present point, or take up a `paused` one.

        With `fork`, the present recurrence is left intact, so that it can be taken up later.
        """
        self._null_space, self.step_work = null_space, step_work
        if paused is not None:
            self.cg, self.x, self.r = paused, paused.x, paused.r
        else:
            if fork:
                self.x, self.r = self.x.copy(), self.r.copy()
            self._deflate()
            self.cg = ConjugateGradient(operator.curvature, apply, self.x, self.r)
        self._norms, self._review = (
            [norm(self.r)],
            _FIRST_REVIEW + int(_REVIEW_WORK / step_work / 2),
        )
        if step_work > 1.5 * iteration_work(operator) or fork:
            self._review *= 3  # The residual often rises at first under a new preconditioner.

    def _remove_null_part(self, v: Array) -> None:
        if self._null_space is not None:
            self._null_space.remove(v)
        for u in self._null_vectors:
            combine(-np.sum(u.conj() * v), u, 1.0, v)

    def _deflate(self) -> None:
        if self._null_space is not None or self._null_vectors:
            removed = self.r.copy()
            self._remove_null_part(self.r)
            size = math.sqrt(combine(-1.0, self.r, 1.0, removed))
            self.floor = math.hypot(self.floor, size)
            if size > self.monitor.trigger:
                self._remove_null_part(self.r)  # One pass leaves the rounding of a large part.

    def _nearest(self, x: Array) -> Array:
        """Return a copy of `x`, moved within the null space to lie nearest ``x0``."""
        x0 = self.monitor.system.start()
        step = x - x0
        self._remove_null_part(step)
        return step + x0

    @property
    def _goal(self) -> float:
        trigger = self.monitor.trigger
        if 0 < self.floor < trigger:
            trigger = math.sqrt(trigger**2 - self.floor**2)
        elif self.floor:
            # Least squares: measure against the part of b that can be reached.
            reachable = math.sqrt(max(self.monitor.system.b_norm**2 - self.floor**2, 0))
            trigger = max(
                trigger * reachable / self.monitor.system.b_norm, self._epsilon * self.floor
            )
        return trigger / 2 ** min(self.misses, 3)

    def iterate(self) -> Event:
        """Take steps until something needs a decision."""
        monitor, cg, norms, x = self.monitor, self.cg, self._norms, self.x
        goal, floor, least = self._goal, self.floor, min(norms)
        # The residual of a definite system grows by at most the root of its condition number.
        growth = max(self._epsilon**-0.5, 1e5)
        show_nearest = monitor.callback is not None and self._null_space is not None
        if monitor.running and norms[-1] <= goal:
            return Event.CLAIM
        while monitor.running:
            size = cg.step()
            if size is None:
                return Event.BREAKDOWN
            self.work += self.step_work
            if size > norms[-1] and math.hypot(norms[-1], floor) < self._best_norm / 1.1:
                self._best, self._best_norm = x - cg.alpha * cg.p, math.hypot(norms[-1], floor)
            if not size <= growth * least:
                return Event.DIVERGENCE
            if not cg.pq * self.sign > 0:
                self.indefinite |= self.sign != 0
                self.sign = self.sign or math.copysign(1, cg.pq)
            norms.append(size)
            least = min(least, size)
            monitor.record(math.hypot(size, floor), self._nearest(x) if show_nearest else x)
            if size <= goal:
                return Event.CLAIM
            if self.indefinite and self._strict:
                monitor.stop(Status.BREAKDOWN, _INDEFINITE)
            elif len(norms) > self._review and monitor.running:
                # A forecast costs as much as a few steps on a small system.
                self._review += 1 + self._review // 4 + int(_REVIEW_WORK / self.step_work)
                if monitor.idle > max(_IDLE, monitor.iterations / 2) and self._asymmetric():
                    monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
                else:
                    return Event.REVIEW
        return Event.FINISHED

    def confirm(self) -> None:
        """Check a claim of success against A, and go on from the true residual if it fails."""
        monitor = self.monitor
        if self._null_space is not None or self._null_vectors:
            self.x = self._nearest(self.x)
        unreachable = self.floor > max(monitor.trigger, self._rounding())
        self.r, self.floor = (monitor.verify if unreachable else monitor.confirm)(self.x), 0.0
        if not monitor.running:
            return
        self._deflate()
        if unreachable and (norm(self.r) <= 2 * self._goal or self.misses >= 2):
            if self._asymmetric():
                monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
            else:
                monitor.stop(Status.INCONSISTENT, _INCONSISTENT)
        self.misses += 1

    def _rounding(self) -> float:
        """Return the size below which a part of b in the null space may be mere rounding."""
        return 100 * self._epsilon * self.monitor.system.b_norm

    def go_back(self) -> None:
        """Return to the best point seen."""
        self.x = self._best.copy()
        self.r, self.floor = self.monitor.verify(self.x), 0.0

    def diagnose(self, event: Event) -> None:
        """Find why CG failed. Stop with the cause, or remove a null vector so that it can go on."""
        monitor, cg = self.monitor, self.cg
        A = monitor.system.A
        if event is Event.BREAKDOWN and not math.isfinite(cg.pq):
            monitor.stop(Status.NONFINITE)
        elif self._asymmetric():
            monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
        elif cg.rho == 0:
            monitor.stop(Status.BREAKDOWN, "M is singular or indefinite. Try without it.")
        else:
            assert self._symmetry is not None
            u = cg.p.copy()
            self._remove_null_part(u)
            size = norm(u)
            if size > 1e-3 * norm(cg.p) and len(self._null_vectors) < _NULL_VECTORS:
                u /= size
                if norm(A.matvec(u)) <= 10 * self._epsilon**0.4 * self._symmetry[1]:
                    self.go_back()
                    self._null_vectors.append(u)
                    return
            if self._null_vectors or self._null_space is not None:
                self.go_back()
                self._deflate()
                if self.floor > self._rounding():
                    monitor.stop(Status.INCONSISTENT)
                monitor.stop(Status.STAGNATED)
            monitor.stop(Status.BREAKDOWN, _INDEFINITE)

    def _asymmetric(self) -> bool:
        if self._symmetry is None:
            self._symmetry = asymmetry(self.monitor.system.A)
        return self._symmetry[0] > _ASYMMETRIC

    def answer(self) -> Array:
        """Return the last iterate, which is best in the norm of a definite A, or else the best."""
        monitor = self.monitor
        status = monitor.status
        if status is Status.CONVERGED or status is Status.INCONSISTENT:
            return monitor.latest.x
        definite = not self.indefinite and status in (Status.MAX_ITERATIONS, Status.CALLBACK)
        if status is Status.MAX_ITERATIONS:
            if self.indefinite:
                monitor.note(_INDEFINITE)
            elif monitor.idle > max(5, monitor.iterations / 2) and self._asymmetric():
                monitor.note(_NOT_HERMITIAN)
                definite = False
        if status is Status.STAGNATED and monitor.best.residual_norm < math.inf:
            return monitor.best.x
        last = definite or math.hypot(norm(self.r), self.floor) <= self._best_norm
        # A zero step would abort a Newton iteration, so any other point is preferred.
        x = (
            self.x
            if last or (status is Status.MAX_ITERATIONS and not self._best.any())
            else self._best
        )
        return x if self._null_space is None else self._nearest(x)

    def remaining_steps(self) -> float:
        """Predict the steps that the present method still needs."""
        bound = max(len(self.x) - self.steps, 3 * self.steps)  # Exact CG ends within n steps.
        return min(remaining_iterations(self._norms, 0, self._goal) * slowing(self._norms), bound)

    def stage_work(self) -> float:
        """Return the work since the last restart."""
        return self.steps * self.step_work

    def logarithms_left(self) -> float:
        """Return the logarithm of the factor by which the residual has yet to fall."""
        return math.log(max(self._norms[-1] / self._goal, 1)) if self._goal else 0.0

    def logarithms_gained(self) -> float:
        """Return the logarithm of the factor by which it has fallen since the last restart."""
        first, last = self._norms[0], self._norms[-1]
        return math.log(first / last) if first > last > 0 else 0.0
