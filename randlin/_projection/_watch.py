"""Telling a run that is stuck from one that is only slow.

The residual of a randomized method is noisy, and can look flat for long while x still makes its
way to the solution. So the watch also averages x over windows of rounds. A run that converges
carries those averages on in one direction. A run that is stuck only jitters around a point.
"""

import math

import numpy as np

from randlin._analysis._symmetry import is_hermitian
from randlin._monitor import ResidualCriterion
from randlin._monitor._least_squares import ratio
from randlin._operators import Matrix
from randlin._projection._steps import INDEFINITE, Steps
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import combine, epsilon, inner, norm

# Rounds in the first windows. Windows of w rounds tell a rate of about w ** -3 from none.
_WINDOW = 96
# Later windows are this share of the run: the delay of a verdict against its power.
_WINDOW_SHARE = 0.2
# A residual counts as progress when it is this fraction of an earlier one.
_GAIN = 0.9
# Mean waits for a rarely drawn row that pass before the run is called stuck.
_PATIENCE = 20
# A drift that removes less than this share of the error in a round runs along a null space.
_NULL_RATE = 1e-8
# Verifications without progress, at the level of rounding, that end a run at once.
_FLOOR_STRIKES = 6
# The asymmetry that is blamed for a failure. Less could be the noise of finite differences.
_ASYMMETRY = 1e-2


class Watch:
    """Ends a run that cannot succeed, and says why.

    `definite` marks the methods with ``B = A``. `budget` is the default limit in projections, or
    None if the caller set a limit, which is then spent however slow the progress.
    """

    def __init__(
        self, criterion: ResidualCriterion, steps: Steps, *, definite: bool, budget: float | None
    ) -> None:
        self._criterion, self._steps = criterion, steps
        self._definite, self._budget = definite, budget
        self._sum = np.zeros(
            criterion.latest.x.size, np.promote_types(criterion.system.dtype, float)
        )
        self._rounds = self._count = 0
        self._squares = 0.0
        self._means: list[Array] = []
        self._level = 0.0  # The residual as the sketches of the last window saw it.
        self._suspect = math.inf
        self._trail: list[tuple[int, float]] = []
        self._least, self._idle = math.inf, 0

    def confirm(self, x: Array) -> Array:
        """Let the steps amend `x`, verify it, and return its residual."""
        caveat = self._steps.amend(x)
        r = self._criterion.confirm(x)
        if caveat and self._criterion.accepted:
            self._criterion.monitor.note(caveat)
        return r

    def distance(self) -> float:
        """Return the factor by which the last verified point misses the nearer test of success."""
        criterion = self._criterion
        rtol = max(criterion.rtol, epsilon(criterion.system.dtype))
        return min(ratio(criterion.latest.norm, criterion.trigger), criterion.normal_ratio / rtol)

    def verified(self, taken: int) -> None:
        """Take note of a failed verification after `taken` projections."""
        criterion, distance = self._criterion, self.distance()
        self._trail.append((taken, distance))
        if distance < _GAIN * self._least:
            self._least, self._idle = distance, 0
        elif self._relative() < 8 * epsilon(criterion.system.dtype):
            self._idle += 1
            if self._idle >= _FLOOR_STRIKES:
                self._stop_at_floor()
        if self._budget is not None and self._rounds > 4 * _WINDOW:
            # A factor e is granted on top of the gain seen, so noise cannot end a viable run.
            before = min(d for k, d in self._trail if k <= taken / 2 or k == self._trail[0][0])
            gain = 1 + max(math.log(before / self._least), 0) if self._least else math.inf
            if taken / 2 * math.log(max(self._least, 1)) > gain * (self._budget - taken):
                self._stop(
                    Status.STAGNATED,
                    "falls too slowly to meet the tolerance within the default limit. "
                    + criterion.if_slow,
                )

    def observe(self, x: Array, estimate: float, taken: int) -> None:
        """Take note of the iterate after one more round."""
        self._sum += x
        self._squares += estimate * estimate
        self._rounds, self._count = self._rounds + 1, self._count + 1
        if self._count < max(_WINDOW, _WINDOW_SHARE * self._rounds):
            return
        width = self._count
        self._means = [*self._means[-2:], self._sum / width]
        self._level = math.sqrt(self._squares / width)
        self._sum.fill(0)
        self._count, self._squares = 0, 0.0
        if len(self._means) == 3:
            self._judge(x, width, taken)

    def _judge(self, x: Array, width: int, taken: int) -> None:
        criterion = self._criterion
        first, second = np.diff(self._means, axis=0)
        suspect, self._suspect = self._suspect, math.inf
        frozen = norm(second) <= (epsilon(x.dtype) + width * epsilon(float)) * norm(x)
        if not frozen and (inner(first, second) > 0 or norm(second) < norm(first) / 2):
            if self._definite and criterion.is_open(second) and self._runs_off(second, x, width):
                criterion.confirm(x)  # The message quotes the residual of the point returned.
                self._stop(
                    Status.INCONSISTENT,
                    "stays while x grows: the system is inconsistent, or A is all but singular. "
                    "For a least-squares solution use lsqr or lsmr.",
                )
            return
        r = self.confirm(x)
        self._suspect = self.distance()
        if criterion.monitor.running and self._suspect >= _GAIN * suspect:
            # No rare row is to blame if the sketches see the residual, and still cannot remove it.
            seen = self._steps.kept is None and self._level > criterion.latest.norm / 2
            wait = 0.0 if seen and not criterion.normal else _PATIENCE * self._steps.wait(r)
            if self._steps.calm():
                self._suspect = math.inf
            elif taken >= wait:
                self._diagnose(frozen)
            elif self._budget is not None and wait > _PATIENCE * self._budget:
                self._stop(
                    Status.STAGNATED,
                    "sits where the sketches hardly ever look. Try probabilities='uniform', "
                    "or rescale A.",
                )

    def _runs_off(self, d: Array, x: Array, width: int) -> bool:
        """Tell whether the energy along the drift `d` falls without any sign of a minimum."""
        system = self._criterion.system
        Ad = system.A.matvec(d.astype(x.dtype))
        slope = inner(d.astype(x.dtype), system.b) - inner(Ad, x)
        return abs(inner(d.astype(x.dtype), Ad)) < _NULL_RATE * width * abs(slope)

    def _relative(self) -> float:
        criterion = self._criterion
        return min(ratio(criterion.latest.norm, criterion.reference), criterion.normal_ratio)

    def _diagnose(self, frozen: bool) -> None:
        criterion, system = self._criterion, self._criterion.system
        size, x = criterion.latest.norm, criterion.latest.x
        # Products of x with scrambled signs show how large their rounding errors are.
        signs = np.random.default_rng(0).choice([-1, 1], x.size).astype(x.dtype)
        scrambled = system.A.matvec(x * signs)
        eps = epsilon(system.dtype)
        floor = 100 * eps * (norm(scrambled) + criterion.reference)
        # What an operator loses of linearity is its noise.
        combine(1.0, system.A.matvec(x * (1 - signs)), 1.0, scrambled)
        noise = math.sqrt(combine(1.0, system.A.matvec(x), -1.0, scrambled))
        if size <= max(floor, 10 * noise) or (criterion.normal and self._steps.complete):
            self._stop_at_floor()
        elif not self._steps.complete and (criterion.normal or frozen or self._level < size / 10):
            self._stop(
                Status.STAGNATED,
                "lies where no sketch reaches. The sketches, their probabilities and M must "
                "between them cover every equation; or else the system is inconsistent.",
            )
        else:
            self._stop(Status.INCONSISTENT, f"has stopped falling: {criterion.if_stuck}")

    def _stop_at_floor(self) -> None:
        self._stop(
            Status.STAGNATED,
            f"stagnated at the floor set by the precision of {self._criterion.system.dtype} or by "
            "noise in the products. Loosen the tolerance, or compute more precisely.",
        )

    def _stop(self, status: Status, clause: str) -> None:
        if self._definite and not is_hermitian(self._criterion.system.A, _ASYMMETRY):
            self.diverged()
        self._criterion.monitor.stop(
            status, f"The relative {self._criterion.measured}, {self._relative():.1e}, {clause}"
        )

    def diverged(self) -> None:
        """End a run whose residual has grown beyond all reason."""
        A = self._criterion.system.A
        A.require_finite()
        other = "The iteration diverged. Check that rmatvec is the adjoint of matvec."
        self._criterion.monitor.stop(Status.BREAKDOWN, not_definite(A) if self._definite else other)


def not_definite(A: Matrix) -> str:
    """Say what is wrong with a matrix that has shown itself not to be Hermitian and definite."""
    if is_hermitian(A, _ASYMMETRY):
        return INDEFINITE
    return INDEFINITE.replace("is indefinite", "is not symmetric")
