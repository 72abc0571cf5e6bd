"""What the driver asks of whoever watches a run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from randlin._convergence import Monitor
from randlin._krylov._base import End, Progress
from randlin._krylov._run import Run, Verdict
from randlin._result import Status
from randlin._safeguards._homogeneous import Homogeneous
from randlin._safeguards._ill_posed import NoiseGuard
from randlin._safeguards._null_space import needed_tightening
from randlin._system import Point


class ConvergenceTest(ABC):
    """Sets the goals of a run, has its claims verified, and restarts it where that helps.

    Attributes
    ----------
    careful : bool
        Whether to go on past a success that leaves x in doubt. The driver sets it.
    noisy : bool
        Whether an operator's own products are too noisy to search for a null space with.
    plain_only : bool
        Whether nothing more may be built, since noise has spoilt what was.
    guessable : bool
        Whether the solve may start from another point than x0, and still ask the same question.
    noise_guard : NoiseGuard or None
        What says when plain steps, stopped early, give the better x.
    """

    careful = noisy = guessable = plain_only = False
    noise_guard: NoiseGuard | None = None

    def __init__(self, criterion: Any, problem: Any) -> None:
        self.criterion, self.problem = criterion, problem

    @property
    def monitor(self) -> Monitor:
        """The record that the steps go into."""
        monitor: Monitor = self.criterion.monitor
        return monitor

    def start(self) -> Point | None:
        """Return the verified starting point, or None if there is nothing to do."""
        point: Point = self.criterion.start()
        return point if self.monitor.running and not self.criterion.accepted else None

    def logarithms(self, point: Point) -> float:
        """Return the logarithm of the factor that a solve from `point` has to gain."""
        return -math.log(self.criterion.tolerance or 1e-16)

    @abstractmethod
    def begin(self, run: Run, start: Callable[[], Point]) -> None:
        """Set a new run going from ``start()``, which costs a verification."""

    @abstractmethod
    def step(self, run: Run, steps: int) -> Progress:
        """Let the run take up to this many steps towards its goal, and record them."""

    @abstractmethod
    def check(self, run: Run, progress: Progress) -> Verdict:
        """Judge steps that ended for a reason, at the limit, or at a checkpoint."""

    @abstractmethod
    def conclude(self, run: Run) -> Point:
        """Return the answer of a solve that ended on this run. Name the cause of a failure."""

    def follow(self, run: Run) -> Verdict:
        """Take steps to the next checkpoint, or until there is more to say than to go on."""
        monitor = self.monitor
        while monitor.running:
            progress = self.step(run, int(min(monitor.room(), max(run.checkpoint - run.steps, 1))))
            due = run.steps >= run.checkpoint
            if progress.end is End.STEPS and monitor.running and not due:
                continue
            if (verdict := self.check(run, progress)) is not Verdict.GO_ON:
                return verdict
            if due:
                run.pass_checkpoint()
                break
        return Verdict.GO_ON

    def check_range(self, run: Run, alternative: float) -> Verdict:
        """Judge an answer that may have drifted into directions that its residual does not see.

        `alternative` is the work that plain steps would take.
        """
        monitor, factor = self.monitor, needed_tightening(self.homogeneous, run, alternative)
        if factor == 1 or not (monitor.running or monitor.status is Status.MAX_ITERATIONS):
            return Verdict.SOLVED
        self._note_drift(run)
        return self._tighten(run, factor) if factor else Verdict.FAILED

    def _note_drift(self, run: Run) -> None:
        title = run.method.title
        self.monitor.note(f"A has directions that the residual hardly sees under {title}.")

    @property
    @abstractmethod
    def homogeneous(self) -> Homogeneous:
        """The system ``A x = 0``, on which null vectors are sought."""

    @abstractmethod
    def _tighten(self, run: Run, factor: float) -> Verdict:
        """Let a run that has met the tolerance go on, if a lower level would bring x closer.

        It has failed if that level is out of reach.
        """
