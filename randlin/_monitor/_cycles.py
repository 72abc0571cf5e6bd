"""The count of restart cycles, and the three kinds of callback, of ``gmres``."""

import numpy as np

from randlin import _checks
from randlin._monitor._base import Monitor
from randlin._monitor._residual import ResidualMonitor
from randlin._result import Status
from randlin._system import System
from randlin._typing import Array, Callback


class CycleMonitor(ResidualMonitor):
    """A monitor whose iterations are inner steps, and whose limit and callback may go by cycles.

    Whichever method runs, a cycle ends after `restart` steps, or earlier by `end_cycle`.

    Attributes
    ----------
    weight : float
        What turns a recorded norm into that of the preconditioned residual, for the callback.
    """

    def __init__(
        self,
        system: System,
        *,
        rtol: float,
        atol: float,
        restart: int,
        maxiter: int,
        callback: Callback | None,
        callback_type: str | None,
        progress: bool,
    ) -> None:
        maxiter = _checks.count(maxiter, "maxiter")
        callback = _checks.function(callback, "callback")
        counts_steps = callback is not None and callback_type == "legacy"
        steps = maxiter if counts_steps else maxiter * restart
        super().__init__(system, rtol=rtol, atol=atol, maxiter=steps, progress=progress)
        self.weight = 1.0
        self._restart = restart
        self._cycles_left = maxiter
        self._steps_in_cycle = 0
        self._on_cycle = callback if callback_type == "x" else None
        self._on_step = None if callback_type == "x" else callback

    def record(self, residual_norm: float, x: Array | None = None) -> None:
        super().record(residual_norm)
        if self._on_step is not None:
            self.notify(self._on_step, np.float64(residual_norm * self.weight / self.system.b_norm))
        self._steps_in_cycle += 1
        if self._steps_in_cycle == self._restart:
            self.end_cycle(x)

    def end_cycle(self, x: Array | None) -> None:
        """Count the cycle that is under way, if there is one."""
        if not self._steps_in_cycle:
            return
        self._steps_in_cycle = 0
        self._cycles_left -= 1
        if self._on_cycle is not None and x is not None:
            self.notify(self._on_cycle, self.system.to_caller(x))
        if self._cycles_left <= 0:
            self.maxiter = self.iterations
            self.stop(Status.MAX_ITERATIONS)

    def wants_iterate(self) -> bool:
        """Tell whether the next `record` needs its `x`."""
        return self._on_cycle is not None and self._steps_in_cycle + 1 == self._restart


def wants_iterate(monitor: Monitor) -> bool:
    """Tell whether the next `record` of any monitor needs its `x`, which GMRES forms on demand."""
    if isinstance(monitor, CycleMonitor):
        return monitor.wants_iterate()
    return monitor.callback is not None
