"""The one rule behind every automatic choice: pay for set-up when going on would cost more."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._driver import _candidates
from randlin._krylov._base import Recurrence
from randlin._krylov._run import QUOTED, Method
from randlin._operators._implicit import from_operator
from randlin._problem import Problem
from randlin._problem._work import LOOK, measured
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind, Quote

# Checking for a null space costs about this share of a solve.
AUDIT = 0.6
# A fact may cost this share of the work ahead, and this multiple of the work spent.
_FACT_OF_AHEAD, _FACT_OF_SPENT = 0.25, 4
# With fewer products ahead than this, no set-up pays enough to be worth pricing.
_FEW = 36
# A cheap candidate is tried if it would pay with this many steps.
_SHORT_RUN = 35
# A set-up must promise to save its cost and this share more. A close call is not worth the risk.
_MARGIN = 0.6
# Building a larger one of what has disappointed is taken to leave this share of the work ahead.
_REBUILT = 0.3
# The last few digits take a new method this share of a whole solve at least.
_LEAST_SHARE = 0.35
# A method that needs up to this many times the steps that are left still improves the answer.
_HOPE = 5
# After a failure any fact may be worked out, up to this much work: a few minutes.
_ANY_FACT = 1e11

Pair = tuple[Candidate, type[Recurrence]]
Offer = tuple[Candidate, type[Recurrence], Quote]
Recurrences = tuple[type[Recurrence], ...]


class Outlook(NamedTuple):
    """Where a solve stands. After a failure the work `ahead` is infinite."""

    ahead: float
    spent: float
    left: float  # Logarithms of residual.
    steps_allowed: float
    solves: int  # This one, and those that are known to follow.
    kinds: tuple[Kind, ...] | None = None  # The only ones that may be built, if not all.


def pairs(recurrences: Recurrences) -> list[Pair]:
    """List each candidate with each recurrence that can run it."""
    return _pairs(tuple(_candidates.CANDIDATES), recurrences)


@cache
def _pairs(candidates: tuple[Candidate, ...], recurrences: Recurrences) -> list[Pair]:
    listed = [(R.alone, R) for R in recurrences[1:] if R.alone is not None]
    for candidate in candidates:
        takers = [R for R in recurrences if candidate.gives in R.takes]
        listed += [
            (candidate, R) for R in (recurrences[:1] if candidate.gives == "entries" else takers)
        ]
    return listed


class Choice:
    """Prices the candidates, and builds the cheapest that pays. It knows none of them by name.

    Attributes
    ----------
    tried, tried_now : set
        The specs that have been built, or have failed to: for this matrix, and in this solve.
    earlier_work, earlier_gain : float
        What earlier solves spent on steps since the last set-up, and the logarithms they gained.
    paces : dict
        The steps to 1e-8 that each spec has proved to take.
    strayed : bool
        Whether an audit has found directions that the residual hides, and cannot remove them.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.earlier_work = self.earlier_gain = 0.0
        self.paces: dict[Candidate, float] = {}
        self.old: Method | None = None
        self.begin_matrix()

    def begin_matrix(self) -> None:
        """Make every candidate untried."""
        self.tried: set[Candidate] = set()
        self.tried_now: set[Candidate] = set()
        self.strayed = False

    @property
    def only_clean(self) -> bool:
        """Whether only methods that keep the invariants of plain steps may run."""
        return self.strayed or self.problem.null_drift

    def choose(
        self, listed: Sequence[Pair], outlook: Outlook, note: Callable[[str], None]
    ) -> Method | None:
        """Build the cheapest candidate that pays. Entries only open others, which may follow."""
        problem = self.problem
        few = 0 if outlook.kinds else _FEW * problem.known.work
        if outlook.ahead * outlook.solves + self.earlier_work < LOOK + few:
            return None
        while offer := self._worth_a_trial(listed, outlook) or self._cheapest(listed, outlook):
            candidate, recurrence, cost = offer
            self.tried.add(candidate)
            self.tried_now.add(candidate)
            if cost.bytes > problem.memory:
                note(f"Went on without {candidate.title}: it needs memory={cost.bytes:.2g}.")
                continue
            self._open_budget(outlook, math.inf)
            method = self._attempt(candidate, recurrence, note)
            if method is not None and candidate.gives == "entries":
                note(f"Moved to {candidate.title}.")
                self.tried, self.tried_now = {candidate}, {candidate}
            else:
                self.earlier_work = self.earlier_gain = 0.0
            if method is not None:
                return method._replace(steps=self.paces.get(candidate, cost.steps))
        return None

    def _open_budget(self, outlook: Outlook, rival: float, *, due: bool = False) -> float:
        """Tell the facts what is at stake, given a `rival` offer. Return the work spent so far.

        A rival that is `due` will be bought now, so its price is as good as spent.
        """
        problem, spent = self.problem, outlook.spent * outlook.solves + self.earlier_work
        problem.ahead = min(outlook.ahead * outlook.solves + self.earlier_work, rival)
        justified = _FACT_OF_SPENT * spent + LOOK if outlook.ahead < math.inf else _ANY_FACT
        problem.allowance = min(_FACT_OF_AHEAD * problem.ahead, _ANY_FACT if due else justified)
        return spent

    def _worth_a_trial(self, listed: Sequence[Pair], outlook: Outlook) -> Offer | None:
        """Return a cheap candidate, if the work ahead is well beyond that of a short run of it."""
        if outlook.ahead == math.inf:
            return None
        spent = self._open_budget(outlook, math.inf)
        for candidate, recurrence in listed:
            if candidate.cheap and (cost := self._price(candidate, outlook)) is not None:
                recurrence = _SHORT_RUN * (recurrence.plain_work(self.problem) + cost.step)
                recurrence *= 1 + AUDIT * self._needs_audit(candidate)
                due = spent >= cost.wait * cost.setup and outlook.ahead > cost.setup + recurrence
                # Only a strong preconditioner shows the null vectors that noise hides.
                if due and self._suits(candidate, recurrence) and not self.problem.in_doubt():
                    return candidate, recurrence, cost
        return None

    def _needs_audit(self, candidate: Candidate) -> bool:
        problem = self.problem
        return self._strays(candidate) and not (problem.affords_diagonal() and problem.null_known())

    def _cheapest(self, listed: Sequence[Pair], outlook: Outlook) -> Offer | None:
        """Return the best offer, unless it is cheaper to wait for one than to build another now."""
        problem, failed = self.problem, outlook.ahead == math.inf
        share, spent = (
            max(outlook.left / QUOTED, _LEAST_SHARE),
            self._open_budget(outlook, math.inf),
        )
        # A plateau within sight of the goal is the likelier to end by itself.
        caution = min(max(QUOTED / 2 / max(outlook.left * outlook.solves, 1), 1), 4)
        best, least, waits = None, math.inf, False
        for candidate, recurrence in listed:
            if (candidate.cheap and not failed) or (
                cost := self._price(candidate, outlook)
            ) is None:
                continue
            steps, setup = self.paces.get(candidate, cost.steps), cost.setup
            whole = steps * (recurrence.plain_work(problem) + cost.step)
            if candidate in self.tried and candidate.gives != "entries" and not failed:
                whole = max(whole, _REBUILT * outlook.ahead)
            if self._needs_audit(candidate):
                setup += AUDIT * whole
            lost = max(self.earlier_work - whole * self.earlier_gain / QUOTED, 0)
            saving = (outlook.ahead - share * whole) * outlook.solves + lost
            fits = candidate.gives == "entries" or share * steps <= _HOPE * outlook.steps_allowed
            wait = cost.wait * max(caution, problem.patience if saving > setup else 1)
            delay = max(wait * cost.setup - spent, 0.0)
            delay *= not failed and cost.bytes <= problem.memory
            total = setup + delay + share * whole * outlook.solves
            better = total < least or (failed and best is None)
            if (
                (failed or (saving > setup and fits))
                and better
                and self._suits(candidate, recurrence)
            ):
                best, least = (candidate, recurrence, cost), total
                margin = 0.0 if candidate.gives == "entries" else _MARGIN * cost.setup
                waits = delay > 0 or (not failed and saving < setup + margin)
                self._open_budget(outlook, least, due=not waits)
        return None if waits else best

    def _price(self, candidate: Candidate, outlook: Outlook) -> Quote | None:
        """Return the cost of a candidate that may be built now."""
        failed = outlook.ahead == math.inf
        if candidate in (self.tried_now if failed else self.tried) and (
            failed or not candidate.repeats
        ):
            return None
        if outlook.kinds and candidate.gives not in outlook.kinds:
            return None
        if self.only_clean and self._strays(candidate):
            return None
        try:
            cost = candidate.price(self.problem)
        except MemoryError:
            return None
        if cost is None or (candidate in self.tried and cost.bytes > self.problem.memory):
            return None
        return None if outlook.kinds and cost.steps == math.inf else cost

    @staticmethod
    def _strays(candidate: Candidate) -> bool:
        return not candidate.preserves_range and candidate.gives != "entries"

    def _suits(self, candidate: Candidate, recurrence: type[Recurrence]) -> bool:
        return (
            self.problem.faithful
            if candidate.gives == "entries"
            else recurrence.suits(self.problem)
        )

    def _attempt(
        self, candidate: Candidate, recurrence: type[Recurrence], note: Callable[[str], None]
    ) -> Method | None:
        """Build, where a failure of our own is only a note."""
        try:
            return Method(recurrence, candidate, self.build(candidate))
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            if from_operator(error):
                raise
            self.problem.A.require_finite()
            note(f"Went on without {candidate.title}: {str(error) or 'the memory ran out'}.")
            return None

    def build(self, candidate: Candidate) -> Preconditioner | None:
        """Build, with the help of what the same spec built for the last matrix."""
        old = self.old.M if self.old is not None and self.old.candidate is candidate else None
        M: Preconditioner | None = candidate.build(self.problem, old)
        if M is not None:
            M._work = measured(f"{candidate.key}.step", M._work)
        return M
