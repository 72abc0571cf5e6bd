"""What a `Solver` keeps: a driver for each kind of system that it has been asked to solve."""

from typing import Any, NamedTuple

import numpy as np

from randlin._convergence import Request
from randlin._convergence._least_squares import NormalCriterion
from randlin._driver._plan import Driver
from randlin._lazy import lazy
from randlin._operators import ChunkedMatrix, Matrix
from randlin._operators._adjoint import adjoint_matrix
from randlin._operators._chunks import with_known_chunks
from randlin._problem import Problem
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Result
from randlin._solvers._columns import Column, merged, solve_square, split_columns
from randlin._solvers._least_squares import least_squares_driver, least_squares_system
from randlin._solvers._recurrences import square_driver
from randlin._stopping._least_squares import LeastSquaresTest
from randlin._system import given_preconditioner
from randlin._typing import MatrixLike
from randlin.preconditioners._base import Adjoint


class Options(NamedTuple):
    """The checked arguments of `Solver`, apart from the matrix."""

    assume: str | None
    M: MatrixLike
    precondition: str | None
    pattern: MatrixLike
    rng: np.random.Generator
    memory: float | None


class Plans:
    """The drivers of `A`. That of a square system and that of least squares are made on demand."""

    def __init__(self, A: Matrix, options: Options) -> None:
        self.A, self.options = A, options
        self._drivers: dict[bool, Driver] = {}
        self._damp = 0.0  # That for which the driver of least squares has been set up.
        self.latest = self._driver(0.0)
        self._turned: Plans | None = None

    def _driver(self, damp: float) -> Driver:
        A, (assume, M, *_) = self.A, self.options
        # GMRES would gather the entries of a chunked matrix.
        by_passes = isinstance(A, ChunkedMatrix) and assume in (None, "gen") and M is None
        fits = bool(damp) or by_passes or A.shape[0] != A.shape[1]
        if fits not in self._drivers:
            self._drivers[fits] = self._fitting_driver() if fits else self._square_driver()
        elif fits and damp != self._damp:
            self._drivers[fits].update(A)
        self._damp = damp if fits else self._damp
        return self._drivers[fits]

    def _square_driver(self) -> Driver:
        assume, _, precondition, pattern, rng, memory = self.options
        problem = Problem(self.A, rng, memory=memory, assume=assume, pattern=pattern)
        return square_driver(problem, precondition)

    def _fitting_driver(self) -> Driver:
        A, (assume, M, precondition, pattern, rng, memory) = self.A, self.options
        if A.shape[0] != A.shape[1]:
            given = {"assume": None if assume == "gen" else assume, "M": M, "pattern": pattern}
            for name, value in given.items():
                if value is not None:
                    raise ValueError(f"{name} needs a square A, got shape {A.shape}")
        elif M is not None:
            raise ValueError("M cannot be combined with damp, which makes it least squares")
        problem = LeastSquaresProblem(A, rng, memory=memory, pattern=pattern)
        return least_squares_driver(problem, precondition, learns=True)

    def update(self, A: Matrix) -> None:
        """Go on to a new matrix of the same shape."""
        if A.dtype != self.A.dtype or ChunkedMatrix in (type(A), type(self.A)):
            self._drivers = {}
        for driver in self._drivers.values():
            driver.update(A)
        self.A = A
        vars(self).pop("_adjoint", None)

    def footprint(self) -> float:
        """Estimate the bytes that it holds, apart from the matrix."""
        return sum(driver.footprint() for driver in self._drivers.values())

    @lazy
    def _adjoint(self) -> "Plans":
        """Those of the adjoint, which go on from the last that there were."""
        A, (_, M, _, pattern, *_) = adjoint_matrix(self.A), self.options
        M = given_preconditioner(self.A, M)
        pattern = None if pattern is None else np.transpose(pattern)
        options = self.options._replace(M=M and adjoint_matrix(M), pattern=pattern)
        if self._turned is None:
            self._turned = Plans(A, options)
        else:
            self._turned.options = options
            self._turned.update(A)
        return self._turned

    def solve_adjoint(self, b: Any, x0: Any, request: Request, damp: float) -> Result:
        """Solve with the adjoint. Either side takes over what the other has built."""
        square = None if damp else self._drivers.get(False)
        if square and self.options.M is None and self.A.stored and square.problem.self_adjoint:
            return self.solve(b, x0, request, damp)
        other = self._adjoint
        _lend(square, None if damp else other._drivers.get(False))
        result = other.solve(b, x0, request, damp)
        _lend(other._drivers.get(False), square)
        return result

    def solve(self, b: Any, x0: Any, request: Request, damp: float) -> Result:
        """Solve for each column of `b`."""
        A, before, b = self.A, self.A.products, with_known_chunks(b)
        driver = self.latest = self._driver(damp)
        shape = b.shape if hasattr(b, "shape") else np.shape(b)  # NumPy may compute a lazy b.
        several = len(shape) == 2 and shape[0] == A.shape[0] and shape[1] != 1
        columns = split_columns(b, x0, A.shape) if several else [(b, x0)]
        driver.problem.rng = self.options.rng
        if isinstance(driver.problem, LeastSquaresProblem):
            counts = zip(columns, range(len(columns), 0, -1), strict=True)
            results = [_least_squares(driver, request, damp, *pair) for pair in counts]
        else:
            results = solve_square(driver, columns, self.options.M, request)
        return merged(results, A, A.products - before) if several else results[0]


def _lend(owner: Driver | None, other: Driver | None) -> None:
    """Give `other` the adjoint of what `owner` has built, unless it has as good of its own."""
    if owner is None or other is None or (kept := owner.kept) is None or kept.M is None:
        return
    problem, own = owner.problem, other.kept
    if own is not None and own.M is not None and (kept.lagged or not own.lagged):
        return
    if kept.M._has_adjoint and not (problem.singular or problem.null_space or problem.null_drift):
        other.kept = kept._replace(M=Adjoint.of(kept.M))
        other.problem.null_complete |= problem.null_complete


def _least_squares(
    driver: Driver, request: Request, damp: float, column: Column, solves: int
) -> Result:
    problem = driver.problem
    assert isinstance(problem, LeastSquaresProblem)
    system = least_squares_system(problem, *column, problem.A.products)
    with request.monitor(system, 10 * min(problem.A.shape)) as monitor:
        monitor.extensible = request.maxiter is None
        criterion = NormalCriterion(monitor, problem, request.rtol, request.atol, damp)
        test = LeastSquaresTest(criterion, problem)
        test.guessable = not (damp or isinstance(problem.A, ChunkedMatrix))
        return driver.solve(test, solves)
