"""Watching the solve for a Newton step, whose products are noisy finite differences."""

import math

from randlin._convergence import ResidualCriterion
from randlin._krylov._base import End, Progress
from randlin._krylov._run import Run, Verdict
from randlin._problem import Problem
from randlin._result import Status
from randlin._stopping._residual import ResidualTest
from randlin._system import Point
from randlin._vectors import inner

# Once the residual has fallen by this factor, a new Jacobian is worth more than another cycle.
_USEFUL = 0.9
# With the entries in hand digits cost no calls of F, and they save Newton steps.
_FORCING = 1e-3
# The steps that count as one cycle.
_CYCLE = 40
# Noise may add this share of ``b^H b`` to the slope ``b^H A x`` of a step that is to be believed.
_CREDIBLE = 0.25

_SHORT = "The step is useful, though short of rtol."


class NewtonTest(ResidualTest):
    """Settles for a useful step where the tolerance is below the noise.

    One that is `waiting` for the noise to fall builds nothing.

    Attributes
    ----------
    cycles : float
        The limit.
    share : float
        The part of the step that is returned.
    """

    cycles, share = math.inf, 1.0
    noisy = True

    def __init__(self, criterion: ResidualCriterion, problem: Problem, waiting: bool) -> None:
        super().__init__(criterion, problem)
        self._spoilt = -1 if waiting else problem.prober.spoilt

    @property
    def plain_only(self) -> bool:  # type: ignore[override]
        """Whether to go on as SciPy's default does, which copes best with so much noise."""
        return self.problem.prober.spoilt > self._spoilt

    def step(self, run: Run, steps: int) -> Progress:
        if run.recurrence.A.stored and not self.problem.known.stored:  # They have been discarded.
            run.recurrence.A = self.problem.A
            self._restart(run, self.criterion.best, afresh=True)
        progress = super().step(run, steps)
        if not (run.recurrence.A.stored or run.plain):
            # Other recurrences have no such cycles, and are charged for their steps instead.
            self.cycles -= len(progress.residuals) / _CYCLE
            useful = run.steps >= _CYCLE and run.lows[-1] < _USEFUL * self.criterion.system.b_norm
            if self.cycles <= 0 or useful:
                self.monitor.stop(Status.MAX_ITERATIONS, _SHORT if useful else None)
        return progress

    def check_range(self, run: Run, alternative: float) -> Verdict:
        # A null space that is due to the structure of F would have shown in an earlier Jacobian.
        problem = self.problem
        if problem.regular and not problem.known.stored:
            return Verdict.SOLVED
        verdict = super().check_range(run, alternative)
        if problem.null_complete and not (problem.null_space or problem.known.stored):
            problem.regular = True
        return verdict

    def conclude(self, run: Run) -> Point:
        point = super().conclude(run)
        if self.share == 1 or self.monitor.status is Status.NONFINITE:
            return point
        self.criterion.accepted = None
        reason = (
            f"The step is cut to {self.share:.2g} of its length, since a longer one was refused."
        )
        self.monitor.stop(Status.STAGNATED, reason, overrule=True)
        return self.criterion.verify(self.share * point.x)

    def _goal(self, run: Run) -> float:
        goal = super()._goal(run)
        if run.recurrence.A.stored or (run.method.lagged and run.method.M is not None):
            return min(goal / 2, _FORCING * self.criterion.system.b_norm)
        return goal

    def _missed(self, run: Run, point: Point, end: End, estimate: float) -> Verdict:
        problem, system, monitor = self.problem, self.criterion.system, self.monitor
        if problem.A.stored or (run.recurrence.A.stored and estimate > run.target):
            return super()._missed(run, point, end, estimate)
        if run.recurrence.A is problem.A:
            self.cycles -= 1
            if point.norm < _USEFUL * system.b_norm or self.cycles <= 0 or self.plain_only:
                monitor.stop(Status.MAX_ITERATIONS, _SHORT)
                return Verdict.OVER
            return super()._missed(run, point, end, estimate)
        # The residual may be all noise, but noise averages out of its part along b.
        along = abs(inner(system.b, point.r)) / system.b_norm**2
        blur = point.norm / system.b_norm / math.sqrt(len(point.r))
        if max(along / 2, blur) <= _CREDIBLE:
            self.criterion.best = point
            monitor.stop(Status.STAGNATED, "The tolerance is below the noise in the products of A.")
            return Verdict.OVER
        monitor.note("The probed entries were too noisy to give a step.")
        problem.discard_entries()
        return Verdict.GO_ON if run.plain else Verdict.FAILED
