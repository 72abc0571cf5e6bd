"""Quotes and set-ups, and what has become of each candidate."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._driver import _candidates
from randlin._driver._report import Capped, Event, Skipped
from randlin._driver._selector import Inquiry, Offer
from randlin._krylov._base import Recurrence
from randlin._krylov._run import QUOTED, Method
from randlin._operators._implicit import from_operator
from randlin._problem import Problem
from randlin._problem._budget import OverBudgetError, measured
from randlin._safeguards._null_space import CHECK_COST
from randlin.preconditioners._candidate import Candidate, Quote

# A cheap candidate is tried if it would pay with this many steps.
_SHORT_RUN = 25
# The last few digits take a new method this share of a whole solve at least.
_LEAST_SHARE = 0.35
# Building a larger one of what has disappointed is taken to leave this share of the work ahead.
_REBUILT = 0.3
# A method that needs up to this many times the steps that are left still improves the answer.
_HOPE = 5
# With under half of a usual solve to go, set-up waits up to this many times longer.
_CAUTION = 4
# Over a sequence, the steps are taken to cost this many times their quote. Otherwise any slight
# advantage would in time pay for a set-up.
_SURPRISE = 1.4
# The work of asking a candidate for a quote, and of weighing that at later checkpoints.
_ASKING = 20_000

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
    earlier_work, earlier_gain, earlier_solves : float
        What the solves since the last set-up spent on steps, the logarithms that they gained, and
        their number.
    looked_at : float
        That work when it was last weighed against a set-up, before the first step of a solve.
    paces : dict
        The steps to 1e-8 that each candidate has proved to take.
    capped : Capped or None
        The first set-up of this solve that did not fit.
    drifted : bool
        Whether a check has found directions that the residual hides, and cannot remove them.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.paces: dict[Candidate, float] = {}
        self._begin_sequence()
        self.begin_matrix()

    def _begin_sequence(self) -> None:
        self.earlier_work = self.earlier_gain = self.earlier_solves = self.looked_at = 0.0

    def begin_matrix(self) -> None:
        """Make every candidate untried."""
        self.tried: set[Candidate] = set()
        self._overruns: dict[Candidate, float] = {}
        self.drifted = False
        self.begin_solve()

    def begin_solve(self) -> None:
        """Let a failure fall back on any candidate, tried or not."""
        self.tried_now: set[Candidate] = set()
        self.capped: Capped | None = None
        # Whether dear candidates are asked too. Beside the caller's products that costs nothing.
        self._open = not self.problem.known.stored
        self.forget_quotes()

    def forget_quotes(self) -> None:
        """Ask again, since what is known of A has changed."""
        self._quotes: dict[Pair, Quote | OverBudgetError | None] = {}
        self._suited: dict[type[Recurrence], bool] = {}

    @property
    def range_only(self) -> bool:
        """Whether only methods that preserve the range may run."""
        return self.drifted or self.problem.null_drift

    def stake(self, demand: Demand) -> float:
        """Return the work of going on. Earlier solves stand for those that may yet come."""
        return demand.ahead * demand.solves + self.earlier_work

    def offers(self, listed: Sequence[Pair], demand: Demand) -> tuple[list[Offer], list[Inquiry]]:
        """Return the offers, and the candidates whose quotes would cost something.

        Even to ask those that are not cheap takes time, so one inquiry stands for them at first.
        """
        offers, stake = [], self.stake(demand)
        self._opening = _ASKING * len(listed)
        inquiries = [] if self._open else [Inquiry(None, self._opening, 0.0)]
        failed = demand.ahead == math.inf
        closed = self.tried_now if failed else {each for each in self.tried if not each.repeats}
        for pair in listed:
            candidate, quote = pair.candidate, self._quotes.get(pair, False)
            if quote is None or not (self._open or candidate.cheap) or candidate in closed:
                continue
            if self.range_only and _drifts(candidate):
                continue
            if quote is False:
                self._ask(pair, 0.0, stake)
            if isinstance(quote := self._quotes[pair], OverBudgetError):
                inquiries.append(Inquiry(pair, quote.work, quote.stake))
            elif quote is not None and (offer := self._offer(pair, quote, demand)) is not None:
                offers.append(offer)
        return offers, inquiries

    def price(self, pair: Pair | None, limit: float, stake: float) -> float:
        """Ask for a quote, and return the work that went into it."""
        if pair is None:
            self._open = True
            return self._opening
        self._ask(pair, limit, stake)
        spent = self.problem.budget.spent
        if spent and not isinstance(self._quotes[pair], OverBudgetError):
            # Others may have waited for the same fact.
            quotes = self._quotes.items()
            self._quotes = {each: q for each, q in quotes if not isinstance(q, OverBudgetError)}
        return spent

    def _ask(self, pair: Pair, limit: float, stake: float) -> None:
        problem = self.problem
        try:
            with problem.budget.lend(limit, stake):
                # An operator is tested only once an offer would pay, since that takes its products.
                unsuited = problem.known.stored and not self._suits(pair)
                self._quotes[pair] = None if unsuited else pair.candidate.quote(problem)
        except OverBudgetError as refusal:
            self._quotes[pair] = OverBudgetError(refusal.work, refusal.stake)
        except MemoryError:
            self._quotes[pair] = None

    def _steps(self, candidate: Candidate, quote: Quote) -> float:
        quoted = min(quote.steps, quote.share * self.problem.steps)
        return self.paces.get(candidate, _SHORT_RUN if candidate.cheap else quoted)

    def _whole(self, pair: Pair, quote: Quote) -> float:
        """Return the work of the steps of a whole solve."""
        step = pair.recurrence.plain_work(self.problem) + quote.step
        return self._steps(pair.candidate, quote) * step

    def _offer(self, pair: Pair, quote: Quote, demand: Demand) -> Offer | None:
        problem, candidate = self.problem, pair.candidate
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
        whole = self._whole(pair, quote)
        if again and not entries and demand.ahead < math.inf:
            whole = max(whole, _REBUILT * demand.ahead)
        if candidate.cheap:  # A trial has to pay in this solve, and from scratch.
            after = whole * demand.solves + self.earlier_work
        else:
            # However little a solve has to gain, it takes a step.
            first = 1 / max(steps, 1)
            shares = first * self.earlier_solves + (1 - first) * self.earlier_gain / QUOTED
            earlier = _SURPRISE * whole * shares if shares else 0.0
            after = part * whole * demand.solves + min(earlier, self.earlier_work)
        setup = max(quote.setup, self._overruns.get(candidate, 0.0))
        if setup + after > self.stake(demand) or not self._suits(pair):
            return None
        if _drifts(candidate) and not problem.null_known():
            after += CHECK_COST * whole
        # One that cannot fit is offered at once, so that the message says what memory it needs.
        wait = quote.wait * (quote.bytes <= problem.memory)
        if not candidate.cheap:  # A plateau soon passes where factors fill in, or near the goal.
            near = min(QUOTED / 2 / max(demand.left * demand.solves, 1), _CAUTION)
            wait *= max(near, problem.dominance.fill_factor if problem.has_dominance else 1)
        return Offer(pair, setup, after, wait, candidate.cheap)

    def _suits(self, pair: Pair) -> bool:
        if pair.candidate.gives == "entries":
            return self.problem.faithful
        if (R := pair.recurrence) not in self._suited:
            self._suited[R] = R.suits(self.problem)
        return self._suited[R]

    def buy(
        self, pair: Pair, limit: float, stake: float, note: Callable[[Event], None]
    ) -> tuple[Method | None, float]:
        """Build, where a failure of our own is only a note. Return also the work that it took."""
        problem, candidate, method = self.problem, pair.candidate, None
        quote = self._quotes[pair]
        assert isinstance(quote, Quote)
        if quote.bytes > problem.memory:
            self._close(candidate)
            capped = Capped(candidate.title, quote.bytes, quote.setup + self._whole(pair, quote))
            self.capped = self.capped or capped
            note(capped)
            return None, 0.0
        try:
            with problem.budget.lend(limit, stake):
                method = self.build(pair)
            method = method._replace(steps=self._steps(candidate, quote), bytes=quote.bytes)
        except OverBudgetError as overrun:
            self._overruns[candidate] = max(overrun.work, 2 * limit)
            note(Skipped(candidate.title, str(overrun)))
            return None, limit
        except (UnsuitableError, MemoryError, np.linalg.LinAlgError) as error:
            if from_operator(error):
                raise
            problem.A.require_finite()
            self._close(candidate)
            if candidate.gives != "entries":  # One that repeats would only fail again.
                self._overruns[candidate] = math.inf
            note(Skipped(candidate.title, str(error) or "the memory ran out"))
        finally:  # What did not apply still does not, unless more is known of the entries.
            self._quotes = {each: None for each, old in self._quotes.items() if old is None}
            if candidate.gives == "entries":
                self.forget_quotes()
        if method is not None and candidate.gives == "entries":
            self.tried, self.tried_now = {candidate}, {candidate}
        else:
            self._begin_sequence()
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
