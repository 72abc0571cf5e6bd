"""The choice that `solve` makes for a square system: CG, GMRES or a factorization."""

import math
from collections.abc import Callable

import numpy as np

from randlin._monitor import ResidualMonitor
from randlin._operators import ImplicitMatrix, Matrix, SparseMatrix
from randlin._analysis._probing import Prober
from randlin._analysis._symmetry import DIFFERENCE_NOISE, asymmetry, looks_definite
from randlin._policy._definite import DefinitePlan
from randlin._policy._definite_ladder import NAMES as DEFINITE_NAMES
from randlin._policy._direct import Direct
from randlin._policy._forecast import iteration_work
from randlin._policy._general import PRECONDITIONERS, GeneralPlan
from randlin._result import Status
from randlin._typing import Array, MatrixLike

NAMES = tuple(dict.fromkeys((*DEFINITE_NAMES, *PRECONDITIONERS)))
_FOR_CG, _FOR_GMRES = set(NAMES) - set(PRECONDITIONERS), set(NAMES) - set(DEFINITE_NAMES)

# An iteration under a preconditioner costs about this many plain ones.
_PRECONDITIONED = 2.5
# A factorization that costs less than this many plain iterations is made at once.
_AT_ONCE = 60


class YieldingMonitor(ResidualMonitor):
    """A monitor that ends an iterative method's turn when `yields` says so."""

    yields: Callable[[int], bool] | None = None
    yielded = False

    def record(self, residual_norm: float, x: Array | None = None) -> None:
        super().record(residual_norm, x)
        if self.yields and self.running and self.iterations % 16 == 0:
            self.yielded = self.yields(self.iterations)
            if self.yielded:
                self.stop(Status.MAX_ITERATIONS)


class SquarePlan:
    """Iterates until that has cost as much as a factorization would, over all solves together.

    Attributes
    ----------
    definite : DefinitePlan or None
        The plan in use, while A is taken to be Hermitian definite.
    """

    def __init__(
        self,
        A: Matrix,
        assume: str | None,
        precondition: str | None,
        rng: np.random.Generator,
        pattern: MatrixLike = None,
        noisy: bool = False,
    ) -> None:
        if assume in ("sym", "gen") and precondition in _FOR_CG:
            raise ValueError(f"precondition={precondition!r} needs assume='pos' or None")
        if assume == "pos" and precondition in _FOR_GMRES:
            raise ValueError(f"precondition={precondition!r} is for gmres, not for assume='pos'")
        self._assume, self.precondition, self._rng = assume, precondition, rng
        self._noisy = noisy
        self._prober = None if pattern is None else Prober(pattern)
        self.definite: DefinitePlan | None = None
        self._general: GeneralPlan | None = None
        self.method = ""
        self.update(A)

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix."""
        self.A = A
        self._entries: SparseMatrix | None = None
        self._direct, self._spent, self._chosen = Direct(A), 0, False

    def _choose(self) -> None:
        A = self.A
        if self._prober is not None and not A.stored:
            self._entries = SparseMatrix(self._prober.require(A, self._rng), rescale=False)
        if not self._seems_definite():
            self._turn_general()
        elif self.definite is None:
            self.definite = DefinitePlan(A, self.precondition, self._rng, self._entries)
        else:
            self.definite.update(A, self._entries)
        self._chosen = True

    def _seems_definite(self) -> bool:
        if self._assume is not None or self.precondition in _FOR_CG | _FOR_GMRES:
            return self._assume == "pos" or self.precondition in _FOR_CG
        known = self._entries or self.A
        if known.stored:
            return looks_definite(
                known, DIFFERENCE_NOISE if self._noisy or not self.A.stored else 0.0
            )
        return asymmetry(known) <= DIFFERENCE_NOISE  # CG itself will find out about the sign.

    def _turn_general(self) -> None:
        self.definite = None
        if self._general is None:
            self._general = GeneralPlan(self.A, self.precondition, self._rng, entries=self._entries)
        else:
            self._general.update(self.A, self._entries)

    def suits_panels(self) -> bool:
        """Tell whether CG is in use, on a matrix with fast block products."""
        if self.definite is None or self._direct.factor is not None:
            return False
        return not isinstance(self.definite.ladder.entries, ImplicitMatrix)

    def run(self, monitor: YieldingMonitor, solves: int = 1) -> Array:
        """Solve the monitor's system, which is the first of `solves` that are known to come."""
        x, r = monitor.start()
        if not monitor.running:
            self.method = self.method or "none needed"
            return x
        if not self._chosen:
            self._choose()
        automatic = self.precondition == "auto" and monitor.system.M is None
        step = iteration_work(self.A)

        def factorize(work: float) -> bool:
            affordable = automatic and self._direct.costs_at_most(work)
            return affordable and self._direct.factorize(self.definite is not None)

        names: list[str] = []
        if not (self._direct.factor is not None or factorize(_AT_ONCE * solves * step)):
            monitor.yields = lambda k: factorize(
                (self._spent + k * solves) * _PRECONDITIONED * step
            )
            x = self._iterate(monitor, x, r, solves, names)
            monitor.yields = None
            self._spent += monitor.iterations
            failed = monitor.status in (Status.STAGNATED, Status.BREAKDOWN)
            if monitor.status is Status.CONVERGED or not (
                monitor.yielded or (failed and factorize(1000 * self._spent * step))
            ):
                self.method = ", then ".join(names)
                return x
            monitor.note(f"Factored A at iteration {monitor.iterations}.")
            monitor.resume(also=Status.MAX_ITERATIONS)
            r = monitor.verify(x)
        return self._refine(monitor, x, r, names)

    def _iterate(
        self, monitor: YieldingMonitor, x: Array, r: Array, solves: int, names: list[str]
    ) -> Array:
        if self.definite is not None:
            guessed = self._assume is None and self.precondition not in _FOR_CG
            x = self.definite.advance(monitor, x, r, strict=guessed, solves=solves)
            names.append(self.definite.method)
            if not (guessed and monitor.status is Status.BREAKDOWN):
                return x
            monitor.note("CG broke down, so A is not definite.")
            monitor.resume()
            monitor.verify(x)
            self._turn_general()
        assert self._general is not None
        x = self._general.run(monitor)
        names.append(self._general.method)
        return x

    def _refine(self, monitor: ResidualMonitor, x: Array, r: Array, names: list[str]) -> Array:
        """Solve by the factorization, and again for the residual while that helps."""
        factor = self._direct.factor
        assert factor is not None
        self.method = ", then ".join([*names, factor.name])
        correction = np.empty_like(x)
        while monitor.running:
            factor._apply(r, correction)
            x = x + correction
            r = monitor.confirm(x)
            if math.isfinite(monitor.latest.residual_norm):
                monitor.record(monitor.latest.residual_norm, x)
        return monitor.best.x
