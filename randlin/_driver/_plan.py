"""The driver's entry: what runs first, and what is kept from one solve to the next."""

import math

from randlin import _checks
from randlin._convergence import Monitor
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


def names(recurrences: Recurrences) -> list[str | None]:
    """List what ``precondition=`` takes where these recurrences may run it."""
    listed = pairs(recurrences)
    return [
        "auto",
        None,
        *dict.fromkeys(candidate.name for candidate, _ in listed if candidate.named),
    ]


class Driver:
    """Chooses what runs, and keeps the set-up from one solve, and one matrix, to the next.

    The first of the `recurrences` is the caller's own. A name in `precondition` runs under the
    first of `named_under` that takes it. `expected` is the steps that a solve is taken to need
    before any has been seen: with none, it starts with SciPy's iterates.

    Attributes
    ----------
    kept : Method or None
        What solved the last system, unless that was the caller's own method.
    steps : int
        Those that it took.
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
    ) -> None:
        self.problem, self.recurrences, self.expected = problem, recurrences, expected
        self.precondition, self.named_under = precondition, named_under or recurrences
        if not (precondition is None or (type(precondition) is str and precondition == "auto")):
            _checks.choice(precondition, names(self.named_under), "precondition")
        self.market, self._updated_kept = Market(problem), False
        self.kept: Method | None = None
        self.method, self.steps = "", 0
        self._probe_first, self.put_off = problem.pattern is not None, False

    def prepare(self) -> None:
        """Probe an operator at once if it has a pattern, or if the last one was probed."""
        if self._probe_first and self.problem.known.multiplies:
            self.problem.probe()
        self._probe_first = False

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix. What was built stays on trial, if it can serve another."""
        problem, kept = self.problem, self.kept
        # An old preconditioner pays while a solve under it takes fewer products than a reading.
        lasts = (
            kept is not None
            and kept.M is not None
            and bool(kept.candidate and kept.candidate.reusable)
        )
        lasts = lasts and not problem.null_space and (self.put_off or problem.null_known())
        steps = self.steps * (1 if kept and kept.lagged else _LAG)
        pays = lasts and steps + _CHECKS < problem.prober.needs < math.inf
        probed = problem.origin == PROBED.title or problem.pattern is not None or self.put_off
        self._probe_first, self.put_off = probed and not pays, probed and pays
        problem.update(A)
        self.market.begin_matrix()
        self._updated_kept, self.kept = kept is not None, None
        if kept is not None and kept.candidate is not None:
            self.expected = max(self.expected, min(problem.steps, A.shape[1]))
            if kept.candidate.reusable or kept.M is None:
                self.kept = kept._replace(lagged=True)

    @property
    def experienced(self) -> bool:
        """Whether `expected` rests on earlier solves, and is not just assumed."""
        return self._updated_kept or self.market.earlier_gain > 0

    def solve(self, test: ConvergenceTest, solves: int = 1) -> Result:
        """Solve the test's system, which is the first of `solves` that are known to come."""
        solve = Solve(self, test, solves)
        test.careful, run = solve.free, solve.plain
        self.market.begin_solve()
        if (origin := test.start()) is None:
            self.method = self.method or describe([run], self.precondition)
        else:
            solve.origin = origin
            if solve.free:
                self._open(solve)
            run = make_up(solve, solve.run())
            self._remember(run, solve.turns)
        point = test.conclude(run)
        test.monitor.end_cycle(lambda: point.x)
        result: Result = test.criterion.finish(point, self.method)
        return result

    def _open(self, solve: Solve) -> None:
        """Let what was kept or named go first, and say how many steps are expected of it."""
        problem, kept, market = self.problem, self.kept, self.market
        self.prepare()
        if kept is not None and kept.lagged and not kept.recurrence.suits(problem):
            kept = self.kept = None
        if (first := kept or self.named(solve.monitor)) is not None:
            solve.leader, solve.plain.steps_ahead = solve.add(first), math.inf
        solve.plain.recurrence.A = problem.known
        step = self.recurrences[0].plain_work(problem)
        ahead = 0.0 if first else self.expected * step
        if market.earlier_gain and not (kept and kept.lagged):
            digits = -math.log(solve.test.criterion.tolerance or 1e-16)
            ahead = market.earlier_work / market.earlier_gain * digits
        if ahead and self.precondition == "auto":
            solve.leader.steps_ahead = ahead / solve.leader.recurrence.step_work
            if problem.steps == math.inf:
                problem.steps = max(self.expected, ahead / step)

    def _remember(self, run: Run, turns: list[Run]) -> None:
        market, method, origin = self.market, run.method, self.problem.origin
        self.method = describe(turns, self.precondition) + (origin and f", on {origin}")
        self.kept = None if run.plain or run.failed else method
        self.steps = run.steps
        market.earlier_work += run.work
        market.earlier_gain += run.gained
        if method.candidate is not None and not method.lagged and run.gained > 1:
            market.paces[method.candidate] = run.steps * QUOTED / run.gained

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
