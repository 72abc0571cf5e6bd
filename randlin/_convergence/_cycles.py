"""The count of restart cycles, and the callbacks, of ``gmres``, ``lgmres`` and ``gcrotmk``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randlin import _checks
from randlin._convergence._base import Monitor
from randlin._result import Status
from randlin._system import System
from randlin._typing import Array, Callback


class CycleMonitor(Monitor):
    """A monitor whose iterations are inner steps, and whose limit and callback may go by cycles.

    Whichever method runs, a cycle ends after `restart` steps, or earlier by `end_cycle`.
    """

    def __init__(
        self,
        system: System,
        *,
        restart: int,
        maxiter: int,
        callback: Callback | None,
        progress: bool,
        callback_type: str | None = "x",
    ) -> None:
        self._limit = _checks.count(maxiter, "maxiter")
        callback = _checks.function(callback, "callback")
        self._counts_steps = callback is not None and callback_type == "legacy"
        steps = self._limit if self._counts_steps else self._limit * restart
        super().__init__(system, maxiter=steps, progress=progress)
        self._restart, self._steps_in_cycle = restart, 0
        self._on_cycle = callback if callback_type == "x" else None
        self._on_step = None if callback_type == "x" else callback
        self.watched |= self._on_step is not None

    def _failure_count(self) -> int:
        return self._limit if self.status is Status.MAX_ITERATIONS else self.iterations

    def room(self) -> int:
        return min(super().room(), self._restart - self._steps_in_cycle)

    def record(self, residual_norms: list[float], iterate: Callable[[], Array]) -> None:
        super().record(residual_norms, iterate)
        if self._on_step is not None and residual_norms:
            size = residual_norms[-1] * self.weight / self.system.b_norm
            self.notify(self._on_step, np.float64(size))
        self._steps_in_cycle += len(residual_norms)
        if self._steps_in_cycle == self._restart:
            self.end_cycle(iterate)

    def end_cycle(self, iterate: Callable[[], Array]) -> None:
        if not self._steps_in_cycle:
            return
        if not self._counts_steps:
            self.maxiter -= self._restart - self._steps_in_cycle
        self._steps_in_cycle = 0
        if self._on_cycle is not None:
            self.notify(self._on_cycle, self.system.to_caller(iterate()))
        if self.iterations >= self.maxiter:
            self.stop(Status.MAX_ITERATIONS)


class OuterMonitor(CycleMonitor):
    """The monitor of ``lgmres`` and ``gcrotmk``, which call back before each cycle, not after."""

    _calls = 0

    def begin(self, residual_norm: float) -> None:
        super().begin(residual_norm)
        if self._on_cycle is not None and self.system.b_norm:
            self.notify(self._on_cycle, self.system.to_caller(self.system.start()))

    def notify(self, callback: Callback, value: Any) -> None:
        self._calls += 1
        if self._calls <= self._limit:
            super().notify(callback, value)
