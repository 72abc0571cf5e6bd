"""The driver's entry: what runs first, and what is kept from one solve to the next."""

import math

from randlin import _checks
from randlin._convergence import Monitor
from randlin._driver._guess import Guess
from randlin._driver._loop import Solve
from randlin._driver._market import Market, Recurrences, pairs
from randlin._driver._plain_steps import make_up
from randlin._driver._report import Skipped, describe
from randlin._krylov._run import QUOTED, Method, Run
from randlin._operators import Matrix
from randlin._operators._implicit import from_operator
from randlin._problem import Problem
from randlin._result import Result
from randlin._stopping._base import ConvergenceTest
from randlin.preconditioners._entries import PROBED

# The products that a solve on an operator takes besides its steps: for symmetry, and to verify.
_CHECKS = 4
# A preconditioner is taken to need this many times its steps on the next matrix.
_LAG = 3
# The factor by which the work of earlier solves grows between two looks at it.
_FURTHER = 1.3
# What is kept is given up if a digit costs this many times as much under it as without.
_LOSS = 1.3
# With no more steps than this there is no time to find out that a preconditioner is too old.
_SHORT_LIMIT = 100
# The memory behind a unit of work.
_BYTES = 16


def names(recurrences: Recurrences) -> list[str | None]:
    """List what ``precondition=`` takes where these recurrences may run it."""
    named = (candidate.name for candidate, _ in pairs(recurrences) if candidate.named)
    return ["auto", None, *dict.fromkeys(named)]


class Driver:
    """Chooses what runs, and keeps the set-up from one solve, and one matrix, to the next.

    The first of the `recurrences` is the caller's own. A name in `precondition` runs under the
    first of `named_under` that takes it. `expected` is the steps that a solve is taken to need
    before any has been seen: with none, it starts with SciPy's iterates. One that `learns`
    starts each solve from the solutions before.

    Attributes
    ----------
    kept : Method or None
        What solved the last system, unless that was the caller's own method.
    method, steps : str, int
        The words for all that ran in the last solve, and the steps of its last run.
    put_off : bool
        Whether probing this matrix has been put off, since what served a regular one still pays.
    """

    def __init__(
        self,
        problem: Problem,
        recurrences: Recurrences,
        precondition: str | None = "auto",
        *,
        named_under: Recurrences | None = None,
        expected: float = 0.0,
        learns: bool = False,
    ) -> None:
        self.problem, self.recurrences, self.expected = problem, recurrences, expected
        self.precondition, self.named_under = precondition, named_under or recurrences
        usual = precondition is None or (type(precondition) is str and precondition == "auto")
        if not usual:  # Listing the names takes time.
            _checks.choice(precondition, names(self.named_under), "precondition")
        self.market = Market(problem)
        self.kept: Method | None = None
        self.guess = Guess(problem) if learns else None
        self.method, self.steps = "", 0
        self._probe_first, self.put_off = problem.pattern is not None, False
        self._plain_pace = math.inf  # The work for a logarithm, when plain steps last solved.
        self._updated_kept = False  # Whether something was kept when the matrix last changed.
        self._fresh = False  # Whether the last solve ran under a set-up for its own matrix.

    def prepare(self) -> None:
        """Probe an operator at once if it has a pattern, or if the last one was probed."""
        if self._probe_first and self.problem.known.multiplies:
            self.problem.probe()
        self._probe_first = False

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix. What was built stays on trial, if it can serve another."""
        problem, kept = self.problem, self.kept
        # An old preconditioner pays while a solve under it takes fewer products than a reading.
        reusable = kept is not None and kept.candidate is not None and kept.candidate.reusable
        lasts = reusable and kept is not None and kept.M is not None and not problem.null_space
        lasts = lasts and (self.put_off or problem.null_known())
        steps = self.steps * (1 if kept and kept.lagged else _LAG)
        pays = lasts and steps + _CHECKS < problem.prober.needs < math.inf
        probed = problem.origin == PROBED.title or problem.pattern is not None or self.put_off
        self._probe_first, self.put_off = probed and not pays, probed and pays
        problem.update(A)
        self.market.begin_matrix()
        if self.guess:
            self.guess.update()
        self._updated_kept, self.kept = kept is not None, None
        if kept is not None and kept.candidate is not None:
            self.expected = max(self.expected, min(problem.steps, A.shape[1]))
            if reusable or kept.M is None:
                self.kept = kept._replace(lagged=True)

    def footprint(self) -> float:
        """Estimate the bytes that it holds, apart from the caller's matrix."""
        problem, kept = self.problem, self.kept
        built = 0.0 if kept is None or kept.M is None else kept.bytes or _BYTES * kept.M._work
        # Facts about sparse entries, such as an ordering, take about as much again as those do.
        copies = (problem.known is not problem.A) + (problem.sparse is not None)
        guess = self.guess.bytes if self.guess else 0
        return built + copies * _BYTES * problem.known.work + guess

    @property
    def experienced(self) -> bool:
        """Whether `expected` rests on earlier solves, and is not just assumed."""
        return self._updated_kept or self.market.earlier_gain > 0

    def solve(self, test: ConvergenceTest, solves: int = 1) -> Result:
        """Solve the test's system, which is the first of `solves` that are known to come."""
        solve = Solve(self, test, solves)
        test.careful, run, guess = solve.free, solve.plain, None
        self.market.begin_solve()
        if (origin := test.start()) is None:
            self.method = self.method or describe([run], self.precondition)
        else:
            solve.origin = origin
            if solve.free:
                self.prepare()
            if guess := self._guess_for(test):
                guess.start(test, origin, solve.free and bool(self.kept and self.kept.exact))
            if solve.free:
                self._open(solve)
            run = make_up(solve, solve.run())
            self._remember(run, solve.turns)
        point = test.conclude(run)
        if guess and (test.criterion.accepted or test.noisy) and solve.turns:
            guess.learn(test, solve.origin, point, list(dict.fromkeys(solve.turns[::-1]))[::-1])
        test.monitor.end_cycle(lambda: point.x)
        result: Result = test.criterion.finish(point, self.method)
        return result

    def _guess_for(self, test: ConvergenceTest) -> Guess | None:
        """Return what improves the start of this solve, if anything may."""
        wanted = test.guessable and self.precondition is not None
        # Newton's plain cycles search along the earlier steps by themselves.
        return self.guess if wanted and (self.kept or not test.noisy) else None

    def _may_lag(self, method: Method, limit: int) -> bool:
        """Tell whether what served an earlier matrix may go first in a solve of `limit` steps."""
        # A short limit is one that a named preconditioner meets only while it is new.
        pressed = self.precondition != "auto" and limit <= _SHORT_LIMIT
        return not pressed and method.recurrence.suits(self.problem)

    def _open(self, solve: Solve) -> None:
        """Let what was kept or named go first, and say how many steps are expected of it."""
        problem, kept, market = self.problem, self.kept, self.market
        if kept is not None and kept.lagged and not self._may_lag(kept, solve.limit):
            kept = self.kept = None
        if (first := kept or self.named(solve.monitor)) is not None:
            solve.leader, solve.plain.steps_ahead = solve.add(first), math.inf
        solve.plain.recurrence.A = problem.known
        step = self.recurrences[0].plain_work(problem)
        ahead = 0.0 if first else self.expected * step
        # Like checkpoints, looks at what the sequence has cost grow rarer.
        if market.earlier_gain and market.earlier_work < _FURTHER * market.looked_at:
            ahead = 0.0
        elif market.earlier_gain and not (kept and kept.lagged and not problem.known.stored):
            # An old preconditioner shows what it still does before an operator is read again.
            market.looked_at = market.earlier_work
            digits = solve.test.logarithms(solve.test.criterion.best)
            ahead = market.earlier_work / market.earlier_gain * digits
        if ahead and self.precondition == "auto":
            solve.leader.steps_ahead = ahead / solve.leader.recurrence.step_work
            if problem.steps == math.inf:
                problem.steps = max(self.expected, ahead / step)

    def _remember(self, run: Run, turns: list[Run]) -> None:
        market, method, origin = self.market, run.method, self.problem.origin
        self.method = describe(turns, self.precondition) + (origin and f", on {origin}")
        self.kept = None if run.plain or run.failed else method
        self.steps, pace = run.steps, run.work / max(run.gained, 1)
        if any(each.plain and each.steps for each in turns):
            self._plain_pace = pace if run.plain and run.gained > 1 else math.inf
        elif run.gained > 1 and pace > _LOSS * self._plain_pace and self.precondition == "auto":
            self.kept = None  # Plain steps have solved such systems for less.
        market.earlier_work += run.work
        market.earlier_gain += run.gained
        market.earlier_solves += run.steps > 0
        for other in turns:  # What lost its trial would lose the next one too.
            loser = other.method.candidate
            if other is not run and loser and other.steps and not other.method.lagged:
                ahead = other.steps + min(other.steps_ahead, max(self.problem.A.shape))
                market.paces[loser] = ahead * QUOTED / max(other.gained + other.left, 1)
        # A new set-up would lag too from the next matrix on, so its first lagged solve counts.
        if method.candidate is not None and run.gained > 1 and (self._fresh or not method.lagged):
            market.paces[method.candidate] = run.steps * QUOTED / run.gained
        self._fresh = not method.lagged

    def named(self, monitor: Monitor) -> Method | None:
        """Build what the caller asked for by name, if anything."""
        if self.precondition == "auto":
            return None
        listed = [p for p in pairs(self.named_under) if p.candidate.name == self.precondition]
        pair = listed[0]
        if len(listed) > 1:
            pair = next((each for each in listed if each.recurrence.suits(self.problem)), pair)
        if pair.candidate.gives not in ("general", "weak", "sweeps"):
            return self.market.build(pair)
        self.problem.require_entries(sparse=False, by_columns=True)
        try:
            return self.market.build(pair)
        except _checks.UnsuitableError as error:
            if from_operator(error):
                raise
            monitor.note(Skipped(pair.candidate.name, str(error)))
            self.precondition = "auto"
            return None
