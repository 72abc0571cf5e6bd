"""Watching the solve for a Newton step, whose products are noisy finite differences."""

import math

from randlin._escalation._judge import Verdict
from randlin._escalation._residual_judge import ResidualJudge
from randlin._escalation._track import Track
from randlin._krylov._base import End, Progress
from randlin._result import Status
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


class NewtonJudge(ResidualJudge):
    """Settles for a useful step where the tolerance is below the noise.

    Attributes
    ----------
    cycles : float
        The limit.
    share : float
        The part of the step that is returned.
    """

    cycles, share = math.inf, 1.0
    noisy = True

    def step(self, track: Track, steps: int) -> Progress:
        progress = super().step(track, steps)
        if not (track.run.A.stored or track.plain):
            # Other recurrences have no such cycles, and are charged for their steps instead.
            self.cycles -= len(progress.residuals) / _CYCLE
            if self.cycles <= 0:
                self.monitor.stop(Status.MAX_ITERATIONS)
        return progress

    def conclude(self, track: Track) -> Point:
        point = super().conclude(track)
        if self.share == 1 or self.monitor.status is Status.NONFINITE:
            return point
        self.criterion.accepted = None
        reason = (
            f"The step is cut to {self.share:.2g} of its length, since a longer one was refused."
        )
        self.monitor.stop(Status.STAGNATED, reason, overrule=True)
        return self.criterion.verify(self.share * point.x)

    def _goal(self, track: Track) -> float:
        goal = super()._goal(track)
        if track.run.A.stored or (track.method.stale and track.method.M is not None):
            return min(goal / 2, _FORCING * self.criterion.system.b_norm)
        return goal

    def _missed(self, track: Track, point: Point, end: End, estimate: float) -> Verdict:
        facts, system, monitor = self.facts, self.criterion.system, self.monitor
        if facts.A.stored or (track.run.A.stored and estimate > track.target):
            return super()._missed(track, point, end, estimate)
        if track.run.A is facts.A:
            self.cycles -= 1
            if point.norm < _USEFUL * system.b_norm or self.cycles <= 0:
                monitor.stop(Status.MAX_ITERATIONS, "The step is useful, though short of rtol.")
                return Verdict.OVER
            return super()._missed(track, point, end, estimate)
        # The residual may be all noise, but noise averages out of its part along b.
        along = abs(inner(system.b, point.r)) / system.b_norm**2
        blur = point.norm / system.b_norm / math.sqrt(len(point.r))
        if max(along / 2, blur) <= _CREDIBLE:
            self.criterion.best = point
            monitor.stop(Status.STAGNATED, "The tolerance is below the noise in the products of A.")
            return Verdict.OVER
        monitor.note("The probed entries were too noisy to give a step.")
        facts.discard_entries()
        if not track.plain:
            return Verdict.FAILED
        track.run.A = facts.A
        self._restart(track, self.criterion.best, afresh=True)
        return Verdict.GO_ON
