"""The table that ``lsqr`` and ``lsmr`` print."""

from collections.abc import Callable
from typing import Any

import numpy as np

from randlin._convergence._base import Monitor
from randlin._convergence._stopping_codes import CodeCriterion
from randlin._result import Result
from randlin._system import System
from randlin._typing import Array


class TableMonitor(Monitor):
    """A monitor that prints, for ``show=True``."""

    criterion: CodeCriterion

    def __init__(self, system: System, **options: Any) -> None:
        super().__init__(system, **options)
        self.watched = True

    def head(self, criterion: CodeCriterion) -> None:
        """Print the problem and the head of the table."""
        self.criterion, problem, (m, n) = criterion, criterion.problem, self.system.A.shape
        damp = problem.damp / problem.A.scale
        print(
            f"{'LSMR' if problem.use_lsmr else 'LSQR'}: least squares with {m} rows and {n} columns"
        )
        print(f"damp = {damp:.2e}   atol = {criterion.atol:.2e}   btol = {criterion.btol:.2e}")
        print(f"conlim = {problem.conlim:.2e}   iteration limit = {self.maxiter}\n")
        print(f"{'itn':>6} {'x[0]':>13} {'norm r':>11} {'norm A':>10} {'cond A':>10}")

    def _show(self, residual_norm: float, iterate: Callable[[], Array]) -> None:
        super()._show(residual_norm, iterate)
        k, system = self.iterations, self.system
        if k <= 40 or k % 10 == 0 or k == self.maxiter:
            first, size = system.to_caller(iterate()[:1])[0], residual_norm / system.b_scale
            A_norm, condition = self.criterion.A_norm / system.A.scale, self.criterion.condition
            print(f"{k:6d} {first:13.5e} {size:11.3e} {A_norm:10.1e} {condition:10.1e}")

    def note(self, event: object) -> None:
        super().note(event)
        print(event)

    def result(self, *arguments: Any, **options: Any) -> Result:
        result = super().result(*arguments, **options)
        print(f"\n{result.method} finished. {self.reason}")
        scalars = (item for item in arguments[0].items() if np.ndim(item[1]) == 0)
        print("   ".join(f"{name} = {value:.6g}" for name, value in scalars))
        return result
