"""Which run of a solve goes on: the same one, a paused one, or a new one."""

import math
from collections.abc import Callable

from randlin._convergence import Monitor
from randlin._driver._choice import AUDIT, Choice, Outlook, Pair, Recurrences, pairs
from randlin._krylov._run import QUOTED, Method, Run, describe
from randlin._result import Status
from randlin.preconditioners._base import Given

# A new method has this many steps to show itself before a paused one may take over again.
TRIAL = 20
# An older run's forecast counts this many times over, since early ones are hopeful.
RETURN_FEE = 3
# An early forecast is believed up to this many times the steps taken. A residual often rises at
# first, on an easy system as on a hard one.
_HORIZON = 12
# No forecast is taken for more steps than this, since only a failure has no end.
_FARTHEST = 1e9
# Plain steps are taken to be at least this many times those under a preconditioner.
_STRONG = 10
# Work counts this many times over in a solve that will otherwise miss its limit.
_URGENCY = 4
# With fewer steps left under the limit, nothing new is begun.
_LEAST_LEFT = 8
# A paused run doubles its steps whenever the solve has cost this many times as much as they have.
# That bounds the loss from a wrong forecast, such as one that a cluster of eigenvalues will belie.
_SECOND_LOOK = 12
# A cluster that plain steps have not found in this many of them is given up.
_CLUSTER_STEPS = 48


class Succession:
    """The runs of one solve, which is the first of `solves` that are known to come.

    Attributes
    ----------
    plain : Run
        That of the first of the `recurrences`, under the caller's M.
    free : bool
        Whether any other may run.
    renew : callable
        Builds the preconditioner that the caller named, if any, for when an old one has failed.
    """

    def __init__(
        self,
        choice: Choice,
        monitor: Monitor,
        recurrences: Recurrences,
        precondition: str | None,
        solves: int,
        renew: Callable[[], Method | None],
    ) -> None:
        self.renew = renew
        self.problem, self.choice, self.monitor = choice.problem, choice, monitor
        self.recurrences, self.precondition, self.solves = recurrences, precondition, solves
        M = monitor.system.M
        if M is not None and precondition not in ("auto", None):
            raise ValueError(
                f"precondition={precondition!r} conflicts with M or A.psolve; give one"
            )
        # A stored diagonal M is passed by habit, so it is only the first candidate.
        self.free = precondition is not None and (M is None or M.is_diagonal())
        self.runs: list[Run] = []
        self.plain = self.add(Method(recurrences[0], None, None if M is None else Given(M)))

    def add(self, method: Method) -> Run:
        """Make a run for this method."""
        recurrence = method.recurrence(self.problem, self.monitor.system, method.M)
        self.runs.append(Run(method, recurrence))
        return self.runs[-1]

    def after(self, run: Run) -> Run | None:
        """Return another run to go on with, after a look at this one or after its failure."""
        problem = self.problem
        if (
            run.plain
            and run.failed
            and problem.assume is None
            and not run.recurrence.suits(problem)
        ):
            # It was only a guess at what A is.
            recurrence = next(R for R in self.recurrences if R.suits(problem))
            self.plain = self.add(run.method._replace(recurrence=recurrence))
        if not self.free:
            return None if self.plain is run else self.plain
        if run.failed:
            return self._after_failure(run)
        if run.recurrence.final or (self.precondition != "auto" and not run.method.lagged):
            return None
        steps = run.forecast()
        self._learn(run, steps)
        outlook = self._outlook(run, steps)
        if outlook.steps_allowed < _LEAST_LEFT:
            return None
        return self._new(run, steps, outlook) or self._paused(run)

    def defer(self, run: Run) -> Run | None:
        """Put a run behind all the paused ones, and return the first of those."""
        run.ahead = math.inf
        if (first := self._most_hopeful(run)) is not None:
            name = describe([run], self.precondition)
            self.monitor.note(f"Put off {name}, which may amplify noise.")
        return first

    def _most_hopeful(self, run: Run) -> Run | None:
        others = self._others(run)
        return min(others, key=others.__getitem__, default=None)

    def _after_failure(self, run: Run) -> Run | None:
        if run.method.M is not None and not run.plain:
            self.monitor.note(f"Left {describe([run], self.precondition)}, which failed.")
        if run.method.lagged and (renewed := self.renew()) is not None:
            return self.add(renewed)
        if (paused := self._most_hopeful(run)) is not None:
            return paused
        self._learn(run, math.inf)
        return self._new(run, math.inf, self._outlook(run, math.inf))

    def _learn(self, run: Run, steps: float) -> None:
        """Tell the facts what the run, with `steps` to go, shows about plain iteration."""
        problem, method, most = self.problem, run.method, 10 * max(self.problem.A.shape)
        problem.step_work = run.recurrence.step_work
        run.ahead = steps * problem.step_work
        if run.failed:
            if run.plain and self.monitor.status is Status.MAX_ITERATIONS:
                problem.steps = max(problem.steps, run.steps)
        elif run.plain or method.diagonal:
            problem.steps = min(steps / max(run.left, 1) * QUOTED, most)
        elif method.M is not None and not method.lagged:
            problem.steps = max(problem.steps, min(_STRONG * (run.steps + steps), most))

    def _outlook(self, run: Run, steps: float) -> Outlook:
        monitor = self.monitor
        left = monitor.maxiter - monitor.iterations
        urgency = _URGENCY if steps > left else 1
        if run.failed:
            ahead, spent = math.inf, sum(each.work for each in self.runs)
        else:
            # The caller's products may cost anything, so an operator has no time to lose either.
            if not (urgency > 1 or self.problem.products_only or monitor.iterations >= TRIAL):
                steps = min(steps, _HORIZON * run.steps)
            ahead, spent = min(steps, _FARTHEST) * self.problem.step_work, self._invested(run)
            ahead += 0.0 if run.preserves_range or run.audited else AUDIT * (run.work + ahead)
        allowed = math.inf if monitor.extensible else left
        return Outlook(ahead, urgency * spent, run.left, allowed, self.solves, run.worth_leaving)

    def _invested(self, run: Run) -> float:
        """Return the work of the steps that count towards the next dear set-up."""
        if not run.method.cheap:
            return run.work
        return sum(each.work for each in self.runs if each.method.cheap)

    def _rivals(self, run: Run) -> list[Pair]:
        """List the candidates that may take over."""
        listed = pairs(self.recurrences)
        if run.failed:
            return listed
        if self.precondition != "auto":
            listed = [pair for pair in listed if pair[0] is run.method.candidate]
        if run.recurrence.midway and run.recurrence.most_steps(run.steps) < math.inf:
            # It ends by itself within as many steps as any recurrence could promise.
            listed = [pair for pair in listed if pair[0].gives != "steps"]
        return listed

    def _new(self, run: Run, steps: float, outlook: Outlook) -> Run | None:
        """Return a new run, if one pays. Entries that are recovered go to this one first."""
        problem, monitor, listed = self.problem, self.monitor, self._rivals(run)
        while (method := self.choice.choose(listed, outlook, monitor.note)) is not None:
            assert method.candidate is not None
            if method.candidate.gives != "entries":
                bound = min(run.recurrence.most_steps(run.steps), 1e8)  # A bound is no forecast.
                outcome = "no end" if steps >= bound else f"about {steps:.0f} more"
                new = self.add(method)
                action = (
                    f"Built {method.title}" if method.title else f"Moved to {new.recurrence.name}"
                )
                monitor.note(
                    f"{action} at iteration {monitor.iterations}, with {outcome} predicted."
                )
                return new
            run.recurrence.A = problem.known
            ahead = outlook.ahead * run.recurrence.step_work / problem.step_work
            outlook = outlook._replace(ahead=ahead, kinds=None)
        return None

    def _others(self, run: Run) -> dict[Run, float]:
        """Map each paused run that may go on to the work that it is taken to need."""
        place = self.runs.index(run)
        return {
            other: other.ahead * (RETURN_FEE if index < place else 1)
            for index, other in enumerate(self.runs)
            if not (other.failed or other is run)
            and (other.preserves_range or not self.choice.only_clean)
        }

    def _paused(self, run: Run) -> Run | None:
        """Return a paused run that should do better than this one."""
        # Without a preconditioner, a later recurrence searches the same space in a better way.
        if run.steps < run.trial_end or (run.method.M is None and not run.plain):
            return None
        others = self._others(run)
        for other in sorted(others, key=others.__getitem__):
            if others[other] < run.ahead and other.ahead < 4 * run.work:
                if not run.plain:
                    name = describe([run], self.precondition)
                    self.monitor.note(f"Left {name}, which did not help.")
                return other
            hopeful = not other.plain or (other.steps < _CLUSTER_STEPS and not run.preserves_range)
            if hopeful and 0 < _SECOND_LOOK * other.work < min(run.work, run.ahead):
                return other
        return None
