"""Ill-posed least squares, where plain steps that stop early give a better x than the exact one."""

import math
from typing import cast

from randlin._convergence._least_squares import LeastSquaresCriterion, ratio
from randlin._kernels import _slots as at
from randlin._krylov._bidiagonal import Bidiagonal
from randlin._krylov._run import Run, Verdict
from randlin._result import Status
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, norm
from randlin.preconditioners._composed._normal import NormalInverse
from randlin.preconditioners._randomized._sketch_factor import SketchFactor

# An x that is this many times longer than the plain iterate may be mostly amplified noise. Plain
# steps may then find a shorter one that passes, if the condition number times the tolerance exceeds
# the first of these. From the second, the tolerance does not determine x at all.
_GROWTH, _SENSITIVE, _ILL_POSED = 10, 0.1, 30
# The share of x that white noise within the tolerance may make up, once it has been amplified.
# Beyond it, stopping at the tolerance regularises, and the normal matrix would undo that.
_NOISE_SHARE = 0.01
# With this many equations to an unknown, a fit is wanted whole, and is judged as under a sketch.
_TALL = 1.6
# Plain steps that leave a larger share of b than this unexplained have left more than noise.
_MOST_NOISE = 0.2
# Where they leave less than this share, fitting it may lengthen x by this factor and no more.
_SLIGHT, _SLIGHT_GROWTH = 0.02, 1.1
# Plain steps have found a smooth signal once doubling them has lengthened x by less than this: the
# corner of the L-curve (Hansen, 1992). What lengthens it by as much again is taken for noise. Less
# would mistake the slow growth of a rough signal for either.
_SETTLED = 1.02


class NoiseGuard:
    """Gathers bounds on the condition number, and says when the plain answer is to be preferred.

    The bounds are in the Frobenius norm, as LSQR's estimate is. LSMR's own is far smaller.
    """

    def __init__(self, criterion: LeastSquaresCriterion) -> None:
        self.criterion, self.problem = criterion, criterion.problem
        self._unit_condition = self._plain_condition = 0.0
        self._suspect = self._settled = False
        self._marks: list[tuple[int, float]] = []  # Plain steps, and the length of x after them.
        self._longest = math.inf  # From this length an x gives way to a regularising plain one.

    def watch(self, run: Run) -> Verdict | None:
        """Hold back a run whose x needs the regularising that the normal matrix cannot give it."""
        problem, recurrence, M = self.problem, cast(Bidiagonal, run.recurrence), run.method.M
        # Steps past the tolerance are taken back if they lengthen x, so they say nothing of it.
        if M is None and isinstance(recurrence, Bidiagonal) and run.last_step == math.inf:
            searched = self.criterion.A_norm * math.sqrt(recurrence.state[at.INVERSE_SQUARE])
            self._plain_condition = max(self._plain_condition, searched)
        if run.plain and isinstance(recurrence, Bidiagonal):
            state = recurrence.state
            self._mark(run.steps, float(state[at.X_NORM]), float(state[at.R_NORM]))
        if not isinstance(M, NormalInverse):
            return None
        inverse, (m, n) = max(self._inverse_norm(recurrence), M.unit_inverse), problem.A.shape
        self._unit_condition = max(self._unit_condition, inverse * math.sqrt(min(m, n)))
        guarded = problem.negligible and not M.damped and m < _TALL * n and not problem.regularising
        noisy = guarded and not inverse * self.criterion.tolerance < _NOISE_SHARE
        problem.regularising |= bool(noisy)
        if not inverse < min(problem.conlim, 0.1 / epsilon(problem.A.dtype)):
            problem.beyond_limit = True
            return Verdict.FAILED
        bounded = problem.regularising and self._longest < math.inf
        if bounded and self._length(recurrence.iterate()) > self._longest:
            self._suspect = True  # And so it will stay, since iterates only grow.
            return Verdict.OVER
        return Verdict.DEFERRED if noisy and self.criterion.monitor.running else None

    def _mark(self, steps: int, length: float, residual: float) -> None:
        if earlier := [mark for mark in self._marks if 0 < mark[0] <= steps * 2 / 3]:
            flat = length < earlier[-1][1] * _SETTLED ** math.log2(steps / earlier[-1][0])
            self._settled |= flat and residual < _SLIGHT * self.criterion.system.b_norm
        self._marks.append((steps, length))

    def _inverse_norm(self, recurrence: Bidiagonal) -> float:
        """Return a lower bound on the Frobenius norm of the pseudoinverse, with unit columns."""
        step = recurrence.correction[: self.problem.norms.size]
        moved = norm(self.problem.norms * step)
        searched = 0.0 if recurrence.left else math.sqrt(recurrence.state[at.INVERSE_SQUARE])
        return max(moved / (recurrence.first_norm or 1.0), searched * moved / (norm(step) or 1.0))

    def _sensitivity(self, run: Run) -> float:
        """Return the condition number times the tolerance, where that has a say in x."""
        # Ill-conditioning that comes from the units of the columns amplifies no noise.
        condition, M = self._unit_condition, run.method.M
        if isinstance(M, SketchFactor):
            condition = M.unit_condition
        elif M is None and not self.problem.unevenness:
            condition = max(condition, self._plain_condition)
        return condition * self.criterion.tolerance if self.problem.negligible else 0.0

    def _length(self, x: Array) -> float:
        return norm(self.problem.norms * (x - self.problem.x0))

    def outgrows(self, x: Array, claimed: Array) -> bool:
        """Tell whether steps past the tolerance have undone what stopping at `claimed` gave."""
        return self.problem.regularising or self._length(x) > _SLIGHT_GROWTH * self._length(claimed)

    def _growth(self, plain: Run) -> float:
        """Return the length of our answer over that of the plain iterate."""
        ours = self.criterion.accepted or self.criterion.best
        return ratio(self._length(ours.x), self._length(plain.recurrence.iterate()))

    def suspects(self, run: Run, plain: Run) -> bool:
        """Tell whether the answer of `run` has added noise to a signal that plain steps found."""
        if self._suspect or not self.problem.negligible:
            return self._suspect
        # Where the normal matrix is sparse, x often settles long before it is found.
        if not self._settled or self._unit_condition or self._growth(plain) <= _SETTLED:
            return False
        if (point := self.criterion.accepted) is None:
            return self.criterion.monitor.status not in (Status.CALLBACK, Status.NONFINITE)
        sensitivity, (m, n) = self._sensitivity(run), self.problem.A.shape
        if m <= n:
            return sensitivity > _NOISE_SHARE
        # The residual of a tall fit shows how much noise there is to amplify.
        noise = point.norm / math.sqrt(n * (m - n)) * sensitivity / self.criterion.tolerance
        return sensitivity > _NOISE_SHARE and noise > _NOISE_SHARE * self._length(point.x)

    def second_opinion(self, run: Run, plain: Run, steps: int) -> int:
        """Return how many of its `steps` the plain run gets, in case its answer is the better."""
        monitor = self.criterion.monitor
        if not self.problem.negligible or not isinstance(run.recurrence, Bidiagonal) or run.plain:
            return 0
        if self.suspects(run, plain):
            return steps
        sensitivity = self._sensitivity(run)
        ill_posed = sensitivity > _ILL_POSED or monitor.status is Status.ILL_CONDITIONED
        if not (ill_posed or sensitivity > _SENSITIVE) or self._growth(plain) <= _GROWTH:
            return 0
        self._suspect = ill_posed
        return steps if ill_posed else min(steps, 2 * monitor.iterations)

    def prefer(self, plain: Run) -> bool:
        """End on the plain iterate, if it explains b."""
        ours, theirs = self.criterion.accepted, self.criterion.verify(plain.recurrence.iterate())
        if preferred := ours is None or self._explains(theirs, ours.norm):
            self._end_on(theirs)
        return preferred

    def has_last_word(self, run: Run, point: Point) -> bool:
        """End on plain steps at their limit, if whatever could follow would be suspect."""
        if not (run.plain and self._explains(point, 0.0)):
            return False
        if point.norm < _SLIGHT * self.criterion.system.b_norm:
            self._longest = _SLIGHT_GROWTH * self._length(point.x)
        if hopeless := self.problem.beyond_limit and self._sensitivity(run) > _ILL_POSED:
            self._end_on(point)
        return hopeless

    def _explains(self, point: Point, least: float) -> bool:
        """Tell whether what `point` leaves of b, beyond the `least` residual, could be noise."""
        return point.norm <= math.hypot(least, _MOST_NOISE * self.criterion.system.b_norm)

    def _end_on(self, point: Point) -> None:
        criterion, monitor = self.criterion, self.criterion.monitor
        criterion.best, criterion.accepted = point, None
        monitor.stop(
            Status.MAX_ITERATIONS,
            "The problem is ill-posed at this tolerance, so x is regularised by stopping early, as "
            "in SciPy. Add damping, or lower atol and btol.",
            overrule=monitor.status is Status.MAX_ITERATIONS,
        )
