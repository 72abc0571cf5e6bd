"""The paper's methods that need only products."""

from numpy.typing import ArrayLike

from randlin import _checks
from randlin._projection._sketched import SketchedSteps
from randlin._result import Result
from randlin._solvers._projecting import Job
from randlin._typing import Callback, MatrixLike, Seed
from randlin.sketches import Gaussian


def gaussian_kaczmarz(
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
    """Solve a consistent ``Ax = b`` by projecting on Gaussian combinations of its equations.

    It converges to the solution nearest `x0`.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator needs ``matvec`` and ``rmatvec``.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. The sketch combines its rows.
    block_size : int, optional
        The Gaussian vectors in a step. Each costs one product.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 6.1.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.gaussian_kaczmarz(A, [1.0, 3.0, 5.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("gaussian_kaczmarz", "I", *problem, sweep, relaxation, accelerate, rng, progress)
    return _run(job, block_size)


def gaussian_ls(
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
    """Minimise ``norm(b - A x)`` by exact line searches in Gaussian directions.

    If `A` lacks full column rank, the minimiser found need not be the shortest.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator needs only ``matvec``. Without ``rmatvec``, each test of
        ``A^H r`` costs ``n`` products.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`. ``norm(A^H r) <= rtol * norm(A^H b)`` is a success too, unless it
        holds only because long columns hide short ones.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. The directions combine its columns.
    block_size : int, optional
        The Gaussian vectors in a step. Each costs one product.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 6.2.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> x, info = randlin.gaussian_ls(A, [2.0, 1.0, 6.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("gaussian_ls", "A^H A", *problem, sweep, relaxation, accelerate, rng, progress)
    return _run(job, block_size)


def gaussian_pd(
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
    """Solve a positive definite ``Ax = b`` by exact line searches in Gaussian directions.

    Parameters
    ----------
    A : matrix or operator
        Hermitian and definite, of either sign. An operator needs only ``matvec``, so this can be
        the ``method`` of `scipy.optimize.newton_krylov`.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`.
    M : matrix or operator, optional
        A definite approximate inverse of `A`. The sketch is drawn through its square root.
    block_size : int, optional
        The Gaussian vectors in a step. Each costs one product.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 6.3.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[2.0, 1.0], [1.0, 3.0]])
    >>> x, info = randlin.gaussian_pd(A, [4.0, 7.0], rtol=1e-8)
    >>> x.round(4), info
    (array([1., 2.]), 0)
    """
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    job = Job.of("gaussian_pd", "A", *problem, sweep, relaxation, accelerate, rng, progress)
    return _run(job, block_size)


def _run(job: Job, block_size: int) -> Result:
    sketch = Gaussian(_checks.count(block_size, "block_size", least=1))
    options = job.rng, sketch, job.geometry, job.relaxation
    return job.run(lambda system: SketchedSteps(system, *options), sketch.size)
