"""The drop-ins for `scipy.sparse.linalg.lsqr` and `scipy.sparse.linalg.lsmr`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks, _distributed
from randlin._convergence import Monitor
from randlin._convergence._stopping_codes import CodeCriterion
from randlin._convergence._table import TableMonitor
from randlin._driver._plan import Driver
from randlin._krylov._bidiagonal import Bidiagonal, Reorthogonalised
from randlin._krylov._projections import Projections
from randlin._operators import ChunkedMatrix, as_matrix
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._result import Result
from randlin._solvers._reuse import lease
from randlin._stopping._least_squares import LeastSquaresTest
from randlin._system import System, make_system
from randlin._typing import Callback, MatrixLike, Seed

# The steps that a solve is taken to need before any has been seen. A few let Kaczmarz's method go
# first on a very tall A. Where every pass is precious, more let a sketch do so.
_EXPECTED, _EXPECTED_IF_CHUNKED = 2, 150


def lsqr(
    A: MatrixLike,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    iter_lim: float | None = None,
    show: bool = False,
    calc_var: bool = False,
    x0: ArrayLike | None = None,
    *,
    callback: Callback | None = None,
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Minimise ``norm(b - A x)**2 + damp**2 * norm(x - x0)**2`` by LSQR.

    It starts as SciPy's ``lsqr`` does, and builds a preconditioner, from a sketch or from a sparse
    normal matrix, once the work predicted to remain exceeds the cost of one. Of several solutions
    it returns the one nearest `x0`.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (m, n)
        Of any shape and rank. An operator needs an adjoint. A memory map or a Dask array is read
        where it lies.
    b : array_like, shape (m,) or (m, 1)
        The right-hand side.
    damp : float, optional
        The weight of the distance from `x0`.
    atol, btol : float, optional
        The relative accuracy of `A` and of `b`. Zero asks for the machine's precision.
    conlim : float, optional
        Directions that would take the condition number beyond this are left out of `x`. Zero
        sets no limit.
    iter_lim : int, optional
        The most steps. With 100 or fewer, ``"auto"`` takes SciPy's own. The default is ``2 * n``,
        and a preconditioner extends it.
    show : bool, optional
        Whether to print a log.
    calc_var : bool, optional
        Whether to compute `var`.
    x0 : array_like, shape (n,), optional
        The starting point and the centre of the damping, by default zero.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of each iterate. It may raise `StopIteration`.
    precondition : str or None, optional
        ``"auto"``; None for SciPy's own iterates; or one of ``"sketch"``, ``"scaling"``,
        ``"sweeps"`` and ``"reorthogonalise"``. The names ``"factorization"``,
        ``"incomplete_cholesky"``, ``"approximate_cholesky"`` and ``"multigrid"`` build that
        preconditioner for the normal matrix.
    rng : seed or Generator, optional
        The source of randomness. The default makes every call repeatable.
    progress : bool, optional
        Whether to show a progress bar.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default a share of the machine's.

    Returns
    -------
    Result
        The tuple ``x, istop, itn, r1norm, r2norm, anorm, acond, arnorm, xnorm, var``, with
        attributes. With ``Abar = [A; damp I]`` and its residual ``r``, `istop` is

        - 0 if `x0` is an exact solution;
        - 1 if ``norm(r) <= btol * norm(b) + atol * anorm * xnorm``;
        - 2 if ``norm(Abar^H r) <= atol * anorm * norm(r)``;
        - 3 if `conlim` ended the solve;
        - 4, 5 or 6 for the same three at the machine's precision;
        - 7 for the limit or any other failure, which `status` and `message` name.

        A success is recomputed from `A`, and also holds with the columns scaled to unit norm.
        `r1norm` is ``norm(b - A x)``, `r2norm` is ``norm(r)``, `arnorm` is ``norm(Abar^H r)`` and
        `xnorm` is ``norm(x - x0)``. `anorm` and `acond` estimate the Frobenius norm and condition
        number of ``Abar``. `var` is the diagonal of ``(Abar^H Abar)^+`` if a sketch was used, and
        otherwise only its part in the directions searched.

    References
    ----------
    C. C. Paige and M. A. Saunders, "LSQR: an algorithm for sparse linear equations and sparse
    least squares", 1982.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.tall_dense(5000, 50, condition=1e5)
    >>> b = np.random.default_rng(0).standard_normal(5000)
    >>> result = randlin.lsqr(A, b, atol=1e-10, btol=1e-10)
    >>> result.istop
    2
    >>> np.allclose(result.x, np.linalg.lstsq(A, b)[0])
    True
    """
    tests = {"atol": atol, "btol": btol, "conlim": conlim, "calc_var": calc_var}
    reports = {"show": show, "callback": callback, "progress": progress}
    with _distributed.checking(A):
        limit = _checks.limit(iter_lim, "iter_lim")
    return _solve(False, A, b, x0, damp, limit, precondition, rng, memory, tests, reports)


def lsmr(
    A: MatrixLike,
    b: ArrayLike,
    damp: float = 0.0,
    atol: float = 1e-6,
    btol: float = 1e-6,
    conlim: float = 1e8,
    maxiter: float | None = None,
    show: bool = False,
    x0: ArrayLike | None = None,
    *,
    callback: Callback | None = None,
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Minimise ``norm(b - A x)**2 + damp**2 * norm(x - x0)**2`` by LSMR.

    It chooses its preconditioner as `lsqr` does. Its plain iterates lower ``norm(A^H r)`` at every
    step, which makes it the safer of the two to stop early.

    Parameters
    ----------
    A, b, damp, atol, btol, conlim
        As in `lsqr`.
    maxiter : int, optional
        The most steps. With 100 or fewer, ``"auto"`` takes SciPy's own. The default is
        ``min(m, n)``, and a preconditioner extends it.
    show, x0, callback, precondition, rng, progress, memory
        As in `lsqr`.

    Returns
    -------
    Result
        The tuple ``x, istop, itn, normr, normar, normA, condA, normx``, with attributes. `istop` is
        as in `lsqr`, with ``normx = norm(x)`` in its first test. `normr` and `normar` include the
        damping. `normA` estimates the Frobenius norm, and `condA` the condition number in the
        2-norm.

    References
    ----------
    D. C.-L. Fong and M. A. Saunders, "LSMR: an iterative algorithm for sparse least-squares
    problems", 2011.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    >>> x, istop = randlin.lsmr(A, [1.0, 0.0, 2.0])[:2]
    >>> np.allclose(x, [0, 1]), istop
    (True, 2)
    """
    tests = {"atol": atol, "btol": btol, "conlim": conlim, "calc_var": False}
    reports = {"show": show, "callback": callback, "progress": progress}
    limit = _checks.limit(maxiter, "maxiter")
    return _solve(True, A, b, x0, damp, limit, precondition, rng, memory, tests, reports)


def _solve(
    use_lsmr: bool,
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | None,
    damp: Any,
    limit: int | None,
    precondition: str | None,
    rng: Seed,
    memory: float | None,
    tests: dict[str, Any],
    reports: dict[str, Any],
) -> Result:
    if limit is not None and limit <= _checks.EARLY_STOP and str(precondition) == "auto":
        precondition = None
    if _distributed.is_distributed(A) and not use_lsmr:
        plan = _distributed.plan(A, assume=None, precondition=precondition, rng=rng, memory=memory)
        return plan.lsqr(b, x0, damp, limit, tests, reports)
    if isinstance(x0, str):
        raise ValueError(f"x0 must be a vector, got {x0!r}")
    damp = _checks.damping(damp)
    # What is learnt of an ill-posed problem holds only for these.
    kind = "lsqr", use_lsmr, damp, str(precondition), repr(tests)
    with lease(A, as_matrix, kind, memory) as held:
        generator = _checks.generator(rng)
        driver = held.obtain(
            lambda: least_squares_driver(
                LeastSquaresProblem(held.A, generator, memory=memory), precondition
            )
        )
        problem = driver.problem
        problem.rng, problem.use_lsmr = generator, use_lsmr
        system, (m, n) = least_squares_system(problem, b, x0, held.products_before), problem.A.shape
        # As in SciPy, the answer is in single precision only if x0 is too.
        single = getattr(x0, "dtype", None) in (np.float32, np.complex64)
        shown = TableMonitor if _checks.flag(reports.pop("show"), "show") else Monitor
        default = min(m, n) if use_lsmr else 2 * n
        with shown(system, maxiter=default if limit is None else limit, **reports) as monitor:
            monitor.extensible = limit is None and precondition is not None
            answer_type = system.given_type if single else system.dtype
            criterion = CodeCriterion(monitor, problem, answer_type, damp=damp, **tests)
            if precondition == "auto" and problem.may_weigh:
                problem.negligible = min(criterion.atol, 1e-3) / 2
            if isinstance(monitor, TableMonitor):
                monitor.head(criterion)
            return driver.solve(LeastSquaresTest(criterion, problem), held.solves)


def least_squares_driver(
    problem: LeastSquaresProblem, precondition: str | None, learns: bool = False
) -> Driver:
    """Set the driver up for least squares."""
    expected = _EXPECTED_IF_CHUNKED if isinstance(problem.A, ChunkedMatrix) else _EXPECTED
    recurrences = Bidiagonal, Reorthogonalised, Projections
    return Driver(problem, recurrences, precondition, expected=expected, learns=learns)


def least_squares_system(
    problem: LeastSquaresProblem, b: Any, x0: Any, products_before: int
) -> System:
    """Check the right-hand side and the starting point, and bring them to the units of A."""
    problem.calibrate()
    system = make_system(problem.A, b, x0, dtype=np.float64, in_place=True)
    system.products_before = products_before
    return system
