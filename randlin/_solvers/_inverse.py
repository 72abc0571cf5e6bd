"""Solves to a direct solver's accuracy: refinement, with corrections from the cheapest source."""

import math
from collections.abc import Callable

import numpy as np

from randlin import _checks, _kernels
from randlin._analysis import Analysis
from randlin._analysis._ordering import structurally_singular
from randlin._escalation._driver import Escalation
from randlin._escalation._residual_judge import ResidualJudge
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._monitor import Monitor, ResidualCriterion
from randlin._monitor._backward import BackwardError
from randlin._operators import SparseMatrix
from randlin._system import make_system
from randlin._typing import Array, Seed
from randlin._vectors import epsilon, noise, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._factor_methods import narrow_band
from randlin.preconditioners._factorization import PivotedFactorization
from randlin.preconditioners._lapack import band_factors

# The backward error that an iteration aims at. What it leaves is smoother than rounding errors, and
# so harms x more.
_NEGLIGIBLE = epsilon(np.float64) / 16
# Refinement ends at the first backward error, or within the second once it has stopped gaining.
_GOAL, _ACCEPTED = 2e-15, 7e-15
# The most corrections, each of which must leave less than this share of the error.
_ROUNDS, _GAIN = 10, 0.5
# The tolerance of one iterative correction. Less meets the floor of more systems.
_DEEPEST = 1e-8
# The steps that a correction is taken to need. Factors that cost less than these are built at once.
_EXPECTED = 200
# The driver has failed if it leaves this share of a residual, or needs more steps than this.
_USELESS, _MOST_STEPS = 1e-2, 2000
# An inverse that magnifies this much may be that of a rounded zero, which takes analysis to decide.
_DOUBTFUL = 1e9


class _Declined(Exception):
    """The present source of corrections cannot serve this matrix."""


class Inverse:
    """Solves with a square matrix in double precision, for `solves` expected right-hand sides.

    A narrow band is factored at once, since any analysis would cost more. Otherwise the driver
    iterates or factors. If that falls short, or A looks singular, LU with pivoting has the last
    word, and raises `LinAlgError` at a zero pivot.

    Attributes
    ----------
    doubtful : bool
        Whether A has proved singular to working precision.
    """

    def __init__(self, A: SparseMatrix, solves: int, rng: Seed, memory: float | None) -> None:
        self.A, self.doubtful = A, False
        # A band needs no generator, and making one would add a third to the time of a small one.
        self._rng = rng if type(rng) is int and rng >= 0 else _checks.generator(rng)
        self._solves, self._memory = solves, memory
        self._error = BackwardError(A)
        self._factors: Callable[[Array], Array] | None = None
        self._sources = [Inverse._take_band, Inverse._take_driver, Inverse._take_pivoted]
        self._regular = False
        self._next_source()

    def _next_source(self) -> None:
        self._factors = None
        try:
            self._sources[0](self)
        except _Declined:
            del self._sources[0]
            self._next_source()
        else:
            del self._sources[0]

    def _take_band(self) -> None:
        if not (n := self.A.shape[0]):
            self._factors, self._regular = np.copy, True
            return
        if narrow_band(self.A, _checks.memory(self._memory)) is None:
            raise _Declined
        try:
            solve = band_factors(self.A)
        except np.linalg.LinAlgError as error:
            raise _Declined from error
        # No pivot need be small in a singular matrix, but the solution for a random b is huge.
        z = np.empty(n, self.A.dtype)
        _kernels.band.scramble(self._error.rows, z)
        if not _kernels.vector.sum_squares(0, n, solve(z, False)) < _DOUBTFUL**2 * n:
            raise _Declined
        self._factors, self._regular = lambda R: solve(R.T, False).T, True

    def _take_driver(self) -> None:
        if structurally_singular(self.A.csr):
            raise np.linalg.LinAlgError("A is singular whatever the values of its entries")
        facts = Analysis(self.A, _checks.generator(self._rng), memory=self._memory)
        recurrences = (CG, GMRES) if facts.definite else (GMRES, CG)
        self._plan, self._regular = Escalation(facts, recurrences, expected=_EXPECTED), False

    def _take_pivoted(self) -> None:
        facts, self._plan.kept = self._plan.facts, None
        if self._memory is None:  # As in SciPy, an answer comes before any default cap.
            facts.memory = _checks.memory(math.inf)
        M = PivotedFactorization(facts)
        self._adopt(M)
        self.doubtful = M._singular

    def _adopt(self, M: Preconditioner) -> None:
        def solve(R: Array) -> Array:
            columns = R[0] if len(R) == 1 else R.T
            M._apply(columns, columns)
            return R

        self._factors, self._regular = solve, True

    def prepare(self) -> None:
        """Do the set-up now, and so find out whether A is singular."""
        try:
            self._require_regular()
        except _Declined:
            self._next_source()

    def _require_regular(self) -> None:
        """Solve for a random b. A singular A may reach the caller's, but it cannot reach that."""
        if not self._regular:
            n = self.A.shape[0]
            b, rtol = noise(self._plan.facts.rng, n, self.A.dtype), 1e-3 / math.sqrt(n)
            self._iterate(b, rtol, self._solves, enough=rtol)
            self._regular = True

    def solve(self, B: Array) -> Array:
        """Return the solution for each row of the C-ordered `B`, which has the type of A."""
        while True:
            try:
                X, error = self._refined(B)
                if error <= _ACCEPTED or not self._sources:
                    self._require_regular()
                    self.doubtful |= error > _ACCEPTED
                    self._solves = max(self._solves - len(B), 1)
                    return X if self.A.scale == 1 else X * self.A.scale
            except _Declined:
                pass
            self._next_source()

    def _refined(self, B: Array) -> tuple[Array, float]:
        """Return the solutions, and the largest of their backward errors."""
        X, R = self._correct(B.copy(), [1.0] * len(B)), np.empty_like(B)
        errors = [self._measure(X[j], B[j], R[j]) for j in range(len(B))]
        rows = [j for j, error in enumerate(errors) if _GOAL < error < math.inf]
        for _ in range(_ROUNDS):
            if not rows:
                break
            corrections = zip(rows, self._correct(R[rows], [errors[j] for j in rows]), strict=True)
            rows = []
            for j, x in corrections:
                x += X[j]
                before, error = errors[j], self._measure(x, B[j], R[j])
                if error < before:
                    X[j], errors[j] = x, error
                if _GOAL < error < _GAIN * before:
                    rows.append(j)
        return X, max([0.0, *errors])

    def _measure(self, x: Array, b: Array, r: Array) -> float:
        # An iteration would spend itself on the rounding errors of the largest rows.
        return self._error(x, b, r, 0.0 if self._factors else _NEGLIGIBLE)

    def _correct(self, R: Array, errors: list[float]) -> Array:
        """Overwrite each row of `R`, a residual, with its correction."""
        for j, error in enumerate(errors):
            if self._factors is not None:
                R[j:] = self._factors(R[j:])
                break
            # A first correction is followed by another that is as long.
            solves = max(self._solves - j, 1) * (2 if error == 1 else 1)
            rtol = min(max(_NEGLIGIBLE / error, _DEEPEST), _USELESS)
            R[j] = self._iterate(R[j], rtol, solves) if R[j].any() else 0
        return R

    def _iterate(self, r: Array, rtol: float, solves: int, enough: float = _USELESS) -> Array:
        """Return the driver's solution in the units of A, and keep any factors that it built."""
        plan, facts, system = self._plan, self._plan.facts, make_system(self.A, r)
        criterion = ResidualCriterion(Monitor(system, maxiter=_MOST_STEPS), rtol=rtol, atol=0.0)
        result, kept = plan.solve(ResidualJudge(criterion, facts), solves), plan.kept
        M = kept.M if kept and kept.spec and kept.spec.gives == "exact" else None
        known = facts.null_known()
        if facts.null_space or getattr(M, "_singular", False):
            raise _Declined
        if M is not None:
            self._adopt(M)
        elif not (result.converged or result.residual_norm <= enough * norm(r)):
            raise _Declined
        self._regular |= known
        return result.x / self.A.scale
