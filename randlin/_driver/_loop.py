"""The loop of one solve: run a run, watch it, and turn to another."""

from randlin._convergence import Monitor
from randlin._driver._succession import RETURN_FEE, TRIAL, Succession
from randlin._krylov._base import End
from randlin._krylov._run import Run
from randlin._result import Status
from randlin._safeguards._null_space import audit
from randlin._stopping._base import ConvergenceTest, Verdict
from randlin._system import Point

# The work between two looks at a run, at the least. One costs as much as a few small steps.
_LOOK_WORK = 150_000


class Solve:
    """Runs `runs` from `origin`. With `unaudited`, none is checked for a null space.

    Attributes
    ----------
    ran : list of Run
        Their turns, in order.
    slack : float
        That of the last run which an audit tightened. New ones keep it, except after a failure.
    """

    def __init__(
        self, test: ConvergenceTest, runs: Succession, origin: Point, unaudited: bool
    ) -> None:
        self.test, self.runs, self.origin, self.unaudited = test, runs, origin, unaudited
        self.problem, self.choice, self.monitor = runs.problem, runs.choice, test.monitor
        self.ran: list[Run] = []
        self.limit, self.tightening = self.monitor.maxiter, 1.0
        self.last_clean: Point | None = None

    def run(self, run: Run) -> Run:
        """Begin with this run, and return the one that has the answer."""
        monitor = self.monitor
        self._turn_to(run, None)
        while True:
            verdict = self._follow(run)
            if verdict is Verdict.SOLVED and not (run.preserves_range or run.audited):
                verdict = self._audit(run)
            at_default = monitor.extensible and monitor.status is Status.MAX_ITERATIONS
            if verdict in (Verdict.SOLVED, Verdict.OVER) or not (monitor.running or at_default):
                break
            run.failed = verdict is Verdict.FAILED or at_default
            choose = self.runs.defer if verdict is Verdict.DEFERRED else self.runs.after
            if (successor := choose(run)) is not None:
                self._turn_to(successor, run)
                run = successor
            elif run.failed:
                break
        return self._make_up(run, verdict)

    def _follow(self, run: Run) -> Verdict:
        """Take steps until the next look, or until the judge has more to say than to go on."""
        test, monitor = self.test, self.test.monitor
        while monitor.running:
            steps = min(monitor.room(), max(run.next_look - run.steps, 1))
            progress = test.step(run, int(steps))
            due = run.steps >= run.next_look
            if progress.end is End.STEPS and monitor.running and not due:
                continue
            if (verdict := test.check(run, progress)) is not Verdict.GO_ON:
                return verdict
            if due:
                run.next_look += 1 + run.steps // 4 + _LOOK_WORK // run.recurrence.step_work
                break
        return Verdict.GO_ON

    def _turn_to(self, run: Run, before: Run | None) -> None:
        """Start a run from the best point that it may have, or take it up again."""
        criterion, recurrence = self.test.criterion, run.recurrence
        limit = self.limit if run.plain else max(self.limit, recurrence.most_needed)
        self.monitor.allow(limit - run.steps)
        self.ran.append(run)
        if run.started:
            trial = 1 if before and before.failed else min(run.steps, 10 * TRIAL) + 1
            run.trial_end = run.next_look = run.steps + trial
            return
        keeps = run.method.preserves_range
        if before is not None and not before.failed:
            run.tightening = self.tightening
        run.preserves_range = keeps or (
            self.problem.sparse is not None and self.problem.null_known()
        )
        run.preserves_range |= self.unaudited

        def start() -> Point:
            if recurrence.from_x0:
                return self.origin
            problem = self.problem
            in_doubt = not problem.null_complete or (
                self.choice.only_clean and not problem.null_space
            )
            if keeps and self.last_clean is not None and in_doubt:
                return self.last_clean
            if before is not None and not before.failed and self.monitor.running:
                criterion.verify(before.recurrence.iterate())
            point: Point = criterion.best
            if not run.preserves_range and self.last_clean is None:
                self.last_clean = point
            return point

        self.test.begin(run, start)
        first: float = recurrence.first_look
        if run.method.M is not None and not (run.method.cheap or run.method.diagonal):
            # The residual often rises at first under a strong preconditioner.
            first = min(max(run.method.steps, TRIAL / 2), 1.5 * TRIAL)
        run.next_look = first + _LOOK_WORK // (2 * recurrence.step_work)
        if run.exact:
            run.next_look = 2 * run.stagnation_window
        run.started, run.trial_end = True, TRIAL

    def _audit(self, run: Run) -> Verdict:
        """Judge an answer that may have strayed into directions that its residual does not see."""
        run.audited = True
        if self.test.bounds_error():
            return self.test.tighten(run, 1.0)
        factor = audit(self.test, run, RETURN_FEE * self.runs.plain.ahead)
        if factor == 1 or not (
            self.monitor.running or self.monitor.status is Status.MAX_ITERATIONS
        ):
            return Verdict.SOLVED
        self.monitor.note(
            f"A has directions that the residual hardly sees under {run.method.title}."
        )
        verdict = self.test.tighten(run, factor) if factor else Verdict.FAILED
        self.choice.strayed |= verdict is Verdict.FAILED
        self.tightening = run.tightening if factor else self.tightening
        return verdict

    def _make_up(self, run: Run, verdict: Verdict) -> Run:
        """Give the plain run the steps that it would have had alone, where it may do better.

        They count as set-up: in the products, but not in the iterations.
        """
        test, plain, monitor = self.test, self.runs.plain, self.monitor
        if run is plain and plain.steps == monitor.iterations:
            return run
        if not plain.started or (plain.failed and plain.steps < self.limit):
            return run
        steps = test.second_opinion(run, plain, self._unused(plain))
        cut_short = verdict is not Verdict.SOLVED or (
            run.tightening < 1 and not run.preserves_range
        )
        if monitor.status is Status.MAX_ITERATIONS and monitor.extensible:
            steps = 0
        elif monitor.status is Status.MAX_ITERATIONS and not steps and cut_short:
            steps = monitor.maxiter - plain.steps
            steps *= plain.steps < TRIAL or plain.forecast() < 30 * steps
        latest = test.criterion.latest
        solved = self._solves_alone(plain, steps)
        if steps > 0 and not solved and test.suspects(run, plain):  # Those steps have shown it.
            solved = self._solves_alone(plain, self._unused(plain))
        if not (solved or (test.suspects(run, plain) and test.prefer(plain))):
            test.criterion.latest = latest
            return run
        monitor.note("The answer is that of plain steps.")
        self.ran.append(plain)
        return plain

    def _unused(self, plain: Run) -> int:
        return 0 if plain.failed else self.limit - plain.steps

    def _solves_alone(self, plain: Run, steps: int) -> bool:
        if steps <= 0:
            return False
        criterion, self.test.careful = self.test.criterion, False
        criterion.monitor = Monitor(self.monitor.system, maxiter=steps)
        while (verdict := self._follow(plain)) is Verdict.GO_ON and criterion.monitor.running:
            pass
        criterion.monitor = self.monitor
        return verdict is Verdict.SOLVED
