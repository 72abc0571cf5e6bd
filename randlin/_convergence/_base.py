"""The record of one solve, whatever its test of success."""

import logging
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from randlin import _checks
from randlin._convergence._bar import new_bar
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Array, Callback

logger = logging.getLogger("randlin")

_REASONS = {
    Status.CONVERGED: "The tolerance is met.",
    Status.MAX_ITERATIONS: "The iteration limit was reached. Raise it, or loosen the tolerance.",
    Status.STAGNATED: "The residual has stopped falling. Loosen the tolerance.",
    Status.INCONSISTENT: (
        "The system is inconsistent: b is not in the range of A. "
        "For a least-squares solution use lsqr or lsmr."
    ),
    Status.CALLBACK: "The callback stopped the solve.",
    Status.NONFINITE: "An operator returned NaN or infinity. Check the products of A and M.",
}


class Monitor:
    """Counts iterations, keeps the history, calls back and shows progress.

    A loop runs ``while monitor.running`` and calls `record` after its steps. Norms and iterates
    are in the units of `system`. Use it as a context manager, so that the bar closes.

    Attributes
    ----------
    status : Status or None
        Why the solve ended, or None while it runs.
    watched : bool
        Whether someone wants to see every step.
    extensible : bool
        Whether `maxiter` is only a default, which each method may have to itself.
    weight : float
        What turns a recorded norm into that of the residual under the caller's M.
    """

    extensible, weight = False, 1.0

    def __init__(
        self,
        system: System,
        *,
        maxiter: int,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        self.system = system
        self.maxiter = _checks.count(maxiter, "maxiter")
        self.callback = _checks.function(callback, "callback")
        self.status: Status | None = None
        self.running = True
        self.iterations = 0
        self.history: list[float] = []
        self.reason = ""
        self._notes: list[str] = []
        self._progress = _checks.flag(progress, "progress")
        self._bar: Any = None
        self.watched = self._progress or callback is not None

    def __enter__(self) -> Self:
        if self._progress:
            self._bar = new_bar()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def begin(self, residual_norm: float) -> None:
        """Record the residual of the starting point."""
        self.history.append(residual_norm)
        if self.maxiter == 0:
            self.stop(Status.MAX_ITERATIONS)

    @property
    def info(self) -> int:
        """SciPy's ``info``, once the solve has ended."""
        if self.status is Status.CONVERGED:
            return 0
        return -1 if self.status is Status.NONFINITE else max(self._failure_count(), 1)

    def _failure_count(self) -> int:
        return self.iterations

    def room(self) -> int:
        """Return the steps that may be taken before they have to be recorded."""
        return 1 if self.watched else self.maxiter - self.iterations

    def record(self, residual_norms: list[float], iterate: Callable[[], Array]) -> None:
        """Count iterations, given estimates of their residuals and a way to the last iterate."""
        self.iterations += len(residual_norms)
        self.history += residual_norms
        if self.watched and residual_norms:
            self._show(residual_norms[-1], iterate)
        if self.iterations >= self.maxiter:
            self.stop(Status.MAX_ITERATIONS)

    def _show(self, residual_norm: float, iterate: Callable[[], Array]) -> None:
        if self._bar is not None:
            relative = residual_norm / (self.system.b_norm or 1.0)
            self._bar.set_postfix_str(f"relative residual {relative:.1e}", refresh=False)
            self._bar.update()
        if self.callback is not None:
            self.notify(self.callback, self.system.to_caller(iterate()))

    def end_cycle(self, iterate: Callable[[], Array]) -> None:
        """Count the restart cycle that is under way, if the limit goes by cycles."""

    def notify(self, callback: Callback, value: Any) -> None:
        """Call back, and stop if the callback asks for that."""
        try:
            callback(value)
        except StopIteration:
            self.stop(Status.CALLBACK)

    def stop(self, status: Status, reason: str | None = None, overrule: bool = False) -> None:
        """End the solve. The first cause stands, unless success or `overrule` follows."""
        if status is Status.NONFINITE:
            self.system.A.require_finite()
        if self.running or overrule or status is Status.CONVERGED:
            self.running, self.status, self.reason = False, status, reason or _REASONS[status]

    def allow(self, steps: int) -> None:
        """Move a default limit, so that this many more steps may be taken."""
        if self.extensible and self.status in (None, Status.MAX_ITERATIONS) and steps > 0:
            self.maxiter, self.running, self.status = self.iterations + steps, True, None

    def note(self, event: object) -> None:
        """Give the reason for a decision in the log and the message. It prints as a sentence."""
        logger.info("%s", event)
        if (sentence := str(event)) not in self._notes:
            self._notes.append(sentence)

    def result(
        self, entries: Mapping[str, Any], method: str, residual_norm: float, sweep: int = 1
    ) -> Result:
        """Build the result around SciPy's tuple, whose `entries` are in the caller's units."""
        system = self.system
        with np.errstate(over="ignore"):
            history = np.array(self.history) / system.b_scale
        details = {
            "converged": self.status is Status.CONVERGED,
            "status": self.status,
            "message": " ".join([self.reason, *self._notes]),
            "method": method,
            "iterations": self.iterations,
            "residual_norm": residual_norm / system.b_scale,
            "history": history,
            "products": system.A.products - system.products_before,
            "sweep": sweep,
        }
        return Result(entries, details)


class Request(NamedTuple):
    """The caller's arguments on when to stop and what to show, still unchecked."""

    rtol: float
    atol: float
    maxiter: int | None
    callback: Callback | None
    progress: bool

    def monitor(self, system: System, default: int) -> Monitor:
        """Return the monitor for one right-hand side, given the `default` limit."""
        limit = default if self.maxiter is None else self.maxiter
        return Monitor(system, maxiter=limit, callback=self.callback, progress=self.progress)
