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

from randlin._convergence._least_squares import LeastSquaresCriterion, ratio
from randlin._convergence._stall import stalled
from randlin._kernels import _slots as at
from randlin._krylov._base import End, Progress
from randlin._krylov._bidiagonal import Bidiagonal
from randlin._krylov._run import Run, Verdict
from randlin._lazy import lazy
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Status
from randlin._safeguards._error_estimate import excess_of_plain_steps, excess_under_damping
from randlin._safeguards._homogeneous import LeastSquares
from randlin._safeguards._ill_posed import NoiseGuard
from randlin._stopping._base import ConvergenceTest
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm
from randlin.preconditioners._composed._normal import NormalInverse
from randlin.preconditioners._randomized._sketch_factor import SketchFactor

_EPSILON = epsilon(np.float64)
# Under a sketch a further digit costs a step or two, so the tests are passed by this factor.
_SKETCH_GAIN = 0.1
# A basis soon finds the directions that only rounding put in A, so its first run stops this much
# sooner. Refinement, which can be taken back, goes this much further.
_BASIS_FLOOR = 8
# After a failed verification the estimates must fall by at least this much before the next, and by
# this margin more than it fell short.
_TIGHTEN, _MARGIN = 4.0, 1.25
# Lowering the gradient by this factor costs no more than a search for null vectors.
_FEW_DIGITS = 1e4
# Rounds of refinement at most. Two or three reach the floor unless the products are noisy.
_ROUNDS = 8
# Unweighted refinement that misses the machine's precision by no more than this factor gets one
# more round, which counts only if it moves x by no more than this share.
_NEAR_MISS, _POLISH = 1e3, 1e-8


@dataclass
class _Round:
    """The refinement of one run: the point that its round began at, and the estimates then."""

    wish: Array
    smallest: float  # The least singular value of the run's matrix, as far as it is known.
    floor: Any = None
    start: Any = None
    estimates: Any = None
    count: int = 0
    first_claim: float = math.inf
    claimed_tightening: float = 1.0  # What met the tests, before any doubt about x.
    floored: bool = False  # Whether a run has gone as far as rounding lets it.
    polishing: bool = False
    ill_conditioned: bool = False


class LeastSquaresTest(ConvergenceTest):
    """Steers LSQR and LSMR by their own estimates, and refines where those reach rounding."""

    criterion: LeastSquaresCriterion
    problem: LeastSquaresProblem
    noise_guard: NoiseGuard

    def __init__(self, criterion: LeastSquaresCriterion, problem: LeastSquaresProblem) -> None:
        super().__init__(criterion, problem)
        self.noise_guard = NoiseGuard(criterion)

    def logarithms(self, point: Point) -> float:
        gained = ratio(norm(point.gradient), norm(self.criterion.origin.gradient))
        return max(super().logarithms(point) + math.log(min(max(gained, _EPSILON), 1.0)), 0.0)

    def begin(self, run: Run, start: Callable[[], Point]) -> None:
        criterion, problem, M, sketch = self.criterion, self.problem, run.method.M, _sketch(run)
        point = None if run.recurrence.from_x0 else self.homogeneous.projected
        gain = None if M is None else _SKETCH_GAIN if sketch else 1.0
        wish = criterion.goal(gain)
        if M is not None:
            criterion.A_norm = problem.frobenius
            if M._left and wish.any():  # Here the run's residual is near the error in x.
                wish[:] = 0
                wish[at.R_AX] = wish[at.G_R] = _SKETCH_GAIN * min(criterion.tolerance, 1.0)
        if isinstance(M, (SketchFactor, NormalInverse)):
            if problem.use_lsmr:
                criterion.condition = max(criterion.condition, M.condition())
            else:
                criterion.condition = problem.frobenius * M.inverse_norm
        if sketch is not None:
            if sketch.truncated:
                criterion.condition = max(criterion.condition, problem.conlim)
                criterion.forget()
            if sketch.guess is not None:
                point, sketch.guess = criterion.verify(sketch.guess), None
                if not (sketch.truncated or point.norm <= self.monitor.history[-1]):
                    point = None
            elif sketch.truncated:
                point = criterion.verify(problem.x0)
        run.notes = _Round(wish, 1.0 if sketch else 0.0)
        self._restart(run, point or start())

    def _restart(self, run: Run, point: Point) -> None:
        criterion, notes = self.criterion, run.notes
        variance = None if criterion.variance is None else criterion.variance.copy()
        notes.start, notes.estimates = point, (criterion.condition, variance)
        run.recurrence.restart(point)
        notes.floor = self._floor(run)

    def _largest_norm(self) -> float:
        """Bound the Frobenius norm by what is known now. One product may well underestimate it."""
        return float(self.problem.frobenius * 4**self.problem.rough)

    def _floor(self, run: Run) -> Array:
        """Return the goal below which the estimates describe only rounding."""
        problem, M, refining = self.problem, run.method.M, run.notes.count > 0
        floor = np.zeros(at.GOAL_SIZE)
        floor[at.A_CAP], floor[at.CONDITION_LIMIT] = self._largest_norm(), math.inf
        if M is not None and M._left:
            floor[at.A_CAP], floor[at.R_AX] = 1.0, _EPSILON / 4
        else:
            floor[at.R], floor[at.R_DX] = _EPSILON / 4 * self.criterion.system.b_norm, _EPSILON / 4
            floor[at.G_DX] = _EPSILON / 4 * run.notes.smallest
        if M is None:
            floor[at.G_R] = _EPSILON * problem.frobenius
            if getattr(run.recurrence, "basis_size", 0):
                floor[at.G_R] *= 1 / _BASIS_FLOOR if refining else _BASIS_FLOOR
            floor[at.CONDITION_LIMIT] = min(problem.conlim, (0.1 if refining else 1) / _EPSILON)
        else:
            floor[at.G_R] = _EPSILON * (0.25 if _sketch(run) else math.sqrt(M._rank))
        if isinstance(M, NormalInverse):
            floor[at.G_R] = max(floor[at.G_R], _EPSILON * M.noise)
        return floor

    def step(self, run: Run, steps: int) -> Progress:
        recurrence, notes = run.recurrence, run.notes
        # Where rounding will end plain steps early, the forecast still counts the digits that were
        # asked for. At that floor x is far more accurate under a preconditioner.
        short = ratio(notes.floor[at.G_R] * notes.start.norm, notes.wish[at.G] or math.inf)
        weak = run.method.M is None or run.method.diagonal
        run.target = run.tightening / (min(max(short, 1.0), _FEW_DIGITS) if weak else 1.0)
        steps = int(min(steps, run.last_step - run.steps))
        progress = recurrence.advance(steps, run.tightening * notes.wish + notes.floor)
        if run.steps + len(progress.residuals) >= run.last_step and progress.end is End.STEPS:
            progress = progress._replace(end=End.GOAL)
        levels = progress.residuals if progress.levels is None else progress.levels
        run.record(levels if run.tightening == 1 else [level * run.tightening for level in levels])
        if isinstance(recurrence, Bidiagonal):
            self._take_estimates(run, recurrence)
        self.monitor.record(progress.residuals, recurrence.iterate)
        return progress

    def _take_estimates(self, run: Run, recurrence: Bidiagonal) -> None:
        criterion, problem, state = self.criterion, self.problem, recurrence.state
        if recurrence.M is None:
            square = float(state[at.A_SQUARE])
            if problem.use_lsmr:  # SciPy's lsmr leaves the damping out of this estimate.
                square = max(square - state[at.STEPS] * problem.damp**2, _EPSILON * square)
            cap = run.notes.floor[at.A_CAP] = self._largest_norm()
            criterion.A_norm = min(max(criterion.A_norm, math.sqrt(square)), cap)
            criterion.condition = max(criterion.condition, float(state[at.CONDITION]))
        elif not (run.method.preserves_range or problem.use_lsmr):
            inverse_norm = math.sqrt(state[at.INVERSE_SQUARE])
            criterion.condition = max(criterion.condition, problem.frobenius * inverse_norm)
        if criterion.variance is not None:  # Runs overlap, so their shares cannot be added.
            np.maximum(criterion.variance, recurrence.variance, out=criterion.variance)

    def check(self, run: Run, progress: Progress) -> Verdict:
        monitor, recurrence, end, sketch = self.monitor, run.recurrence, progress.end, _sketch(run)
        self.criterion.regularised = bool(sketch and sketch.dropped > self.criterion.tolerance)
        if end is End.NONFINITE:
            monitor.stop(Status.NONFINITE, overrule=True)
            return Verdict.OVER
        if (verdict := self.noise_guard.watch(run)) is not None:
            return verdict
        if end is End.STEPS and monitor.running:
            return Verdict.GO_ON
        if not isinstance(recurrence, Bidiagonal):
            return self._judge_projections(run)
        return self._judge_claim(run, recurrence, end)

    def _judge_claim(self, run: Run, recurrence: Bidiagonal, end: End) -> Verdict:
        """Let a run whose x is in doubt go past the tolerance, for a while. Otherwise verify it."""
        criterion, notes = self.criterion, run.notes
        notes.ill_conditioned = ill = end is End.ILL_CONDITIONED
        spent = end is End.SPENT or recurrence.distance(notes.floor) <= 2
        notes.floored |= spent and not ill
        doubt = self._doubt(run, recurrence) if self.monitor.running and not (spent or ill) else 0.0
        if doubt > 1 and run.last_step == math.inf:
            if (miss := criterion.judge(criterion.verify(recurrence.iterate()))) > 1:
                return self._aim_lower(run, miss)
            run.last_step, notes.claimed_tightening = 2 * notes.first_claim + 1, run.tightening
        if not doubt <= 1:
            return self._aim_lower(run, doubt)
        if run.last_step < math.inf:
            run.last_step, run.tightening = math.inf, notes.claimed_tightening
            claimed = criterion.accepted
            if claimed and self.noise_guard.outgrows(recurrence.iterate(), claimed.x):
                return Verdict.SOLVED
        return self._judge_point(run, recurrence, spent)

    def _judge_point(self, run: Run, recurrence: Bidiagonal, spent: bool) -> Verdict:
        """Verify the run's x. If that misses, aim lower, or refine once the run is `spent`."""
        criterion, monitor, notes = self.criterion, self.monitor, run.notes
        point = criterion.verify(recurrence.iterate())
        if notes.ill_conditioned and notes.polishing:
            return self._refine(run, recurrence, point)
        if notes.ill_conditioned and notes.count:  # Refinement has fitted rounding errors.
            return self._settle(run, self._take_back(run))
        if (miss := criterion.judge(point)) <= 1:
            return Verdict.SOLVED
        if not monitor.running:
            settled = notes.floored and monitor.status is Status.MAX_ITERATIONS
            if settled and not (self.careful and monitor.extensible and run.plain):
                return self._settle(run, point)
            return Verdict.OVER if self.noise_guard.has_last_word(run, point) else Verdict.GO_ON
        if notes.ill_conditioned:
            return self._failed(run)
        if not spent:
            return self._aim_lower(run, miss)
        if criterion.rounding_dominates(recurrence.iterate(), point):
            return Verdict.SOLVED if criterion.judge(point, settled=True) <= 1 else Verdict.OVER
        return self._refine(run, recurrence, point)

    def _aim_lower(self, run: Run, miss: float) -> Verdict:
        distance = max(run.lows[-1] / run.tightening if run.lows else 1.0, _EPSILON)
        run.tightening *= min(distance, 1.0) / min(max(_MARGIN * miss, _TIGHTEN), 1 / _EPSILON)
        return Verdict.GO_ON

    def _damped_miss(self) -> float:
        assert self.criterion.accepted is not None
        return excess_under_damping(self.problem, self.criterion.accepted, self.criterion.tolerance)

    def check_range(self, run: Run, alternative: float) -> Verdict:
        if self.monitor.running and self._damped_miss() < _FEW_DIGITS:  # That spares the search.
            return self._tighten(run, 1.0)
        return super().check_range(run, alternative)

    @lazy
    def homogeneous(self) -> LeastSquares:  # type: ignore[override]
        return LeastSquares(self.criterion, self.problem)

    def _tighten(self, run: Run, factor: float) -> Verdict:
        # Only the damping draws x back from a null space of A. Without it, no x there is right.
        if not self.problem.damp or (miss := self._damped_miss()) <= 1:
            return Verdict.SOLVED
        return Verdict.FAILED if miss == math.inf else self._aim_lower(run, miss)

    def _judge_projections(self, run: Run) -> Verdict:
        criterion, monitor = self.criterion, self.monitor
        if monitor.running and not (run.lows and run.lows[-1] < monitor.history[0] / 10):
            return Verdict.FAILED
        criterion.A_norm = self.problem.frobenius
        passed = criterion.judge(criterion.verify(run.recurrence.iterate())) <= 1
        return Verdict.SOLVED if passed else Verdict.FAILED

    def _doubt(self, run: Run, recurrence: Bidiagonal) -> float:
        """Return the excess of the error. A plain run may take as many steps again to lower it."""
        run.notes.first_claim = min(run.notes.first_claim, run.steps)
        watched = self.careful and recurrence.M is None and recurrence.A.stored
        if not watched or self.problem.regularising or run.steps > 2 * run.notes.first_claim:
            return 0.0
        return excess_of_plain_steps(self.problem, recurrence.state, self.criterion.tolerance)

    def _refine(self, run: Run, recurrence: Bidiagonal, point: Point) -> Verdict:
        """Start another round from the true residual, for as long as rounds halve what is left."""
        notes = run.notes
        if notes.polishing:
            slight = norm(recurrence.correction) <= _POLISH * norm(point.x)
            return self._settle(run, point if slight else self._take_back(run))
        if recurrence.M is None:
            notes.smallest = 1 / math.sqrt(recurrence.state[at.INVERSE_SQUARE] or math.inf)
        notes.count += 1
        self._restart(run, point)
        r, gradient = recurrence.state[[at.R_NORM, at.AR_NORM]].tolist()
        run.misses.append(r if recurrence.left else r * gradient)
        useless = (
            recurrence.exhausted or recurrence.distance(notes.floor) <= 1 or notes.count >= _ROUNDS
        )
        if useless or stalled([math.inf, *run.misses], 1, 0.5):
            return self._settle(run, point)
        return Verdict.GO_ON

    def _settle(self, run: Run, point: Point) -> Verdict:
        """Judge `point` as the best that refinement gives."""
        problem, notes, sketch = self.problem, run.notes, _sketch(run)
        notes.ill_conditioned = False
        if (miss := self.criterion.judge(point, not (sketch and sketch.truncated))) <= 1:
            return Verdict.SOLVED
        if not self.monitor.running:
            return Verdict.GO_ON
        # The rounding of the longest column hides that of the shortest.
        shortest = problem.norms.min(where=problem.norms > 0, initial=problem.frobenius)
        uneven = shortest < problem.frobenius / (2 * math.sqrt(problem.norms.size))
        if miss > _NEAR_MISS or notes.polishing or run.method.M is not None or not uneven:
            return self._failed(run)
        notes.polishing, notes.count = True, notes.count + 1
        self._restart(run, point)
        notes.floor[[at.G_R, at.G_DX]] *= shortest / problem.frobenius
        return Verdict.GO_ON

    def _take_back(self, run: Run) -> Point:
        """Return to the start of the round, and to the estimates that went with it."""
        criterion = self.criterion
        criterion.forget()
        criterion.condition, criterion.variance = run.notes.estimates
        return criterion.verify(run.notes.start.x)

    def _failed(self, run: Run) -> Verdict:
        """End a run, and the solve too if `conlim` would end any other."""
        sketch, ill = _sketch(run), run.notes.ill_conditioned
        curable = self.problem.may_weigh and (run.plain or self.problem.unevenness)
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

    def conclude(self, run: Run) -> Point:
        criterion, sketch = self.criterion, _sketch(run)
        if criterion.variance is not None and sketch is not None and run.started:
            criterion.variance = sketch.variance(self.problem.equations, self.problem.damp)
        if criterion.accepted is None and run.notes and run.notes.ill_conditioned:
            self._stop_ill_conditioned()
        elif criterion.accepted is None:
            self.monitor.stop(
                Status.STAGNATED,
                "Rounding, or noise in the products, keeps x from improving. Loosen the tolerance.",
            )
        return criterion.accepted or criterion.best


def _sketch(run: Run) -> SketchFactor | None:
    return run.method.M if isinstance(run.method.M, SketchFactor) else None
