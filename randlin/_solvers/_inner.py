"""The linear solver inside `scipy.optimize.newton_krylov`."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, lgmres

from randlin import _checks
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix, SparseMatrix, as_square
from randlin._analysis._probing import Prober
from randlin._policy._square import SquarePlan, YieldingMonitor
from randlin._result import Result, Status
from randlin._system import System, make_system
from randlin._typing import Array, MatrixLike, Seed

# Steps in a cycle of LGMRES, and earlier corrections that it recycles. Both are SciPy's choices.
_CYCLE, _RECYCLED = 30, 10
# A first Jacobian that loses this much residual in this many steps is too easy to probe.
_TRIAL, _EASY = 10, 0.05
# Once the residual has fallen by this factor, a new Jacobian is worth more than another cycle.
_USEFUL = 0.9
# Cycles without progress that end a step.
_IDLE_CYCLES = 3
# With the entries in hand digits cost no calls of F, and they save Newton steps.
_FORCING = 1e-3
# Iterations on recovered entries for each unit of `maxiter`.
_FREE_ITERATIONS = 500


class InnerSolver:
    """A linear solver for ``newton_krylov(F, x0, method=InnerSolver())`` that needs no tuning.

    At each Newton step it recovers the Jacobian's entries from a few calls of ``F``, solves with
    them, and checks the step against the Jacobian itself. The pattern, and the preconditioner while
    that pays, carry over from step to step. A Jacobian that is easy, or is no stencil, gets LGMRES,
    as with SciPy's default. Use one instance for one nonlinear problem at a time.

    Parameters
    ----------
    assume : {"pos", "sym", "gen"}, optional
        As for `Solver`. By default each Jacobian is tested.
    pattern : sparse matrix or array_like, optional
        Where the Jacobian may be nonzero, for a mesh or a graph. Stencils need none.
    rng : seed or Generator, optional
        The source of randomness.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> from scipy.optimize import newton_krylov
    >>> A = randlin.gallery.poisson((30, 30))
    >>> def F(u):
    ...     return A @ u - 5 / 31**2 * np.exp(u)
    >>> u = newton_krylov(F, np.zeros(900), method=randlin.InnerSolver())
    >>> bool(abs(F(u)).max() < 1e-5)
    True
    """

    def __init__(
        self, *, assume: str | None = None, pattern: MatrixLike = None, rng: Seed = 0
    ) -> None:
        self._assume = _checks.choice(assume, (None, "pos", "sym", "gen"), "assume")
        self._pattern, self._rng = pattern, _checks.generator(rng)
        self._problem: object = None

    def _begin_problem(self, A: Matrix) -> None:
        self._problem = A.shape, A.dtype
        self._prober = Prober(self._pattern)
        self._plan: SquarePlan | None = None
        self._hard = self._pattern is not None
        self._recycled: list[tuple[Array, None]] = []
        self._failures = self._wait = 0

    def __call__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        rtol: float = 1e-5,
        maxiter: int = 20,
        M: MatrixLike = None,
    ) -> Result:
        """Find a Newton step.

        Parameters
        ----------
        A : operator, shape (n, n)
            The Jacobian. Only products with 1-D vectors are taken, and they may be noisy.
        b : array_like, shape (n,)
            The value of ``F``.
        rtol : float, optional
            Success is ``norm(b - A @ x) <= rtol * norm(b)``.
        maxiter : int, optional
            The most cycles of LGMRES, or a 500th of the most iterations on recovered entries.
        M : operator, optional
            An approximate inverse. With it nothing is probed.

        Returns
        -------
        Result
            The tuple ``x, info``. `x` is a useful step even when `rtol` is below the noise.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> randlin.InnerSolver()(2 * np.eye(2), [1.0, 3.0]).x
        array([0.5, 1.5])
        """
        matrix = as_square(A)
        maxiter = _checks.count(maxiter, "maxiter", least=1)
        if self._problem != (matrix.shape, matrix.dtype):
            self._begin_problem(matrix)
        system = make_system(matrix, b, None, M)
        if system.M is None and system.b_norm:
            if not self._hard:
                result = self._by_products(system, rtol, _CYCLE if self._recycled else _TRIAL, 1)
                if result.converged:
                    return result
                self._hard = result.residual_norm * system.b_scale > _EASY * system.b_norm
                if not self._hard and rtol >= _FORCING:
                    return result
            if (entries := self._entries(matrix)) is not None:
                step = self._by_entries(system, entries, rtol, _FREE_ITERATIONS * maxiter)
                if step is not None:
                    return step
        return self._by_products(system, rtol, _CYCLE, maxiter)

    def _entries(self, A: Matrix) -> SparseMatrix | None:
        if isinstance(A, SparseMatrix):
            return A
        if self._wait:
            self._wait -= 1
            return None
        # A pattern from the caller that does not fit is an error, not a reason to go slowly.
        find = self._prober.recover if self._pattern is None else self._prober.require
        if (found := find(A, self._rng)) is not None:
            return SparseMatrix(found, rescale=False)
        # Noise falls as Newton's method converges, so try again, but ever more rarely.
        self._failures += 1
        self._wait = 4**self._failures
        return None

    def _by_entries(
        self, system: System, entries: SparseMatrix, rtol: float, limit: int
    ) -> Result | None:
        """Solve with the entries alone. Return None if that fails."""
        if self._plan is None:
            self._plan = SquarePlan(entries, self._assume, "auto", self._rng, noisy=True)
        else:
            self._plan.update(entries)
        outer = ResidualMonitor(system, rtol=rtol, atol=0.0, maxiter=limit)
        inner = YieldingMonitor(
            make_system(entries, system.b), rtol=min(rtol / 2, _FORCING), atol=0.0, maxiter=limit
        )
        result = inner.finish(self._plan.run(inner), self._plan.method)
        if not result.residual_norm < system.b_norm / 2:
            return None
        x: Array = result.x
        outer.start()
        for size in result.history[1:]:
            outer.record(size)
        outer.verify(x)
        if outer.status is Status.NONFINITE:
            return None
        outer.stop(Status.STAGNATED, "The tolerance is below the noise in the products of A.")
        return outer.finish(x, f"{result.method}, on probed entries")

    def _by_products(self, system: System, rtol: float, length: int, cycles: int) -> Result:
        """Run SciPy's LGMRES, which is at its best here: it recycles the earlier Newton steps."""
        A, M = (part and _operator(part, system) for part in (system.A, system.M))
        monitor = ResidualMonitor(system, rtol=rtol, atol=0.0, maxiter=cycles)
        x, r = monitor.start()
        while monitor.running:
            with np.errstate(all="ignore"):
                step, _ = lgmres(
                    A,
                    r,
                    rtol=0.0,
                    atol=monitor.trigger,
                    maxiter=1,
                    M=M,
                    inner_m=length,
                    outer_k=_RECYCLED,
                    outer_v=self._recycled,
                    store_outer_Av=False,
                    prepend_outer_v=True,
                )
            x = x + step
            r = monitor.verify(x)
            monitor.record(monitor.latest.residual_norm)
            if monitor.latest.residual_norm < _USEFUL * system.b_norm:
                monitor.stop(Status.MAX_ITERATIONS, "The step is useful, though short of rtol.")
            elif monitor.idle >= _IDLE_CYCLES:
                monitor.stop(Status.STAGNATED)
        # Noise can make every step look worse than none, and Newton's method cannot use none.
        return monitor.finish(monitor.best.x if monitor.best.x.any() else x, "lgmres")


def _operator(A: Matrix, system: System) -> LinearOperator:
    return LinearOperator(A.shape, lambda v: A.matvec(v.astype(system.dtype)), dtype=system.dtype)
