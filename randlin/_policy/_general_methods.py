"""The methods among which ``gmres`` chooses, each with its set-up and the cost of a step.

A builder returns None where its method does not apply. Work is in the units of `Matrix.work`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from randlin import _checks
from randlin._krylov._arnoldi import Arnoldi
from randlin._krylov._gmres import GoOn, composed, flexible, restarted
from randlin._krylov._minres import minimal_residuals
from randlin._krylov._sketched_arnoldi import SketchedArnoldi
from randlin._krylov._smoothed_cg import on_hermitian, on_normal_equations, on_sweeps, smoothed
from randlin._monitor import ResidualMonitor
from randlin._operators import DenseMatrix, Matrix, SparseMatrix
from randlin._analysis._survey import Survey
from randlin._policy._definite import DefinitePlan
from randlin._policy._forecast import LOOP_OVERHEAD
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import gaussian, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._diagonal_ilu import DiagonalILU
from randlin.preconditioners._equilibration import Equilibration, equilibrate
from randlin.preconditioners._kaczmarz import KaczmarzSweep
from randlin.preconditioners._multigrid import Multigrid

# Steps in a cycle under a preconditioner of ours. Longer cycles take fewer steps, each dearer.
_PRECONDITIONED_RESTART = 30
# Up to this size a basis may span the whole space. Beyond it, orthogonalising is the main cost.
FULL_SIZE = 2048
# The most steps in a long cycle, and in one on a large matrix. Each takes a vector of memory.
_LONG_CYCLE, _LONGEST_CYCLE = 400, 1000
# The cost of orthogonalising against one entry of the basis, which is read in order.
_BASIS_ENTRY = 0.4
# A preconditioner whose A M magnifies a random vector by more than this is unstable.
_UNSTABLE = 1e4
# How far from a diagonally dominant M-matrix multigrid is tried: the share of off-diagonal weight
# with the wrong sign, and the mean shortfall of the diagonal. A wasted set-up is the risk.
_FOREIGN, _DEFICIT = 0.25, 1e-3
# Steps without progress, over sqrt(n), that the search for a least residual may take. They are
# cheap, and near its positive limit the residual hardly moves.
_LEAST_SQUARES_PLATEAU = 100
# Scale factors that span less than this ratio are not worth a fresh start.
_WORTH_SCALING = 10


class Method(NamedTuple):
    """A method that is ready to run.

    ``run(monitor, x, r, go_on)`` improves `x` and its true residual `r` in place until the monitor
    stops or ``go_on()`` is false, and returns whether it has stalled. It ends within `most_steps`.
    """

    name: str
    run: Callable[[ResidualMonitor, Array, Array, GoOn], bool]
    step_work: float
    most_steps: float = math.inf
    preconditioner: Preconditioner | None = None


def gmres_step_work(A: Matrix, length: float) -> float:
    """Return the mean cost of a step in a cycle of this length."""
    return A.work + _BASIS_ENTRY * A.shape[0] * (length / 2 + 4) + LOOP_OVERHEAD


def plain(A: Matrix, restart: int, observe: Callable[[Arnoldi], None]) -> Method:
    """Restart GMRES as SciPy does, under the caller's M if any, and show its cycle to `observe`."""

    def run(monitor: ResidualMonitor, x: Array, r: Array, go_on: GoOn) -> bool:
        M = monitor.system.M
        product = composed(A.matvec, None if M is None else M.matvec, x)
        arnoldi = Arnoldi(product, len(x), restart, x.dtype)

        def review() -> bool:
            observe(arnoldi)
            return go_on()

        stalled = restarted(monitor, arnoldi, x, r, review, left=M)
        if stalled:
            observe(arnoldi)
        return stalled

    most_steps = restart if restart == A.shape[0] else math.inf
    return Method(f"GMRES({restart})", run, gmres_step_work(A, restart), most_steps)


def preconditioned(A: Matrix, M: Preconditioner, name: str) -> Method:
    """Restart GMRES with `M` on the right, so that it minimises the true residual."""
    length = min(_PRECONDITIONED_RESTART, A.shape[0])

    def run(monitor: ResidualMonitor, x: Array, r: Array, go_on: GoOn) -> bool:
        arnoldi = Arnoldi(composed(M._apply, A.matvec, x), len(x), length, x.dtype)
        return restarted(monitor, arnoldi, x, r, go_on, right=M._apply)

    work = gmres_step_work(A, length) + M._work
    return Method(f"GMRES({length}) with {name}", run, work, preconditioner=M)


def is_exact(A: Matrix) -> bool:
    """Tell whether a long basis is cheap enough, beside the products, to be kept orthogonal."""
    n = A.shape[0]
    return n <= FULL_SIZE or A.work >= _BASIS_ENTRY * n * _LONG_CYCLE


def long_cycles(
    A: Matrix,
    rng: np.random.Generator,
    M: Preconditioner | None = None,
    name: str = "",
    *,
    sketch: bool = True,
) -> Method:
    """Run the longest cycles that pay: full if `is_exact`, and otherwise sketched if allowed."""
    n, full = A.shape[0], is_exact(A)
    sketch &= not full
    longest = n if full else _LONG_CYCLE
    if sketch:  # Under strong convection little happens until a cycle has crossed the mesh.
        longest = min(max(longest, 4 * math.isqrt(n)), _LONGEST_CYCLE)
    right = None if M is None else M._apply

    def run(monitor: ResidualMonitor, x: Array, r: Array, go_on: GoOn) -> bool:
        # Half of the cap is left for the triangle and the outer iteration.
        length = min(longest, max(_checks.MEMORY_CAP // (2 * x.nbytes), _PRECONDITIONED_RESTART))
        arguments = composed(right, A.matvec, x), n, length, x.dtype
        arnoldi = SketchedArnoldi(*arguments, rng) if sketch else Arnoldi(*arguments)
        return flexible(monitor, arnoldi, A, x, r, go_on, right=right)

    title, work = "full GMRES" if full else f"GMRES({longest})", gmres_step_work(A, longest / 2)
    if sketch:
        title = "sketched GMRES in a flexible iteration"
        work = gmres_step_work(A, 20) + _LONG_CYCLE * longest / 4
    if M is not None:
        title, work = f"{title} with {name}", work + M._work
    return Method(title, run, work, n if full else math.inf)


def equilibrated(
    A: DenseMatrix | SparseMatrix, rng: np.random.Generator, *, always: bool = False
) -> Method | None:
    """Run long cycles on the equilibrated matrix, if it differs enough from `A`."""
    if isinstance(A, DenseMatrix) and 8 * A.array.size > _checks.MEMORY_CAP:
        return None
    M = Equilibration(A)
    if not always and M._spread() < _WORTH_SCALING:
        return None
    return long_cycles(A, rng, M, "equilibration")


def diagonal_ilu(A: SparseMatrix, rng: np.random.Generator) -> Method | None:
    """Precondition by corrected Gauss-Seidel sweeps, if they exist and are stable."""
    for dominant in (False, True):
        try:
            M = DiagonalILU(A, dominant=dominant)
        except np.linalg.LinAlgError:
            return None
        if _stable(A, M, rng):
            return preconditioned(A, M, "diagonal ILU")
    return None


def multigrid(A: SparseMatrix, rng: np.random.Generator, *, always: bool = False) -> Method | None:
    """Precondition by classical multigrid, if A is near a diagonally dominant M-matrix."""
    if A.dtype.kind == "c":
        return None
    survey = Survey(A)
    if not (survey.sign and survey.diagonal.all()):
        return None
    if not always and (survey.foreign > _FOREIGN or survey.dominance[2] > _DEFICIT):
        return None
    try:
        M = Multigrid(survey)
    except (ValueError, np.linalg.LinAlgError):  # Too large for the cap, or a level is not finite.
        return None
    return preconditioned(A, M, "multigrid") if _stable(A, M, rng) else None


def _stable(A: Matrix, M: Preconditioner, rng: np.random.Generator) -> bool:
    v = A.matvec(gaussian(rng, A.shape[0], A.dtype))  # It has the units of the equations.
    z = np.empty_like(v)
    M._apply(v, z)
    return norm(A.matvec(z)) <= _UNSTABLE * norm(v)


def definite(plan: DefinitePlan) -> Method:
    """Hand the solve to CG and its preconditioners, until A proves not to be definite."""

    def run(monitor: ResidualMonitor, x: Array, r: Array, go_on: GoOn) -> bool:
        x[:] = plan.advance(monitor, x.copy(), r.copy())
        if monitor.status is not Status.CONVERGED:
            r[:] = monitor.verify(x)
        return True

    return Method("cg", run, plan.A.work)


def symmetric_qmr(A: Matrix) -> Method:
    """Use the short recurrence that a Hermitian A allows, equilibrated if its entries are known."""
    work = A.work + 4 * A.shape[0] + 2 * LOOP_OVERHEAD
    if not isinstance(A, SparseMatrix):
        return Method("MINRES", partial(smoothed, partial(minimal_residuals, A)), work)
    rows, columns = equilibrate(A, thorough=False)
    weights = rows * columns
    weights = (weights / weights.max()).astype(np.finfo(A.dtype).dtype)
    source = partial(on_hermitian, A, lambda r, z: np.multiply(r, weights, out=z))
    return Method("symmetric QMR with equilibration", partial(smoothed, source), work)


def kaczmarz(A: SparseMatrix, block_size: int) -> Method | None:
    """Accelerate symmetric block Kaczmarz sweeps by CG."""
    try:
        M = KaczmarzSweep(A, block_size=block_size, sweeps=1)
    except RuntimeError:  # Rounding gave SuperLU a zero pivot.
        return None
    name = f"CG on Kaczmarz sweeps over blocks of {block_size} rows"
    work = M._work + A.work + 6 * A.shape[0] + 3 * LOOP_OVERHEAD
    return Method(name, partial(smoothed, partial(on_sweeps, A, M)), work)


def least_squares(A: Matrix) -> Method:
    """Seek the least residual, which ends a solve that has no solution.

    It goes back to the starting point, since other methods drift far along the null space.
    """

    def run(monitor: ResidualMonitor, x: Array, r: Array, go_on: GoOn) -> bool:
        x[:] = monitor.system.start()
        r[:] = monitor.verify(x)
        return smoothed(
            partial(on_normal_equations, A), monitor, x, r, go_on, _LEAST_SQUARES_PLATEAU
        )

    work = 2 * A.work + 6 * A.shape[0] + 3 * LOOP_OVERHEAD
    return Method("CG on the normal equations", run, work)
