"""The record of one solve, whatever its test of success."""

import logging
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from randlin import _checks
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Array, Callback

logger = logging.getLogger("randlin")

# A residual counts as progress when it is this fraction of the last one that did.
_GAIN = 0.9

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

    A loop runs ``while monitor.running`` and calls `record` once an iteration. Norms and iterates
    are in the units of `system`. Use it as a context manager, so that the bar closes.

    Attributes
    ----------
    status : Status or None
        Why the solve ended, or None while it runs.
    idle : int
        Iterations since the recorded residual last fell by a tenth.
    """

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
        self.idle = 0
        self.history: list[float] = []
        self._reason = ""
        self._notes: list[str] = []
        self._last_gain = math.inf
        self._progress = _checks.flag(progress, "progress")
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._progress:
            from tqdm.auto import tqdm

            # Without tqdm's watcher thread, which would outlive the solve.
            self._bar = type("Bar", (tqdm,), {"monitor_interval": 0})(desc="randlin", miniters=1)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def begin(self, residual_norm: float) -> None:
        """Record the residual of the starting point."""
        self.history.append(residual_norm)
        self._last_gain = residual_norm
        if self.maxiter == 0:
            self.stop(Status.MAX_ITERATIONS)

    def record(self, residual_norm: float, x: Array | None = None) -> None:
        """Count an iteration, given an estimate of its residual and, for the callback, `x`."""
        self.iterations += 1
        self.history.append(residual_norm)
        if residual_norm < _GAIN * self._last_gain:
            self._last_gain, self.idle = residual_norm, 0
        else:
            self.idle += 1
        if self._bar is not None:
            relative = residual_norm / (self.system.b_norm or 1.0)
            self._bar.set_postfix_str(f"relative residual {relative:.1e}", refresh=False)
            self._bar.update()
        if self.callback is not None and x is not None:
            self.notify(self.callback, self.system.to_caller(x))
        if self.iterations >= self.maxiter:
            self.stop(Status.MAX_ITERATIONS)

    def notify(self, callback: Callback, value: Any) -> None:
        """Call back, and stop if the callback asks for that."""
        try:
            callback(value)
        except StopIteration:
            self.stop(Status.CALLBACK)

    def stop(self, status: Status, reason: str | None = None) -> None:
        """End the solve. The first cause stands, unless a later test shows success."""
        if status is Status.NONFINITE:
            self.system.A.require_finite()
        if self.running or status is Status.CONVERGED:
            self.running, self.status, self._reason = False, status, reason or _REASONS[status]

    def resume(self, also: Status = Status.STAGNATED) -> None:
        """Take back a stagnation, a breakdown or `also`, because another method will be tried."""
        if self.status in (Status.STAGNATED, Status.BREAKDOWN, also):
            self.running, self.status, self.idle = True, None, 0
            if self.iterations >= self.maxiter:
                self.stop(Status.MAX_ITERATIONS)

    def note(self, sentence: str) -> None:
        """Give the reason for a decision, in the log and in the result's message."""
        logger.info("%s", sentence)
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
            "message": " ".join([self._reason, *self._notes]),
            "method": method,
            "iterations": self.iterations,
            "residual_norm": residual_norm / system.b_scale,
            "history": history,
            "products": system.A.products - system.products_before,
            "sweep": sweep,
        }
        return Result(entries, details)
