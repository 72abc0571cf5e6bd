"""The paper's methods that read rows or columns."""

from typing import TypeAlias

from numpy.typing import ArrayLike

from randlin import _checks
from randlin._projection._indexed import ColumnSteps, DescentSteps, KaczmarzSteps
from randlin._result import Result
from randlin._solvers._projecting import Job
from randlin._typing import Callback, MatrixLike, Seed
from randlin.sketches._convert import default_block_size

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]

# Blocks of dense rows whose factors are kept are this many times larger. Factoring them then costs
# about as much as one sweep out and back.
_KEPT_BLOCKS = 8


def kaczmarz(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    block_size: int = 1,
    sweep: int | None = None,
    relaxation: float = 1.0,
    accelerate: bool = False,
    rng: Seed = 0,
    progress: bool = False,
    probabilities: str | ArrayLike = "convenient",
    bounds: Bounds | None = None,
    quantile: float | None = None,
) -> Result:
    """Solve a consistent ``Ax = b`` of any shape by projecting on random rows.

    It converges to the solution nearest `x0`. On a very tall, well-conditioned system it needs
    only a fraction of the rows.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator should offer ``rows``; see `RowAccess`.
    b : array_like
        The right-hand side, of length ``m``.
    x0 : array_like or "Mb", optional
        The starting point. By default zero.
    rtol, atol : float, optional
        Success is ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed from `A`.
        If `b` and `atol` are zero, ``A @ x0`` stands in for `b`.
    maxiter : int, optional
        The most iterations, each of `sweep` projections. The default is generous, and is given up
        as soon as the run is plainly too slow for it.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. The sketch is drawn from its rows.
    callback : callable, optional
        Called with a copy of ``x`` after each iteration. It may raise `StopIteration`.
    block_size : int, optional
        The rows in a step: a fresh random set without repeats, or all rows if there are fewer.
    sweep : int, optional
        The projections in an iteration. By default ``ceil(min(m, n) / block_size)``.
    relaxation : float, optional
        Multiplies every step. Strictly between 0 and 2.
    accelerate : bool, optional
        Draw one order of the rows, or a few partitions into blocks, and combine sweeps out and back
        by a Krylov recurrence. That is far faster on all but the easiest systems. An iteration is
        then at least one such sweep. Gaussian sketches, and probabilities that are "optimal" or
        an array, are still drawn afresh, and get momentum.
    rng : seed or Generator, optional
        Whatever `numpy.random.default_rng` takes.
    progress : bool, optional
        Show a progress bar.
    probabilities : {"convenient", "uniform", "shuffle", "optimal", "greedy"} or array, optional
        How rows are drawn: in proportion to their squared norms; all alike; each once before any
        comes again; by `randlin.theory.optimal_probabilities`; or by the given ``m`` numbers
        (``n`` with `M`), which add up to one. "greedy" takes the row that is farthest from ``x``:
        of all rows if `A` is sparse, and otherwise of 16 random ones.
    bounds : (lower, upper), optional
        Each a number, an array of length ``n`` or None. `x0` and every step are clipped to them,
        and success is a solution within them, not always the nearest. For real data only.
    quantile : float, optional
        In (0, 1], and somewhat below the share of equations that are sound. A row is skipped if
        ``abs(r[i]) / norm(A[i])`` is above this quantile of the rows drawn lately, and convenient
        probabilities are uniform. Success is verified on this share of the equations alone, those
        nearest to ``x``, against their own part of `b`. The result's ``corrupted`` lists the
        equations that are far off.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    Notes
    -----
    `bounds`, `quantile` and "greedy" need ``block_size=1`` and exclude `accelerate`. `quantile`
    also excludes "greedy" and `M`.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 3.3.

    Haddock, Needell, Rebrova and Swartworth, "Quantile-based iterative methods for corrupted
    systems of linear equations", SIAM J. Matrix Anal. Appl. 43(2), 2022.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.kaczmarz(A, [1.0, 3.0, 5.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)

    With two equations of a hundred corrupted:

    >>> A = np.random.default_rng(0).standard_normal((100, 2))
    >>> b = A @ [1.0, 2.0]
    >>> b[[7, 42]] = 1000
    >>> result = randlin.kaczmarz(A, b, rtol=1e-8, quantile=0.8, bounds=(0, None))
    >>> result.x.round(4), result.corrupted
    (array([1., 2.]), array([ 7, 42]))
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("kaczmarz", "I", *problem, sweep, relaxation, accelerate, rng, progress)
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.choose(probabilities, size, bounds, quantile), size, job.relaxation
    return job.run(lambda system: KaczmarzSteps(system, *options, rule=job.rule), size, "rows")


def coordinate_descent(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    block_size: int = 1,
    sweep: int | None = None,
    relaxation: float = 1.0,
    accelerate: bool = False,
    rng: Seed = 0,
    progress: bool = False,
    probabilities: str | ArrayLike = "convenient",
    bounds: Bounds | None = None,
) -> Result:
    """Solve a positive definite ``Ax = b`` by minimising over random coordinates.

    Parameters
    ----------
    A : matrix or operator
        Hermitian and definite, of either sign. An operator should offer ``rows`` or ``columns``.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`.
    M : matrix or operator, optional
        A definite approximate inverse of `A`. The sketch is drawn through its square root.
    block_size : int, optional
        The coordinates in a step.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.
    probabilities : str or array_like, optional
        As in `kaczmarz`. The convenient ones are in proportion to the diagonal. "greedy" takes
        the largest ``abs(r[i]) ** 2 / abs(A[i, i])`` among the coordinates that can move.
    bounds : (lower, upper), optional
        As in `kaczmarz`, but not with `M`. The energy ``x A x / 2 - b x``, or its negative if `A`
        is negative, is minimised within them. Success is the test of the residual without the
        entries that push ``x`` against a bound: the projected gradient.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 3.4.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[2.0, 1.0], [1.0, 3.0]])
    >>> x, info = randlin.coordinate_descent(A, [4.0, 7.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("coordinate_descent", "A", *problem, sweep, relaxation, accelerate, rng, progress)
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.choose(probabilities, size, bounds), size, job.relaxation
    return job.run(lambda system: DescentSteps(system, *options, rule=job.rule), size, "either")


def randomized_newton(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    block_size: int | None = None,
    sweep: int | None = None,
    relaxation: float = 1.0,
    accelerate: bool = False,
    rng: Seed = 0,
    progress: bool = False,
) -> Result:
    """Solve a positive definite ``Ax = b`` by minimising over random sets of coordinates.

    Parameters
    ----------
    A : matrix or operator
        Hermitian and definite, of either sign. An operator should offer ``rows`` or ``columns``.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`.
    M : matrix or operator, optional
        A definite approximate inverse of `A`. The sketch is drawn through its square root.
    block_size : int, optional
        The coordinates in a step, drawn uniformly. By default ``sqrt(n)``, rounded, or eight times
        that when an accelerated run keeps the factors of a dense `A`.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 3.6.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[2.0, 1.0], [1.0, 3.0]])
    >>> x, info = randlin.randomized_newton(A, [4.0, 7.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("randomized_newton", "A", *problem, sweep, relaxation, accelerate, rng, progress)
    if block_size is None:
        A, block_size = job.system.A, default_block_size(job.sketch_rows)
        if job.accelerate and A.width(not A.has_rows) > job.sketch_rows / _KEPT_BLOCKS:
            block_size = min(_KEPT_BLOCKS * block_size, max(job.sketch_rows // 2, 1))
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.freely("uniform"), size, job.relaxation
    return job.run(lambda system: DescentSteps(system, *options), size, "either")


def coordinate_descent_ls(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    block_size: int = 1,
    sweep: int | None = None,
    relaxation: float = 1.0,
    accelerate: bool = False,
    rng: Seed = 0,
    progress: bool = False,
    probabilities: str | ArrayLike = "convenient",
    bounds: Bounds | None = None,
) -> Result:
    """Minimise ``norm(b - A x)`` over random coordinates.

    If `A` lacks full column rank, the minimiser found need not be the shortest.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator should offer ``columns``; see `ColumnAccess`.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`. ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too, unless it
        holds only because long columns hide short ones.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. x moves along its columns.
    block_size : int, optional
        The coordinates in a step.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.
    probabilities : str or array_like, optional
        As in `kaczmarz`, but for the ``n`` columns (``m`` with `M`).
    bounds : (lower, upper), optional
        As in `kaczmarz`, but not with `M`. The residual is minimised within them, and the test of
        ``A^H r`` leaves out the entries that push ``x`` against a bound: the projected gradient.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 3.7.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.coordinate_descent_ls(A, [2.0, 1.0, 6.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    >>> randlin.coordinate_descent_ls(A, [2.0, 1.0, 6.0], bounds=(0, 1.5), rtol=1e-8).x.round(4)
    array([1.5, 1.5])
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of(
        "coordinate_descent_ls", "A^H A", *problem, sweep, relaxation, accelerate, rng, progress
    )
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.choose(probabilities, size, bounds), size, job.relaxation
    return job.run(lambda system: ColumnSteps(system, *options, rule=job.rule), size, "columns")


def extended_kaczmarz(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    block_size: int = 1,
    sweep: int | None = None,
    relaxation: float = 1.0,
    accelerate: bool = False,
    rng: Seed = 0,
    progress: bool = False,
) -> Result:
    """Find the least-squares solution nearest `x0`, for any shape and rank.

    Column steps remove from `b` what lies outside the range of `A`, and Kaczmarz steps solve for
    the rest. A projection is one step of each kind, with convenient probabilities.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator should offer ``rows`` and ``columns``.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`. ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too, unless it
        holds only because long columns hide short ones.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. Both sketches are drawn through it.
    block_size : int, optional
        The rows, and the columns, in a step.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Zouzias and Freris, "Randomized extended Kaczmarz for solving least squares", SIAM J. Matrix
    Anal. Appl. 34(2), 2013.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.extended_kaczmarz(A, [2.0, 1.0, 6.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("extended_kaczmarz", "I", *problem, sweep, relaxation, accelerate, rng, progress)
    return job.run_extended(_checks.count(block_size, "block_size", least=1))
