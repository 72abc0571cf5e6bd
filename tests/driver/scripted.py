"""The real driver on scripted costs and residual curves, with no matrix.

The tests write scripts by hand, and the benchmarks record them from real systems.
"""

import math
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from randlin._checks import UnsuitableError
from randlin._convergence import Monitor
from randlin._driver._plan import Driver
from randlin._krylov._base import End, Progress, Recurrence
from randlin._krylov._run import Verdict
from randlin._problem._budget import Budget
from randlin._result import Status
from randlin._stopping._base import ConvergenceTest
from randlin.preconditioners._candidate import Candidate, Quote

# A new method is spared this share of what those before it have gained. The rest was the easy part.
KEPT = 0.7


@dataclass
class Script:
    """One method. All costs are work: what it claims, and what it `truly` takes.

    Attributes
    ----------
    steps, gains : list
        Its residual falls by these logarithms after these steps, and later at their last rate.
    need : float
        The gain at which it has solved the system.
    fails : float
        The step at which it fails. With -1 its set-up does.
    facts : list
        What its quote looks into: a name, the work and stake needed, the charge and the true work.
    charge : float
        What its set-up charges to the budget.
    bounds : list
        What its recurrence knows of the steps to each unit of gain, after each of `steps`.
    """

    name: str
    steps: list
    gains: list
    need: float
    step: float
    truly_step: float
    gives: str = "definite"
    quote: tuple | None = None
    truly_setup: float = 0.0
    truly_check: float = 0.0
    charge: float = 0.0
    fails: float = math.inf
    facts: list = field(default_factory=list)
    bounds: list = field(default_factory=list)
    plain_work: float = 0.0
    first_look: int = 4
    measured: bool = True
    cheap: bool = False
    diagonal: bool = False
    final: bool = False
    claims_range: bool = True
    preserves_range: bool = True

    def gain(self, steps):
        half = np.interp(self.steps[-1] / 2, self.steps, self.gains)
        rate = 2 * (self.gains[-1] - half) / max(self.steps[-1], 1)
        beyond = np.maximum(steps - self.steps[-1], 0)
        return np.interp(steps, self.steps, self.gains) + rate * beyond

    def steps_alone(self):
        """Return the steps of a solve by this method from the start."""
        steps = np.append(self.steps, self.steps[-1] * np.geomspace(1, 1e4, 80))
        solved = self.gain(steps) >= self.need
        return (
            float(steps[solved.argmax()]) if solved.any() and self.fails == math.inf else math.inf
        )

    def alone(self):
        """Return its true work."""
        setup = sum(fact[-1] for fact in self.facts) + self.truly_setup + self.truly_check
        return setup + self.truly_step * self.steps_alone()


class World:
    """A system on which the first of the `scripts` is the plain method.

    Attributes
    ----------
    spent : dict
        The true work of "steps", "pricing", "set-up" and "checks".
    built : list
        The names of the set-ups that were begun.
    """

    def __init__(
        self,
        scripts,
        product,
        n=10**6,
        *,
        null_known=True,
        fill_factor=1,
        dense=False,
        maxiter=10**7,
    ):
        self.spent = dict.fromkeys(["steps", "pricing", "set-up", "checks"], 0.0)
        self.built, self.known, self.share, self.checkpoints = [], set(), 0.0, 0
        A = SimpleNamespace(work=product, stored=True, multiplies=False, shape=(n, n))
        A.require_finite = lambda: None
        self.problem = SimpleNamespace(
            A=A,
            known=A,
            budget=Budget(),
            memory=math.inf,
            steps=math.inf,
            sparse=None if dense else A,
            null_known=lambda: null_known,
            in_doubt=lambda: False,
            has_dominance=True,
            dominance=SimpleNamespace(fill_factor=fill_factor),
            assume="pos",
            origin="",
            pattern=None,
            **dict.fromkeys(["products_only", "null_drift", "null_space", "indefinite"], False),
            **dict.fromkeys(["faithful", "null_complete"], True),
        )
        self.recurrences = tuple(map(self._recurrence, scripts))
        self.monitor = Monitor(SimpleNamespace(M=None), maxiter=maxiter)

    @property
    def work(self):
        return sum(self.spent.values())

    def solve(self, expected=0.0, solves=1):
        """Run the driver, and return the name of the method that solved the system, if any."""
        test = ScriptedTest(self)
        Driver(self.problem, self.recurrences, expected=expected).solve(test, solves)
        return test.winner

    def _quote(self, script, problem):
        for name, work, stake, charge, truly in script.facts:
            if name not in self.known:
                problem.budget.require(work, stake=stake)
                problem.budget.charge(charge)
                self.spent["pricing"] += truly
                self.known.add(name)
        return script.quote and Quote(*script.quote)

    def _build(self, script, problem):
        self.built.append(script.name)
        share = min(problem.budget.left / script.charge, 1) if script.charge else 1
        self.spent["set-up"] += share * script.truly_setup
        problem.budget.charge(script.charge)
        if script.fails < 0:
            raise UnsuitableError("the script says so")
        if script.gives == "steps":
            return None
        flags = {"_scaling_only": script.diagonal, "_skews": False, "_left": script.preserves_range}
        return SimpleNamespace(_work=0.0, _title="", **flags)

    def _recurrence(self, script):
        candidate = Candidate(
            script.name,
            script.name,
            script.gives,
            lambda problem: self._quote(script, problem),
            lambda problem: self._build(script, problem),
            preserves_range=script.claims_range,
            cheap=script.cheap,
        )
        attributes = {
            "script": script,
            "world": self,
            "name": script.name,
            "alone": candidate,
            "first_look": script.first_look,
            "final": script.final,
            "step_work": script.step,
            "plain_work": staticmethod(lambda _: script.plain_work or script.step),
        }
        return type("Scripted", (ScriptedRecurrence,), attributes)


class ScriptedRecurrence(Recurrence):
    taken = 0

    @staticmethod
    def suits(problem):
        return True

    def restart(self, point):
        self.need = self.script.need * (1 - KEPT * self.world.share)

    def steps_to_gain(self, logarithms):
        place = np.searchsorted(self.script.steps, self.taken, side="right") - 1
        known = place < len(self.script.bounds) and self.script.bounds[place]
        return known * logarithms if known else math.inf

    def advance(self, steps, goal):
        script = self.script
        steps = int(max(min(steps, script.fails - self.taken, 10**5), 1))
        gains = script.gain(self.taken + np.arange(1, steps + 1))
        gains = gains[: np.searchsorted(gains, self.need) + 1]
        self.taken += len(gains)
        self.world.spent["steps"] += len(gains) * script.truly_step
        self.world.share = max(self.world.share, min(gains[-1] / script.need, 1))
        end = End.BREAKDOWN if self.taken >= script.fails else End.STEPS
        end = End.GOAL if gains[-1] >= self.need else end
        return Progress(np.exp(self.need - gains).tolist(), end)

    def iterate(self):
        return None


class ScriptedTest(ConvergenceTest):
    homogeneous = winner = None

    def __init__(self, world):
        criterion = SimpleNamespace(
            monitor=world.monitor,
            tolerance=math.exp(-world.recurrences[0].script.need),
            best=None,
            latest=None,
            verify=lambda x: None,
            finish=lambda point, method: None,
        )
        super().__init__(criterion, world.problem)
        self.world = world

    def start(self):
        return SimpleNamespace()

    def begin(self, run, start):
        run.recurrence.restart(start())
        run.lows, run.target = [math.exp(run.recurrence.need)], 1.0

    def step(self, run, steps):
        progress = run.recurrence.advance(steps, 1.0)
        run.record(progress.residuals)
        self.monitor.record(progress.residuals, run.recurrence.iterate)
        return progress

    def check(self, run, progress):
        self.world.checkpoints += 1
        if progress.end is End.GOAL:
            self.winner = run.recurrence.name
            self.world.spent["checks"] += run.recurrence.script.truly_check
            self.monitor.stop(Status.CONVERGED)
            return Verdict.SOLVED
        return Verdict.FAILED if progress.end is End.BREAKDOWN else Verdict.GO_ON

    def check_range(self, run, alternative):
        return Verdict.SOLVED

    def _tighten(self, run, factor):
        return Verdict.SOLVED

    def conclude(self, run):
        return SimpleNamespace(x=None)
