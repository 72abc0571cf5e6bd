"""Watching a run on a least-squares problem: iterate, verify, refine.

Restarting from a recomputed residual is the iterative refinement that makes a preconditioned
solve backward stable (Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can
be just as accurate and stable as classical direct solvers", 2024).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from randlin._analysis._normal import NormalAnalysis
from randlin._escalation._ill_posed import NoiseGuard
from randlin._escalation._judge import Judge, Verdict
from randlin._escalation._track import Track, stalled
from randlin._kernels import _slots as at
from randlin._krylov._base import End, Progress
from randlin._krylov._bidiagonal import Bidiagonal
from randlin._monitor._least_squares import LeastSquaresCriterion, ratio
from randlin._result import Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, norm, reciprocal
from randlin.preconditioners._normal import NormalInverse
from randlin.preconditioners._sketch_factor import SketchFactor

_EPSILON = epsilon(np.float64)
# Under a sketch a further digit costs a step or two, so the tests are passed by this factor.
_SKETCH_GAIN = 0.1
# With a basis a run ends within n steps, and gains its last digits all at once.
_BASIS_GAIN = 1e-5
# A basis soon finds the directions that only rounding put in A, so its first run stops this much
# sooner. Refinement, which can be taken back, goes this much further.
_BASIS_FLOOR = 8
# After a failed verification the estimates must fall by at least this much before the next.
_TIGHTEN = 4.0
# A plain run goes on, for as many steps again at most, while the error in x may exceed the
# tolerance by more than this factor. Lower is more accurate, and slower than SciPy's rule.
_AMPLIFICATION = 1e3
# The same factor for what a preconditioner has let into directions that only the damping sees.
_DAMPED_AMPLIFICATION = 100
# Lowering the gradient by this factor costs no more than a search for null vectors.
_FEW_DIGITS = 1e4
# Rounds of refinement at most. Two or three reach the floor unless the products are noisy.
_ROUNDS = 8
# Unweighted refinement that misses the machine's precision by no more than this factor gets one
# more round, which counts only if it moves x by no more than this share.
_NEAR_MISS, _POLISH = 1e3, 1e-8


@dataclass
class _Round:
    """The refinement of one track: the point that its round began at, and the estimates then."""

    wish: Array
    smallest: float  # The least singular value of the run's matrix, as far as it is known.
    floor: Any = None
    start: Any = None
    estimates: Any = None
    count: int = 0
    first_claim: float = math.inf
    claimed_slack: float = 1.0  # What met the tests, before any doubt about x.
    floored: bool = False  # Whether a run has gone as far as rounding lets it.
    polishing: bool = False
    ill_conditioned: bool = False


class LeastSquaresJudge(Judge):
    """Steers LSQR and LSMR by their own estimates, and refines where those reach rounding."""

    criterion: LeastSquaresCriterion
    facts: NormalAnalysis
    _projected: Point | None = None

    def __init__(self, criterion: LeastSquaresCriterion, facts: NormalAnalysis) -> None:
        super().__init__(criterion, facts)
        self._guard = NoiseGuard(criterion)

    def begin(self, track: Track, start: Callable[[], Point]) -> None:
        criterion, facts, M, run = self.criterion, self.facts, track.method.M, track.run
        sketch, point = _sketch(track), None if run.from_x0 else self._projected
        gain = None if M is None else _SKETCH_GAIN if sketch else 1.0
        wish = criterion.goal(gain)
        if M is not None:
            criterion.A_norm = facts.frobenius
            if M._left and wish.any():  # Here the run's residual is near the error in x.
                wish[:] = 0
                wish[at.R_AX] = wish[at.G_R] = _SKETCH_GAIN * min(criterion.tolerance, 1.0)
        if isinstance(M, (SketchFactor, NormalInverse)):
            if facts.use_lsmr:
                criterion.condition = max(criterion.condition, M.condition())
            else:
                criterion.condition = facts.frobenius * M.inverse_norm
        if sketch is not None:
            if sketch.truncated:
                criterion.condition = max(criterion.condition, facts.conlim)
                criterion.forget()
            if sketch.guess is not None:
                point, sketch.guess = criterion.verify(sketch.guess), None
                point = (
                    point if sketch.truncated or point.norm <= self.monitor.history[-1] else None
                )
            elif sketch.truncated:
                point = criterion.verify(facts.x0)
        track.notes = _Round(wish, 1.0 if sketch else 0.0)
        track.slack = _BASIS_GAIN if getattr(run, "basis_size", 0) else 1.0
        self._restart(track, point or start())

    def _restart(self, track: Track, point: Point) -> None:
        criterion, notes = self.criterion, track.notes
        variance = None if criterion.variance is None else criterion.variance.copy()
        notes.start, notes.estimates = point, (criterion.condition, variance)
        track.run.restart(point)
        notes.floor = self._floor(track)

    def _largest_norm(self) -> float:
        """Bound the Frobenius norm by what is known now. One product may well underestimate it."""
        return float(self.facts.frobenius * 4**self.facts.rough)

    def _floor(self, track: Track) -> Array:
        """Return the goal below which the estimates describe only rounding."""
        facts, M, refining = self.facts, track.method.M, track.notes.count > 0
        floor = np.zeros(at.GOAL_SIZE)
        floor[at.A_CAP], floor[at.CONDITION_LIMIT] = self._largest_norm(), math.inf
        if M is not None and M._left:
            floor[at.A_CAP], floor[at.R_AX] = 1.0, _EPSILON / 4
        else:
            floor[at.R], floor[at.R_DX] = _EPSILON / 4 * self.criterion.system.b_norm, _EPSILON / 4
            floor[at.G_DX] = _EPSILON / 4 * track.notes.smallest
        if M is None:
            floor[at.G_R] = _EPSILON * facts.frobenius
            if getattr(track.run, "basis_size", 0):
                floor[at.G_R] *= 1 / _BASIS_FLOOR if refining else _BASIS_FLOOR
            floor[at.CONDITION_LIMIT] = min(facts.conlim, (0.1 if refining else 1) / _EPSILON)
        else:
            floor[at.G_R] = _EPSILON * (0.25 if _sketch(track) else math.sqrt(M._rank))
        if isinstance(M, NormalInverse):
            floor[at.G_R] = max(floor[at.G_R], _EPSILON * M.noise)
        return floor

    def step(self, track: Track, steps: int) -> Progress:
        run, notes, track.target = track.run, track.notes, track.slack
        steps = int(min(steps, track.last_step - track.steps))
        progress = run.advance(steps, track.slack * notes.wish + notes.floor)
        if track.steps + len(progress.residuals) >= track.last_step and progress.end is End.STEPS:
            progress = progress._replace(end=End.GOAL)
        levels = progress.residuals if progress.levels is None else progress.levels
        track.record(levels if track.slack == 1 else [level * track.slack for level in levels])
        if isinstance(run, Bidiagonal):
            self._take_estimates(track, run)
        self.monitor.record(progress.residuals, run.iterate)
        return progress

    def _take_estimates(self, track: Track, run: Bidiagonal) -> None:
        criterion, facts, state = self.criterion, self.facts, run.state
        if run.M is None:
            square = float(state[at.A_SQUARE])
            if facts.use_lsmr:  # SciPy's lsmr leaves the damping out of this estimate.
                square = max(square - state[at.STEPS] * facts.damp**2, _EPSILON * square)
            cap = track.notes.floor[at.A_CAP] = self._largest_norm()
            criterion.A_norm = min(max(criterion.A_norm, math.sqrt(square)), cap)
            criterion.condition = max(criterion.condition, float(state[at.CONDITION]))
        elif not (track.method.keeps_invariants or facts.use_lsmr):
            inverse_norm = math.sqrt(state[at.INVERSE_SQUARE])
            criterion.condition = max(criterion.condition, facts.frobenius * inverse_norm)
        if criterion.variance is not None:  # Runs overlap, so their shares cannot be added.
            np.maximum(criterion.variance, run.variance, out=criterion.variance)

    def judge(self, track: Track, progress: Progress) -> Verdict:
        criterion, monitor, run, notes = self.criterion, self.monitor, track.run, track.notes
        end, sketch = progress.end, _sketch(track)
        criterion.regularised = sketch is not None and sketch.dropped > criterion.tolerance
        if end is End.NONFINITE:
            monitor.stop(Status.NONFINITE, overrule=True)
            return Verdict.OVER
        if (verdict := self._guard.watch(track)) is not None:
            return verdict
        if end is End.STEPS and monitor.running:
            return Verdict.GO_ON
        if not isinstance(run, Bidiagonal):
            return self._judge_projections(track)
        notes.ill_conditioned = ill = end is End.ILL_CONDITIONED
        spent = end is End.SPENT or run.distance(notes.floor) <= 2
        notes.floored |= spent and not ill
        miss = self._doubt(track, run) if monitor.running and not (spent or ill) else 0.0
        if miss > 1 and track.last_step == math.inf:
            if (short := criterion.judge(criterion.verify(run.iterate()))) > 1:
                return self._aim_lower(track, short)
            track.last_step, notes.claimed_slack = 2 * notes.first_claim + 1, track.slack
        if miss <= 1:
            if track.last_step < math.inf:
                track.last_step, track.slack = math.inf, notes.claimed_slack
                if criterion.accepted and self._guard.outgrows(run.iterate(), criterion.accepted.x):
                    return Verdict.SOLVED
            point = criterion.verify(run.iterate())
            if ill and notes.polishing:
                return self._refine(track, run, point)
            if ill and notes.count:  # Refinement has fitted rounding errors.
                return self._settle(track, self._take_back(track))
            if (miss := criterion.judge(point)) <= 1:
                return Verdict.SOLVED
            if not monitor.running:
                settled = notes.floored and monitor.status is Status.MAX_ITERATIONS
                if settled and not (self.careful and monitor.extensible and track.plain):
                    return self._settle(track, point)
                return Verdict.OVER if self._guard.has_last_word(track, point) else Verdict.GO_ON
            if ill:
                return self._failed(track)
            if spent and criterion.rounding_dominates(run.iterate(), point):
                return Verdict.SOLVED if criterion.judge(point, settled=True) <= 1 else Verdict.OVER
            if spent:
                return self._refine(track, run, point)
        return self._aim_lower(track, miss)

    def _aim_lower(self, track: Track, miss: float) -> Verdict:
        distance = max(track.lows[-1] / track.slack if track.lows else 1.0, _EPSILON)
        track.slack *= min(distance, 1.0) / min(max(miss, _TIGHTEN), 1 / _EPSILON)
        return Verdict.GO_ON

    def _damped_miss(self) -> float:
        """Return the factor by which ``gradient / damp^2``, a bound on the error, is too large.

        It is infinite where rounding keeps the gradient from getting small enough.
        """
        facts, point = self.facts, self.criterion.accepted
        assert point is not None
        size, gradient = norm(point.x - facts.x0), norm(point.gradient)
        wanted = _DAMPED_AMPLIFICATION * self.criterion.tolerance * facts.damp**2 * size
        floor = _EPSILON * facts.frobenius * (point.norm + facts.norms.max() * size)
        return ratio(gradient, wanted) if wanted > min(floor, gradient) else math.inf

    def bounds_error(self) -> bool:
        return self.monitor.running and self._damped_miss() < _FEW_DIGITS

    def tighten(self, track: Track, factor: float) -> Verdict:
        # Only the damping draws x back from a null space of A. Without it, no x there is right.
        if not self.facts.damp or (miss := self._damped_miss()) <= 1:
            return Verdict.SOLVED
        return Verdict.FAILED if miss == math.inf else self._aim_lower(track, miss)

    def _judge_projections(self, track: Track) -> Verdict:
        criterion, monitor = self.criterion, self.monitor
        if monitor.running and not (track.lows and track.lows[-1] < monitor.history[0] / 10):
            return Verdict.FAILED
        criterion.A_norm = self.facts.frobenius
        passed = criterion.judge(criterion.verify(track.run.iterate())) <= 1
        return Verdict.SOLVED if passed else Verdict.FAILED

    def _doubt(self, track: Track, run: Bidiagonal) -> float:
        """Return the factor by which a bound on the error in x exceeds what is accepted."""
        notes, tolerance = track.notes, self.criterion.tolerance
        notes.first_claim = min(notes.first_claim, track.steps)
        if not (self.careful and run.M is None and run.A.stored) or self.facts.regularising:
            return 0.0
        r, gradient, square, x = run.state[
            [at.R_NORM, at.AR_NORM, at.INVERSE_SQUARE, at.X_NORM]
        ].tolist()
        if damping := self.facts.damp**2:
            square = min(square, 1 / damping)
        accepted = _AMPLIFICATION * tolerance * max(x, norm(self.facts.x0))
        if not accepted or track.steps > 2 * notes.first_claim:
            return 0.0
        return min(min(r * math.sqrt(square), gradient * square) / accepted, 100.0)

    def _refine(self, track: Track, run: Bidiagonal, point: Point) -> Verdict:
        """Start another round from the true residual, for as long as rounds halve what is left."""
        notes = track.notes
        if notes.polishing:
            slight = norm(run.correction) <= _POLISH * norm(point.x)
            return self._settle(track, point if slight else self._take_back(track))
        if run.M is None:
            notes.smallest = 1 / math.sqrt(run.state[at.INVERSE_SQUARE] or math.inf)
        notes.count += 1
        self._restart(track, point)
        r, gradient = run.state[[at.R_NORM, at.AR_NORM]].tolist()
        track.misses.append(r if run.left else r * gradient)
        useless = run.exhausted or run.distance(notes.floor) <= 1 or notes.count >= _ROUNDS
        if useless or stalled([math.inf, *track.misses], 1, 0.5):
            return self._settle(track, point)
        return Verdict.GO_ON

    def _settle(self, track: Track, point: Point) -> Verdict:
        """Judge `point` as the best that refinement gives."""
        facts, notes, sketch = self.facts, track.notes, _sketch(track)
        notes.ill_conditioned = False
        if (miss := self.criterion.judge(point, not (sketch and sketch.truncated))) <= 1:
            return Verdict.SOLVED
        if not self.monitor.running:
            return Verdict.GO_ON
        # The rounding of the longest column hides that of the shortest.
        shortest = facts.norms.min(where=facts.norms > 0, initial=facts.frobenius)
        uneven = shortest < facts.frobenius / (2 * math.sqrt(facts.norms.size))
        if miss > _NEAR_MISS or notes.polishing or track.method.M is not None or not uneven:
            return self._failed(track)
        notes.polishing, notes.count = True, notes.count + 1
        self._restart(track, point)
        notes.floor[[at.G_R, at.G_DX]] *= shortest / facts.frobenius
        return Verdict.GO_ON

    def _take_back(self, track: Track) -> Point:
        """Return to the start of the round, and to the estimates that went with it."""
        criterion = self.criterion
        criterion.forget()
        criterion.condition, criterion.variance = track.notes.estimates
        return criterion.verify(track.notes.start.x)

    def _failed(self, track: Track) -> Verdict:
        """End a track, and the solve too if `conlim` would end any other."""
        sketch, ill = _sketch(track), track.notes.ill_conditioned
        curable = self.facts.may_weigh and (track.plain or self.facts.unevenness)
        if (sketch and sketch.truncated) or (ill and not curable):
            self._stop_ill_conditioned()
            return Verdict.OVER
        return Verdict.FAILED

    def _stop_ill_conditioned(self) -> None:
        self.monitor.stop(
            Status.ILL_CONDITIONED,
            f"The condition number, about {self.criterion.condition:.0e}, is beyond conlim or the "
            "machine's precision, so x is regularised. Raise conlim, or add damping.",
        )

    def conclude(self, track: Track) -> Point:
        criterion, sketch = self.criterion, _sketch(track)
        if criterion.variance is not None and sketch is not None and track.started:
            criterion.variance = sketch.variance(self.facts.equations, self.facts.damp)
        if criterion.accepted is None and track.notes and track.notes.ill_conditioned:
            self._stop_ill_conditioned()
        elif criterion.accepted is None:
            self.monitor.stop(
                Status.STAGNATED,
                "Rounding, or noise in the products, keeps x from improving. Loosen the tolerance.",
            )
        return criterion.accepted or criterion.best

    def random_point(self) -> tuple[Array, Array]:
        norms = self.facts.norms
        return gaussian(self.facts.rng, norms.size, self.facts.x0.dtype) * reciprocal(norms), norms

    def homogeneous(self, x: Array) -> tuple[Point, Array]:
        point, goal = self.criterion.evaluate(x, homogeneous=True), np.zeros(at.GOAL_SIZE)
        goal[at.R], goal[at.CONDITION_LIMIT] = 4 * _EPSILON * point.norm, math.inf
        goal[at.G_R] = _EPSILON * math.sqrt(x.size)
        return point, goal

    @property
    def may_project(self) -> bool:
        # Unlike x, variances cannot be cleared of the null space afterwards.
        if self.criterion.variance is not None:
            self.criterion.variance.fill(0)
        return self.criterion.variance is None

    def project(self) -> bool:
        criterion = self.criterion
        assert criterion.accepted is not None
        x = self.facts.null_space.nearest(criterion.accepted.x, self.facts.x0)
        criterion.accepted = None
        criterion.forget()
        if criterion.judge(point := criterion.verify(x), settled=True) <= 1:
            return True
        # The null vectors are too rough for this tolerance. Clean steps can mend what they spoiled.
        self._projected = point if self.facts.null_complete else None
        self.facts.null_complete = False
        return False

    def second_opinion(self, track: Track, plain: Track, steps: int) -> int:
        return self._guard.second_opinion(track, plain, steps)

    def suspects(self, track: Track, plain: Track) -> bool:
        return self._guard.suspects(track, plain)

    def prefer(self, plain: Track) -> bool:
        return self._guard.prefer(plain)


def _sketch(track: Track) -> SketchFactor | None:
    return track.method.M if isinstance(track.method.M, SketchFactor) else None
