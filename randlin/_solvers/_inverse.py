"""Solves to a direct solver's accuracy: refinement, with corrections from the cheapest source."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.linalg import LinAlgWarning
from scipy.sparse.linalg import MatrixRankWarning

from randlin import _checks, _kernels
from randlin._convergence import Monitor, ResidualCriterion
from randlin._convergence._backward import BackwardError
from randlin._driver._plan import Driver
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._run import Run, Verdict
from randlin._operators import SparseMatrix
from randlin._problem import Problem
from randlin._problem._ordering import structurally_singular
from randlin._result import Status
from randlin._solvers._refinement import ACCEPTED, Refinement
from randlin._stopping._residual import ResidualTest
from randlin._system import make_system
from randlin._typing import Array, Seed
from randlin._vectors import epsilon, magnitude, noise, norm, unit_scale
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._direct._balancing import balance, times_two_to
from randlin.preconditioners._direct._band import narrow_band
from randlin.preconditioners._direct._factorization import PivotedFactorization
from randlin.preconditioners._direct._substitution import triangular_solve

# The backward error that an iteration aims at. What it leaves is smoother than rounding errors, and
# so harms x more.
_NEGLIGIBLE = epsilon(np.float64) / 16
# The most corrections. They suffice for a solution that falls through the range of doubles.
_ROUNDS = 100
# The tolerance of one iterative correction. Less meets the floor of more systems.
_DEEPEST = 1e-8
# The steps that a correction is taken to need. Factors that cost less than these are built at once.
_EXPECTED = 200
# The driver has failed if it leaves this share of a residual, or needs more steps than this.
_USELESS, _MOST_STEPS = 1e-2, 2000
# An inverse that magnifies this much may be that of a rounded zero, which takes analysis to decide.
_DOUBTFUL = 1e9
# The memory behind a unit of work: of pivoted factors, and of the matrix if it is a narrow band.
_BYTES, _BAND = 16, 200

_SINGULAR = (
    "Matrix is singular to working precision: the solution may be inaccurate",
    MatrixRankWarning,
)
_UNSURE = "A may be singular, or needs pivoting"
_ROUGH = (
    "The smallest entries of the solution may be inaccurate: pivoted factors need more memory",
    LinAlgWarning,
)


class _Declined(Exception):
    """The present source of corrections cannot serve this matrix."""


class _CorrectionTest(ResidualTest):
    """Ends a solve once A is factored or looks singular, after which steps would be wasted."""

    def follow(self, run: Run) -> Verdict:
        if not (run.method.exact or self.problem.null_space or self.problem.singular):
            return super().follow(run)
        self.monitor.stop(Status.STAGNATED)
        return Verdict.OVER


class Inverse:
    """Solves with a square matrix in double precision, for `solves` expected right-hand sides.

    Structure comes first: for a triangular matrix, a narrow band or small blocks, any analysis
    would cost more than the solve. For all else the driver iterates or factors. If that falls
    short, or A looks singular, LU with pivoting decides, and raises `LinAlgError` at a zero pivot.
    The driver of an `earlier` one goes on with what it has built. Call it with NumPy's
    floating-point errors ignored.

    Attributes
    ----------
    A : SparseMatrix
        The matrix, with its rows and columns balanced if they were in extreme units.
    doubt : tuple or None
        The text and the category of a warning, once there is cause for one.
    """

    def __init__(
        self,
        A: SparseMatrix,
        solves: int,
        rng: Seed,
        memory: float | None,
        earlier: "Inverse | None" = None,
    ) -> None:
        self.A, self._error = A, BackwardError(A)
        self._units = None if self._error.ordinary else balance(A)
        if self._units is not None:
            (rows, columns), entries = self._units, A.csr.tocoo()
            entries.data = times_two_to(rows[entries.row] + columns[entries.col], entries.data)
            self.A = SparseMatrix(entries, rescale=False)
            self._error = BackwardError(self.A)
        self.solves, self._rng, self._memory = solves, _checks.seed(rng), memory
        self.doubt: tuple[str, type[Warning]] | None = None
        self._factors: Callable[[Array], Array] | None = None
        self._driver: Driver | None = None
        # Whether A is known to be regular, and whether no better source of corrections is left.
        self._regular = self._final = False
        self._earlier = None if earlier is None or earlier._final else earlier._driver
        self._bytes = 0.0
        if not self._factor_by_structure(_checks.memory(memory)):
            self._fall_back()

    def _factor_by_structure(self, cap: float) -> bool:
        if (solve := triangular_solve(self.A)) is not None:
            self._final = True  # Nothing is more accurate.
        elif (band := narrow_band(self.A, cap)) is None:
            return False
        else:
            try:
                solve = band.factor(self.A)
            except np.linalg.LinAlgError:
                return False
            # No pivot need be small in a singular matrix, but the solution for a random b is huge.
            z = np.empty(n := self.A.shape[0], self.A.dtype)
            _kernels.band.scramble(self._error.rows, z)
            if not _kernels.vector.sum_squares(0, n, solve(z, False)) < _DOUBTFUL**2 * n:
                return False
        self._earlier = None
        self._factors, self._regular = lambda R: solve(R.T, False).T, True
        return True

    def _fall_back(self, *, needed: bool = True) -> None:
        """Turn to the driver, or after that to pivoting.

        If an answer is `needed`, that comes before the default cap on memory, as in SciPy.
        """
        if self._driver is None:
            if structurally_singular(self.A.csr):
                raise np.linalg.LinAlgError("A is singular whatever the values of its entries")
            if (driver := self._earlier) is None:
                problem = Problem(self.A, _checks.generator(self._rng), memory=self._memory)
                problem.may_shift = False
                driver = Driver(problem, (CG,), expected=_EXPECTED)
            else:
                driver.update(self.A)
            driver.recurrences = (CG, GMRES) if driver.problem.definite else (GMRES, CG)
            self._driver, self._earlier = driver, None
            self._factors, self._regular = None, False
            return
        self._pivot(self._driver, needed)

    def _pivot(self, driver: Driver, needed: bool) -> None:
        problem, cap = driver.problem, driver.problem.memory
        problem.memory = math.inf if needed and self._memory is None else cap
        try:
            self._adopt(M := PivotedFactorization(problem))
        finally:
            problem.memory = cap
        self._bytes = _BYTES * M._work
        driver.kept, self._final, self.doubt = None, True, _SINGULAR if M._singular else None

    def _adopt(self, M: Preconditioner) -> Callable[[Array], Array]:
        def solve(R: Array) -> Array:
            columns = R[0] if len(R) == 1 else R.T
            M._apply(columns, columns)
            return R

        self._factors, self._regular = solve, True
        return solve

    def footprint(self) -> float:
        """Estimate the bytes that it holds, apart from the matrix."""
        return self._bytes + (self._driver.footprint() if self._driver else _BAND * self.A.work)

    def prepare(self) -> None:
        """Do the set-up now, and so find out whether A is singular."""
        try:
            self._require_regular()
        except _Declined:
            self._fall_back()

    def _require_regular(self) -> None:
        """Solve for a random b. A singular A may reach the caller's, but it cannot reach that."""
        if not self._regular:
            assert self._driver is not None
            n = self.A.shape[0]
            b, rtol = noise(self._driver.problem.rng, n, self.A.dtype), 1e-3 / math.sqrt(n)
            self._iterate(b, rtol, self.solves, enough=rtol)
            self._regular = True

    def solve(self, B: Array) -> Array:
        """Return the solution for each row of the C-ordered `B`, which has the type of A."""
        if self._units is None:
            X = self._solve(B)
        else:
            X = times_two_to(self._units[1], self._solve(times_two_to(self._units[0], B)))
        self.solves = max(self.solves - len(B), 1)
        return X

    def _solve(self, B: Array) -> Array:
        """Go through the sources until one is accurate entry by entry, or none is left."""
        fair = None  # An answer whose large entries, at least, are accurate.
        while True:
            with suppress(_Declined):
                X, error = self._refined(B)
                if error <= ACCEPTED or max(map(self._error.normwise, X, B)) <= ACCEPTED:
                    self._require_regular()
                    fair = X
                    if error <= ACCEPTED:
                        return X
            if self._final:
                if fair is None:
                    self.doubt = _SINGULAR
                return X if fair is None else fair
            try:
                self._fall_back(needed=fair is None)
            except (_checks.UnsuitableError, MemoryError):
                if fair is None:
                    raise
                self.doubt = _ROUGH
                return fair

    def _refined(self, B: Array) -> tuple[Array, float]:
        """Return the solutions, and the largest of their backward errors."""
        iterated = self._factors is None
        X = self._correct(B.copy(), [1.0] * len(B))
        runs = [Refinement(self._error, x, b) for x, b in zip(X, B, strict=True)]
        for _ in range(_ROUNDS):
            if not (going := [run for run in runs if run.r is not None]):
                break
            errors = [run.error for run in going]
            if iterated and self._factors and max(errors) > _USELESS:
                return self._refined(B)  # Factors make less noise than they would have to remove.
            try:
                corrections = self._correct(np.array([run.r for run in going]), errors)
            except _Declined:
                break
            for run, correction in zip(going, corrections, strict=True):
                run.add(correction)
        if iterated:
            for x in X:  # Where the solution underflows, an iteration leaves noise of either sign.
                x[abs(x) < min(np.finfo(float).tiny, _NEGLIGIBLE * magnitude(x))] = 0
        return X, max([0.0, *(run.error for run in runs)])

    def _correct(self, R: Array, errors: list[float]) -> Array:
        """Overwrite each row of `R`, a residual, with its correction."""
        for j, error in enumerate(errors):
            if self._factors is not None:
                R[j:] = self._factors(R[j:])
                break
            # A correction that cannot go deep enough is followed by another that is as long.
            solves = max(self.solves - j, 1) * (2 if error > _USELESS else 1)
            rtol = min(max(_NEGLIGIBLE / error, _DEEPEST), _USELESS)
            scale = unit_scale(magnitude(R[j]))  # The driver fails a solution that underflows.
            R[j] = self._iterate(R[j] * scale, rtol, solves) / scale if R[j].any() else 0
        return R

    def _iterate(self, r: Array, rtol: float, solves: int, enough: float = _USELESS) -> Array:
        """Return the driver's solution, and keep any factors that it built."""
        assert self._driver is not None
        driver, problem, system = self._driver, self._driver.problem, make_system(self.A, r)
        criterion = ResidualCriterion(Monitor(system, maxiter=_MOST_STEPS), rtol=rtol, atol=0.0)
        result = driver.solve(_CorrectionTest(criterion, problem), solves)
        if problem.null_space or problem.singular:
            raise _Declined
        if driver.kept is not None and driver.kept.exact:
            assert driver.kept.M is not None
            return self._adopt(driver.kept.M)(r[None])[0]
        self._regular = problem.null_known() or self._regular
        if problem.null_space or not (result.converged or result.residual_norm <= enough * norm(r)):
            raise _Declined
        return result.x


class SureInverse(Inverse):
    """One that raises `LinAlgError` wherever SciPy's own call is to decide."""

    def _pivot(self, driver: Driver, needed: bool) -> None:
        raise np.linalg.LinAlgError(_UNSURE)

    def solve(self, B: Array) -> Array:
        X = super().solve(B)
        if self.doubt:
            raise np.linalg.LinAlgError(_UNSURE)
        return X
