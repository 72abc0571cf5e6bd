"""The paper's methods that read rows or columns."""

from numpy.typing import ArrayLike

from randlin import _checks
from randlin._projection._indexed import ColumnSteps, DescentSteps, KaczmarzSteps
from randlin._result import Result
from randlin._solvers._projecting import Job
from randlin._typing import Callback, MatrixLike, Seed
from randlin.sketches._convert import default_block_size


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
        Add momentum, tuned from the run's own residuals. It pays on ill-conditioned systems.
    rng : seed or Generator, optional
        Whatever `numpy.random.default_rng` takes.
    progress : bool, optional
        Show a progress bar.
    probabilities : {"convenient", "uniform", "shuffle", "optimal"} or array_like, optional
        How rows are drawn: in proportion to their squared norms; all alike; each once before any
        comes again; by `randlin.theory.optimal_probabilities`; or by the given ``m`` numbers
        (``n`` with `M`), which add up to one.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 3.3.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.kaczmarz(A, [1.0, 3.0, 5.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("kaczmarz", "I", *problem, sweep, relaxation, accelerate, rng, progress)
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.probabilities(probabilities), size, job.relaxation
    return job.run(lambda system: KaczmarzSteps(system, *options), size, "rows")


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
        As in `kaczmarz`. The convenient ones are in proportion to the diagonal.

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
    options = job.rng, job.probabilities(probabilities), size, job.relaxation
    return job.run(lambda system: DescentSteps(system, *options), size, "either")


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
        The coordinates in a step, drawn uniformly. By default ``sqrt(n)``, rounded.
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
        block_size = default_block_size(job.sketch_rows)
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, "uniform", size, job.relaxation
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
) -> Result:
    """Minimise ``norm(b - A x)`` over random coordinates.

    If `A` lacks full column rank, the minimiser found need not be the shortest.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator should offer ``columns``; see `ColumnAccess`.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`. ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. x moves along its columns.
    block_size : int, optional
        The coordinates in a step.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.
    probabilities : str or array_like, optional
        As in `kaczmarz`, but for the ``n`` columns (``m`` with `M`).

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
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of(
        "coordinate_descent_ls", "A^H A", *problem, sweep, relaxation, accelerate, rng, progress
    )
    size = _checks.count(block_size, "block_size", least=1)
    options = job.rng, job.probabilities(probabilities), size, job.relaxation
    return job.run(lambda system: ColumnSteps(system, *options), size, "columns")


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
        As in `kaczmarz`. ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too.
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
