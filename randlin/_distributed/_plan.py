"""The calls on a distributed matrix, and what is kept from one solve to the next."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from petsc4py import PETSc

from randlin import _checks
from randlin._convergence import Monitor
from randlin._convergence._cycles import CycleMonitor
from randlin._distributed import _ladder, is_distributed
from randlin._distributed._climb import Climb
from randlin._distributed._equations import Equations, Goal, Point
from randlin._distributed._ladder import PLAIN, Rung
from randlin._distributed._operator import Operator
from randlin._distributed._ranks import largest, require_alike, share, together
from randlin._result import Result, Status
from randlin._system import System
from randlin._typing import Callback, Seed

_NAMES = (
    "auto",
    None,
    "jacobi",
    "multigrid",
    "incomplete_cholesky",
    "incomplete_lu",
    "factorization",
)
# The length of a cycle of GMRES, and of one by which ``gmres`` counts.
_RESTART, _CYCLE = 30, 20


def refuse(**arguments: Any) -> None:
    """Raise for the first of these that is given."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} cannot be honoured on a distributed matrix")


class Plan:
    """A matrix, and the rung that its solves have reached.

    Attributes
    ----------
    lasts : bool
        Whether it keeps its set-up after a solve. Only a collective call can free that.
    method : str
        PETSc's name for the recurrence.
    lagged : bool
        Whether the preconditioner was built for an earlier matrix.
    steps : int
        Those of its last run while it was new.
    proved : bool
        Whether the matrix has been searched for `null_vectors`.
    """

    A: Operator
    lasts = False

    def __init__(
        self, A: Any, *, assume: str | None, precondition: str | None, rng: Seed, **unhonoured: Any
    ) -> None:
        self.comm = A.comm.tompi4py()
        with together(self.comm):
            refuse(**unhonoured)
            _checks.choice(precondition, _NAMES, "on a distributed matrix, precondition")
            self._rng = _checks.generator(rng)
        require_alike(self.comm, assume=assume, precondition=precondition)
        self._assume, self._precondition, self._restart = assume, precondition, _RESTART
        self._kind: tuple[bool, float] | None = None
        self.ksp: Any = None
        self.method, self.place, self.steps = "", 0, 0
        self.update(A)

    def update(self, A: Any) -> None:
        """Go on to a new matrix. The preconditioner stays while it serves."""
        with together(self.comm):
            if not is_distributed(A):
                raise TypeError(f"A must stay a distributed matrix, got {type(A).__name__}")
            if hasattr(self, "A") and A.getSizes() != (sizes := self.A.given.getSizes()):
                raise ValueError(
                    f"A must keep its local and global sizes {sizes}, got {A.getSizes()}"
                )
            if (layout := A.getSizes())[0][1] == layout[1][1] and layout[0] != layout[1]:
                raise ValueError("a square A must have its rows and columns on the same ranks")
            if not A.assembled:
                raise ValueError("A is not assembled")
        self.A, self._counted = Operator(A, self._rng), 0
        self.lagged, self._stale = self.ksp is not None, True

    # The ladder

    def _prepare(self, fits: bool, damp: float) -> None:
        """Make the ladder for this matrix and this kind of problem."""
        if self._kind == (fits, damp) and not self._stale:
            return
        if damp != self.A.damp:
            self.A, self._counted = Operator(self.A.given, self._rng, damp), 0
        A, assume, name = self.A, self._assume, self._precondition
        definite = fits or (assume != "gen" and A.signed and A.hermitian)
        rungs = _ladder.ladder(A, fits, definite)
        if name != "auto":
            rungs = [rung for rung in (PLAIN, *rungs) if name in rung.names][:1]
        if not rungs:
            raise ValueError(f"precondition={name!r} is not at hand for this matrix and this PETSc")
        method = "lsqr" if fits else "cg" if definite else "gmres"
        if self._kind == (fits, damp) and (method, rungs) == (self._first_method, self.rungs):
            if self.ksp is not None:
                self.ksp.setOperators(*_ladder.operators(A, self.rung, self.method))
        else:
            self._drop()
            self.rungs: list[Rung] = rungs
            self.method, self.place = method, 0
        self._first_method: str = method
        self.proved, self.null_vectors = False, list[Any]()
        self._kind, self._stale = (fits, damp), False

    @property
    def rung(self) -> Rung:
        """The preconditioner in use."""
        return self.rungs[self.place]

    @property
    def name(self) -> str:
        """What `Result.method` calls the present run."""
        method = f"GMRES({self._restart})" if self.method == "gmres" else self.method
        return method + (self.rung.title and f" + {self.rung.title}{' (reused)' * self.lagged}")

    @property
    def may_leave(self) -> bool:
        """Whether there is something to go on to."""
        return self.lagged or self.place + 1 < len(self.rungs)

    @property
    def unproved(self) -> bool:
        """Whether the preconditioner may have led x into a null space that can be projected out."""
        if self.rung is PLAIN or self.proved or self.A.damp:
            return False
        return self.method == "lsqr" or (self.A.hermitian and not self.A.dominant)

    def build(self) -> bool:
        """Set up the present rung, and tell whether that worked."""
        self.ksp = _ladder.build(self.A, self.rung, self.method, self._restart)
        return self.ksp is not None

    def ascend(self, broke_down: bool = False) -> bool:
        """Go on to a new set-up, to GMRES, or to the next rung. Tell whether there is one."""
        if self.lagged:
            pass
        elif broke_down and self.method == "cg":
            self.method = "gmres"
        elif self.may_leave:
            self.place += 1
        elif len(self.rungs) > 1:  # The last has failed, so the first may take as long as it needs.
            self.keep_to(self.rungs[0])
        else:
            return False
        self._drop()
        return True

    def keep_to(self, rung: Rung) -> None:
        """Give up all others."""
        self._drop()
        self.rungs, self.place = [rung], 0

    def _drop(self) -> None:
        if self.ksp is not None:
            self.ksp.destroy()
        self.ksp, self.lagged = None, False

    # The calls

    def solve(
        self,
        b: Any,
        x0: Any,
        rtol: float,
        atol: float,
        maxiter: int | None,
        callback: Callback | None,
        progress: bool,
        *,
        damp: Any = 0.0,
        square: bool = False,
        cycles: tuple[int | None, str | None] | None = None,
        **unhonoured: Any,
    ) -> Result:
        """Serve ``solve``; ``cg``, if A must be `square`; or ``gmres``, given its `cycles`."""
        m, n = self.A.shape
        with together(self.comm):
            refuse(**unhonoured)
            rtol, atol = _checks.nonnegative(rtol, "rtol"), _checks.nonnegative(atol, "atol")
            damp = _checks.nonnegative(damp, "damp", finite=True)
            if square and m != n:
                raise ValueError(f"A must be square, got shape {(m, n)}; lsqr takes any shape")
        make_monitor: Callable[..., Monitor] = Monitor
        if cycles is not None:
            require_alike(self.comm, restart=cycles[0], callback_type=cycles[1])
            self._restart = max(min(cycles[0] or _RESTART, n), 1)
            make_monitor = partial(
                CycleMonitor, restart=cycles[0] or _CYCLE, callback_type=cycles[1]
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
            conlim = None if tests["conlim"] in (0, 1e8, math.inf) else tests["conlim"]
            refuse(conlim=conlim, calc_var=bool(tests["calc_var"]), show=bool(reports["show"]))
            atol, btol = (_checks.nonnegative(tests[name], name) for name in ("atol", "btol"))
            damp = _checks.nonnegative(damp, "damp", finite=True)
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
        result.info = _info(monitor)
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


def _info(monitor: Monitor) -> int:
    if monitor.status is Status.CONVERGED:
        return 0
    return -1 if monitor.status is Status.NONFINITE else max(monitor.info, 1)


def _pair(equations: Equations, point: Point, monitor: Monitor) -> dict[str, Any]:
    return {"x": equations.to_caller(point.x), "info": _info(monitor)}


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
