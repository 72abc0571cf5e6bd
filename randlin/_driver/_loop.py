"""The loop of one solve: observe, ask the selector, and step, price or build."""

import math
from typing import TYPE_CHECKING

from randlin._convergence._base import logger
from randlin._driver._forecast import forecast
from randlin._driver._market import Demand, Pair, pairs
from randlin._driver._report import Built, Left, Recovered, describe
from randlin._driver._selector import Build, Contender, Observations, Price, Step, select
from randlin._krylov._run import QUOTED, Method, Run, Verdict
from randlin._problem._budget import LOOK
from randlin._result import Status
from randlin._safeguards._null_space import CHECK_COST
from randlin._stopping._base import ConvergenceTest
from randlin._system import Point
from randlin.preconditioners._base import Given
from randlin.preconditioners._entries import READ

if TYPE_CHECKING:
    from randlin._driver._plan import Driver

# A new method has this many steps to show itself before a paused one may take over again.
TRIAL = 20
# With fewer products ahead than this, no set-up pays enough to be worth pricing.
_FEW = 36
# No forecast is taken for more steps than this, since only a failure has no end.
_FARTHEST = 1e9
# The early forecast of plain steps is taken to be this many times too low.
_HOPEFUL = 3
# Plain steps are taken to be at least this many times those under a preconditioner.
_STRONG = 10
# Steps earn this many times their credit in a solve that will otherwise miss its limit.
_URGENCY = 4
# With fewer steps left under the limit, nothing new is begun.
_LEAST_LEFT = 8
# The work of a few seconds. A shorter wait is worth no warning.
_LONG = 4e9


class Solve:
    """The runs on one system, which is the first of `solves` that are known to come.

    Attributes
    ----------
    plain : Run
        That of the driver's first recurrence, under the caller's M.
    leader : Run
        The one that is stepped, and in the end has the answer.
    turns : list of Run
        Those that have led, in order.
    origin : Point
        The verified x0, which the driver sets.
    limit : int
        The steps that the plain run would have had alone.
    """

    origin: Point

    def __init__(self, driver: "Driver", test: ConvergenceTest, solves: int) -> None:
        self.driver, self.test, self.solves = driver, test, solves
        self.problem, self.market, self.monitor = driver.problem, driver.market, test.monitor
        M, name = self.monitor.system.M, driver.precondition
        if M is not None and name not in ("auto", None):
            raise ValueError(f"precondition={name!r} conflicts with M or A.psolve; give one")
        # A stored diagonal M is passed by habit, so it is only the first candidate.
        self._free = name is not None and (M is None or M.is_diagonal())
        self.runs: list[Run] = []
        self.turns: list[Run] = []
        given = None if M is None else Given(M)
        self.plain = self.leader = self.add(Method(driver.recurrences[0], None, given))
        self.limit = self.monitor.maxiter
        self._built = self._priced = 0.0
        self._tightening = 1.0  # That of the last run which a null-space check tightened.
        self._last_in_range: Point | None = None

    @property
    def free(self) -> bool:
        """Whether any other than `plain` may begin."""
        return self._free and not self.test.plain_only

    def add(self, method: Method) -> Run:
        """Make a run for this method."""
        recurrence = method.recurrence(self.problem, self.monitor.system, method.M)
        self.runs.append(Run(method, recurrence))
        return self.runs[-1]

    def run(self) -> Verdict:
        """Act as the selector says until the solve ends. Return the last verdict on the leader."""
        verdict = Verdict.GO_ON
        while True:
            match select(seen := self._observe()):
                case Step(run):
                    self._turn_to(run)
                    if self._ends(verdict := self._advance(run)):
                        return verdict
                    self._warn_of_cap(run)
                case Price(pair, limit, stake):
                    self._priced += self.market.price(pair, limit, stake)
                case Build(pair, limit):
                    self._build(pair, limit, seen.stake)
                case None:
                    return verdict

    def _warn_of_cap(self, run: Run) -> None:
        """Say what memory would do, once a long solve would have been half over with it."""
        if (capped := self.market.capped) is None:
            return
        spent = self._built + sum(each.work for each in self.runs)
        if min(spent, run.ahead) > max(capped.work / 2, _LONG):
            logger.warning("randlin is slow for want of memory. %s", capped)
            self.market.capped = None

    def _observe(self) -> Observations:
        market, leader, runs, own = self.market, self.leader, [], None
        for run in self.runs:
            if not run.failed and (run is leader or run.preserves_range or not market.range_only):
                # Without a preconditioner, a later recurrence searches the same space better.
                final = run.recurrence.final or (run.method.M is None and not run.plain)
                on_trial = final or run.steps < run.trial_end or not self._may_leave(run)
                runs.append(Contender(run, run.work, _ahead(run), on_trial))
                own = runs[-1] if run is leader and not run.deferred else own
        if (runs and own is None) or (demand := self._demand(leader)) is None:
            return Observations(runs, own)
        if own is not None and leader.method.cheap:
            # During a second look at a cheap method, a set-up has to beat the paused dear ones.
            begun = (each for each in runs if each.key.started and not each.key.deferred)
            dear = (each.ahead for each in begun if not each.key.method.cheap)
            demand = demand._replace(ahead=min([demand.ahead, *dear]))
        stake = market.stake(demand)
        # A solve that is nearly over leaves it to the next to weigh what the sequence has cost.
        over = self.turns and demand.ahead * self.solves < LOOK + _FEW * self.problem.known.work
        if over or stake < LOOK:
            return Observations(runs, own)
        offers, inquiries = market.offers(self._rivals(leader), demand)
        # Before the first step, the steps that are expected count as taken.
        earned = sum(run.work for run in self.runs) if self.turns else demand.ahead
        if self.turns and leader.steps_ahead > self.monitor.maxiter - self.monitor.iterations:
            earned *= _URGENCY
        earned = earned * self.solves + market.earlier_work
        return Observations(runs, own, stake, offers, inquiries, earned, self._priced, self._built)

    def _may_leave(self, run: Run) -> bool:
        """Tell whether the caller lets a run be left before it fails."""
        return self.free and (self.driver.precondition == "auto" or run.method.lagged)

    def _demand(self, run: Run) -> Demand | None:
        """Return what a successor would have to do, if there may be one."""
        monitor = self.monitor
        allowed = math.inf if monitor.extensible else monitor.maxiter - monitor.iterations
        if run.failed:
            return Demand(math.inf, run.left, allowed, self.solves) if self.free else None
        if not run.started:  # Only the driver's expectation speaks against it.
            digits = self.test.logarithms(self.test.criterion.best)
            return Demand(run.ahead, digits, allowed, self.solves) if run.steps_ahead else None
        if run.recurrence.final or allowed < _LEAST_LEFT or not self._may_leave(run):
            return None
        ahead = min(_ahead(run), _FARTHEST * run.recurrence.step_work)
        return Demand(ahead, run.left, allowed, self.solves)

    def _rivals(self, run: Run) -> list[Pair]:
        """List the candidates that may take over."""
        listed, recurrence = pairs(self.driver.recurrences), run.recurrence
        if run.failed:
            return listed
        if self.driver.precondition != "auto":
            listed = [pair for pair in listed if pair.candidate is run.method.candidate]
        elif not (run.method.cheap or run.method.lagged or run.method.M is None):
            listed = [pair for pair in listed if not pair.candidate.cheap]
        # Long cycles would gather noise, and the quotes for them know nothing of a scaling.
        scaled = any(each.method.diagonal and not each.failed for each in self.runs)
        if (self.test.noisy or scaled) and not self.problem.known.stored:
            listed = [pair for pair in listed if pair.candidate.gives not in ("steps", "weak")]
        if self.test.noisy and self.problem.steps < self.problem.A.shape[1]:
            # A forecast through noise does not justify a product for each column.
            listed = [pair for pair in listed if pair.candidate is not READ]
        if recurrence.midway and not recurrence.A.stored:
            return [pair for pair in listed if pair.candidate.gives == "entries"]
        if not (run.started or self.driver.experienced):  # Assumed steps buy no gamble.
            return [pair for pair in listed if pair.candidate.gives in ("exact", "sketch")]
        if recurrence.midway and recurrence.most_steps(run.steps) < math.inf:
            # It ends by itself within as many steps as any recurrence could promise.
            return [pair for pair in listed if pair.candidate.gives != "steps"]
        return listed

    def _build(self, pair: Pair, limit: float, stake: float) -> None:
        """Let a new method lead. Entries only open other candidates, and replace the operator."""
        monitor, leader = self.monitor, self.leader
        method, work = self.market.buy(pair, limit, stake, monitor.note)
        if method is not None and pair.candidate.gives == "entries":
            for run in [leader] if self.problem.noise else self.runs:
                run.recurrence.A = self.problem.known
            monitor.note(Recovered(pair.candidate.title))
            return
        self._built += work
        if method is not None:
            bound = min(leader.recurrence.most_steps(leader.steps), _FARTHEST)  # It is no forecast.
            steps = math.inf if leader.failed or leader.steps_ahead >= bound else leader.steps_ahead
            self.leader = new = self.add(method)
            if not leader.started:
                leader.steps_ahead = math.inf
            if method.title or self.turns:
                monitor.note(Built(method.title, new.recurrence.name, monitor.iterations, steps))

    def _turn_to(self, run: Run) -> None:
        """Start a run, or take it up again."""
        before, self.leader = self.turns[-1] if self.turns else None, run
        if run is before:
            return
        limit = self.limit if run.plain else max(self.limit, run.recurrence.most_needed)
        self.monitor.allow(limit - run.steps)
        self.turns.append(run)
        paused = None if before is None or before.failed else before
        # A plain run that goes back to SciPy's iterates needs its cycle whole.
        if before is not None and (self.test.noisy or not before.plain):
            before.recurrence.release()
        if run.started:
            run.resume(min(run.steps, 10 * TRIAL) + 1 if paused else 1)
            if paused and not (paused.plain or paused.deferred) and run.ahead < paused.ahead:
                self._note_leaving(paused, "did not help")
            return
        problem = self.problem
        run.tightening = self._tightening if paused else 1.0
        run.preserves_range = (
            run.method.preserves_range
            or (problem.sparse is not None and problem.null_known())
            or (self.test.noisy and self.driver.put_off)
        )
        self.test.begin(run, lambda: self._start_of(run, paused))
        run.begin(TRIAL)

    def _start_of(self, run: Run, paused: Run | None) -> Point:
        """Return the best point from which a new run may start."""
        problem, criterion = self.problem, self.test.criterion
        if run.recurrence.from_x0:
            return self.origin
        in_doubt = not problem.null_complete or (self.market.range_only and not problem.null_space)
        back = run.method.preserves_range and in_doubt and not run.recurrence.continues
        if back and self._last_in_range is not None:
            return self._last_in_range
        if paused is not None and self.monitor.running:
            criterion.verify(paused.recurrence.iterate())
        point: Point = criterion.latest if run.recurrence.continues else criterion.best
        if not run.preserves_range and self._last_in_range is None:
            self._last_in_range = point
        return point

    def _advance(self, run: Run) -> Verdict:
        """Step to a checkpoint. Check an answer for directions that its residual does not see."""
        verdict, test = self.test.follow(run), self.test
        if verdict is not Verdict.SOLVED or run.preserves_range or run.checked:
            return verdict
        run.checked = True
        verdict = test.check_range(run, _HOPEFUL * self.plain.ahead)
        self.market.drifted |= verdict is Verdict.FAILED
        self._tightening = run.tightening if verdict is Verdict.GO_ON else self._tightening
        return verdict

    def _ends(self, verdict: Verdict) -> bool:
        """Take in the verdict on the leader, and tell whether it ends the solve."""
        monitor, run = self.monitor, self.leader
        at_default = monitor.extensible and monitor.status is Status.MAX_ITERATIONS
        if verdict in (Verdict.SOLVED, Verdict.OVER) or not (monitor.running or at_default):
            return True
        run.failed = verdict is Verdict.FAILED or at_default
        others = any(not (each.failed or each is run) for each in self.runs)
        run.deferred = verdict is Verdict.DEFERRED and others
        if run.failed:
            self._after_failure(run)
        elif run.deferred:
            run.steps_ahead = math.inf
            self._note_leaving(run, "may amplify noise")
        elif self._may_leave(run):
            self._learn(run)
        return False

    def _learn(self, run: Run) -> None:
        """Forecast the run, and tell the problem what it shows about plain steps."""
        problem, method, most = self.problem, run.method, 10 * max(self.problem.A.shape)
        steps = run.steps_ahead = min(forecast(run), run.recurrence.most_steps(run.steps))
        problem.step_work = run.recurrence.step_work
        if run.plain or method.diagonal:
            problem.steps = min(steps / max(run.left, 1) * QUOTED, most)
        elif method.M is not None and not method.lagged:
            problem.steps = max(problem.steps, min(_STRONG * (run.steps + steps), most))
        # What a search for entries may spend grows with the steps.
        if problem.indefinite or not problem.known.stored:
            self.market.forget_quotes()

    def _after_failure(self, run: Run) -> None:
        problem, driver = self.problem, self.driver
        run.steps_ahead = math.inf
        self.market.forget_quotes()
        if run.plain and self.monitor.status is Status.MAX_ITERATIONS:
            problem.steps = max(problem.steps, run.steps)
        if run.plain and problem.assume is None and not run.recurrence.suits(problem):
            # It was only a guess at what A is.
            recurrence = next(R for R in driver.recurrences if R.suits(problem))
            self.plain = self.add(run.method._replace(recurrence=recurrence))
            self.plain.steps_ahead = math.inf
        if run.method.M is not None and not run.plain:
            self._note_leaving(run, "failed")
        if run.method.lagged and (renewed := driver.named(self.monitor)) is not None:
            self.leader = self.add(renewed)

    def _note_leaving(self, run: Run, reason: str) -> None:
        self.monitor.note(Left(describe([run], self.driver.precondition), reason))


def _ahead(run: Run) -> float:
    """Return the work that a run is forecast to need, with the check of its answer."""
    unchecked = not (run.preserves_range or run.checked)
    return run.ahead + CHECK_COST * (run.work + run.ahead) if unchecked else run.ahead
