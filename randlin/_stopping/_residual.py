"""Watching a run on a square system."""

import math
from collections.abc import Callable

from randlin._convergence import ResidualCriterion
from randlin._convergence._stall import stalled
from randlin._krylov._base import End, Progress
from randlin._krylov._cg import CG
from randlin._krylov._minres import MINRES
from randlin._krylov._run import Run, Verdict
from randlin._problem import Problem
from randlin._problem._base import MILD_ASYMMETRY
from randlin._result import Status
from randlin._safeguards._error_estimate import excess_under_preconditioner
from randlin._safeguards._hidden_rows import hiding_rows
from randlin._safeguards._homogeneous import Square
from randlin._safeguards._noisy_entries import hides_nothing
from randlin._safeguards._null_space import lies_in_range
from randlin._stopping import _causes, _failure
from randlin._stopping._base import ConvergenceTest
from randlin._stopping._reach import Reach, shown_by_factors
from randlin._system import Point
from randlin._vectors import epsilon

# Verifications that show a residual gap without halving the residual, after which a run has ended.
# More of them squeeze out a last fraction of a digit.
_STRIKES = 3
# Steps without progress after which the cause is looked for.
_IDLE = 60
# A run that has no more directions is repeated only if it gained this fraction.
_WORTH_REPEATING = 1e-3
# A floor above this share of b ends only the method that met it.
_CREDIBLE_FLOOR = 0.05
# An operator whose residual is this many times its estimate is checked for noise at once.
_GAP = 10
# An estimate this many times smaller than the rounding in a product means nothing.
_HOPELESS_GAP = 300

_STOPS = {
    End.BOUNDARY: (Status.BOUNDARY, "Stopped at the boundary of the trust region."),
    End.NEGATIVE_CURVATURE: (Status.NEGATIVE_CURVATURE, "Stopped on nonpositive curvature."),
}


class ResidualTest(ConvergenceTest):
    """Steers by the residual, and goes on where a small one could hide a poor x."""

    criterion: ResidualCriterion
    problem: Problem
    _looked_at_rows = False
    _best_step: Point | None = None  # The best point other than zero.
    _misled: Run | None = None  # One whose preconditioner inverts noise.

    def __init__(self, criterion: ResidualCriterion, problem: Problem) -> None:
        super().__init__(criterion, problem)
        self._reach = Reach(criterion, problem)

    def start(self) -> Point | None:
        # The columns of a panel come with their first steps taken.
        self.guessable = self.criterion.system.radius == math.inf and not self.monitor.history
        point, self.problem.inconsistent = self.criterion.start(), False
        self.problem.tolerance = self.criterion.tolerance
        if self.criterion.accepted and self.monitor.running and point.x.any():
            point = self._past_huge_rows() or point
            if point.norm > self.criterion.trigger:
                return point
        return point if self.monitor.running and not self.criterion.accepted else None

    def logarithms(self, point: Point) -> float:
        return math.log(max(point.norm / (self.criterion.trigger or 1e-300), 1.0))

    def begin(self, run: Run, start: Callable[[], Point]) -> None:
        built = run.method.M is not None and not run.plain
        doubtful = built and self.careful and self.problem.in_doubt()
        if doubtful and not hides_nothing(self.problem, self.criterion.system, run.method):
            self.monitor.note("A is singular, and noise has made its probed entries regular.")
            self.problem.discard_entries()
            self._misled = run
        self._restart(run, start(), afresh=True)

    def _restart(self, run: Run, point: Point, afresh: bool = False) -> None:
        point, run.floor = self._reach.split(run, point)
        run.recurrence.restart(point)
        run.notes, run.recurrence.released = point.norm, False
        if afresh:
            run.lows, run.misses = [point.norm], []

    def _goal(self, run: Run) -> float:
        return self._reach.trigger(run) * run.tightening

    def _barred(self, run: Run) -> bool:
        """Tell whether it would drift. Noise may end a solve before any check could show that."""
        # In a trust region, plain steps follow the part of b that is out of reach to the boundary.
        if self.criterion.system.radius < math.inf and run.floor > self.criterion.trigger:
            self.problem.null_drift = True
            return True
        return run is self._misled or (self.problem.null_drift and not run.preserves_range)

    def step(self, run: Run, steps: int) -> Progress:
        if run.recurrence.released:
            self._restart(run, self.criterion.verify(self._reach.iterate(run)))
        recurrence, monitor, run.target = run.recurrence, self.monitor, self._goal(run)
        # The inverse takes a step even from a point that passes, whose error may still be large.
        done = run.notes <= (0.0 if run.method.exact else run.target) and len(run.lows) == 1
        done |= self._barred(run)
        progress = Progress([], End.GOAL) if done else recurrence.advance(steps, run.target)
        sizes = progress.residuals
        run.record(sizes)
        if run.plain and run.method.M is not None:
            monitor.weight = getattr(recurrence, "weight", 1.0) / run.method.M.matrix.scale
        shown = [math.hypot(size, run.floor) for size in sizes] if run.floor else sizes
        monitor.record(shown, lambda: self._reach.iterate(run))
        if run.plain and progress.end in (End.CYCLE, End.SPENT):
            monitor.end_cycle(recurrence.iterate)
        return progress

    def check(self, run: Run, progress: Progress) -> Verdict:
        end, monitor = progress.end, self.monitor
        if self._barred(run):
            return Verdict.FAILED
        if end is End.NONFINITE and self._runs_callers_code(run):
            monitor.stop(Status.NONFINITE, overrule=True)
            return Verdict.OVER
        if end in _STOPS:
            monitor.stop(*_STOPS[end], overrule=True)
            self.criterion.verify(run.recurrence.iterate())
            return Verdict.OVER
        if end in (End.BREAKDOWN, End.DIVERGENCE, End.SIGN_CHANGE, End.NONFINITE):
            if (verdict := self._diagnose(run, end)) is not Verdict.GO_ON or monitor.running:
                return verdict
        elif end is End.STEPS and monitor.running:
            return self._idle(run)
        point = self.criterion.verify(self._reach.iterate(run))
        if point.norm < (self._best_step.norm if self._best_step else math.inf) and point.x.any():
            self._best_step = point
        if point is self.criterion.accepted:
            return self._passed(run, point, end)
        if not monitor.running:
            return Verdict.GO_ON
        estimate = progress.residuals[-1] if progress.residuals else 0.0
        verdict = self._missed(run, point, end, estimate)
        return self._idle(run) if verdict is Verdict.GO_ON and end is End.CYCLE else verdict

    def _runs_callers_code(self, run: Run) -> bool:
        """Tell whether NaN is the fault of A or M. Otherwise our own arithmetic has overflowed."""
        self.problem.A.require_finite()
        if run.method.M is not None:
            return run.plain
        return not (self.careful and run.recurrence.A.stored)

    def check_range(self, run: Run, alternative: float) -> Verdict:
        run.recurrence.release()  # The search takes a basis of its own.
        # The caller's products are dear, and an inexact Newton step is over long before a search.
        rough = self.problem.known.multiplies and self.criterion.system.radius == math.inf
        inside = lies_in_range(self.homogeneous, run) if rough and run.method.diagonal else None
        if inside is None:
            return super().check_range(run, alternative)
        if inside or not self.monitor.running:
            return Verdict.SOLVED
        self._note_drift(run)
        return Verdict.FAILED

    @property
    def homogeneous(self) -> Square:
        return Square(self.criterion, self.problem)

    def _tighten(self, run: Run, factor: float) -> Verdict:
        point = self.criterion.latest
        run.tightening *= max(factor, epsilon(point.x.dtype) / self.criterion.tolerance)
        run.target = self._goal(run)
        if not isinstance(run.recurrence, CG):
            self._restart(run, point)
        return Verdict.GO_ON

    def _passed(self, run: Run, point: Point, end: End) -> Verdict:
        """Accept a success, unless x is in doubt and can still be improved."""
        criterion = self.criterion
        if not (self.careful and self.monitor.running):
            return Verdict.SOLVED
        if (unhidden := self._past_huge_rows()) is not None and unhidden.norm > criterion.trigger:
            self._restart(run, unhidden, afresh=True)
            return Verdict.GO_ON
        if criterion.huge_rows is not None and point.norm > criterion.trigger and unhidden is None:
            return self._missed(run, point, end, min(run.lows[-1], point.norm))
        if end is not End.GOAL and run.target < min(run.lows[-1], point.norm / 2):
            return self._missed(run, point, end, run.lows[-1])  # Its goal has been tightened.
        doubt = excess_under_preconditioner(self.problem, run.method, point, criterion.tolerance)
        if doubt <= 1 or point.norm > 2 * run.lows[-1]:
            return Verdict.SOLVED
        run.tightening *= max(point.norm / (2 * doubt), epsilon(point.x.dtype) * run.lows[0])
        run.tightening /= run.target
        if self._goal(run) > point.norm / 2:
            return Verdict.SOLVED
        if end is not End.GOAL:
            self._restart(run, point)
        return Verdict.GO_ON

    def _past_huge_rows(self) -> Point | None:
        """Look once for huge rows that hide the others, and if there are any, aim lower."""
        if self._looked_at_rows or not self.careful:
            return None
        self._looked_at_rows = True
        found = hiding_rows(self.problem, self.criterion.system)
        return None if found is None else self.criterion.look_past(*found)

    def _missed(self, run: Run, point: Point, end: End, estimate: float) -> Verdict:
        """Go on from a point that is no success, unless the estimates keep being wrong."""
        criterion, recurrence, before = self.criterion, run.recurrence, run.notes
        reached = self._reach.split(run, point)[0].norm
        if _causes.unreachable(self.problem, run.floor, criterion) and (
            reached <= 2 * run.target or len(run.misses) >= _STRIKES
        ):
            _failure.stop_inconsistent(self.problem, criterion)
            return Verdict.OVER
        if reached <= 2 * estimate and end is End.GOAL:  # A near miss needs no fresh start.
            run.tightening *= min(estimate / run.target, 1.0) * 0.7
            run.misses += [] if reached > estimate / 2 and run.tightening > 0.01 else [reached] * 2
            if not stalled(run.misses, _STRIKES, 0.5):
                return Verdict.GO_ON
        elif reached > 2 * estimate:
            if not self.problem.A.stored and reached > _GAP * estimate and self._at_floor():
                return self._failed(run, at_floor=True)
            run.misses.append(min([reached, *run.misses[-1:]]))
            run.tightening = min(run.tightening, 0.5) if end is End.GOAL else run.tightening
        elif reached > (1 - _WORTH_REPEATING) * before and (
            end is End.SPENT or (end is End.CYCLE and not run.plain)
        ):
            return self._failed(run)
        on_entries = recurrence.A is not self.problem.A and not recurrence.from_x0
        if on_entries and stalled(run.misses, 1, 0.5):
            recurrence.A = self.problem.A  # The entries can take it no further.
        elif stalled(run.misses, _STRIKES - 1, 0.5):
            return self._failed(run)
        # Estimates that ran on far below the true residual would make every later step look idle.
        outrun = reached < before / 2 and 0 < run.lows[-1] < epsilon(point.r.dtype) * reached
        self._restart(run, point, afresh=outrun)
        return Verdict.GO_ON

    def _failed(self, run: Run, at_floor: bool = False) -> Verdict:
        """End a run, and the solve too if rounding would stop any other at the same point."""
        criterion = self.criterion
        if criterion.accepted is criterion.latest and criterion.huge_rows is None:
            return Verdict.SOLVED
        if run.recurrence.from_x0 and _causes.is_orthogonal(self.problem, criterion.latest.r):
            criterion.best = criterion.latest  # Only rounding lets a longer x seem better.
            self.monitor.stop(Status.INCONSISTENT)
            return Verdict.OVER
        if at_floor or self._at_floor():
            _failure.stop_at_floor(criterion)
            return Verdict.OVER
        self.problem.inconsistent |= run.method.exact
        return Verdict.FAILED

    def _at_floor(self) -> bool:
        # An x that has run off along a null space makes rounding as large as b.
        gained = self.criterion.best.norm < _CREDIBLE_FLOOR * self.criterion.system.b_norm
        return gained and _causes.at_floor(self.problem, self.criterion)

    def _has_residual_gap(self, run: Run) -> bool:
        """Tell whether CG's estimates have left the true residual far behind, at its floor."""
        if run.plain or not isinstance(run.recurrence, CG) or run.steps <= _IDLE:
            return False
        level = _HOPELESS_GAP * run.lows[-1]
        rounding = _causes.rounding(self.problem, run.recurrence.iterate())
        if self.criterion.huge_rows is not None or not level < rounding:
            return False
        true = self.criterion.verify(self._reach.iterate(run)).norm
        return level / 10 < true < _HOPELESS_GAP * rounding

    def _idle(self, run: Run) -> Verdict:
        """End a run that has stalled for good."""
        recurrence, problem = run.recurrence, self.problem
        if not run.stalled(min(_IDLE, run.stagnation_window, problem.A.shape[0])):
            if self._has_residual_gap(run):
                return self._failed(run, at_floor=True)
            return Verdict.GO_ON
        # As in SciPy, the CG that the caller asked for runs on through any plateau.
        asked_for = run.plain and problem.assume == "pos"
        hopeless, floored = run.stalled(run.stagnation_window) and not asked_for, False
        if isinstance(recurrence, CG):
            if self._found_null_vector(run, last_chance=False):
                return Verdict.GO_ON
            rounding = _causes.rounding(problem, recurrence.state.x)
            floored = run.target < rounding / 10 and run.lows[-1] < 100 * rounding
            hopeless |= _causes.asymmetry_met(problem, recurrence.state) > MILD_ASYMMETRY
        if not (hopeless or floored):
            return Verdict.GO_ON
        self.criterion.verify(self._reach.iterate(run))
        problem.indefinite |= isinstance(recurrence, CG) and not floored and problem.assume != "pos"
        return self._failed(run, at_floor=floored)

    def _diagnose(self, run: Run, end: End) -> Verdict:
        """Find the cause of trouble that a definite A would not give."""
        recurrence, problem = run.recurrence, self.problem
        if end is End.NONFINITE:
            return Verdict.FAILED
        if not isinstance(recurrence, CG):
            return self._blame_m(run)
        state, last_chance = recurrence.state, end is End.BREAKDOWN or recurrence.growth > 1
        unsound = run.method.M is not None and not state.rho * (state.pq or 1) > 0
        if unsound and last_chance and (state.rho == 0 or not run.plain):
            return self._blame_m(run)
        if self._found_null_vector(run, last_chance):
            return Verdict.GO_ON
        scaling = end is End.DIVERGENCE and (
            recurrence.growth <= 1 or recurrence.growth < _causes.spread(problem)
        )
        if scaling and _causes.asymmetry_met(problem, state) <= _causes.ASYMMETRIC:
            return Verdict.GO_ON  # Rows of uneven sizes alone can do this.
        problem.indefinite |= not problem.null_space
        # As in SciPy, the CG that the caller asked for goes on through indefinite curvature.
        asked_for = problem.assume == "pos" and (run.plain or not self.careful)
        return Verdict.GO_ON if end is End.SIGN_CHANGE and asked_for else Verdict.FAILED

    def _blame_m(self, run: Run) -> Verdict:
        """End a run whose preconditioner has broken it. If that is the caller's, end the solve."""
        if not run.plain:
            return Verdict.FAILED
        self.monitor.stop(Status.BREAKDOWN, "M is singular or indefinite. Try without it.")
        return Verdict.OVER

    def _found_null_vector(self, run: Run, last_chance: bool) -> bool:
        """Look for what has led CG astray, and if it is a null vector start again without it."""
        if found := self._reach.find_null_vector(run, last_chance):
            self._restart(run, self.criterion.best, afresh=True)
        return found

    def conclude(self, run: Run) -> Point:
        criterion, monitor = self.criterion, self.monitor
        if criterion.accepted is not None:
            if criterion.huge_rows is not None and criterion.best.residual_norm <= criterion.target:
                criterion.accepted = criterion.best
            # Shifted factors magnify their own rounding in the null space, past a tight tolerance.
            if not self._reach.null_space(run) and (null := shown_by_factors(run)):
                criterion.verify(null.nearest(criterion.accepted.x, criterion.system.start()))
            return criterion.accepted
        if monitor.running:
            _failure.explain(self.problem, criterion, run.floor, automatic=self.careful)
        if run.plain and isinstance(run.recurrence, (CG, MINRES)):
            _failure.note_asymmetric_m(monitor)
        point = _failure.best_point(self.problem, criterion, run, self._best_step, self.noisy)
        _failure.fill_in_level(monitor, point)
        return point
