"""The set-up steps among which the least-squares plan chooses."""

import math

import numpy as np

from randlin._monitor._least_squares import LeastSquaresMonitor, Point
from randlin._operators import DenseMatrix, SparseMatrix
from randlin._operators._equations import fused_pass
from randlin._policy._least_squares_run import EPSILON, Stage
from randlin._typing import Array
from randlin._vectors import norm
from randlin.preconditioners._sketch import wide_sketch
from randlin.preconditioners._sketch_factor import SketchFactor
from randlin.preconditioners._sketching import sketch

# SciPy's default. It guards against rounding, which the units of the columns do not amplify.
# A caller who lowers it wants x regularised in the variables as they are.
DEFAULT_CONLIM = 1e8

# Kaczmarz's method needs some 50 n rows on the easiest systems, so A must have more than that,
# and enough entries for a failed attempt to go unnoticed.
_KACZMARZ_ASPECT, _KACZMARZ_WORK = 64, 2e6
# Projections in a round, for each column and at least. Fewer make the estimates noisy.
_ROUND_PER_COLUMN, _LEAST_ROUND = 2, 256
# It goes on while each round leaves at most this share of the residual.
_KACZMARZ_RATE = 0.7


def spread_of(norms: Array) -> float:
    """Return the standard deviation of the logarithms of the nonzero `norms`."""
    logarithms = np.log(norms[norms > 0])
    return float(logarithms.std()) if logarithms.size else 0.0


def sketch_stage(
    monitor: LeastSquaresMonitor, size: int, rng: np.random.Generator
) -> tuple[Stage, Array | None]:
    """Sketch and factor A. For a tall A, also return the solution of the sketched problem."""
    A, damp = monitor.equations.working, monitor.damp
    wide = A.shape[0] < A.shape[1]
    B, c = (wide_sketch(A, size, rng), None) if wide else sketch(A, monitor.equations.b, size, rng)
    factor = SketchFactor(B, damp, monitor.conlim, any_units=monitor.conlim >= DEFAULT_CONLIM)
    if monitor.use_lsmr:
        monitor.condition = max(monitor.condition, factor.condition())
    else:
        monitor.condition = monitor.frobenius * factor.inverse_norm
    if factor.truncated:
        monitor.condition = max(monitor.condition, monitor.conlim)
    if c is None:
        return Stage(factor, left=True), None
    x, c = monitor.x0.copy(), c.astype(monitor.x0.dtype)
    gradient, r = np.empty_like(x), np.empty_like(c)
    sketched = DenseMatrix(B, rescale=False)
    for _ in range(2):  # The second round mends what the seminormal equations lose.
        fused_pass(sketched, -x, -1.0, c, r, gradient)
        x += factor.solve_normal(gradient + damp * damp * (monitor.x0 - x))
    return Stage(factor), x


def exact_variance(monitor: LeastSquaresMonitor, factor: SketchFactor) -> Array:
    """Return the diagonal of ``(A^H A + damp^2 I)^+``, through the well-conditioned ``A P``."""
    W = factor.W
    if not factor.rank:
        return np.zeros(W.shape[1])
    P = W.conj().T
    G = W @ (monitor.equations.normal_block(P) + monitor.damp**2 * P)
    return np.asarray(abs((np.linalg.solve(G, W) * W.conj()).sum(axis=0)))


def suits_kaczmarz(monitor: LeastSquaresMonitor) -> bool:
    """Tell whether to see if a few of the rows settle the problem."""
    A = monitor.system.A
    m, n = A.shape
    if not isinstance(A, (DenseMatrix, SparseMatrix)) or not A.by_rows:
        return False
    plain = not monitor.damp and monitor.variance is None and monitor.conlim >= DEFAULT_CONLIM
    tall = m >= _KACZMARZ_ASPECT * max(n, _LEAST_ROUND) and A.work >= _KACZMARZ_WORK
    return plain and tall and monitor.system.b_norm > 0 and monitor.maxiter > 0


def kaczmarz_start(monitor: LeastSquaresMonitor, rng: np.random.Generator) -> Point | None:
    """Project while that converges fast. Return the point reached, or None if it is no gain."""
    from randlin._projection._indexed import KaczmarzSteps
    from randlin._projection._steps import Halt

    system = monitor.system
    if system.x0 is None:
        monitor.history.append(system.b_norm)
    else:
        monitor.start()
    steps, x = KaczmarzSteps(system, rng, "uniform"), monitor.x0.copy()
    count = max(_ROUND_PER_COLUMN * x.size, _LEAST_ROUND)
    target = max(monitor.tolerance / 10, 10 * EPSILON) * system.b_norm
    estimate = math.inf
    while monitor.running and estimate > target:
        previous, trial = min(estimate, 2 * monitor.history[0]), x.copy()
        try:
            estimate = steps.advance(trial, count)
        except Halt:  # Whatever is wrong with A, the ordinary start will name it.
            return None
        if not (estimate < _KACZMARZ_RATE * previous and math.isfinite(norm(trial))):
            break
        x = trial
        if monitor.iterations or estimate < monitor.history[0]:
            monitor.record(estimate, x)
    if monitor.running and not estimate < monitor.history[0] / 10:
        return None
    monitor.note("The system is very tall, so Kaczmarz's method went first.")
    monitor.A_norm = monitor.frobenius
    point = monitor.verify(x)
    if estimate <= target or not monitor.running:
        monitor.judge(point)
    return point
