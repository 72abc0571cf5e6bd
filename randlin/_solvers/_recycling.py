"""The drop-ins for SciPy's ``lgmres`` and ``gcrotmk``, which carry vectors between solves."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence._cycles import OuterMonitor
from randlin._krylov._gcrot import GCROT, RECYCLING, Recycling
from randlin._krylov._lgmres import AUGMENTATION, LGMRES, Augmentation
from randlin._result import Result
from randlin._solvers._named import starting_with
from randlin._system import System
from randlin._typing import Array, Callback, MatrixLike, Seed


def lgmres(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int = 1000,
    M: MatrixLike = None,
    callback: Callback | None = None,
    inner_m: int = 30,
    outer_k: int = 3,
    outer_v: list[Any] | None = None,
    store_outer_Av: bool = True,
    prepend_outer_v: bool = False,
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` for any square `A`, with the call of `scipy.sparse.linalg.lgmres`.

    It starts as restarted GMRES whose cycles also search along the last few corrections. When that
    is slow it moves on as `gmres` does, keeping its progress.

    Parameters
    ----------
    A, b, x0, rtol, atol
        As for `gmres`. Success is ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed.
    maxiter : int, optional
        The most cycles. Under another method, ``inner_m + outer_k`` steps count as one.
    M : array, sparse matrix or operator, optional
        An approximate inverse of `A`, applied on the left, as for `gmres`.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of the starting point and of the iterate after each
        cycle, at most `maxiter` times. It may raise `StopIteration`.
    inner_m, outer_k : int, optional
        The Krylov steps in a cycle, and the corrections that are kept.
    outer_v : list, optional
        Pairs ``(v, M @ A @ v)`` to search along, where the product may be None. The list is
        updated in place with the corrections of LGMRES, for a later solve of a similar system.
    store_outer_Av : bool, optional
        Whether to keep those products. Pass False if `A` or `M` changes between solves.
    prepend_outer_v : bool, optional
        Whether the corrections come before the Krylov steps in a cycle.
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
    A. H. Baker, E. R. Jessup and T. Manteuffel, "A technique for accelerating the convergence of
    restarted GMRES", 2005.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A, kept = randlin.gallery.convection_diffusion((30, 30)), []
    >>> x, info = randlin.lgmres(A, np.ones(900), inner_m=10, outer_v=kept, precondition=None)
    >>> info, len(kept)
    (0, 3)
    """
    with starting_with(LGMRES, A, b, x0, M, precondition, rng, memory) as call:
        system = call.system
        _multiply_start(system, x0)
        scale = system.A.scale * (system.M.scale if system.M else 1.0)
        plan = Augmentation(
            min(_checks.count(inner_m, "inner_m", least=1), max(len(system.b), 1)),
            _checks.count(outer_k, "outer_k"),
            _checks.flag(prepend_outer_v, "prepend_outer_v"),
            _checks.flag(store_outer_Av, "store_outer_Av"),
            [(v, _times(image, scale)) for v, image in _recycled(outer_v, "outer_v", system, 1)],
        )
        monitor = OuterMonitor(
            system, restart=plan.longest, maxiter=maxiter, callback=callback, progress=progress
        )
        call.driver.problem.cache.put(AUGMENTATION, plan)
        result = call.solve(monitor, rtol, atol)
        if outer_v is not None:
            outer_v[:] = [(v, _times(image, 1 / scale)) for v, image in plan.vectors]
        return result


def gcrotmk(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int = 1000,
    M: MatrixLike = None,
    callback: Callback | None = None,
    m: int = 20,
    k: int | None = None,
    CU: list[Any] | None = None,
    discard_C: bool = False,
    truncate: str = "oldest",
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` for any square `A`, with the call of `scipy.sparse.linalg.gcrotmk`.

    It starts as flexible GCROT(m, k), whose cycles stay orthogonal to what earlier ones found.
    When that is slow it moves on as `gmres` does, keeping its progress.

    Parameters
    ----------
    A, b, x0, rtol, atol
        As for `gmres`. Success is ``norm(b - A @ x) <= max(atol, rtol * norm(b))``, recomputed.
    maxiter : int, optional
        The most cycles. Under another method, ``m + k`` steps count as one.
    M : array, sparse matrix or operator, optional
        An approximate inverse of `A`, applied on the right. It may vary from step to step.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of the starting point and of the iterate after each
        cycle, at most `maxiter` times. It may raise `StopIteration`.
    m, k : int, optional
        The steps in a cycle, and the vectors that are kept between cycles: by default `m`.
    CU : list, optional
        Pairs ``(A @ u, u)`` to begin with, where the product may be None. The list is updated in
        place with up to `k` vectors of GCROT and with the answer, for a later, similar solve.
    discard_C : bool, optional
        Whether to ignore the products in `CU`, and leave None for them. Use it if `A` changes.
    truncate : {"oldest", "smallest"}, optional
        Which vector makes room: the oldest, or the one that the last cycle used least.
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
    J. E. Hicken and D. W. Zingg, "A simplified and flexible variant of GCROT for solving
    nonsymmetric linear systems", 2010.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A, CU = randlin.gallery.convection_diffusion((30, 30)), []
    >>> randlin.gcrotmk(A, np.ones(900), CU=CU, rtol=1e-8).converged
    True
    >>> randlin.gcrotmk(A, 2 * np.ones(900), CU=CU).iterations
    0
    """
    with starting_with(GCROT, A, b, x0, M, precondition, rng, memory) as call:
        system = call.system
        _multiply_start(system, x0)
        discard, scale = _checks.flag(discard_C, "discard_C"), system.A.scale
        m, n = _checks.count(m, "m", least=1), max(len(system.b), 1)
        plan = Recycling(
            min(m, n),
            min(m if k is None else _checks.count(k, "k"), n),
            _checks.choice(truncate, ("oldest", "smallest"), "truncate") == "oldest",
            [(None if discard else c, u / scale) for c, u in _recycled(CU, "CU", system, 0)],
        )
        monitor = OuterMonitor(
            system, restart=plan.longest, maxiter=maxiter, callback=callback, progress=progress
        )
        call.driver.problem.cache.put(RECYCLING, plan)
        result = call.solve(monitor, rtol, atol)
        if CU is not None and system.b_norm:
            x = result.x
            # A solve that needs no step of GCROT has dropped neither surplus nor repeated vectors.
            pairs = [(c, u * scale) for c, u in plan.pairs[-max(plan.most, 1) :]]
            CU[:] = [
                *(
                    (None if discard or c is None else c.copy(), u)
                    for c, u in pairs
                    if (u != x).any()
                ),
                (None, x.copy()),
            ]
        return result


def _recycled(pairs: Any, name: str, system: System, optional: int) -> list[Any]:
    """Check a caller's list of pairs of vectors, of which entry `optional` may be None."""
    if pairs is None:
        return []
    if not isinstance(pairs, list):
        raise TypeError(f"{name} must be a list, which is updated in place, got {pairs!r:.40}")

    def vector(value: Any) -> Array:
        values = _checks.vector(value, len(system.b), f"a vector in {name}")
        if not np.can_cast(values.dtype, system.dtype, "same_kind"):
            raise TypeError(f"{name} holds complex vectors, but the system is real")
        return values.astype(system.dtype)

    if not all(isinstance(pair, (tuple, list)) and len(pair) == 2 for pair in pairs):
        raise ValueError(f"each entry of {name} must be a pair of vectors")
    return [
        tuple(None if v is None and i == optional else vector(v) for i, v in enumerate(pair))
        for pair in pairs
    ]


def _multiply_start(system: System, x0: object) -> None:
    """Spend a product on a given x0 even if it is zero, so that the count is SciPy's."""
    if x0 is not None:
        system.x0 = system.start()


def _times(v: Array | None, factor: float) -> Array | None:
    return None if v is None else v * factor
