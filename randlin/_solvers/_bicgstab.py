"""The drop-in for SciPy's ``bicgstab``."""

from numpy.typing import ArrayLike

from randlin._convergence import Request
from randlin._krylov._bicgstab import BiCGSTAB
from randlin._result import Result
from randlin._solvers._named import starting_with
from randlin._typing import Callback, MatrixLike, Seed


def bicgstab(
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
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` for any square `A`, with the call of `scipy.sparse.linalg.bicgstab`.

    It starts as BiCGSTAB, and restarts after a breakdown. When that is slow it moves on as `gmres`
    does, keeping its progress.

    Parameters
    ----------
    A, b, x0, rtol, atol
        As for `gmres`. Success is ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed.
    maxiter : int, optional
        The most steps, under all methods together. By default ``10 * n``.
    M : array, sparse matrix or operator, optional
        An approximate inverse of `A`, applied on the right. Otherwise as for `gmres`.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of each iterate. It may raise `StopIteration`.
    precondition, rng, progress, memory
        As for `gmres`. With ``precondition=None`` only the method named here runs.

    Returns
    -------
    Result
        Unpacks as ``x, info``. ``info`` is 0 exactly when ``x`` meets the tolerance, `maxiter` at
        the limit, the number of steps after another early end, and -1 if an operator returned NaN
        or infinity.

    References
    ----------
    H. A. van der Vorst, "Bi-CGSTAB: a fast and smoothly converging variant of Bi-CG for the
    solution of nonsymmetric linear systems", 1992.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.convection_diffusion((30, 30))
    >>> x, info = randlin.bicgstab(A, A @ np.ones(900), rtol=1e-10)
    >>> info, np.allclose(x, 1)
    (0, True)
    """
    with starting_with(BiCGSTAB, A, b, x0, M, precondition, rng, memory) as call:
        request = Request(rtol, atol, maxiter, callback, progress)
        return call.solve(request.monitor(call.system, 10 * len(call.system.b)), rtol, atol)
