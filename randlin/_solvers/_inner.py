"""The linear solver inside `scipy.optimize.newton_krylov`."""

import math
import weakref
from collections.abc import Callable

from numpy.typing import ArrayLike

from randlin import _checks
from randlin._convergence import Monitor, ResidualCriterion
from randlin._driver._plan import Driver
from randlin._krylov._lgmres import AUGMENTATION, Augmentation, NewtonLGMRES
from randlin._operators import as_square
from randlin._problem import Problem
from randlin._result import Result
from randlin._solvers._recurrences import CG_FIRST
from randlin._stopping._newton import NewtonTest
from randlin._stored import State, Stored, pack, unpack
from randlin._system import make_system
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import magnitude, norm

# Iterations on recovered entries for each unit of `maxiter`.
_FREE_ITERATIONS = 500
# The Newton steps that are taken to follow any one, and so to share its set-up.
_STEPS_AHEAD = 3
# A step was refused if it changed b by less than this share of what it promised.
_REFUSED = 0.01
# The next is cut by the first factor, and after a step that was taken it grows by the second.
# Larger ones find the right length sooner, and overshoot it more.
_CUT, _GROWTH = 10, 4
# SciPy's line search asks for a decrease that a much smaller share of a step cannot give.
_LEAST_SHARE = 1e-3
# SciPy's differences grow noisier with F while that exceeds 1. Entries that noise has spoilt there
# are read again once F has fallen by this factor, or by its next power each time.
_CALMER = 10


class InnerSolver(Stored):
    """A linear solver for ``newton_krylov(F, x0, method=InnerSolver())`` that needs no tuning.

    It recovers a sparse Jacobian's entries from calls of ``F``, solves with them, and checks the
    step against the Jacobian itself. The pattern is found once. Later steps read only the values,
    and not even those while the old preconditioner takes fewer calls. A Jacobian that is easy or
    dense gets LGMRES, as with SciPy's default. Use one instance for one problem at a time.

    Parameters
    ----------
    assume : {"pos", "sym", "gen"}, optional
        As for `Solver`. By default each Jacobian is tested.
    pattern : sparse matrix or array_like, optional
        Where the Jacobian may be nonzero. It saves the search for those positions.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default a share of the machine's.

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

    _stored_as = "InnerSolver"
    _stored_names = ("_assume", "_rng", "_memory")
    _other_names = ("_pattern", "_plan", "_last", "_noisy_above", "_operator")

    def __init__(
        self,
        *,
        assume: str | None = None,
        pattern: MatrixLike = None,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        self._assume = _checks.choice(assume, (None, "pos", "sym", "gen"), "assume")
        self._pattern, self._rng = pattern, _checks.generator(rng)
        self._memory = _checks.memory(memory)
        self._plan: Driver | None = None
        self._noisy_above, self._operator = math.inf, _weakly(None)
        self._last: tuple[MatrixLike, Array, float] | None = None  # A, b and the step's share.

    def _to_stored(self) -> State:
        return super()._to_stored() | {"pattern": pack(self._pattern)}

    def _from_stored(self, state: State) -> None:
        InnerSolver.__init__(self, **state | {"pattern": unpack(state["pattern"])})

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
            An approximate inverse. Unless it is stored and diagonal, nothing is probed or built.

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
        driver, system = self._plan, make_system(matrix, b, None, M)
        form = matrix.shape, matrix.dtype
        if driver is None or (driver.problem.A.shape, driver.problem.A.dtype) != form:
            given = {"memory": self._memory, "assume": self._assume, "pattern": self._pattern}
            problem = Problem(matrix, self._rng, **given)
            driver = self._plan = Driver(problem, (NewtonLGMRES, *CG_FIRST), learns=True)
            self._last, self._noisy_above = None, math.inf
        else:
            driver.update(matrix)
        monitor = Monitor(system, maxiter=_FREE_ITERATIONS * maxiter)
        b = system.b / system.b_scale
        # A new loop, which comes with a new operator, starts afresh.
        waiting = norm(b) > self._noisy_above and self._operator() is A
        test = NewtonTest(ResidualCriterion(monitor, rtol=rtol, atol=0.0), driver.problem, waiting)
        test.cycles, test.share = maxiter, self._share(A, b)
        cycles = driver.problem.cache.obtain(AUGMENTATION, Augmentation)
        earlier, result = cycles.vectors, driver.solve(test, _STEPS_AHEAD)
        cycles.keep(earlier, result.x, None)  # The whole step, whichever methods have found it.
        if not waiting:
            calmer = _CALMER ** min(driver.problem.prober.spoilt, 8)
            calm = norm(b) / calmer if magnitude(b) > 1 else 0.0
            self._noisy_above = calm if test.plain_only else math.inf
            self._operator = _weakly(A)
        # Without the noise of finite differences, the same b again need not come from Newton.
        self._last = (A, b, test.share) if driver.problem.prober.noise and b.any() else None
        return result

    def _share(self, A: MatrixLike, b: Array) -> float:
        """Return the part of the Newton step to offer, from what became of the last one.

        Where F grows fast along a full step, SciPy's line search fits a parabola whose least point
        is next to zero, and accepts that. The same step would then be refused for ever.
        """
        if self._last is None or self._last[0] is not A:  # Each Newton loop keeps one operator.
            return 1.0
        _, before, share = self._last
        if norm(b - before) <= _REFUSED * share * norm(before):
            return max(share / _CUT, _LEAST_SHARE)
        return min(share * _GROWTH, 1.0)


def _weakly(A: object) -> Callable[[], object]:
    try:
        return weakref.ref(A)
    except TypeError:
        return lambda: None
