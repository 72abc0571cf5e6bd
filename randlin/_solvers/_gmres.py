"""The drop-in for SciPy's ``gmres``."""

from numpy.typing import ArrayLike

from randlin import _checks, _distributed
from randlin._convergence import Request
from randlin._convergence._cycles import CycleMonitor
from randlin._krylov._gmres import GMRES, RESTART
from randlin._result import Result
from randlin._solvers._named import starting_with
from randlin._typing import Callback, MatrixLike, Seed


def gmres(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    callback_type: str | None = None,
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` for any square ``A``, with the call of `scipy.sparse.linalg.gmres`.

    It starts as restarted GMRES. When that is slow it moves on, keeping its progress: to a
    preconditioner or a factorization built from the entries of ``A``, to CG or MINRES if ``A`` is
    Hermitian, or, with products alone, to long or sketched cycles.

    Parameters
    ----------
    A : array, sparse array or LinearOperator
        The square matrix. An operator needs only ``matvec``.
    b : array_like
        The right-hand side, of shape ``(n,)`` or ``(n, 1)``.
    x0 : array_like or "Mb", optional
        The starting point: zero by default, and ``M @ b`` for ``"Mb"``.
    rtol, atol : float, optional
        Success means ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed from ``A``.
    restart : int, optional
        The steps in a cycle: 20 by default, and at most ``n``. After a change of method, every
        `restart` steps of the new one count as a cycle.
    maxiter : int, optional
        The most cycles, ``10 * n`` by default. With a ``"legacy"`` callback, the most steps.
    M : array, sparse array or LinearOperator, optional
        An approximate inverse of ``A``, by default ``A.psolve`` if there is one. It is applied on
        the left, and nothing else is tried. But a stored diagonal one is only the first that
        ``"auto"`` tries.
    callback : callable, optional
        Called as `callback_type` says. It may raise `StopIteration` to end the solve.
    callback_type : {"x", "pr_norm", "legacy"}, optional
        ``"x"`` passes a copy of the iterate after each cycle. ``"pr_norm"`` passes an estimate of
        ``norm(M @ r) / norm(b)`` after each step, where ``M`` is the caller's or the identity.
        ``"legacy"`` does the same and makes `maxiter` count steps; as in SciPy it is the default,
        with a `DeprecationWarning`.
    precondition : str or None, optional
        ``"auto"`` chooses as it goes. None gives SciPy's iterates. ``"equilibration"``,
        ``"diagonal_ilu"``, ``"incomplete_lu"``, ``"multigrid"``, ``"saddle_point"``,
        ``"kaczmarz_sweep"`` or ``"factorization"`` uses that preconditioner from the start, and
        cannot be combined with `M`.
    rng : int, Generator or None, optional
        The seed for probing and sketching. The default makes a call repeatable.
    progress : bool, optional
        Whether to show a progress bar.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default a share of the machine's.

    Returns
    -------
    Result
        Unpacks as ``x, info``. ``info`` is 0 exactly when ``x`` meets the tolerance, `maxiter` at
        the limit, the number of steps after another early end, and -1 if an operator returned NaN
        or infinity. ``iterations`` and ``history`` go by steps, and ``message`` says what happened.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid. The message names it.

    References
    ----------
    Y. Saad and M. H. Schultz, "GMRES: a generalized minimal residual algorithm for solving
    nonsymmetric linear systems", SIAM J. Sci. Stat. Comput. 7 (1986).

    Examples
    --------
    Restarted GMRES makes no progress at all on a cyclic shift:

    >>> import numpy as np, randlin
    >>> A = np.roll(np.eye(30), 1, axis=0)
    >>> b = np.eye(30)[0]
    >>> randlin.gmres(A, b, precondition=None).converged
    False
    >>> x, info = randlin.gmres(A, b)
    >>> info, np.allclose(A @ x, b)
    (0, True)
    """
    with _distributed.checking(A):
        _checks.choice(callback_type, ("x", "pr_norm", "legacy", None), "callback_type")
        if _checks.function(callback, "callback") is not None and callback_type is None:
            _checks.warn(
                "gmres called without specifying `callback_type`. As in SciPy it is 'legacy', "
                "under which maxiter counts steps instead of cycles. "
                "Pass 'pr_norm', 'x' or 'legacy'.",
                DeprecationWarning,
            )
            callback_type = "legacy"
        restart = None if restart is None else _checks.count(restart, "restart", least=1)
    if _distributed.is_distributed(A):
        given = {"M": M, "memory": memory}
        plan = _distributed.plan(A, assume=None, precondition=precondition, rng=rng, **given)
        request = Request(rtol, atol, maxiter, callback, progress)
        return plan.solve(b, x0, request, square=True, cycles=(restart, callback_type))
    with starting_with(GMRES, A, b, x0, M, precondition, rng, memory) as call:
        system = call.system
        n, system.restart = len(system.b), restart
        monitor = CycleMonitor(
            system,
            restart=max(min(restart or RESTART, n), 1),
            maxiter=10 * n if maxiter is None else maxiter,
            callback=callback,
            callback_type=callback_type,
            progress=progress,
        )
        return call.solve(monitor, rtol, atol)
