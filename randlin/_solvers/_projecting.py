"""What the nine sketch-and-project solvers share: their checks, their set-up and their result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence import Monitor, Request
from randlin._convergence._projected import ProjectedCriterion
from randlin._operators import Matrix, MissingAccessError
from randlin._operators._algebra import Product
from randlin._projection._accelerated import Handover, SweptSteps, WindowedSteps
from randlin._projection._access import Need, WithAdjoint, in_memory, readable
from randlin._projection._evidence import asymmetry
from randlin._projection._extended import ExtendedSteps, ExtendedSweeps
from randlin._projection._indexed import ColumnSteps, KaczmarzSteps
from randlin._projection._loop import iterate
from randlin._projection._momentum import Momentum
from randlin._projection._preconditioned import (
    Transformed,
    formed,
    square_root,
    stored_if_diagonal,
    with_rows,
)
from randlin._projection._row_steps import RowSteps
from randlin._projection._rule import PLAIN, Rule
from randlin._projection._steps import INDEFINITE, Halt, Steps
from randlin._projection._watch import Watch
from randlin._result import Result, Status
from randlin._system import System, make_system
from randlin._typing import Array, Callback, MatrixLike, Seed
from randlin._vectors import epsilon, norm
from randlin.sketches._sampling import RULES, Probabilities, checked_probabilities

NamedGeometry = Literal["I", "A", "A^H A"]

# Rounds that the default `maxiter` allows at least. The watch ends a hopeless run long before.
_DEFAULT_ROUNDS = 300_000
# With this many rows to a column, fresh draws may end a run before a single sweep out and back
# would. So an accelerated run starts with as many of them.
_TALL = 16


@dataclass
class Job:
    """One checked call of a solver.

    `geometry` is B: ``"I"`` (or any matrix of the caller's), ``"A"`` or ``"A^H A"``. A job that
    `reuses` may draw its steps once for all. `acceleration` names what has served for that. With
    `right`, the steps are taken on A times that matrix.
    """

    method: str
    geometry: NamedGeometry
    system: System
    rng: np.random.Generator
    relaxation: float
    accelerate: bool
    sweep: int | None
    request: Request
    rule: Rule = PLAIN
    reuses: bool = False
    acceleration: str = ""
    right: Matrix | None = None

    @classmethod
    def of(
        cls,
        method: str,
        geometry: NamedGeometry,
        A: MatrixLike,
        b: ArrayLike,
        x0: ArrayLike | str | None,
        rtol: float,
        atol: float,
        maxiter: int | None,
        M: MatrixLike,
        callback: Callback | None,
        sweep: int | None,
        relaxation: float,
        accelerate: bool,
        rng: Seed,
        progress: bool,
        dtype: Any = None,
    ) -> "Job":
        """Check the arguments that all nine solvers take."""
        if not _checks.positive(relaxation, "relaxation") < 2:
            raise ValueError(f"relaxation must lie strictly between 0 and 2, got {relaxation!r}")
        return cls(
            method,
            geometry,
            make_system(A, b, x0, M, square=geometry == "A", calibrate=True, dtype=dtype),
            _checks.generator(rng),
            float(relaxation),
            _checks.flag(accelerate, "accelerate"),
            None if sweep is None else _checks.count(sweep, "sweep", least=1),
            Request(rtol, atol, maxiter, callback, progress),
        )

    @property
    def sketch_rows(self) -> int:
        """The number of rows of the matrix that is drawn, before it passes through M."""
        return self.system.A.shape[(self.geometry == "A^H A") == (self.system.M is None)]

    def choose(
        self, probabilities: Any, block_size: int, bounds: Any, quantile: Any = None
    ) -> Probabilities:
        """Check how a named method picks its steps, set `rule`, and return the probabilities."""
        p = checked_probabilities(probabilities, self.sketch_rows, (*RULES, "greedy"))
        name, system = p if isinstance(p, str) else None, self.system
        self.rule = Rule.of(system, bounds, quantile, name == "greedy")
        self.rule.require_sense(self.geometry, block_size, self.accelerate, system.M is not None)
        system.x0 = self.rule.start(system)
        if name != "optimal":
            return self.freely(p)
        from randlin.theory import optimal_probabilities

        return lambda A: optimal_probabilities(A, self.method)

    def freely(self, p: Probabilities) -> Probabilities:
        """Let an accelerated run draw as suits it, unless the probabilities `p` are numbers."""
        self.reuses = self.accelerate and isinstance(p, str)
        return "shuffle" if self.reuses else p

    def run(
        self, build: Callable[[System], Steps], block_size: int, need: Need | None = None
    ) -> Result:
        """Solve with the steps that `build` makes, which read what `need` says, or products."""
        length, n = self.round_length(block_size), self.system.A.shape[1]

        def accelerated(system: System) -> Steps:
            return self._accelerated(build(system), length)

        def prepare(criterion: ProjectedCriterion) -> Steps:
            monitor, m = criterion.monitor, self.sketch_rows
            steps = partial(self._steps, monitor, accelerated, need, keep=self.reuses)
            if not (self.reuses and self.geometry == "I" and m >= _TALL * max(n, block_size)):
                return steps()
            self.acceleration = "shuffled draws"
            return Handover(self._steps(monitor, build, need), steps, 2 * m / block_size)

        return self._run(prepare, block_size, normal=self.geometry == "A^H A")

    def run_extended(self, block_size: int) -> Result:
        """Solve with the extended Kaczmarz method."""
        self.reuses = self.accelerate
        return self._run(lambda criterion: self._extended(criterion, block_size), block_size, True)

    def round_length(self, block_size: int) -> int:
        """Return the default `sweep`."""
        return max(math.ceil(min(self.system.A.shape) / block_size), 1)

    def _run(
        self, prepare: Callable[[ProjectedCriterion], Steps], block_size: int, normal: bool
    ) -> Result:
        system, A, request = self.system, self.system.A, self.request
        length = self.round_length(block_size)
        sweep = self.sweep or length
        if self.reuses:  # x moves only once in a sweep out and back, which counts as a round.
            sweep = math.ceil(sweep / length) * length
        allowed = max(_DEFAULT_ROUNDS, 10 * max(A.shape)) * length  # Projections, by default.
        budget = allowed if request.maxiter is None else None
        check_cost = 1.0 + normal
        if normal and min(A.shape) and not A.has_adjoint():
            system, check_cost = replace(system, A=WithAdjoint(A)), 1.0 + A.shape[1]
        with request.monitor(system, math.ceil(allowed / sweep)) as monitor:
            criterion = self.rule.criterion(
                monitor, self.geometry, request.rtol, request.atol, normal
            )
            start = criterion.start()
            x, r = start.x.copy(), start.r.copy()
            if criterion.accepted:
                monitor.stop(Status.CONVERGED)
            try:
                if normal and system.x0 is None and monitor.maxiter == 0 and system.b_norm:
                    criterion.confirm(x)
                if monitor.running and not x.size:
                    criterion.confirm(x)
                    monitor.stop(Status.INCONSISTENT)
                if monitor.running:
                    steps = prepare(criterion)
                    watch = Watch(criterion, steps, definite=self.geometry == "A", budget=budget)
                    iterate(
                        criterion,
                        steps,
                        watch,
                        x,
                        r,
                        sweep=sweep,
                        round_length=length,
                        check_cost=check_cost,
                    )
                    slow = watch.too_slow or monitor.status is Status.MAX_ITERATIONS
                    if slow and not (self.accelerate or self.rule):
                        monitor.note("Try accelerate=True, which often takes far fewer steps.")
            except Halt as halt:
                cause = asymmetry(A) if halt.reason is INDEFINITE else None
                monitor.stop(halt.status, cause or halt.reason)
            if not x.any():  # No product may have exposed a bad entry yet.
                A.require_finite()
            point = criterion.accepted or criterion.latest
            if not (criterion.accepted or np.array_equal(x, point.x)):
                point = criterion.verify(x) if math.isfinite(norm(x)) else criterion.best
            result = criterion.finish(point, self._label(block_size), sweep)
        result.products = A.products - system.products_before
        return result

    def _label(self, block_size: int) -> str:
        extras = {
            f"blocks of {block_size}": block_size > 1,
            "greedy": self.rule.greedy,
            "bounds": self.rule.box,
            f"quantile {self.rule.quantile}": self.rule.quantile,
            "M": self.system.M is not None,
            self.acceleration: self.acceleration,
        }
        return " + ".join([self.method, *(name for name, used in extras.items() if used)])

    def _accelerated(self, steps: Steps, length: int) -> Steps:
        if not self.accelerate:
            return steps
        if self.reuses and isinstance(steps, RowSteps) and (sweep := steps.in_one_order()):
            self.acceleration = "conjugate sweeps"
            swept = partial(SweptSteps, steps, sweep, length)
            if sweep.newton and sweep.size > sweep.count and not steps.fixed:
                return Handover(WindowedSteps(steps, sweep, length, self.rng), swept)
            return swept()
        self.acceleration = "momentum"
        return Momentum(steps, length)

    def _readable(self, monitor: Monitor, need: Need, keep: bool) -> Matrix:
        C, note = readable(self.system.A, need, self.method, keep)
        if note:
            monitor.note(note)
        return C

    def _require_adjoint(self) -> None:
        if not self.system.A.has_adjoint():
            raise MissingAccessError(
                f"{self.method} needs the adjoint of A, but A has no rmatvec, rows or columns; "
                "gaussian_ls, gaussian_pd, cg and gmres need only matvec"
            )

    def _steps(
        self,
        monitor: Monitor,
        build: Callable[[System], Steps],
        need: Need | None,
        keep: bool = False,
    ) -> Steps:
        system, A, M = self.system, self.system.A, self.system.M
        anchored = bool(self.rule.box or self.rule.quantile)
        L, R = None, self.right
        if M is None and R is None and need is not None:
            C = self._readable(monitor, need, keep)
            return build(system) if C is A else Transformed(system, C, build, anchored=anchored)
        if self.geometry == "I":
            self._require_adjoint()
        if M is None and R is None:
            return build(system)
        if M is not None:
            M.calibrate()
            M = stored_if_diagonal(M)
            if self.geometry == "I":
                L = with_rows(M)
            elif self.geometry == "A":
                L = R = square_root(M)
            else:
                R = M
        inner = self._between(monitor, need, L, R) if need else A
        chain = Product(*(factor for factor in (L, inner, R) if factor is not None))
        C = formed(chain, by_rows=self.geometry == "I") if need else chain
        return Transformed(system, C, build, L, R, anchored=anchored)

    def _between(self, monitor: Monitor, need: Need, *factors: Matrix | None) -> Matrix:
        """Return A, as stored entries if that lets its product with `factors` be formed."""
        A = self.system.A
        if A.stored or not all(factor is None or factor.stored for factor in factors):
            return A
        if (found := in_memory(A, need)) is None or found[0].scale != 1:
            return A
        monitor.note(found[1])
        return found[0]

    def _extended(self, criterion: ProjectedCriterion, block_size: int) -> Steps:
        system, A, M, monitor = self.system, self.system.A, self.system.M, criterion.monitor
        if M is None:
            by_rows = by_columns = self._readable(monitor, "both", self.reuses)
        else:
            self._require_adjoint()
            M.calibrate()
            M = with_rows(stored_if_diagonal(M))
            inner = self._between(monitor, "both", M)
            by_rows = formed(Product(M, inner), by_rows=True)
            by_columns = formed(Product(inner, M), by_rows=False)
        scale = 1.0 if by_rows is A else by_rows.scale
        c = np.zeros(by_rows.shape[0], system.dtype)

        def aim(target: Array) -> None:
            np.multiply(target if M is None else M.matvec(target), scale, out=c)

        row_rng, column_rng = map(np.random.default_rng, self.rng.integers(2**63, size=2))
        options = self.freely("convenient"), block_size, self.relaxation
        length, width = self.round_length(block_size), by_columns.shape[1]
        rows, columns = (
            self._accelerated(steps, length)
            for steps in (
                KaczmarzSteps(replace(system, A=by_rows, b=c), row_rng, *options),
                ColumnSteps(replace(system, A=by_columns), column_rng, *options),
            )
        )
        if isinstance(rows, SweptSteps) and isinstance(columns, SweptSteps):
            goal = max(0.1 / max(criterion.distance(), 1), epsilon(system.dtype))
            return ExtendedSweeps(
                system.b, rows, columns, aim, width, length, goal, complete=M is None
            )
        return ExtendedSteps(system.b, rows, columns, aim, width, length, complete=M is None)
