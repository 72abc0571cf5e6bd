"""The driver's entry: what runs first, and what is kept from one solve to the next."""

import math
from functools import partial

from randlin import _checks
from randlin._convergence import Monitor
from randlin._driver._choice import Choice, Outlook, Recurrences, pairs
from randlin._driver._loop import Solve
from randlin._driver._succession import Succession
from randlin._krylov._run import QUOTED, Method, Run, describe
from randlin._operators import Matrix
from randlin._operators._implicit import from_operator
from randlin._problem import Problem
from randlin._result import Result
from randlin._stopping._base import ConvergenceTest
from randlin.preconditioners._entries import PROBED

# The products that a solve on an operator takes besides its steps: for symmetry, and to verify.
_CHECKS = 4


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
        self.choice = Choice(problem)
        self.kept: Method | None = None
        self.method, self.steps = "", 0
        self._probe_first, self.put_off = problem.pattern is not None, False

    def prepare(self) -> None:
        """Probe an operator at once if it has a pattern, or if the last one was probed."""
        if self._probe_first and self.problem.products_only:
            self.problem.probe()
        self._probe_first = False

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix. What was built stays on trial, if it can serve another."""
        problem, kept = self.problem, self.kept
        # An old preconditioner pays while a solve under it takes fewer products than a reading.
        lasts = kept is not None and kept.lagged and kept.M is not None
        lasts = lasts and not problem.null_space and (self.put_off or problem.null_known())
        pays = lasts and self.steps + _CHECKS < problem.prober.needs < math.inf
        probed = problem.origin == PROBED.title or problem.pattern is not None or self.put_off
        self._probe_first, self.put_off = probed and not pays, probed and pays
        problem.update(A)
        self.choice.begin_matrix()
        self.choice.old, self.kept = kept, None
        if kept is not None and kept.candidate is not None:
            self.expected = max(self.expected, min(problem.steps, A.shape[1]))
            if kept.candidate.reusable or kept.M is None:
                self.kept = kept._replace(lagged=True)

    def solve(self, test: ConvergenceTest, solves: int = 1) -> Result:
        """Solve the judge's system, which is the first of `solves` that are known to come."""
        monitor = test.monitor
        renew = partial(self._named, monitor)
        runs = Succession(self.choice, monitor, self.recurrences, self.precondition, solves, renew)
        test.careful, self.choice.tried_now, run = runs.free, set(), runs.plain
        if (origin := test.start()) is None:
            self.method = self.method or describe([run], self.precondition)
        else:
            if runs.free:
                left = -math.log(test.criterion.tolerance or 1e-16)
                outlook = Outlook(0.0, 0.0, left, monitor.maxiter, solves, run.worth_leaving)
                if (method := self._opening(monitor, outlook)) is not None:
                    run = runs.add(method)
                runs.plain.recurrence.A, runs.precondition = self.problem.known, self.precondition
            solve = Solve(test, runs, origin, unaudited=test.noisy and self.put_off)
            run = solve.run(run)
            self._remember(run, solve.ran)
        point = test.conclude(run)
        test.monitor.end_cycle(lambda: point.x)
        result: Result = test.criterion.finish(point, self.method)
        return result

    def _remember(self, run: Run, ran: list[Run]) -> None:
        choice, method, origin = self.choice, run.method, self.problem.origin
        self.method = describe(ran, self.precondition) + (origin and f", on {origin}")
        self.kept = None if run.plain or run.failed else method
        self.steps = run.steps
        choice.earlier_work += run.work
        choice.earlier_gain += run.gained
        if method.candidate is not None and not method.lagged and run.gained > 1:
            choice.paces[method.candidate] = run.steps * QUOTED / run.gained

    def _opening(self, monitor: Monitor, outlook: Outlook) -> Method | None:
        """Return what runs first, where that is not the caller's own method."""
        problem, kept = self.problem, self.kept
        self.prepare()
        if kept is not None and kept.lagged and not kept.recurrence.suits(problem):
            kept = self.kept = None
        if self.precondition != "auto":
            return kept or self._named(monitor)
        choice, step = self.choice, self.recurrences[0].plain_work(problem)
        ahead = 0.0 if kept else self.expected * step
        if choice.earlier_gain and not (kept and kept.lagged):
            ahead = choice.earlier_work / choice.earlier_gain * outlook.left
        if not ahead:
            return kept
        if problem.steps == math.inf:
            problem.steps = max(self.expected, ahead / step)
        outlook = outlook._replace(ahead=ahead, spent=ahead)
        if not (choice.old or choice.earlier_gain or outlook.kinds):
            outlook = outlook._replace(kinds=("exact", "sketch"))  # Assumed steps buy no gamble.
        listed = pairs(self.recurrences)
        while (method := choice.choose(listed, outlook, monitor.note)) is not None:
            if method.candidate is not None and method.candidate.gives != "entries":
                if method.title:
                    monitor.note(f"Built {method.title} before the first step.")
                return method
            outlook = outlook._replace(kinds=None)
        return kept

    def _named(self, monitor: Monitor) -> Method | None:
        problem = self.problem
        listed = pairs(self.named_under)
        if not (listed := [pair for pair in listed if pair[0].name == self.precondition]):
            return None
        candidate, recurrence = listed[0]
        if len(listed) > 1:
            candidate, recurrence = next(
                (pair for pair in listed if pair[1].suits(problem)), listed[0]
            )
        problem.ahead = problem.allowance = math.inf
        self.choice.tried_now.add(candidate)
        if candidate.gives not in ("general", "weak", "sweeps"):
            return Method(recurrence, candidate, self.choice.build(candidate))
        problem.require_entries(sparse=False, by_columns=True)
        try:
            return Method(recurrence, candidate, self.choice.build(candidate))
        except _checks.UnsuitableError as error:
            if from_operator(error):
                raise
            monitor.note(f"Dropped {candidate.name}, which does not suit A: {error}.")
            self.precondition = "auto"
            return None
