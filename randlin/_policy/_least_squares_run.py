"""One preconditioner's share of a least-squares solve: iterate, verify, refine.

Restarting from a recomputed residual is the iterative refinement that makes a preconditioned
solve backward stable (Epperly, Meier and Nakatsukasa, "Fast randomized least-squares solvers can
be just as accurate and stable as classical direct solvers", 2024).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from randlin._kernels import _slots as at
from randlin._krylov._bidiagonal import LeftEquations, Run
from randlin._monitor._least_squares import LeastSquaresMonitor, Point
from randlin._policy._forecast import remaining_iterations, slowing
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import norm
from randlin.preconditioners._factors import Factor
from randlin.preconditioners._sketch_factor import SketchFactor

EPSILON = float(np.finfo(np.float64).eps)

# Steps before the first forecast, and the growth of a run between two. Sooner is less reliable.
_FIRST_REVIEW, _REVIEW_GROWTH = 6, 0.5
# Steps between two looks from Python at most, so that Ctrl-C is seen.
_LONGEST_BATCH = 512
# Under a sketch a further digit costs a step or two, so the tests are passed by this factor.
_SKETCH_GAIN = 0.1
# With a basis a run ends within n steps, and gains its last digits all at once.
_BASIS_GAIN = 1e-5
# A basis soon finds the directions that only rounding put in A, so its first run stops this much
# sooner. Refinement, which can be taken back, goes this much further.
_BASIS_FLOOR = 8
# After a failed verification the estimates must fall by at least this much before the next.
_TIGHTEN = 4.0
# A plain run that could be preconditioned goes on while the error in x may exceed the tolerance
# by more than this factor. Lower is more accurate, and slower than SciPy's rule.
_AMPLIFICATION = 1e3
# Rounds of refinement at most. Two or three reach the floor unless the products are noisy.
_ROUNDS = 8
# Unweighted refinement that misses the machine's precision by no more than this factor gets one
# more round, which counts only if it moves x by no more than this share.
_NEAR_MISS, _POLISH = 1e3, 1e-8


@dataclass
class Stage:
    """How to iterate: with a factor on the right or the `left`, with a basis, or plainly."""

    factor: Factor | None = None
    left: bool = False
    basis_size: int = 0

    @property
    def name(self) -> str:
        """What to add to the method's name."""
        if self.factor is not None:
            return f" + {self.factor.name}"
        return " + reorthogonalisation" if self.basis_size else ""

    @property
    def sketched(self) -> bool:
        """Whether the factor comes from a sketch."""
        return isinstance(self.factor, SketchFactor)

    @property
    def truncated(self) -> bool:
        """Whether `conlim` took directions out of the factor."""
        return isinstance(self.factor, SketchFactor) and self.factor.truncated

    @property
    def skews(self) -> bool:
        """Whether iterates may gain a part in the null space of A."""
        return self.factor is not None and not (self.left or self.sketched)


class End(Enum):
    """Why a descent ended."""

    STOPPED = auto()  # The monitor says why.
    OUTGROWN = auto()
    STALLED = auto()
    ILL_CONDITIONED = auto()


class Descent:
    """Improves a verified point under one stage.

    `review(steps, remaining)` tells whether to give the stage up. With `careful`, a success that
    leaves x in doubt is not yet accepted.

    Attributes
    ----------
    x : ndarray
        The last iterate. It is verified unless the end was `OUTGROWN`.
    floored : bool
        Whether a run has gone as far as rounding lets it, so that only refinement was left.
    """

    def __init__(
        self,
        monitor: LeastSquaresMonitor,
        stage: Stage,
        review: Callable[[int, float], bool] | None,
        careful: bool,
    ) -> None:
        self._monitor, self._stage, self._review = monitor, stage, review
        self._careful = careful and stage.factor is None
        self._slack = _BASIS_GAIN if stage.basis_size else 1.0
        self._smallest = 1.0 if stage.sketched else 0.0
        self._slack_variables = np.zeros(0)
        if stage.left and monitor.damp:
            self._slack_variables = np.zeros(monitor.system.A.shape[0], monitor.x0.dtype)
        self.steps, self.floored = 0, False

    def run(self, point: Point) -> End:
        """Iterate from `point`, which must be the one evaluated last."""
        monitor, previous = self._monitor, math.inf
        self.x = point.x
        for rounds in range(_ROUNDS):
            run = self._start(point)
            gradient = run.state[at.R_NORM if self._stage.left else at.AR_NORM]
            floor = self._floor(refining=rounds > 0)
            if run.exhausted or (rounds and run.distance(floor) <= 1):
                break
            if rounds > 1 and not gradient < previous / 2:
                break
            previous, before = gradient, self._snapshot()
            end = self._follow(run, floor, refining=rounds > 0)
            if end is End.ILL_CONDITIONED and rounds:  # Refinement has fitted rounding errors.
                point = self._take_back(point, before)
                break
            if end is not None:
                return end
            point = monitor.latest
            if self._slack_variables.size:
                self._slack_variables += run.correction[point.x.size :]
            if self._stage.factor is None:
                self._smallest = 1 / math.sqrt(run.state[at.INVERSE_SQUARE] or math.inf)
        if self.settle(point) <= _NEAR_MISS and monitor.running and self._stage.factor is None:
            self.settle(self._polish(point))
        return End.STALLED if monitor.running else End.STOPPED

    def settle(self, point: Point) -> float:
        """Judge `point` as the best that refinement gives, and return by how much it misses."""
        return self._monitor.judge(point, settled=not self._stage.truncated)

    def _polish(self, point: Point) -> Point:
        """Refine down to the rounding of the shortest column, which that of the longest hides."""
        monitor, floor, before = self._monitor, self._floor(refining=True), self._snapshot()
        shortest = monitor.norms.min(where=monitor.norms > 0, initial=monitor.frobenius)
        if not shortest < monitor.frobenius / (2 * math.sqrt(monitor.norms.size)):
            return point
        floor[[at.G_R, at.G_DX]] *= shortest / monitor.frobenius
        run, self._review = self._start(monitor.verify(point.x)), None
        if run.exhausted:
            return monitor.verify(point.x)
        end = self._follow(run, floor, refining=True)
        slight = norm(run.correction) <= _POLISH * norm(point.x)
        if monitor.status is Status.CONVERGED or (slight and end is not End.ILL_CONDITIONED):
            return monitor.latest
        return self._take_back(point, before)

    def _snapshot(self) -> tuple[float, Array | None]:
        variance = self._monitor.variance
        return self._monitor.condition, None if variance is None else variance.copy()

    def _take_back(self, point: Point, snapshot: tuple[float, Array | None]) -> Point:
        """Return to `point`, and to the estimates that went with it."""
        monitor = self._monitor
        monitor.forget()
        monitor.condition, monitor.variance = snapshot
        point = monitor.verify(point.x)
        self.x = point.x
        return point

    def _start(self, point: Point) -> Run:
        monitor, stage = self._monitor, self._stage
        offset = point.x - monitor.centre
        if not stage.left:
            return Run(
                monitor.equations,
                point,
                offset,
                monitor.norms,
                damp=monitor.damp,
                use_lsmr=monitor.use_lsmr,
                factor=stage.factor,
                basis_size=stage.basis_size,
                wants_variance=monitor.variance is not None,
            )
        assert stage.factor is not None
        equations = LeftEquations(monitor.equations, stage.factor, monitor.damp)
        start = equations.start(point, self._slack_variables)
        return Run(equations, start, offset, monitor.norms, damp=0.0, use_lsmr=monitor.use_lsmr)

    def _floor(self, refining: bool) -> Array:
        """Return the goal below which the estimates describe only rounding."""
        monitor, stage, floor = self._monitor, self._stage, np.zeros(at.GOAL_SIZE)
        floor[at.A_CAP], floor[at.CONDITION_LIMIT] = monitor.frobenius, math.inf
        if stage.left:
            floor[at.A_CAP], floor[at.R_AX] = 1.0, EPSILON / 4
        else:
            floor[at.R], floor[at.R_DX] = EPSILON / 4 * monitor.system.b_norm, EPSILON / 4
            floor[at.G_DX] = EPSILON / 4 * self._smallest
        if stage.factor is None:
            floor[at.G_R] = EPSILON * monitor.frobenius
            if stage.basis_size:
                floor[at.G_R] *= 1 / _BASIS_FLOOR if refining else _BASIS_FLOOR
            floor[at.CONDITION_LIMIT] = min(monitor.conlim, (0.1 if refining else 1) / EPSILON)
        else:
            floor[at.G_R] = EPSILON * (0.25 if stage.sketched else math.sqrt(stage.factor.rank))
        return floor

    def _wish(self) -> Array:
        monitor, stage = self._monitor, self._stage
        if stage.factor is None:
            return monitor.goal(None)
        wish = monitor.goal(_SKETCH_GAIN if stage.sketched else 1.0)
        if stage.left and wish.any():  # Here the run's residual is near the error in x.
            wish[:] = 0
            wish[at.R_AX] = wish[at.G_R] = _SKETCH_GAIN * min(monitor.tolerance, 1.0)
        return wish

    def _follow(self, run: Run, floor: Array, refining: bool) -> End | None:
        """Carry one run to an end, or return None once it has reached the `floor`."""
        monitor, wish = self._monitor, self._wish()
        goal = self._slack * wish + floor
        distances: list[float] = []
        review_at = _FIRST_REVIEW if self._review else math.inf
        while True:
            count = min(review_at - len(distances), monitor.maxiter - monitor.iterations)
            log = run.advance(1 if monitor.watched else int(min(count, _LONGEST_BATCH)), goal)
            distances += log[:, 1].tolist()
            if math.isnan(distances[-1]):
                monitor.stop(Status.NONFINITE)
                return End.STOPPED
            self._record(run, log)
            ill_conditioned = run.state[at.CONDITION] >= goal[at.CONDITION_LIMIT]
            if distances[-1] <= 1 or ill_conditioned or run.exhausted or not monitor.running:
                spent = run.exhausted or run.distance(floor) <= 2
                self.floored |= spent and not ill_conditioned
                miss = self._doubt(run) if monitor.running and not spent else 0.0
                if miss <= 1 or ill_conditioned:
                    self.x = run.iterate()
                    point = monitor.verify(self.x)
                    if ill_conditioned and refining:
                        return End.ILL_CONDITIONED
                    miss = monitor.judge(point)
                    if not monitor.running:
                        return End.STOPPED
                    if ill_conditioned:
                        return End.ILL_CONDITIONED
                    if spent:
                        return None
                tighter = min(max(miss, _TIGHTEN), 1 / EPSILON) / max(distances[-1], EPSILON)
                self._slack /= tighter
                goal = self._slack * wish + floor
                distances = [distance * tighter for distance in distances]
            if self._review and len(distances) >= review_at:
                review_at = math.ceil(len(distances) * (1 + _REVIEW_GROWTH))
                remaining = remaining_iterations(distances, 0, 1.0) * slowing(distances)
                if self._review(self.steps, remaining):
                    self.x = run.iterate()
                    return End.OUTGROWN

    def _record(self, run: Run, log: Array) -> None:
        """Pass a batch of steps, and the estimates after it, to the monitor."""
        monitor, state, factor = self._monitor, run.state, self._stage.factor
        self.steps += len(log)
        if factor is None:
            square = float(state[at.A_SQUARE])
            if monitor.use_lsmr:  # SciPy's lsmr leaves the damping out of this estimate.
                square = max(square - state[at.STEPS] * monitor.damp**2, EPSILON * square)
            monitor.A_norm = min(max(monitor.A_norm, math.sqrt(square)), monitor.frobenius)
            monitor.condition = max(monitor.condition, float(state[at.CONDITION]))
        elif self._stage.skews and not monitor.use_lsmr:
            inverse_norm = math.sqrt(state[at.INVERSE_SQUARE])
            monitor.condition = max(monitor.condition, monitor.frobenius * inverse_norm)
        if monitor.variance is not None:  # Runs overlap, so their shares cannot be added.
            np.maximum(monitor.variance, run.variance, out=monitor.variance)
        residuals = log[:, 0]
        if self._stage.left:  # Only the rate of the weighted residual carries over.
            residuals = residuals * (monitor.latest.norm / run.first_norm)
        if monitor.watched:
            monitor.record(float(residuals[0]), run.iterate())
        else:
            monitor.record_steps(residuals.tolist())

    def _doubt(self, run: Run) -> float:
        """Return the factor by which a bound on the error in x exceeds what is accepted."""
        if not self._careful:
            return 0.0
        r, gradient, square, x = run.state[
            [at.R_NORM, at.AR_NORM, at.INVERSE_SQUARE, at.X_NORM]
        ].tolist()
        accepted = _AMPLIFICATION * self._monitor.tolerance * max(x, norm(self._monitor.x0))
        return min(r * math.sqrt(square), gradient * square) / accepted if accepted else 0.0
