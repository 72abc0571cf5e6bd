"""The automatic choice for least squares.

Very tall systems first get a few rounds of Kaczmarz's method. Then the plain recurrence runs, and
gives way when the work predicted to remain exceeds that of the next step up:

- probing, for a matrix-free operator;
- scaling, if the norms are uneven and a sketch is dear;
- a sketch, or for a nearly square matrix reorthogonalisation;
- sweeps, if neither fits in memory and the iteration limit is in danger.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._monitor._least_squares import LeastSquaresMonitor, NormalMonitor, Point
from randlin._operators import ChunkedMatrix, ImplicitMatrix, Matrix, SparseMatrix
from randlin._operators._equations import line_norms, norms_are_estimated
from randlin._policy import _least_squares_costs as costs
from randlin._policy._least_squares_run import Descent, End, Stage
from randlin._policy._least_squares_setup import (
    DEFAULT_CONLIM,
    exact_variance,
    kaczmarz_start,
    sketch_stage,
    spread_of,
    suits_kaczmarz,
)
from randlin._policy._null_space import NullSpaceSearch
from randlin._result import Result, Status
from randlin._system import make_system
from randlin._typing import Array, Callback
from randlin._vectors import norm
from randlin.preconditioners._factors import Scaling, Sweeps
from randlin.preconditioners._sketch_factor import SketchFactor

NAMES = ("sketch", "scaling", "sweeps", "reorthogonalise")

# The share of a set-up's cost that is spent on iterating first, since early forecasts mislead.
# It is higher for a dear one, by when the plain run may be about to speed up.
_HEDGE, _DEAR_HEDGE = 0.1, 0.3
# Steps of a matrix-free run before probing, so that a failed attempt adds little to its products.
_BEFORE_PROBING = 50
# Scaling is tried before an offer that costs more steps than this, if this many remain.
_DEAR_STEPS, _WORTH_SCALING = 300, 60
# The standard deviation of the logarithms of the norms from which scaling pays. Estimated norms
# are noisy, and products too precious for a small gain.
_UNEVEN, _UNEVEN_IF_ESTIMATED = 0.5, 1.5
# Steps that a new preconditioner gets at least, where the caller set no limit.
_ALLOWANCE = 1000
# A chunked matrix is sketched at once if that costs no more than this many products.
_FEW_STEPS = 60
# Null vectors that are sought one by one before scaling is given up.
_MOST_NULL_VECTORS = 32
# The search also ends when it has cost this many solves more than plain steps were predicted to,
# unless the norms are spread so widely that those would hardly converge.
_LEAST_PROBES, _HOPELESS = 6, 2.0
# A smaller share of x in the null space is rounding, and removing it would only add more.
_STRAY = 1e-14


class LeastSquaresPlan:
    """Chooses and keeps the preconditioner for one matrix. `precondition` is as in ``lsqr``."""

    def __init__(self, A: Matrix, precondition: str | None, rng: np.random.Generator) -> None:
        self._precondition = _checks.choice(precondition, ("auto", None, *NAMES), "precondition")
        self._rng = rng
        self._stage = Stage()
        self.method = "lsqr"
        self.update(A)

    def update(self, A: Matrix) -> None:
        """Move to a new matrix. A stale factor could miss its null space, so none is kept."""
        self._A = self._working = A
        self._eager = self._stage.sketched
        self._stage, self._tried = Stage(), set[str]()
        self._norms: Array | None = None
        self._row_norms: Array | None = None
        self._null: NullSpaceSearch | None = None
        self._earlier_work, self._plain_forecast = 0.0, math.inf

    def solve(
        self,
        A: Matrix,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Return ``(x, info)`` for the plan's own `A`, with success as in `NormalMonitor`."""
        system = make_system(A, b, x0, calibrate=True, dtype=np.float64, in_place=True)
        with NormalMonitor(
            system,
            rtol=rtol,
            atol=atol,
            maxiter=10 * min(A.shape) if maxiter is None else maxiter,
            extensible=maxiter is None,
            answer_type=system.given_type,
            callback=callback,
            progress=progress,
        ) as monitor:
            self.run(monitor)
            return monitor.finish(self.method)

    def run(self, monitor: LeastSquaresMonitor) -> Array:
        """Solve, and return the point verified last."""
        self._monitor, self._skewed = monitor, False
        self._offers: dict[str, costs.Offer | None] = {}
        name = "lsmr" if monitor.use_lsmr else "lsqr"
        point = self._begin()
        by_kaczmarz = monitor.iterations > 0 and not monitor.running
        while monitor.running:
            point = self._descend(point)
        factor = self._stage.factor
        if monitor.variance is not None and isinstance(factor, SketchFactor):
            monitor.variance = exact_variance(monitor, factor)
        self.method = "kaczmarz" if by_kaczmarz else name + self._stage.name
        if self._working is not self._A:
            self.method += " on probed entries"
        del self._monitor  # It holds vectors of length m.
        return monitor.latest.x

    def _begin(self) -> Point:
        monitor, A, automatic = self._monitor, self._A, self._precondition == "auto"
        monitor.equations.working = self._working
        if self._norms is None:
            self._norms = monitor.equations.column_norms(self._rng)
        monitor.set_norms(self._norms, norms_are_estimated(self._working))
        if not math.isfinite(monitor.frobenius):
            A.require_finite()
            if not isinstance(A, ImplicitMatrix):
                raise ValueError(f"the entries of {A.name} span too many decades; rescale them")
            monitor.set_norms(np.zeros_like(self._norms), True)
            point, self._norms = monitor.verify(monitor.x0), None
            monitor.history.append(point.norm)
            monitor.stop(Status.NONFINITE)
            return point
        very_tall = automatic and not self._stage.name and suits_kaczmarz(monitor)
        if very_tall and (reached := kaczmarz_start(monitor, self._rng)) is not None:
            return reached
        point = monitor.start()
        if self._stage.name:
            self._adopt(self._stage)
        elif monitor.running and self._precondition in NAMES:
            point = self._build(self._precondition, point.x)
        elif monitor.running and automatic and self._sketch_first():
            point = self._build("sketch", point.x)
        return point

    def _sketch_first(self) -> bool:
        """Tell whether to skip the plain steps: the last matrix did, or a pass is precious."""
        if not (self._eager or isinstance(self._A, ChunkedMatrix)):
            return False
        offer = self._offer("sketch")
        return offer is not None and (self._eager or offer.build < _FEW_STEPS * self._A.work)

    def _descend(self, point: Point) -> Point:
        """Run the present stage, and return the point from which the next goes on."""
        monitor, stage = self._monitor, self._stage
        automatic = self._precondition == "auto"
        review = self._review if automatic and not (stage.sketched or stage.basis_size) else None
        descent = Descent(monitor, stage, review, careful=automatic and self._working.stored)
        self._skewed |= stage.skews
        end = descent.run(point)
        self._earlier_work += descent.steps * costs.step_work(self._working)
        if end is End.OUTGROWN:
            return self._build(self._next, descent.x)
        cut_short = descent.floored and monitor.status is Status.MAX_ITERATIONS
        if cut_short and not (automatic and monitor.extensible and self._heavy()):
            descent.settle(monitor.latest)
        if monitor.status is Status.CONVERGED and self._skewed:
            return self._straighten(descent.steps)

        truncated = stage.truncated
        at_limit = monitor.status is Status.MAX_ITERATIONS and monitor.extensible
        deliberate = end is End.ILL_CONDITIONED and monitor.conlim < DEFAULT_CONLIM
        hopeful = automatic and (monitor.running or at_limit) and not (truncated or deliberate)
        if hopeful and (name := self._last_resort()) is not None:
            monitor.maxiter += at_limit
            monitor.reopen()
            return self._build(name, descent.x)
        if end is End.STALLED and stage.factor is not None and not truncated:
            monitor.note(f"The {stage.factor.name} stopped helping and was dropped.")
            return self._build("plain", descent.x)
        if end is End.ILL_CONDITIONED or (end is End.STALLED and truncated):
            monitor.stop(
                Status.ILL_CONDITIONED,
                f"The condition number, about {monitor.condition:.0e}, is beyond conlim or the "
                "machine's precision, so x is regularised. Raise conlim, or add damping.",
            )
        elif end is End.STALLED:
            monitor.stop(
                Status.STAGNATED,
                "Rounding, or noise in the products, keeps x from improving. Loosen the tolerance.",
            )
        return monitor.latest

    def _review(self, steps: int, remaining: float) -> bool:
        """Tell whether a step up now pays, and leave its name in `_next`."""
        name = self._step_up(steps, remaining)
        if name is not None:
            self._next = name
            if not self._stage.name:
                self._plain_forecast = remaining
            forecast = f"about {remaining:.0f} more" if remaining < 1e9 else "no end"
            self._monitor.note(f"After {steps} steps the forecast was {forecast}: trying {name}.")
        return name is not None

    def _step_up(self, steps: int, remaining: float) -> str | None:
        monitor, A, factor = self._monitor, self._working, self._stage.factor
        step = costs.step_work(A) + (factor.work if factor else 0)
        spent = steps * step + self._earlier_work
        if self._can_probe() and min(steps, remaining) >= _BEFORE_PROBING:
            return "probing"
        ahead = remaining * step + self._earlier_work
        least, dear = costs.least_build(A), True
        if ahead > least and spent >= _HEDGE * least and (name := self._heavy()) is not None:
            offer = self._offers[name]
            assert offer is not None
            dear = offer.total > _DEAR_STEPS * costs.scaled_step_work(A)
            hedge = _DEAR_HEDGE if offer.total > _DEAR_STEPS * step else _HEDGE
            if self._products_only():  # Here the count of products is what matters.
                pays = 4 * steps >= min(A.shape) and remaining > min(A.shape) + 2 * offer.steps
                pays &= spent >= _HEDGE * offer.build
            else:
                pays = ahead > offer.total and spent >= hedge * offer.total
            if pays and not (dear and self._should_scale()):
                return name
        elif least < _DEAR_STEPS * costs.scaled_step_work(A):
            dear = self._heavy() is None
        if dear and remaining > _WORTH_SCALING and self._should_scale():
            return "scaling"
        in_danger = steps >= _DEAR_STEPS and remaining > monitor.maxiter - monitor.iterations
        return "sweeps" if in_danger and self._can_sweep() and not self._heavy() else None

    def _last_resort(self) -> str | None:
        """Name what is left to try, whatever it costs."""
        return self._heavy() or ("scaling" if self._should_scale() else None)

    def _offer(self, name: str) -> costs.Offer | None:
        if name not in self._offers:
            A, monitor = self._working, self._monitor
            if name == "reorthogonalise":
                self._offers[name] = costs.basis_offer(A)
            elif A.shape[0] >= A.shape[1] or monitor.variance is None:
                self._offers[name] = costs.sketch_offer(A, monitor.tolerance)
        return self._offers.get(name)

    def _heavy(self) -> str | None:
        """Name the untried method that ends in a foreseeable number of steps, if one fits."""
        names = ("sketch", "reorthogonalise")
        return next((name for name in names if name not in self._tried and self._offer(name)), None)

    def _can_probe(self) -> bool:
        return self._products_only() and "probing" not in self._tried

    def _products_only(self) -> bool:
        A = self._working
        return isinstance(A, ImplicitMatrix) and not (A.has_rows or A.has_columns)

    def _may_weigh(self, name: str) -> bool:
        # A lowered conlim regularises in the caller's variables, which these methods change.
        return name not in self._tried and self._monitor.conlim >= DEFAULT_CONLIM

    def _can_sweep(self) -> bool:
        return self._may_weigh("sweeps") and isinstance(self._working, SparseMatrix)

    def _should_scale(self) -> bool:
        if not self._may_weigh("scaling") or self._stage.factor is not None:
            return False
        uneven = _UNEVEN_IF_ESTIMATED if self._monitor.estimated_norms else _UNEVEN
        if spread_of(self._side()[1]) > uneven:
            return True
        self._tried.add("scaling")
        return False

    def _side(self) -> tuple[bool, Array]:
        """Tell whether to weigh the rows rather than the columns, and return their norms."""
        monitor, (m, n) = self._monitor, self._A.shape
        if m > n or monitor.variance is not None or (m == n and monitor.estimated_norms):
            return False, monitor.norms
        if self._row_norms is None:
            self._row_norms = line_norms(self._working, self._rng, rows=True)
        rows = np.hypot(self._row_norms, monitor.damp)
        if m == n and spread_of(monitor.norms) > max(spread_of(rows), _UNEVEN):
            return False, monitor.norms
        return True, rows

    def _build(self, name: str, x: Array) -> Point:
        """Step to the method `name`, and return the verified point from which it goes on."""
        monitor, before = self._monitor, self._stage
        self._tried.add(name)
        guess = None
        try:
            if name == "probing":
                self._probe()
                stage = before
            elif name == "sketch":
                stage, guess = sketch_stage(monitor, self._required(name).size, self._rng)
            elif name == "reorthogonalise":
                stage = Stage(basis_size=self._required(name).size)
            else:
                stage = Stage() if name == "plain" else self._weighing(name)
        except _checks.UnsuitableError as error:
            if self._precondition != "auto":
                raise
            monitor.note(f"The {name} was dropped: {error}.")
            stage = before
        self._adopt(stage)
        unfit = (self._skewed and not stage.skews) or (stage.left and monitor.damp > 0)
        if unfit or stage.truncated:
            x, self._skewed = monitor.x0, False
            monitor.forget()
            if monitor.variance is not None:
                monitor.variance.fill(0)
        if guess is not None:
            point = monitor.verify(guess)
            if x is monitor.x0 or not monitor.history[-1] < point.norm:
                return point
        return monitor.verify(x)

    def _adopt(self, stage: Stage) -> None:
        monitor, self._stage = self._monitor, stage
        if stage.factor is not None:
            monitor.A_norm = monitor.frobenius
        monitor.regularised = getattr(stage.factor, "dropped", 0.0) > monitor.tolerance
        if stage.name and monitor.extensible:
            allowance = max(_ALLOWANCE, 4 * stage.basis_size)
            monitor.maxiter = max(monitor.maxiter, monitor.iterations + allowance)

    def _required(self, name: str) -> costs.Offer:
        if (offer := self._offer(name)) is None:
            if name == "sketch" and name not in self._offers:
                raise _checks.UnsuitableError("the sketch of a wide A cannot serve calc_var=True")
            needs = "half again as many rows as columns or the reverse, and " * (name == "sketch")
            raise _checks.UnsuitableError(
                f"precondition={name!r} does not suit A of shape {self._A.shape}: it needs {needs}"
                f"at most {_checks.MEMORY_CAP / 2**30:.0f} GiB"
            )
        return offer

    def _weighing(self, name: str) -> Stage:
        left, norms = self._side()
        if name == "scaling":
            return Stage(Scaling(norms), left)
        if not isinstance(self._working, SparseMatrix):
            raise _checks.UnsuitableError("precondition='sweeps' needs a sparse matrix")
        return Stage(Sweeps(self._working, norms, left), left)

    def _probe(self) -> None:
        from randlin._analysis._probing import recover

        monitor = self._monitor
        entries = recover(self._A, self._rng, budget=monitor.iterations // 2)
        if entries is not None:
            self._working = monitor.equations.working = SparseMatrix(entries, rescale=False)
            self._norms, self._row_norms = line_norms(self._working, self._rng), None
            monitor.set_norms(self._norms, False)
            self._offers.clear()
            self._tried.discard("scaling")

    def _straighten(self, steps: int) -> Point:
        """Move a solution found with weighted columns to the one nearest x0."""
        monitor, factor = self._monitor, self._stage.factor
        assert factor is not None
        null = self._null = self._null or NullSpaceSearch(monitor.x0.size)
        heavy, spent = self._heavy(), 0.0
        budget = self._plain_forecast + _LEAST_PROBES * steps
        if spread_of(monitor.norms) > _HOPELESS:
            budget = math.inf
        if heavy:
            budget = min(budget, self._required(heavy).total / costs.scaled_step_work(self._A))
        while not null.finished and len(null.basis) < _MOST_NULL_VECTORS and spent < budget:
            spent += null.probe(monitor, factor, self._rng, 6 * steps + _DEAR_STEPS)
        x, self._skewed = monitor.latest.x, False
        # Unlike x, variances cannot be cleared of the null space afterwards.
        spoilt = monitor.variance is not None and len(null.basis) > 0
        if spoilt or not null.finished or (heavy and not null.certain):
            monitor.note("A may lack full rank, so its columns cannot be weighted.")
            monitor.maxiter += monitor.iterations * monitor.extensible
            monitor.reopen()
            self._skewed = True
            self._tried |= {"scaling", "sweeps"}
            return self._build(heavy or "plain", x)
        if not null.certain:
            monitor.note("If A lacks full rank, another solution may lie nearer to x0.")
        stray = null.part(x - monitor.x0)
        if norm(stray) > _STRAY * norm(x - monitor.x0):
            monitor.reopen()
            monitor.forget()
            monitor.judge(monitor.verify(x - stray), settled=True)
        return monitor.latest
