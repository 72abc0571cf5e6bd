"""Watching a run on a square system."""

import math
from collections.abc import Callable

import numpy as np

from randlin._analysis import Analysis
from randlin._analysis._facts import MILD_ASYMMETRY
from randlin._analysis._null_space import NullSpace, ObliqueNullSpace
from randlin._escalation import _causes
from randlin._escalation._audit import vet_entries
from randlin._escalation._judge import Judge, Verdict
from randlin._escalation._track import Track, stalled
from randlin._krylov._base import End, Progress
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._minres import MINRES
from randlin._monitor import ResidualCriterion
from randlin._result import Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import combine, epsilon, gaussian, norm
from randlin.preconditioners._factorization import Factorization

# Verifications that belie the estimates without halving the residual, after which a run has ended.
# More of them squeeze out a last fraction of a digit.
_STRIKES = 3
# Steps without progress after which the cause is looked for.
_IDLE = 60
# A run that has no more directions is repeated only if it gained this fraction.
_WORTH_REPEATING = 1e-3
# The error in x that is accepted, over the tolerance. Plain steps leave about as many times the
# tolerance as they number, so their forecast sets it, within these bounds.
_LEAST_AMPLIFICATION, _MOST_AMPLIFICATION = 10, 1000
# A floor above this share of b ends only the method that met it.
_CREDIBLE_FLOOR = 0.05
# An operator whose residual is this many times its estimate is checked for noise at once.
_BELIED = 10
# An estimate this many times smaller than the rounding in a product means nothing.
_FICTION = 300
# The error in a null vector from the audit is taken to be below this.
_ROUGH = 1e-5
# Null vectors that are found by breakdown, at one CG run each, before giving up.
_MOST_VECTORS = 8

_STOPS = {
    End.BOUNDARY: (Status.BOUNDARY, "Stopped at the boundary of the trust region."),
    End.NEGATIVE_CURVATURE: (Status.NEGATIVE_CURVATURE, "Stopped on nonpositive curvature."),
}


class ResidualJudge(Judge):
    """Steers by the residual, and goes on where a small one could hide a poor x.

    The part of a residual in a known null space is out of reach, so a track runs without it. Its
    norm is `Track.floor`.
    """

    criterion: ResidualCriterion
    facts: Analysis
    _tried_constant = _looked_at_rows = False
    _best_step: Point | None = None
    _misled: Track | None = None  # One whose preconditioner inverts noise.

    def start(self) -> Point | None:
        point, self.facts.inconsistent = self.criterion.start(), False
        if self.criterion.accepted and self.monitor.running and point.x.any():
            point = self._past_huge_rows() or point
            if point.norm > self.criterion.trigger:
                return point
        return point if self.monitor.running and not self.criterion.accepted else None

    def begin(self, track: Track, start: Callable[[], Point]) -> None:
        built = track.method.M is not None and not track.plain
        if built and self.careful and self.facts.in_doubt() and not vet_entries(self, track):
            self.monitor.note("A is singular, and noise has made its probed entries regular.")
            self.facts.discard_entries()
            self._misled = track
        self._restart(track, start(), afresh=True)

    def _restart(self, track: Track, point: Point, afresh: bool = False) -> None:
        point, track.floor = self._reachable(track, point)
        track.run.restart(point)
        track.notes = point.norm
        if afresh:
            track.lows, track.misses = [point.norm], []

    def _null_space(self, track: Track) -> NullSpace:
        """Return what takes the null part out of this track's residuals and steps."""
        return (self.facts.adrift and _shown_by_factors(track)) or self.facts.null_space

    def _reachable(self, track: Track, point: Point) -> tuple[Point, float]:
        if not (null := self._null_space(track)):
            return point, 0.0
        r = point.r.copy()
        null.remove(r)
        floor = math.sqrt(combine(-1.0, r, 1.0, point.r.copy()))
        if floor > self.criterion.trigger:
            null.remove(r)  # One pass leaves the rounding of a large part.
        return point._replace(r=r, norm=norm(r)), floor

    def _nearest(self, track: Track) -> Array:
        x, null = track.run.iterate(), self._null_space(track)
        return null.nearest(x, self.criterion.system.start()) if null else x

    def _goal(self, track: Track) -> float:
        trigger, floor, system = self.criterion.trigger, track.floor, self.criterion.system
        if 0 < floor < trigger:
            trigger = math.sqrt(trigger**2 - floor**2)
        elif floor:  # Least squares: measure against the part of b that can be reached.
            reachable = math.sqrt(max(1 - (floor / system.b_norm) ** 2, 0))
            trigger = max(trigger * reachable, 10 * epsilon(system.dtype) * floor)
        return trigger * track.slack

    def _barred(self, track: Track) -> bool:
        """Tell whether it would stray. Noise may end a solve before any audit could show that."""
        return track is self._misled or (self.facts.adrift and not track.clean)

    def step(self, track: Track, steps: int) -> Progress:
        run, monitor, track.target = track.run, self.monitor, self._goal(track)
        # The inverse takes a step even from a point that passes, whose error may still be large.
        done = track.notes <= (0.0 if track.exact else track.target) and len(track.lows) == 1
        done |= self._barred(track)
        progress = Progress([], End.GOAL) if done else run.advance(steps, track.target)
        sizes = progress.residuals
        track.record(sizes)
        if track.plain and track.method.M is not None:
            monitor.weight = getattr(run, "weight", 1.0) / track.method.M.matrix.scale
        shown = [math.hypot(size, track.floor) for size in sizes] if track.floor else sizes
        monitor.record(shown, lambda: self._nearest(track))
        if track.plain and progress.end in (End.CYCLE, End.SPENT):
            monitor.end_cycle(run.iterate)
        return progress

    def judge(self, track: Track, progress: Progress) -> Verdict:
        end, monitor = progress.end, self.monitor
        if self._barred(track):
            return Verdict.FAILED
        if end is End.NONFINITE and self._runs_callers_code(track):
            monitor.stop(Status.NONFINITE, overrule=True)
            return Verdict.OVER
        if end in _STOPS:
            monitor.stop(*_STOPS[end], overrule=True)
            self.criterion.verify(track.run.iterate())
            return Verdict.OVER
        if end in (End.BREAKDOWN, End.DIVERGENCE, End.SIGN_CHANGE, End.NONFINITE):
            if (verdict := self._diagnose(track, end)) is not Verdict.GO_ON or monitor.running:
                return verdict
        elif end is End.STEPS and monitor.running:
            return self._idle(track)
        point = self.criterion.verify(self._nearest(track))
        if point.norm < (self._best_step.norm if self._best_step else math.inf) and point.x.any():
            self._best_step = point
        if point is self.criterion.accepted:
            return self._passed(track, point, end)
        if not monitor.running:
            return Verdict.GO_ON
        estimate = progress.residuals[-1] if progress.residuals else 0.0
        verdict = self._missed(track, point, end, estimate)
        return self._idle(track) if verdict is Verdict.GO_ON and end is End.CYCLE else verdict

    def _runs_callers_code(self, track: Track) -> bool:
        """Tell whether NaN is the fault of A or M. Otherwise our own arithmetic has overflowed."""
        self.facts.A.require_finite()
        if track.method.M is not None:
            return track.plain
        return not (self.careful and track.run.A.stored)

    def tighten(self, track: Track, factor: float) -> Verdict:
        point = self.criterion.latest
        track.slack *= max(factor, epsilon(point.x.dtype) / self.criterion.tolerance)
        track.target = self._goal(track)
        if not isinstance(track.run, CG):
            self._restart(track, point)
        return Verdict.GO_ON

    def _passed(self, track: Track, point: Point, end: End) -> Verdict:
        """Accept a success, unless x is in doubt and can still be improved."""
        criterion = self.criterion
        if not (self.careful and self.monitor.running):
            return Verdict.SOLVED
        if (unhidden := self._past_huge_rows()) is not None and unhidden.norm > criterion.trigger:
            self._restart(track, unhidden, afresh=True)
            return Verdict.GO_ON
        if criterion.huge_rows is not None and point.norm > criterion.trigger and unhidden is None:
            return self._missed(track, point, end, min(track.lows[-1], point.norm))
        if end is not End.GOAL and track.target < min(track.lows[-1], point.norm / 2):
            return self._missed(track, point, end, track.lows[-1])  # Its goal has been tightened.
        if (doubt := self._doubt(track, point)) <= 1 or point.norm > 2 * track.lows[-1]:
            return Verdict.SOLVED
        track.slack *= max(point.norm / (2 * doubt), epsilon(point.x.dtype) * track.lows[0])
        track.slack /= track.target
        if self._goal(track) > point.norm / 2:
            return Verdict.SOLVED
        if end is not End.GOAL:
            self._restart(track, point)
        return Verdict.GO_ON

    def _past_huge_rows(self) -> Point | None:
        """Look once for huge rows that hide the others, and if there are any, aim lower."""
        if self._looked_at_rows or not self.careful:
            return None
        self._looked_at_rows = True
        found = _causes.hiding_rows(self.facts, self.criterion.system)
        return None if found is None else self.criterion.look_past(*found)

    def _doubt(self, track: Track, point: Point) -> float:
        """Return the factor by which ``M r``, which is near the error, exceeds plain steps' own."""
        spec, M = track.method.spec, track.method.M
        if spec is None or M is None or spec.gives not in ("definite", "general"):
            return 0.0
        error = np.empty_like(point.r)
        M._apply(point.r, error)
        self.facts.null_space.remove(error)
        amplification = min(max(self.facts.steps, _LEAST_AMPLIFICATION), _MOST_AMPLIFICATION)
        accepted = amplification * self.criterion.tolerance * norm(point.x)
        return norm(error) / accepted if accepted else 0.0

    def _missed(self, track: Track, point: Point, end: End, estimate: float) -> Verdict:
        """Go on from a point that is no success, unless the estimates keep being wrong."""
        criterion, run, before = self.criterion, track.run, track.notes
        reached = self._reachable(track, point)[0].norm
        if _causes.unreachable(self.facts, track.floor, criterion) and (
            reached <= 2 * track.target or len(track.misses) >= _STRIKES
        ):
            _causes.stop_inconsistent(self.facts, criterion)
            return Verdict.OVER
        if reached <= 2 * estimate and end is End.GOAL:  # A near miss needs no fresh start.
            track.slack *= min(estimate / track.target, 1.0) * 0.7
            track.misses += [] if reached > estimate / 2 and track.slack > 0.01 else [reached] * 2
            if not stalled(track.misses, _STRIKES, 0.5):
                return Verdict.GO_ON
        elif reached > 2 * estimate:
            if not self.facts.A.stored and reached > _BELIED * estimate and self._at_floor():
                return self._failed(track, at_floor=True)
            track.misses.append(min([reached, *track.misses[-1:]]))
            track.slack = min(track.slack, 0.5) if end is End.GOAL else track.slack
        elif reached > (1 - _WORTH_REPEATING) * before and (
            end is End.SPENT or (end is End.CYCLE and not track.plain)
        ):
            return self._failed(track)
        if run.A is not self.facts.A and not run.from_x0 and stalled(track.misses, 1, 0.5):
            run.A = self.facts.A  # The entries can take it no further.
        elif stalled(track.misses, _STRIKES - 1, 0.5):
            return self._failed(track)
        # Estimates that ran on far below the true residual would make every later step look idle.
        outrun = reached < before / 2 and 0 < track.lows[-1] < epsilon(point.r.dtype) * reached
        self._restart(track, point, afresh=outrun)
        return Verdict.GO_ON

    def _failed(self, track: Track, at_floor: bool = False) -> Verdict:
        """End a track, and the solve too if rounding would stop any other at the same point."""
        criterion = self.criterion
        if criterion.accepted is criterion.latest and criterion.huge_rows is None:
            return Verdict.SOLVED
        if track.run.from_x0 and _causes.is_orthogonal(self.facts, criterion.latest.r):
            criterion.best = criterion.latest  # Only rounding lets a longer x seem better.
            self.monitor.stop(Status.INCONSISTENT)
            return Verdict.OVER
        if at_floor or self._at_floor():
            _causes.stop_at_floor(criterion)
            return Verdict.OVER
        self.facts.inconsistent |= track.exact
        return Verdict.FAILED

    def _at_floor(self) -> bool:
        # An x that has run off along a null space makes rounding as large as b.
        gained = self.criterion.best.norm < _CREDIBLE_FLOOR * self.criterion.system.b_norm
        return gained and _causes.at_floor(self.facts, self.criterion)

    def _fictitious(self, track: Track) -> bool:
        """Tell whether CG's estimates have left the true residual far behind, at its floor."""
        if track.plain or not isinstance(track.run, CG) or track.steps <= _IDLE:
            return False
        level, rounding = (
            _FICTION * track.lows[-1],
            _causes.rounding(self.facts, track.run.iterate()),
        )
        if self.criterion.huge_rows is not None or not level < rounding:
            return False
        return level / 10 < self.criterion.verify(self._nearest(track)).norm < _FICTION * rounding

    def _idle(self, track: Track) -> Verdict:
        """End a track that has stalled for good."""
        run, facts = track.run, self.facts
        if not track.stalled(min(_IDLE, track.patience, facts.A.shape[0])):
            if self._fictitious(track):
                return self._failed(track, at_floor=True)
            return Verdict.GO_ON
        # As in SciPy, the CG that the caller asked for runs on through any plateau.
        hopeless = track.stalled(track.patience) and not (track.plain and facts.assume == "pos")
        floored = False
        if isinstance(run, CG):
            if self._found_null_vector(track, last_chance=False):
                return Verdict.GO_ON
            rounding = _causes.rounding(facts, run.state.x)
            floored = track.target < rounding / 10 and track.lows[-1] < 100 * rounding
            hopeless |= _causes.asymmetry_met(facts, run.state) > MILD_ASYMMETRY
        if not (hopeless or floored):
            return Verdict.GO_ON
        self.criterion.verify(self._nearest(track))
        facts.indefinite |= isinstance(run, CG) and not floored and facts.assume != "pos"
        return self._failed(track, at_floor=floored)

    def _diagnose(self, track: Track, end: End) -> Verdict:
        """Find the cause of trouble that a definite A would not give."""
        run, facts = track.run, self.facts
        if end is End.NONFINITE:
            return Verdict.FAILED
        if not isinstance(run, CG):
            if track.plain:
                self.monitor.stop(Status.BREAKDOWN, _causes.SINGULAR_M)
            return Verdict.OVER if track.plain else Verdict.FAILED
        state, last_chance = run.state, end is End.BREAKDOWN or run.growth > 1
        unsound = track.method.M is not None and not state.rho * (state.pq or 1) > 0
        if unsound and last_chance and (state.rho == 0 or not track.plain):
            if track.plain:
                self.monitor.stop(Status.BREAKDOWN, _causes.SINGULAR_M)
            return Verdict.OVER if track.plain else Verdict.FAILED
        if self._found_null_vector(track, last_chance):
            return Verdict.GO_ON
        scaling = end is End.DIVERGENCE and (run.growth <= 1 or run.growth < _causes.spread(facts))
        if scaling and _causes.asymmetry_met(facts, state) <= _causes.ASYMMETRIC:
            return Verdict.GO_ON  # Rows of uneven sizes alone can do this.
        facts.indefinite |= not facts.null_space
        # As in SciPy, the CG that the caller asked for goes on through indefinite curvature.
        asked_for = facts.assume == "pos" and (track.plain or not self.careful)
        return Verdict.GO_ON if end is End.SIGN_CHANGE and asked_for else Verdict.FAILED

    def _found_null_vector(self, track: Track, last_chance: bool) -> bool:
        """Look for what has led CG astray, and if it is a null vector start again without it."""
        facts, run, null = self.facts, track.run, self.facts.null_space
        assert isinstance(run, CG)
        if facts.asymmetry > _causes.ASYMMETRIC or len(null.vectors) >= _MOST_VECTORS:
            return False
        facts.null_known()
        tried, self._tried_constant = self._tried_constant, True
        direction = run.state.p.copy()
        for _ in range(2 * track.exact):  # Inverse iteration leaves only the null part.
            assert run.M is not None
            run.M._apply(direction / (norm(direction) or 1.0), direction)
        found = (
            (bool(null) and not track.floor and not tried)
            or (not tried and null.consider(facts.A, np.ones_like(run.state.p), exact=True))
            or null.consider(facts.A, direction, lenient=last_chance and track.steps > 0)
        )
        if found:
            self._restart(track, self.criterion.best, afresh=True)
        return found

    def conclude(self, track: Track) -> Point:
        criterion, monitor = self.criterion, self.monitor
        if criterion.accepted is not None:
            if criterion.huge_rows is not None and criterion.best.residual_norm <= criterion.target:
                criterion.accepted = criterion.best
            # Shifted factors magnify their own rounding in the null space, past a tight tolerance.
            if not self._null_space(track) and (null := _shown_by_factors(track)):
                criterion.verify(null.nearest(criterion.accepted.x, criterion.system.start()))
            return criterion.accepted
        if monitor.running:
            _causes.explain(self.facts, criterion, track.floor, automatic=self.careful)
        if track.plain and isinstance(track.run, (CG, MINRES)):
            _causes.note_asymmetric_m(monitor)
        point = self._best_failure(track)
        _causes.fill_in_level(monitor, point)
        return point

    def _best_failure(self, track: Track) -> Point:
        """Return the best point of a solve that has failed, in its method's own measure."""
        facts, status, M = self.facts, self.monitor.status, track.method.M
        latest, best = self.criterion.latest, self.criterion.best
        if status in (Status.BOUNDARY, Status.NEGATIVE_CURVATURE):
            return latest
        if status is Status.INCONSISTENT and latest.norm <= (1 + 1e-4) * best.norm:
            return latest  # The least-squares solution, which is the shorter.
        is_cg = isinstance(track.run, CG)
        if status is Status.MAX_ITERATIONS and is_cg and (facts.indefinite or track.stalled(5)):
            if cause := _causes.not_definite(facts):
                self.monitor.note(cause)
            is_cg = not cause
        # The last iterate should be the best in the norm that a definite A or the given M defines.
        cut_short = status in (Status.MAX_ITERATIONS, Status.CALLBACK) and latest is not best
        given = M if track.plain else None
        if cut_short and given and isinstance(track.run, GMRES):  # An M that varies can spoil it.
            cut_short = _causes.lower_under(given, latest, best)
        if cut_short and (is_cg or given):
            return latest
        # Noise can make every step look worse than none, and Newton's method cannot use none.
        step = self._best_step
        if step is None or best.x.any() or facts.A.stored or status is Status.BREAKDOWN:
            return best
        noisy = _causes.nonlinearity(facts, step.x) > _BELIED * _causes.rounding(facts, step.x)
        return step if self.noisy or noisy else best

    def random_point(self) -> tuple[Array, Array]:
        # Huge rows would fill the first residual, and all else would seem to be a null space.
        sizes, typical = _causes.huge_rows(self.facts)
        weights, b = np.maximum(sizes / (typical or 1.0), 1), self.criterion.system.b
        wide = np.promote_types(b.dtype, np.float64)  # Single could not tell a null vector.
        return gaussian(self.facts.rng, len(b), wide) / weights, weights

    def homogeneous(self, x: Array) -> tuple[Point, float]:
        size = norm(r := self.facts.known.matvec(-x))
        return Point(x, r, size, size), 10 * epsilon(x.dtype) * size

    @property
    def may_project(self) -> bool:
        return self.facts.hermitian

    def needs(self, direction: Array) -> bool:
        system = self.criterion.system
        along = abs(np.sum(direction.conj() * system.b)) / norm(direction)
        return bool(along > max(_BELIED * self.criterion.trigger, _ROUGH * system.b_norm))

    def project(self) -> bool:
        criterion = self.criterion
        assert criterion.accepted is not None
        x = self.facts.null_space.nearest(criterion.accepted.x, criterion.system.start())
        return criterion.verify(x) is criterion.accepted


def _shown_by_factors(track: Track) -> NullSpace | None:
    """Return the null space, if the track runs under the factors of a singular A and a shift."""
    M = track.method.M
    if track.exact and isinstance(M, Factorization) and M._singular:
        return ObliqueNullSpace(M._apply, M._shift)
    return None
