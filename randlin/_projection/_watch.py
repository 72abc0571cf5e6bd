"""Telling a run that is stuck from one that is only slow.

The residual of a randomized method is noisy, and can look flat for long while x still makes its
way to the solution. So the watch also averages x over windows of rounds. A run that converges
carries those averages on in one direction. A run that is stuck only jitters around a point.
"""

import math

import numpy as np

from randlin._convergence._least_squares import ratio
from randlin._convergence._projected import ProjectedCriterion
from randlin._projection import _evidence
from randlin._projection._steps import Steps
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import epsilon, inner, norm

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
# Verifications without progress, at the level of rounding, that end a run at once. Of those after
# steps that are spent, three do.
_FLOOR_STRIKES = 6
# Steps that the search for a solution gets at least: for each unknown, and in all. A run that has
# taken more products than that grants it as many.
_SEARCH, _LONGEST_SEARCH = 20, 1_000

_TOO_HARD = "A is too ill-conditioned or too badly scaled for this method. Try a Krylov method."


class Watch:
    """Ends a run that cannot succeed, and says why.

    `definite` marks the methods with ``B = A``. `budget` is the default limit in projections, or
    None if the caller set a limit, which is then spent however slow the progress.

    Attributes
    ----------
    too_slow : bool
        Whether it has ended a run that a faster method might have finished.
    """

    def __init__(
        self, criterion: ProjectedCriterion, steps: Steps, *, definite: bool, budget: float | None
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
        self.too_slow = False

    def confirm(self, x: Array) -> Array:
        """Let the steps amend `x`, verify it, and return its residual."""
        caveat = self._steps.amend(x)
        r = self._criterion.confirm(x)
        if caveat and self._criterion.accepted:
            self._criterion.monitor.note(caveat)
        return r

    def verified(self, taken: int) -> None:
        """Take note of a failed verification after `taken` projections."""
        criterion, distance = self._criterion, self._criterion.distance()
        self._trail.append((taken, distance))
        if distance < _GAIN * self._least:
            self._least, self._idle = distance, 0
        elif self._steps.spent:
            self._idle += _FLOOR_STRIKES // 3
            if self._idle >= _FLOOR_STRIKES:
                self._diagnose(True, taken, waited=True)
        elif self._relative() < 8 * epsilon(criterion.system.dtype):
            self._idle += 1
            if self._idle >= _FLOOR_STRIKES:
                self._stop_at_floor()
        if self._budget is not None and self._rounds > 4 * _WINDOW:
            # A factor e is granted on top of the gain seen, so noise cannot end a viable run.
            before = min(d for k, d in self._trail if k <= taken / 2 or k == self._trail[0][0])
            gain = 1 + max(math.log(before / self._least), 0) if self._least else math.inf
            if taken / 2 * math.log(max(self._least, 1)) > gain * (self._budget - taken):
                self._stop_slow()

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
                self.confirm(x)  # The message quotes the residual of the point returned.
                self._stop_drifting(taken)
            return
        r = self.confirm(x)
        self._suspect = criterion.distance()
        if criterion.monitor.running and self._suspect >= _GAIN * suspect:
            # No rare row is to blame if the sketches see the residual, and still cannot remove it.
            seen = self._steps.kept is None and self._level > criterion.latest.norm / 2
            wait = 0.0 if seen and not criterion.normal else _PATIENCE * self._steps.wait(r)
            hopeless = self._budget is not None and wait > _PATIENCE * self._budget
            if self._steps.calm():
                self._suspect = math.inf
            elif taken >= wait or hopeless:
                self._diagnose(frozen, taken, waited=taken >= wait)

    def _runs_off(self, d: Array, x: Array, width: int) -> bool:
        """Tell whether the energy along the drift `d` falls without any sign of a minimum."""
        system = self._criterion.system
        Ad = system.A.matvec(d.astype(x.dtype))
        slope = inner(d.astype(x.dtype), system.b) - inner(Ad, x)
        return abs(inner(d.astype(x.dtype), Ad)) < _NULL_RATE * width * abs(slope)

    def _relative(self) -> float:
        criterion = self._criterion
        return min(ratio(criterion.latest.norm, criterion.reference), criterion.normal_ratio)

    def _solvable(self, taken: int) -> bool | None:
        """Tell whether a solution lies within the bounds, or return None if that stays unknown.

        One that is found outside them counts as none.
        """
        criterion, system = self._criterion, self._criterion.system
        if criterion.is_solvable():
            return True
        A, (x, r) = system.A, criterion.latest[:2]
        steps = max(min(_SEARCH * min(A.shape), _LONGEST_SEARCH), int(taken * self._steps.cost))
        best = _evidence.best_correction(A, r, steps, self._definite)
        if best is None:
            return None
        free = x + best.d
        box = None if self._definite else criterion.box  # Any solution bounds the energy below.
        found = free if box is None else box.clip(free)
        if best.solves and np.array_equal(found, free):
            return True
        return norm(system.b - A.matvec(found)) <= _evidence.floor(A, found, system.b_norm)

    def _stop_slow(self) -> None:
        """End a run that will miss the default limit. Noise may hide that it is stuck."""
        criterion = self._criterion
        if not criterion.normal and criterion.box is None and self._solvable(0) is False:
            self._stop_inconsistent()
        else:
            self.too_slow = True
            clause = "falls too slowly to meet the tolerance within the default limit."
            self._stop(Status.STAGNATED, f"{clause} {criterion.if_slow}")

    def _stop_inconsistent(self) -> None:
        self._stop(Status.INCONSISTENT, f"has stopped falling: {self._criterion.if_stuck}")

    def _stop_drifting(self, taken: int) -> None:
        """End a run in which the energy falls without end, unless a solution disproves that."""
        if not self._criterion.monitor.running:
            return
        if self._solvable(taken):
            self._stop(Status.STAGNATED, f"stays while x grows: {_TOO_HARD}")
        else:
            self._stop(
                Status.INCONSISTENT,
                "stays while x grows: the system is inconsistent, or A is all but singular. "
                "For a least-squares solution use lsqr or lsmr.",
            )

    def _diagnose(self, frozen: bool, taken: int, waited: bool) -> None:
        criterion, A = self._criterion, self._criterion.system.A
        if criterion.removable() <= _evidence.floor(A, criterion.latest.x, criterion.reference):
            self._stop_at_floor()
            return
        if not self._definite and (cause := _evidence.wrong_adjoint(A)):
            criterion.monitor.stop(Status.BREAKDOWN, cause)
            return
        solvable = criterion.normal or self._solvable(taken)
        if solvable is False and (waited or criterion.box is None):
            self._stop_inconsistent()
            return
        unseen = criterion.normal or frozen or self._level < criterion.latest.norm / 10
        if not waited:
            clause = (
                "sits where the sketches hardly ever look. Rescale A, or try "
                "probabilities='uniform' if the solver takes it."
            )
        elif unseen and not self._steps.complete:
            clause = (
                "has stopped falling. The sketches, their probabilities and M must between them "
                f"cover every equation. If they do, {_TOO_HARD}"
            )
        else:
            clause = f"has stopped falling: {_TOO_HARD}"
        self.too_slow = not unseen or self._steps.complete
        doubt = "" if solvable else " The system may also be inconsistent."
        self._stop(Status.STAGNATED, clause + doubt)

    def _stop_at_floor(self) -> None:
        self._stop(
            Status.STAGNATED,
            f"stagnated at the floor set by the precision of {self._criterion.system.dtype} or by "
            "noise in the products. Loosen the tolerance, or compute more precisely.",
        )

    def _stop(self, status: Status, clause: str) -> None:
        criterion = self._criterion
        if self._definite and (cause := self._not_definite(criterion.latest.r)):
            criterion.monitor.stop(Status.BREAKDOWN, cause)
        criterion.monitor.stop(status, f"{criterion.subject()} {clause}")

    def _not_definite(self, v: Array) -> str | None:
        A = self._criterion.system.A
        return _evidence.asymmetry(A) or _evidence.indefiniteness(A, v)

    def diverged(self, x: Array, estimate: float) -> bool:
        """End a run whose residual has soared, if A explains that or it overflows. Tell if so."""
        A = self._criterion.system.A
        A.require_finite()
        cause = self._not_definite(x) if self._definite else _evidence.wrong_adjoint(A)
        if cause is None and not math.isfinite(estimate * estimate):
            cause = f"The iterates overflowed {x.dtype}. Rescale A"
            cause += ", and check that it is definite." if self._definite else "."
        if cause is not None:
            self._criterion.monitor.stop(Status.BREAKDOWN, cause)
        return cause is not None
