"""`solve` and `Solver`: the method is chosen from A, and its set-up is kept."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence._least_squares import NormalCriterion
from randlin._driver._plan import Driver
from randlin._operators import ChunkedMatrix, as_matrix
from randlin._operators._chunks import with_known_chunks
from randlin._problem import Problem
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Result
from randlin._solvers._columns import Column, Request, merged, solve_square, split_columns
from randlin._solvers._least_squares import checked_damp, least_squares_driver, least_squares_system
from randlin._solvers._recurrences import square_driver
from randlin._stopping._least_squares import LeastSquaresTest
from randlin._typing import Callback, MatrixLike, Seed


class Solver:
    """Solves many systems with one matrix, or with one that changes slowly, on one set-up.

    The method follows from the shape of `A`, its symmetry and what can be read of it: CG if it is
    Hermitian definite, GMRES if it is any other square matrix, and least squares if it is not
    square. A preconditioner or a factorization is built when it first pays, with the cost of all
    earlier solves counted in.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (m, n)
        The matrix. It is not copied: after changing it, call `update`.
    assume : {"pos", "sym", "gen"}, optional
        That a square `A` is Hermitian definite, symmetric, or general. By default it is tested.
    M : array, sparse matrix or operator, optional
        An approximate inverse of a square `A`. It is used as given, and nothing else is built.
        But a stored diagonal one is only the first that ``"auto"`` tries.
    precondition : str or None, optional
        ``"auto"``, None, or a name: one that `cg` or `gmres` takes if `A` is square, and one that
        `lsqr` takes otherwise.
    pattern : sparse matrix or array_like, optional
        Where a square, matrix-free `A` may be nonzero, as for `probe`. It saves the search.
    rng : seed or Generator, optional
        The source of randomness. The default makes every sequence of calls repeatable.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default 2 GiB.

    See Also
    --------
    randlin.solve : The same for a single use.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.diffusion((60, 60))
    >>> solver = randlin.Solver(A)
    >>> solver.solve(np.ones(3600)).converged
    True
    >>> solver.update(1.01 * A)
    >>> solver.solve(np.ones(3600)).method.endswith("(reused)")
    True
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        assume: str | None = None,
        M: MatrixLike = None,
        precondition: str | None = "auto",
        pattern: MatrixLike = None,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        self._assume = _checks.choice(assume, (None, "pos", "sym", "gen"), "assume")
        self._M, self._precondition, self._pattern = M, precondition, pattern
        self._rng, self._memory = _checks.generator(rng), memory
        self._lock = threading.RLock()  # The driver holds the state of the solve under way.
        self._A = as_matrix(A)
        self._damp = 0.0  # That for which the driver of least squares has been set up.
        # By whether they are for least squares, which damping makes of a square system too.
        self._drivers: dict[bool, Driver] = {}
        self._plan = self._driver(0.0)

    def _driver(self, damp: float) -> Driver:
        A = self._A
        # GMRES would gather the entries of a chunked matrix.
        by_passes = (
            isinstance(A, ChunkedMatrix) and self._assume in (None, "gen") and self._M is None
        )
        fits = bool(damp) or by_passes or A.shape[0] != A.shape[1]
        if fits not in self._drivers:
            self._drivers[fits] = self._fitting_driver() if fits else self._square_driver()
        elif fits and damp != self._damp:
            self._drivers[fits].update(A)
        self._damp = damp if fits else self._damp
        return self._drivers[fits]

    def _square_driver(self) -> Driver:
        given = {"memory": self._memory, "assume": self._assume, "pattern": self._pattern}
        return square_driver(Problem(self._A, self._rng, **given), self._precondition)

    def _fitting_driver(self) -> Driver:
        A, assume = self._A, None if self._assume == "gen" else self._assume
        if A.shape[0] != A.shape[1]:
            for name, value in {"assume": assume, "M": self._M, "pattern": self._pattern}.items():
                if value is not None:
                    raise ValueError(f"{name} needs a square A, got shape {A.shape}")
        elif self._M is not None:
            raise ValueError("M cannot be combined with damp, which makes it least squares")
        problem = LeastSquaresProblem(A, self._rng, memory=self._memory, pattern=self._pattern)
        return least_squares_driver(problem, self._precondition)

    def update(self, A: MatrixLike) -> None:
        """Replace the matrix by one of the same shape.

        The preconditioner is kept for as long as the iterations that it adds cost less than a new
        one. Every result is verified against the new matrix.

        Parameters
        ----------
        A : array, sparse matrix or operator
            The new matrix. It may be the old object, changed in place.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> solver = randlin.Solver(np.eye(2))
        >>> solver.update(4 * np.eye(2))
        >>> solver.solve([1.0, 2.0]).x
        array([0.25, 0.5 ])
        """
        matrix = as_matrix(A)
        if matrix.shape != self._A.shape:
            raise ValueError(f"A must keep its shape {self._A.shape}, got {matrix.shape}")
        with self._lock:
            if matrix.dtype != self._A.dtype or ChunkedMatrix in (type(matrix), type(self._A)):
                self._drivers = {}
            for driver in self._drivers.values():
                driver.update(matrix)
            self._A = matrix

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        damp: float = 0.0,
        maxiter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve ``A x = b``, in the least-squares sense if `A` is not square.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
            One right-hand side, or one in each column.
        x0 : array_like, shape (n,) or (n, k), optional
            The starting point, by default zero.
        rtol, atol : float, optional
            Success is ``norm(r) <= max(atol, rtol * norm(b))`` for each column, with
            ``r = b - A @ x`` recomputed. In least squares, so is
            ``norm(A^H r) <= rtol * norm(A^H b)``, or an ``A^H r`` at the level of rounding.
        damp : float, optional
            As in `lsqr`: minimise ``norm(r)**2 + damp**2 * norm(x - x0)**2``, whatever the shape
            of `A`. It may change from one call to the next, as in Levenberg-Marquardt.
        maxiter : int, optional
            The most iterations for each column. The default is ``200 * n`` for a square `A`.
            Otherwise it is ``10 * min(m, n)``, and a preconditioner extends it.
        callback : callable, optional
            Called as ``callback(x)`` with a copy of each iterate, one column after another. It may
            raise `StopIteration` to end that column. GMRES has an iterate only after a cycle.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Result
            The tuple ``x, info``, with attributes. For ``k > 1`` columns ``x`` has shape
            ``(n, k)`` and each column has its own status. A single column gives shape ``(n,)``.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> result = randlin.Solver(np.diag([1.0, 4.0])).solve(np.eye(2))
        >>> result.x, result.converged
        (array([[1.  , 0.  ],
               [0.  , 0.25]]), array([ True,  True]))
        """
        request = Request(rtol, atol, maxiter, callback, progress)
        with self._lock:
            A = self._A
            plan = self._plan = self._driver(damp := checked_damp(damp))
            before = A.products
            b = with_known_chunks(b)
            shape = b.shape if hasattr(b, "shape") else np.shape(b)  # NumPy may compute a lazy b.
            several = len(shape) == 2 and shape[0] == A.shape[0] and shape[1] != 1
            columns = split_columns(b, x0, A.shape) if several else [(b, x0)]
            if isinstance(plan.problem, LeastSquaresProblem):
                counts = zip(columns, range(len(columns), 0, -1), strict=True)
                results = [_least_squares(plan, request, damp, *pair) for pair in counts]
            else:
                results = solve_square(plan, columns, self._M, request)
            return merged(results, A, A.products - before) if several else results[0]

    def __repr__(self) -> str:
        return f"<Solver shape={self._A.shape}, method={self._plan.method or None!r}>"


def _least_squares(
    plan: Driver, request: Request, damp: float, column: Column, solves: int
) -> Result:
    problem = plan.problem
    assert isinstance(problem, LeastSquaresProblem)
    system = least_squares_system(problem, *column, problem.A.products)
    with request.monitor(system, 10 * min(problem.A.shape)) as monitor:
        monitor.extensible = request.maxiter is None
        criterion = NormalCriterion(monitor, problem, request.rtol, request.atol, damp)
        return plan.solve(LeastSquaresTest(criterion, problem), solves)


def solve(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    assume: str | None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    damp: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    precondition: str | None = "auto",
    pattern: MatrixLike = None,
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` by a method chosen from the shape, symmetry and storage of `A`.

    This is ``Solver(A, ...).solve(b, ...)``.

    Parameters
    ----------
    A, assume, M, precondition, pattern, rng, memory
        As for `Solver`.
    b, x0, rtol, atol, damp, maxiter, callback, progress
        As for `Solver.solve`. `b` may hold one right-hand side in each column.

    Returns
    -------
    Result
        The tuple ``x, info``, with attributes. `Result.method` says what ran.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> x, info = randlin.solve(np.array([[2.0, 1.0], [0.0, 4.0]]), [4.0, 8.0])
    >>> x, info
    (array([1., 2.]), 0)
    """
    solver = Solver(
        A, assume=assume, M=M, precondition=precondition, pattern=pattern, rng=rng, memory=memory
    )
    return solver.solve(
        b,
        x0,
        rtol=rtol,
        atol=atol,
        damp=damp,
        maxiter=maxiter,
        callback=callback,
        progress=progress,
    )
