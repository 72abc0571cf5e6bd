"""The public calls on a distributed matrix: their arguments, callbacks and results."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from randlin import _checks
from randlin._convergence import Monitor, Request
from randlin._convergence._cycles import CycleMonitor
from randlin._distributed._climb import Climb
from randlin._distributed._equations import Equations, Goal, Point
from randlin._distributed._plan import Plan
from randlin._distributed._ranks import largest, refuse, require_alike, share, together
from randlin._krylov._gmres import PRECONDITIONED_RESTART, RESTART
from randlin._problem._least_squares import DEFAULT_CONLIM
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Callback


class Calls(Plan):
    """A plan that solves."""

    def solve(
        self,
        b: Any,
        x0: Any,
        request: Request,
        *,
        damp: Any = 0.0,
        square: bool = False,
        cycles: tuple[int | None, str | None] | None = None,
        **unhonoured: Any,
    ) -> Result:
        """Serve ``solve``; ``cg``, if A must be `square`; or ``gmres``, given its `cycles`."""
        (m, n), (rtol, atol, maxiter, callback, progress) = self.A.shape, request
        with together(self.comm):
            refuse(**unhonoured)
            rtol, atol = _checks.nonnegative(rtol, "rtol"), _checks.nonnegative(atol, "atol")
            damp = _checks.damping(damp)
            if square and m != n:
                raise ValueError(f"A must be square, got shape {(m, n)}; lsqr takes any shape")
        make_monitor: Callable[..., Monitor] = Monitor
        if cycles is not None:
            require_alike(self.comm, restart=cycles[0], callback_type=cycles[1])
            self._restart = max(min(cycles[0] or PRECONDITIONED_RESTART, n), 1)
            make_monitor = partial(
                CycleMonitor, restart=cycles[0] or RESTART, callback_type=cycles[1]
            )
        fits, limit = m != n or damp > 0, 10 * n + 1000 if maxiter is None else maxiter
        goal = Goal(rtol, atol, slope=rtol * fits)
        make_monitor = partial(make_monitor, maxiter=limit, progress=progress)
        return self._run(b, x0, goal, fits, damp, make_monitor, callback, _pair)

    def lsqr(
        self, b: Any, x0: Any, damp: Any, limit: int | None, tests: Any, reports: Any
    ) -> Result:
        """Serve ``lsqr``, with its `tests` and `reports` by name."""
        with together(self.comm):
            # PETSc keeps no estimate of the condition number.
            conlim = None if tests["conlim"] in (0, DEFAULT_CONLIM, math.inf) else tests["conlim"]
            refuse(conlim=conlim, calc_var=bool(tests["calc_var"]), show=bool(reports["show"]))
            atol, btol = (_checks.nonnegative(tests[name], name) for name in ("atol", "btol"))
            damp = _checks.damping(damp)
        limit = 10 * self.A.shape[1] + 1000 if limit is None else limit
        make_monitor = partial(Monitor, maxiter=limit, progress=reports["progress"])
        goal = Goal(btol, along=atol, across=atol)
        return self._run(b, x0, goal, True, damp, make_monitor, reports["callback"], _ten)

    def _run(
        self,
        b: Any,
        x0: Any,
        goal: Goal,
        fits: bool,
        damp: float,
        make_monitor: Callable[..., Monitor],
        callback: Callback | None,
        entries: Callable[[Equations, Point, Monitor], dict[str, Any]],
    ) -> Result:
        PETSc.garbage_cleanup(self.A.given.comm)  # Only a collective call frees what was dropped.
        require_alike(self.comm, tolerances=goal, damp=damp)
        self._prepare(fits, damp)
        equations = Equations(self.A, b, x0, goal, fits)
        equations.products_before, watcher = self._counted, _Watcher(self.comm, callback)
        with together(self.comm):
            _checks.function(callback, "callback")
            shown = {} if self.comm.rank == 0 else {"progress": False}
            monitor = make_monitor(cast(System, equations), callback=watcher or None, **shown)
        require_alike(self.comm, maxiter=monitor.maxiter)
        with monitor:
            point = (climb := Climb(self, equations, monitor)).run()
            monitor.end_cycle(lambda: point.x)
        if not self.lasts or monitor.status in (Status.STAGNATED, Status.BREAKDOWN):
            self._drop()
            self._kind = None  # The next right-hand side gets the whole ladder.
        share(self.comm, watcher.error)
        found, self._counted = entries(equations, point, monitor), self.A.products
        method = ", then ".join(climb.methods or [self.name])
        result = monitor.result(found, method, equations.undamped(point))
        result.info = monitor.info
        return result


class _Watcher:
    """Calls back on this rank, and stops all of them if any asks for that or raises."""

    def __init__(self, comm: Any, callback: Callback | None) -> None:
        self._comm, self._callback = comm, callback
        self._wanted = bool(largest(comm, callback is not None))
        self.error: BaseException | None = None

    def __bool__(self) -> bool:
        return self._wanted

    def __call__(self, value: Any) -> None:
        stop = False
        try:
            if self._callback is not None and self.error is None:
                self._callback(value)
        except BaseException as error:
            stop, self.error = True, None if isinstance(error, StopIteration) else error
        if largest(self._comm, stop):
            raise StopIteration


def _pair(equations: Equations, point: Point, monitor: Monitor) -> dict[str, Any]:
    return {"x": equations.to_caller(point.x), "info": monitor.info}


def _ten(equations: Equations, point: Point, monitor: Monitor) -> dict[str, Any]:
    """Return what SciPy's ``lsqr`` does. Its `acond` is a lower bound."""
    A, scale, length = equations.A, equations.b_scale, (point.x - equations.x0).norm()
    istop = 7 if point.miss > 1 else (1 if point.misses[0] <= 1 else 2) * bool(monitor.iterations)
    return {
        "x": equations.to_caller(point.x),
        "istop": istop,
        "itn": monitor.iterations,
        "r1norm": equations.undamped(point) / scale,
        "r2norm": point.residual_norm / scale,
        "anorm": A.size,
        "acond": A.size * length / (equations.b_norm or math.inf),
        "arnorm": point.gradient_norm / scale,
        "xnorm": length / scale,
        "var": np.zeros(point.x.local_size),
    }
