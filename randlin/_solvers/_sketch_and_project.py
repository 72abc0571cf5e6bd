"""The paper's general method."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from randlin._operators import Matrix, SparseMatrix, as_matrix
from randlin._projection._geometry import checked_geometry, inverse
from randlin._projection._indexed import DescentSteps, KaczmarzSteps
from randlin._projection._reader import runs_along
from randlin._projection._sketched import Geometry, SketchedSteps
from randlin._projection._steps import Steps
from randlin._result import Result
from randlin._solvers._projecting import Job
from randlin._system import System
from randlin._typing import Array, Callback, MatrixLike, Seed
from randlin.sketches import Partition, Sketch, Subsets
from randlin.sketches._convert import as_sketch
from randlin.sketches._discrete import Discrete
from randlin.sketches._sampling import Probabilities


def sketch_and_project(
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
    sketch: Any = "gaussian",
    B: MatrixLike = None,
) -> Result:
    """Solve a consistent ``Ax = b`` with any sketch, in any geometry.

    Each step draws ``S`` and moves to the solution of ``S^H A x = S^H b`` that is nearest in the
    norm of `B`::

        x += B^-1 A^H S (S^H A B^-1 A^H S)^+ S^H (b - A x)

    Thanks to the pseudoinverse, a rank-deficient or zero sketch is harmless.

    Parameters
    ----------
    A : matrix or operator
        Of shape ``(m, n)``. An operator needs its adjoint, unless `B` is `A`.
    b, x0, rtol, atol, maxiter, callback
        As in `kaczmarz`.
    M : matrix or operator, optional
        An approximate inverse of `A`, of shape ``(n, m)``. The sketch then has ``n`` rows and
        is replaced by ``M^H S``, or by ``M^1/2 S`` if `B` is `A`.
    block_size : int, optional
        The columns of a named sketch. For a function, their typical number, which sets the default
        `sweep`; by default that of its first draw.
    sweep, relaxation, accelerate, rng, progress
        As in `kaczmarz`.
    sketch : Sketch, callable, matrix, list of matrices or str, optional
        The distribution of ``S``: an object from `randlin.sketches`; a function ``sketch(rng)``
        that returns a dense or sparse array of shape ``(m, q)`` or ``(m,)``, where ``q`` may vary;
        one fixed matrix; a list of equally likely matrices; or one of ``"coordinates"``,
        ``"subsets"``, ``"partition"``, ``"gaussian"``, ``"sparse_sign"`` and ``"trigonometric"``.
    B : matrix, operator or array_like, optional
        Positive definite of order ``n``, or its diagonal. By default the identity. It is factored
        once, or inverted by CG if it is a large operator. Pass `A` itself, the same object, and
        nothing is inverted.

    Returns
    -------
    Result
        It unpacks as ``x, info``, where ``info`` is 0 on success. ``x`` is the last iterate.

    References
    ----------
    Gower and Richtárik, "Randomized iterative methods for linear systems", SIAM J. Matrix Anal.
    Appl. 36(4), 2015, section 2.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]])
    >>> def signs(rng):
    ...     return rng.choice([-1.0, 1.0], size=(3, rng.integers(1, 3)))
    >>> x, info = randlin.sketch_and_project(A, [1.0, 3.0, 5.0], sketch=signs, B=[1.0, 4.0])
    >>> x.round(3), info
    (array([1., 2.]), 0)
    """
    # A complex B leads out of the real numbers, even on the way to a real solution.
    dtype = np.complex64 if B is not None and np.iscomplexobj(B) else None
    problem = A, b, x0, rtol, atol, maxiter, M, callback
    options = sweep, relaxation, accelerate, rng, progress
    job = Job.of("sketch_and_project", "A" if B is A else "I", *problem, *options, dtype)
    n = job.system.A.shape[1]
    distribution = as_sketch(sketch, block_size, (job.sketch_rows, n), job.rng)
    if B is None or B is A:
        return _run(job, distribution, job.geometry, None)
    matrix = checked_geometry(B, n)
    solve: Geometry = inverse(matrix) if n else "I"
    if n and matrix.is_diagonal() and M is None and isinstance(distribution, (Subsets, Partition)):
        # It only changes the units of x.
        job.right = as_matrix(sparse.diags_array(matrix.diagonal().real ** -0.5))
        return _run(job, distribution, "I", None)
    return _run(job, distribution, solve, matrix)


def _run(job: Job, sketch: Sketch, geometry: Geometry, B: Matrix | None) -> Result:
    """Take the compiled path if the sketch only picks rows and B is the identity or A."""

    def optimal(A: Matrix) -> Array:
        from randlin.theory import optimal_probabilities

        pieces = Subsets(1) if isinstance(sketch, Subsets) else sketch
        return optimal_probabilities(A, sketch=pieces, B=A if geometry == "A" else B)

    rule: Probabilities = sketch.probabilities if isinstance(sketch, Discrete) else "uniform"
    if isinstance(rule, str) and rule == "optimal":
        rule = optimal
    compiled = DescentSteps if geometry == "A" else KaczmarzSteps
    if B is None and isinstance(sketch, (Subsets, Partition)):
        rule = job.freely(rule)
    options = job.rng, rule, sketch.size, job.relaxation
    need: Any = "either" if geometry == "A" else "rows"
    if B is None and isinstance(sketch, Subsets):
        return job.run(lambda system: compiled(system, *options), sketch.size, need)

    def build(system: System) -> Steps:
        A = system.A
        by_rows = isinstance(A, SparseMatrix) or runs_along(A, False) or (job.reuses and A.stored)
        if B is None and isinstance(sketch, Partition) and by_rows:
            return compiled(system, *options, sketch._layout(A.shape[0]))
        return SketchedSteps(system, job.rng, sketch, geometry, job.relaxation, rule)

    kept = (
        B is None
        and isinstance(sketch, Partition)
        and (job.right is not None or (job.reuses and job.system.A.has_rows))
    )
    return job.run(build, sketch.size, need if kept else None)
