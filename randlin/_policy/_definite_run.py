"""One CG solve under a monitor: when to look up from the loop, and what a failure means."""

import math
from enum import Enum, auto
from typing import NamedTuple

from randlin._krylov._cg import ConjugateGradient
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix
from randlin._analysis._survey import NullSpace
from randlin._analysis._symmetry import asymmetry
from randlin._policy._deflation import Deflation
from randlin._policy._forecast import iteration_work, remaining_iterations, slowing
from randlin._result import Status
from randlin._typing import Apply, Array
from randlin._vectors import epsilon, norm

# Steps before the first forecast. Earlier ones rest on too little; later ones waste work.
_FIRST_REVIEW = 4
# The work between two forecasts, at the least. One costs as much as a few small steps.
_REVIEW_WORK = 60_000
# Steps without progress that count as a stall, if they are also half of the solve.
_IDLE = 60
# A stall of this many steps ends CG, where another method is waiting to take over.
_HOPELESS = 2000
# Convergence counts as steady below this value of `slowing`.
_STEADY = 1.5
# Fresh starts from the true residual that a least-squares solution may take.
_REFINEMENTS = 3
# A relative asymmetry beyond this is neither rounding nor the noise of finite differences.
_ASYMMETRIC = 1e-2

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
    BREAKDOWN = auto()  # There is no step to take.
    DIVERGENCE = auto()  # The residual has grown as on a singular system.
    SIGN_CHANGE = auto()  # The curvature has changed its sign for the first time.


class Paused(NamedTuple):
    """A recurrence that can be taken up again."""

    cg: ConjugateGradient
    norms: list[float]
    step_work: float

    @property
    def steps(self) -> int:
        """The steps that it has taken."""
        return len(self.norms) - 1


class Run:
    """The state of one solve, across restarts with other preconditioners.

    The part of the residual in a known null space is taken out of `r`; its norm is `floor`.
    """

    cg: ConjugateGradient

    def __init__(self, monitor: ResidualMonitor, x: Array, r: Array, strict: bool) -> None:
        self.monitor, self.x, self.r = monitor, x, r
        self.work = self.step_work = self.floor = self._sign = 0.0
        self.misses = 0
        self.indefinite = False
        self._strict = strict
        self._null = Deflation(monitor.system)
        self._norms: list[float] = []
        self._review = _FIRST_REVIEW
        self._best, self._best_norm = monitor.latest
        self._asymmetry: float | None = None
        self._epsilon = epsilon(r.dtype)
        # The residual of a definite system grows by at most the root of its condition number.
        self._growth = max(self._epsilon**-0.5, 1e5)

    @property
    def steps(self) -> int:
        """The steps of the present recurrence."""
        return len(self._norms) - 1

    @property
    def steady(self) -> bool:
        """Whether the present recurrence is keeping up its rate."""
        return slowing(self._norms) < _STEADY and self._norms[-1] < self._norms[0]

    @property
    def stalled(self) -> bool:
        """Whether the solve has long made no progress."""
        return self.monitor.idle > max(_IDLE, self.monitor.iterations / 2)

    def restart(
        self, operator: Matrix, apply: Apply | None, step_work: float, null_space: NullSpace | None
    ) -> None:
        """Begin a recurrence at the present point."""
        news = null_space is not self._null.space and self.steps > 0
        self._null.space, self.step_work = null_space, step_work
        self._deflate()
        if news and self.floor > self.monitor.trigger:
            self.go_back()  # Steps that chased the part out of reach did only harm.
            self._deflate()
        self.cg = ConjugateGradient(operator.curvature, apply, self.x, self.r)
        self._norms, self._review = (
            [norm(self.r)],
            _FIRST_REVIEW + int(_REVIEW_WORK / step_work / 2),
        )
        if step_work > iteration_work(operator) + 2 * len(self.r):
            self._review *= 3  # The residual often rises at first under a strong preconditioner.

    def pause(self) -> Paused:
        """Set the present recurrence aside, and go on with copies of its vectors."""
        self.x, self.r = self.x.copy(), self.r.copy()
        return Paused(self.cg, self._norms, self.step_work)

    def resume(self, paused: Paused) -> None:
        """Take up a recurrence where it was left."""
        self.cg, self._norms, self.step_work = paused
        self.x, self.r, self._review = self.cg.x, self.cg.r, self.steps + _FIRST_REVIEW

    def go_back(self, verified: bool = True) -> None:
        """Return to the best point, and forget what the steps since then suggested.

        On a singular system only a `verified` one will do: the recurrence can report any residual.
        """
        if verified:
            self._best, self._best_norm = self.monitor.best
        self.x = self._best.copy()
        self.r, self.floor = self.monitor.verify(self.x), 0.0
        self.indefinite, self._sign, self._norms = False, 0.0, []

    def _deflate(self) -> None:
        if self._null:
            self.floor = math.hypot(self.floor, self._null.remove(self.r, self.monitor.trigger))

    @property
    def _goal(self) -> float:
        trigger, b_norm = self.monitor.trigger, self.monitor.system.b_norm
        if 0 < self.floor < trigger:
            trigger = math.sqrt(trigger**2 - self.floor**2)
        elif self.floor:
            # Least squares: measure against the part of b that can be reached.
            reachable = math.sqrt(max(1 - (self.floor / b_norm) ** 2, 0))
            trigger = max(trigger * reachable, 10 * self._epsilon * self.floor)
        return trigger / 2 ** min(self.misses, 3)

    def iterate(self) -> Event:
        """Take steps until something needs a decision."""
        monitor, cg, norms, x = self.monitor, self.cg, self._norms, self.x
        if not monitor.running:
            return Event.FINISHED
        goal, floor, least = self._goal, self.floor, min(norms)
        show_nearest = monitor.callback is not None and self._null.space is not None
        if norms[-1] <= goal:
            return Event.CLAIM
        while True:
            size = cg.step()
            if size is None or not size < math.inf:
                return Event.BREAKDOWN
            self.work += self.step_work
            if size > norms[-1] and math.hypot(norms[-1], floor) < self._best_norm / 1.1:
                self._keep_previous(size)
            norms.append(size)
            least = min(least, size)
            monitor.record(math.hypot(size, floor), self._null.nearest(x) if show_nearest else x)
            if size <= goal:
                return Event.CLAIM
            if not monitor.running:
                return Event.FINISHED
            if size > self._growth * least:
                return Event.DIVERGENCE
            if not cg.pq * self._sign > 0 and not self.indefinite:
                if self._sign:
                    return Event.SIGN_CHANGE
                self._sign = math.copysign(1, cg.pq)
            if len(norms) > self._review:
                self._review += 1 + self._review // 4 + int(_REVIEW_WORK / self.step_work)
                if self.stalled and self._asymmetric():
                    monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
                elif self._strict and self.stalled and monitor.idle > min(2 * len(x), _HOPELESS):
                    monitor.stop(Status.BREAKDOWN, "CG made no progress. Use gmres.")
                return Event.REVIEW if monitor.running else Event.FINISHED

    def _keep_previous(self, size: float) -> None:
        """Undo the last step on a copy, unless it was so long that rounding would be all."""
        if size * self._epsilon < 1e-3 * self._norms[-1]:
            self._best = self.x - self.cg.alpha * self.cg.p
            self._best_norm = math.hypot(self._norms[-1], self.floor)

    def confirm(self) -> None:
        """Check a claim of success against A, and go on from the true residual if it fails."""
        monitor = self.monitor
        if self._null:
            self.x = self._null.nearest(self.x)
        unreachable = self._unreachable()
        self.r, self.floor = (monitor.verify if unreachable else monitor.confirm)(self.x), 0.0
        if not monitor.running:
            return
        self._deflate()
        if unreachable and (norm(self.r) <= 2 * self._goal or self.misses >= _REFINEMENTS):
            if self._asymmetric():
                monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
            elif monitor.latest.residual_norm <= (1 + 1e-4) * monitor.best.residual_norm:
                monitor.stop(Status.INCONSISTENT, _INCONSISTENT)
            monitor.stop(Status.STAGNATED)
        self.misses += 1

    def _unreachable(self) -> bool:
        """Tell whether b has a part in the null space beyond both the tolerance and rounding."""
        rounding = 100 * self._epsilon * self.monitor.system.b_norm
        return self.floor > max(self.monitor.trigger, rounding)

    def blames_preconditioner(self, event: Event) -> bool:
        """Tell whether a failure is more likely the preconditioner's fault than that of A."""
        unsound = not 0 < self.cg.rho * (self._sign or self.cg.pq) < math.inf
        return event is not Event.SIGN_CHANGE and (unsound or self.indefinite)

    def diagnose(self, event: Event) -> bool:
        """Find the cause of trouble. Stop, or let CG go on, or return True to have it restarted."""
        monitor, cg = self.monitor, self.cg
        if event is Event.BREAKDOWN and not math.isfinite(cg.pq):
            monitor.stop(Status.NONFINITE)
        elif self._asymmetric():
            if event is not Event.SIGN_CHANGE or self._strict:
                monitor.stop(Status.BREAKDOWN, _NOT_HERMITIAN)
            self.indefinite = True
        elif cg.rho == 0:
            monitor.stop(Status.BREAKDOWN, "M is singular or indefinite. Try without it.")
        else:
            last_chance = event is Event.BREAKDOWN or self._growth > self._epsilon**-1.5
            if self._null.extend(cg.p, leniently=last_chance):
                self.go_back()
                return True
            if last_chance:
                self._give_up()
            elif event is Event.DIVERGENCE:
                self._growth *= self._epsilon**-0.5  # Bad scaling alone can do this.
            elif self._strict:
                monitor.stop(Status.BREAKDOWN, _INDEFINITE)
            else:
                self.indefinite = True
        return False

    def _give_up(self) -> None:
        if self._null:
            self.go_back(verified=False)
            self._deflate()
            self.monitor.stop(Status.INCONSISTENT if self._unreachable() else Status.STAGNATED)
        self.monitor.stop(Status.BREAKDOWN, _INDEFINITE)

    def _asymmetric(self) -> bool:
        if self._asymmetry is None:
            self._asymmetry = asymmetry(self.monitor.system.A)
        return self._asymmetry > _ASYMMETRIC

    def answer(self) -> Array:
        """Return the last iterate, which is best in the norm of a definite A, or else the best."""
        monitor = self.monitor
        status = monitor.status
        if status is Status.CONVERGED or status is Status.INCONSISTENT:
            return monitor.latest.x
        if status is Status.STAGNATED:
            return monitor.best.x
        definite = not self.indefinite and status in (Status.MAX_ITERATIONS, Status.CALLBACK)
        if status is Status.MAX_ITERATIONS:
            if (
                self.indefinite or monitor.idle > max(5, monitor.iterations / 2)
            ) and self._asymmetric():
                monitor.note(_NOT_HERMITIAN)
                definite = False
            elif self.indefinite:
                monitor.note(_INDEFINITE)
            definite |= not self._best.any()  # A zero step would abort a Newton iteration.
        last = definite or math.hypot(norm(self.r), self.floor) <= self._best_norm
        x = self.x if last else self._best
        return self._null.nearest(x) if self._null else x

    def remaining_steps(self) -> float:
        """Predict the steps that the present method still needs."""
        bound = max(len(self.x) - self.steps, 3 * self.steps)  # Exact CG ends within n steps.
        return min(remaining_iterations(self._norms, 0, self._goal) * slowing(self._norms), bound)

    def logarithms_left(self) -> float:
        """Return the logarithm of the factor by which the residual has yet to fall."""
        return math.log(max(self._norms[-1] / self._goal, 1)) if self._goal else 0.0

    def logarithms_gained(self) -> float:
        """Return the logarithm of the factor by which the present recurrence has lowered it."""
        first, last = (self._norms[0], self._norms[-1]) if self._norms else (0.0, 0.0)
        return math.log(first / last) if first > last > 0 else 0.0
