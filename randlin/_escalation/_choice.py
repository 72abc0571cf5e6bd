"""The one rule behind every automatic choice: pay for set-up when going on would cost more."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from randlin._analysis import Analysis
from randlin._analysis._work import LOOK
from randlin._checks import UnsuitableError
from randlin._escalation._track import QUOTED, Method
from randlin._krylov._base import Recurrence
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._spec import Cost, Kind, Spec

# Checking for a null space costs about this share of a solve.
AUDIT = 0.7
# A fact may cost this share of the work ahead, and this multiple of the work spent.
_FACT_OF_AHEAD, _FACT_OF_SPENT = 0.25, 4
# The last few digits take a new method this share of a whole solve at least.
_LEAST_SHARE = 0.35
# A method that needs up to this many times the steps that are left still improves the answer.
_HOPE = 5

Pair = tuple[Spec, type[Recurrence]]


class Outlook(NamedTuple):
    """Where a solve stands. After a failure the work `ahead` is infinite."""

    ahead: float
    spent: float
    left: float  # Logarithms of residual.
    steps_allowed: float
    solves: int  # This one, and those that are known to follow.
    kinds: tuple[Kind, ...] | None = None  # The only ones that may be built, if not all.


@cache
def pairs(specs: tuple[Spec, ...], recurrences: tuple[type[Recurrence], ...]) -> list[Pair]:
    """List each candidate with each recurrence that can run it, the first recurrence first."""
    listed = [(spec, recurrences[0]) for spec in specs if spec.gives == "entries"]
    for R in recurrences:
        listed += [(spec, R) for spec in specs if spec.gives in R.takes]
        if R.alone is not None and R is not recurrences[0]:
            listed.append((R.alone, R))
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
    only_clean : bool
        Whether A has directions that its residual does not see, and that cannot be removed.
    """

    def __init__(self, facts: Analysis) -> None:
        self.facts = facts
        self.earlier_work = self.earlier_gain = 0.0
        self.paces: dict[Spec, float] = {}
        self.old: Method | None = None
        self.begin_matrix()

    def begin_matrix(self) -> None:
        """Make every candidate untried."""
        self.tried: set[Spec] = set()
        self.tried_now: set[Spec] = set()
        self.only_clean = False

    def choose(
        self, listed: Sequence[Pair], outlook: Outlook, note: Callable[[str], None]
    ) -> Method | None:
        """Build the cheapest candidate that pays. Entries only open others, which may follow."""
        facts = self.facts
        ahead = outlook.ahead * outlook.solves + self.earlier_work
        if ahead < LOOK:
            return None
        spent = outlook.spent * outlook.solves + self.earlier_work
        facts.ahead = ahead
        facts.allowance = min(_FACT_OF_AHEAD * ahead, _FACT_OF_SPENT * spent + LOOK)
        if ahead == math.inf:
            facts.allowance = 1000 * spent + 1e9
        while (offer := self._cheapest(listed, outlook, spent)) is not None:
            spec, recurrence, cost = offer
            self.tried.add(spec)
            self.tried_now.add(spec)
            if cost.bytes > facts.memory:
                note(f"Went on without {spec.title}: it needs memory={cost.bytes:.2g}.")
            elif (method := self._attempt(spec, recurrence, note)) is None:
                self.earlier_work = self.earlier_gain = 0.0
            elif spec.gives != "entries":
                self.earlier_work = self.earlier_gain = 0.0
                return method
            else:
                note(f"Moved to {spec.title}.")
                self.tried, self.tried_now = {spec}, {spec}
                return method
        return None

    def _cheapest(
        self, listed: Sequence[Pair], outlook: Outlook, spent: float
    ) -> tuple[Spec, type[Recurrence], Cost] | None:
        facts, failed, offers = self.facts, outlook.ahead == math.inf, []
        share = max(outlook.left / QUOTED, _LEAST_SHARE)
        # A plateau within sight of the goal is the likelier to end by itself.
        caution = min(max(QUOTED / 2 / max(outlook.left, 1), 1), 4)
        for place, (spec, recurrence) in enumerate(listed):
            if spec in (self.tried_now if failed else self.tried) and (failed or not spec.repeats):
                continue
            unclean = not spec.keeps_invariants and spec.gives not in ("entries", "steps")
            if (outlook.kinds and spec.gives not in outlook.kinds) or (unclean and self.only_clean):
                continue
            try:
                cost = spec.price(facts)
            except MemoryError:
                continue
            if cost is None or (spec in self.tried and cost.bytes > facts.memory):
                continue
            if outlook.kinds and cost.steps == math.inf:
                continue
            steps = self.paces.get(spec, cost.steps)
            whole = steps * (recurrence.plain_work(facts) + cost.step)
            setup = cost.setup
            if unclean and not (facts.affords_diagonal() and facts.null_known()):
                setup += AUDIT * whole
            lost = max(self.earlier_work - whole * self.earlier_gain / QUOTED, 0)
            pays = (outlook.ahead - share * whole) * outlook.solves + lost > setup
            fits = spec.gives == "entries" or share * steps <= _HOPE * outlook.steps_allowed
            if failed or (pays and fits):
                delay = max(caution * cost.wait * cost.setup - spent, 0.0)
                delay *= not failed and cost.bytes <= facts.memory
                offers.append((setup + delay + share * whole * outlook.solves, delay, place, cost))
        for _, delay, place, cost in sorted(offers):
            spec, recurrence = listed[place]
            if delay and not any(offer[1] == 0 for offer in offers):
                break
            if self._suits(spec, recurrence):
                # It may be cheaper to wait for this one than to build a lesser one now.
                return None if delay else (spec, recurrence, cost)
        return None

    def _suits(self, spec: Spec, recurrence: type[Recurrence]) -> bool:
        return self.facts.faithful if spec.gives == "entries" else recurrence.suits(self.facts)

    def _attempt(
        self, spec: Spec, recurrence: type[Recurrence], note: Callable[[str], None]
    ) -> Method | None:
        """Build, where a failure is only a note."""
        try:
            return Method(recurrence, spec, self.build(spec))
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            self.facts.A.require_finite()
            note(f"Went on without {spec.title}: {str(error) or 'the memory ran out'}.")
            return None

    def build(self, spec: Spec) -> Preconditioner | None:
        """Build, with the help of what the same spec built for the last matrix."""
        old = self.old.M if self.old is not None and self.old.spec is spec else None
        return spec.build(self.facts, old)
