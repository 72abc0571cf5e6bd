"""Quotes and set-ups, and what has become of each candidate."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._driver import _candidates
from randlin._driver._report import Event, Skipped
from randlin._driver._selector import Inquiry, Offer
from randlin._krylov._base import Recurrence
from randlin._krylov._run import QUOTED, Method
from randlin._operators._implicit import from_operator
from randlin._problem import Problem
from randlin._problem._budget import OverBudgetError, measured
from randlin._safeguards._null_space import CHECK_COST
from randlin.preconditioners._candidate import Candidate, Quote

# A cheap candidate is tried if it would pay with this many steps.
_SHORT_RUN = 35
# The last few digits take a new method this share of a whole solve at least.
_LEAST_SHARE = 0.35
# Building a larger one of what has disappointed is taken to leave this share of the work ahead.
_REBUILT = 0.3
# A method that needs up to this many times the steps that are left still improves the answer.
_HOPE = 5

Recurrences = tuple[type[Recurrence], ...]


class Pair(NamedTuple):
    """A candidate, with a recurrence that can run it."""

    candidate: Candidate
    recurrence: type[Recurrence]


def pairs(recurrences: Recurrences) -> list[Pair]:
    """List each candidate with each recurrence that can run it."""
    return _pairs(tuple(_candidates.CANDIDATES), recurrences)


@cache
def _pairs(candidates: tuple[Candidate, ...], recurrences: Recurrences) -> list[Pair]:
    listed = [Pair(R.alone, R) for R in recurrences[1:] if R.alone is not None]
    for candidate in candidates:
        takers = [R for R in recurrences if candidate.gives in R.takes]
        takers = list(recurrences[:1]) if candidate.gives == "entries" else takers
        listed += [Pair(candidate, R) for R in takers]
    return listed


class Demand(NamedTuple):
    """What a new method would have to do. After a failure the work `ahead` is infinite."""

    ahead: float
    left: float  # Logarithms of residual.
    steps_allowed: float
    solves: int  # This one, and those that are known to follow.


class Market:
    """Turns the candidates into offers for the selector, and prices and builds as it says.

    Attributes
    ----------
    tried, tried_now : set
        The candidates that have been built, or have failed to: for this matrix, and in this solve.
    earlier_work, earlier_gain : float
        What earlier solves spent on steps since the last set-up, and the logarithms they gained.
    paces : dict
        The steps to 1e-8 that each candidate has proved to take.
    drifted : bool
        Whether a check has found directions that the residual hides, and cannot remove them.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.earlier_work = self.earlier_gain = 0.0
        self.paces: dict[Candidate, float] = {}
        self.begin_matrix()

    def begin_matrix(self) -> None:
        """Make every candidate untried."""
        self.tried: set[Candidate] = set()
        self._overruns: dict[Candidate, float] = {}
        self.drifted = False
        self.begin_solve()

    def begin_solve(self) -> None:
        """Let a failure fall back on any candidate, tried or not."""
        self.tried_now: set[Candidate] = set()
        self.forget_quotes()

    def forget_quotes(self) -> None:
        """Ask again, since what is known of A has changed."""
        self._quotes: dict[Candidate, Quote | OverBudgetError | None] = {}

    @property
    def range_only(self) -> bool:
        """Whether only methods that preserve the range may run."""
        return self.drifted or self.problem.null_drift

    def stake(self, demand: Demand) -> float:
        """Return the work of going on. Earlier solves stand for those that may yet come."""
        return demand.ahead * demand.solves + self.earlier_work

    def list(
        self, listed: Sequence[Pair], demand: Demand
    ) -> tuple[Sequence[Offer], Sequence[Inquiry]]:
        """Return the offers, and the candidates whose quotes would cost something."""
        offers, inquiries, stake = [], [], self.stake(demand)
        failed = demand.ahead == math.inf
        closed = self.tried_now if failed else {each for each in self.tried if not each.repeats}
        for pair in listed:
            candidate = pair.candidate
            if candidate in closed or (self.range_only and _drifts(candidate)):
                continue
            if candidate not in self._quotes:
                self._ask(candidate, 0.0, stake)
            if isinstance(quote := self._quotes[candidate], OverBudgetError):
                inquiries.append(Inquiry(candidate, quote.work, quote.stake))
            elif quote is not None and (offer := self._offer(pair, quote, demand)) is not None:
                pays = failed or offer.setup + offer.steps < stake
                offers += [offer] if pays and self._suits(pair) else []
        return offers, inquiries

    def price(self, candidate: Candidate, limit: float, stake: float) -> float:
        """Ask for a quote, and return the work that went into it."""
        self._ask(candidate, limit, stake)
        if spent := self.problem.budget.spent:  # Others may have waited for the same fact.
            quotes = self._quotes.items()
            waiting = [each for each, quote in quotes if isinstance(quote, OverBudgetError)]
            for each in waiting:
                if each is not candidate:
                    del self._quotes[each]
        return spent

    def _ask(self, candidate: Candidate, limit: float, stake: float) -> None:
        try:
            with self.problem.budget.lend(limit, stake):
                self._quotes[candidate] = candidate.quote(self.problem)
        except OverBudgetError as refusal:
            self._quotes[candidate] = refusal.with_traceback(None)
        except MemoryError:
            self._quotes[candidate] = None

    def _steps(self, candidate: Candidate, quote: Quote) -> float:
        guess = (
            _SHORT_RUN if candidate.cheap else min(quote.steps, quote.share * self.problem.steps)
        )
        return self.paces.get(candidate, guess)

    def _offer(self, pair: Pair, quote: Quote, demand: Demand) -> Offer | None:
        problem, (candidate, recurrence) = self.problem, pair
        entries, again = candidate.gives == "entries", candidate in self.tried
        steps, part = self._steps(candidate, quote), max(demand.left / QUOTED, _LEAST_SHARE)
        if again and quote.bytes > problem.memory:
            return None
        if demand.ahead < math.inf:
            if not entries and part * steps > _HOPE * demand.steps_allowed:
                return None
            # Only a strong preconditioner shows the null vectors that noise hides.
            if candidate.cheap and problem.in_doubt():
                return None
        whole = steps * (recurrence.plain_work(problem) + quote.step)
        if again and not entries and demand.ahead < math.inf:
            whole = max(whole, _REBUILT * demand.ahead)
        earlier = (
            min(whole * self.earlier_gain / QUOTED, self.earlier_work) if self.earlier_gain else 0
        )
        after = part * whole * demand.solves + earlier
        if candidate.cheap:  # A trial has to pay in this solve, and from scratch.
            after = whole * demand.solves + self.earlier_work
        if _drifts(candidate) and not problem.null_known():
            after += CHECK_COST * whole
        wait = quote.wait * (quote.bytes <= problem.memory)
        if not candidate.cheap:
            caution = min(max(QUOTED / 2 / max(demand.left * demand.solves, 1), 1), 4)
            wait *= max(caution, problem.dominance.fill_factor if problem.has_dominance else 1)
        setup = max(quote.setup, self._overruns.get(candidate, 0.0))
        return Offer(pair, setup, after, wait, candidate.cheap)

    def _suits(self, pair: Pair) -> bool:
        entries = pair.candidate.gives == "entries"
        return self.problem.faithful if entries else pair.recurrence.suits(self.problem)

    def buy(
        self, pair: Pair, limit: float, stake: float, note: Callable[[Event], None]
    ) -> tuple[Method | None, float]:
        """Build, where a failure of our own is only a note. Return also the work that it took."""
        problem, candidate, method = self.problem, pair.candidate, None
        quote = self._quotes[candidate]
        assert isinstance(quote, Quote)
        if quote.bytes > problem.memory:
            self._close(candidate)
            note(Skipped(candidate.title, f"it needs memory={quote.bytes:.2g}"))
            return None, 0.0
        try:
            with problem.budget.lend(limit, stake):
                method = self.build(pair)._replace(steps=self._steps(candidate, quote))
        except OverBudgetError as overrun:
            self._overruns[candidate] = max(overrun.work, 2 * limit)
            note(Skipped(candidate.title, str(overrun)))
            return None, limit
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            if from_operator(error):
                raise
            problem.A.require_finite()
            self._close(candidate)
            note(Skipped(candidate.title, str(error) or "the memory ran out"))
        finally:
            self.forget_quotes()
        if method is not None and candidate.gives == "entries":
            self.tried, self.tried_now = {candidate}, {candidate}
        else:
            self.earlier_work = self.earlier_gain = 0.0
        return method, max(quote.setup, problem.budget.spent)

    def build(self, pair: Pair) -> Method:
        """Build at any cost, unless the budget is on loan."""
        candidate = pair.candidate
        M = candidate.build(self.problem)
        self._close(candidate)
        if M is not None:
            M._work = measured(f"{candidate.key}.step", M._work)
        return Method(pair.recurrence, candidate, M)

    def _close(self, candidate: Candidate) -> None:
        self.tried.add(candidate)
        self.tried_now.add(candidate)


def _drifts(candidate: Candidate) -> bool:
    return not candidate.preserves_range and candidate.gives != "entries"
