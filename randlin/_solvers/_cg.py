"""The drop-in for `scipy.sparse.linalg.cg`."""

from numpy.typing import ArrayLike

from randlin import _checks, _distributed
from randlin._convergence import Request
from randlin._krylov._cg import CG
from randlin._krylov._gmres import GMRES
from randlin._krylov._truncated_cg import DescendingCG, TruncatedCG
from randlin._operators import as_square
from randlin._result import Result
from randlin._solvers._named import Call, leased_driver
from randlin._solvers._reuse import lease, unpreconditioned
from randlin._typing import Callback, MatrixLike, Seed
from randlin._vectors import norm


def cg(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    precondition: str | None = "auto",
    radius: float | None = None,
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` for a Hermitian definite `A` by conjugate gradients.

    It starts as SciPy's ``cg`` does, and builds a preconditioner or a factorization once the work
    predicted to remain exceeds the cost of one. `A` may be negative definite, or semidefinite. If
    it is singular, `x` is the solution nearest `x0`; if `b` is inconsistent too, the least-squares
    one. A stored `A` that is mildly asymmetric may be finished by GMRES.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (n, n)
        The matrix. A sparse operator has its entries recovered by probing when that pays.
    b : array_like, shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like or "Mb", optional
        The starting point, by default zero. ``"Mb"`` starts from ``M @ b``.
    rtol, atol : float, optional
        Success is ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed from `A`.
    maxiter : int, optional
        The most steps, under all preconditioners together. By default ``10 * n``.
    M : array, sparse matrix or operator, optional
        An approximate inverse of `A`. It is used as given, as is ``A.psolve``, and no other is
        built. But a stored diagonal one is only the first that ``"auto"`` tries.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of each iterate. It may raise `StopIteration`.
    precondition : str or None, optional
        ``"auto"``; None for SciPy's own iterates; or one of ``"jacobi"``,
        ``"approximate_cholesky"``, ``"symmetric_sweep"``, ``"incomplete_cholesky"``,
        ``"multigrid"``, ``"pivoted_cholesky"``, ``"nystrom"`` and ``"factorization"``. A name
        cannot be combined with `M`.
    radius : float, optional
        Run truncated CG for an optimiser: stop where ``norm(x)`` reaches `radius`, or on
        nonpositive curvature, which is followed to the boundary. The norm is always the 2-norm.
        From zero, `x` lowers the model at least as much as the Cauchy point does, unless `M` or a
        name is given. `A` may be indefinite and `radius` infinite.
    rng : seed or Generator, optional
        The source of randomness. The default makes every call repeatable.
    progress : bool, optional
        Whether to show a progress bar.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default a share of the machine's.

    Returns
    -------
    Result
        The tuple ``x, info``, with attributes. `info` is 0 on verified success, -1 if an operator
        returned NaN or infinity, and otherwise the number of steps, at least 1.

    References
    ----------
    M. R. Hestenes and E. Stiefel, "Methods of conjugate gradients for solving linear systems",
    1952.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.weighted_grid((60, 60))
    >>> b = A @ np.random.default_rng(0).standard_normal(3600)
    >>> result = randlin.cg(A, b, rtol=1e-8)
    >>> result.converged, result.iterations < 100
    (True, True)
    """
    request = Request(rtol, atol, maxiter, callback, progress)
    if _distributed.is_distributed(A):
        given = {"M": M, "radius": radius, "memory": memory}
        plan = _distributed.plan(A, assume=None, precondition=precondition, rng=rng, **given)
        return plan.solve(b, x0, request, square=True)
    kind = "cg", str(precondition), radius is None, unpreconditioned(A, M)
    with lease(A, as_square, kind, memory) as held:
        system = held.system(b, x0, M)
        if radius is not None:
            if _checks.nonnegative(radius, "radius") == 0:
                raise ValueError("radius must be positive, got 0")
            system.radius = float(radius) * system.b_scale / system.A.scale
            if system.x0 is not None and norm(system.x0) > system.radius * (1 + 1e-6):
                raise ValueError("x0 lies outside the trust region that radius gives")
        free, named = ((CG, GMRES), CG) if radius is None else ((DescendingCG,), TruncatedCG)
        driver = leased_driver(held, rng, memory, "pos", free, precondition, (named,))
        monitor = request.monitor(system, 10 * len(system.b))
        return Call(system, driver, held.solves).solve(monitor, rtol, atol)
