"""Rates, their bounds, and what follows from them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._stored import reduced
from randlin._system import make_system
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon
from randlin.sketches import Gaussian, Subsets
from randlin.sketches._discrete import Discrete
from randlin.theory._expectation import (
    Expectation,
    Mean,
    coloured,
    mean_projection,
    probabilities_of,
    smallest_square,
)
from randlin.theory._large import estimate
from randlin.theory._model import CONVENIENT, DENSE_ORDER, Model, make_model


class Bounds(NamedTuple):
    """What `rate_bounds` returns: ``lower <= rho <= upper``.

    Attributes
    ----------
    lower, upper : float
        The bounds on rho.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.rate_bounds(np.eye(4), "kaczmarz")
    Bounds(lower=0.75, upper=0.75)
    """

    lower: float
    upper: float

    def __reduce__(self) -> tuple[object, ...]:
        return reduced("theory.Bounds", self._asdict(), type(self))


def rate(
    A: MatrixLike,
    method: str | None = None,
    *,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> float:
    """Return rho, the factor by which one projection shrinks the expected squared error at least.

    ``E[norm(x_k - x*, B) ** 2] <= rho ** k * norm(x_0 - x*, B) ** 2``, where
    ``rho = 1 - lambda_min(B^-1 E[Z])``. For a rank-deficient `A` it is the rate on the range.
    Use `gap` where rho would round to 1.

    The result is exact for single steps, fixed lists of sketches, and subsets few enough to list.
    Otherwise it comes from Monte Carlo, and `expected_projection` has its error bar.

    Parameters
    ----------
    A : matrix or operator
        Beyond 2,000 on its shorter side or 20 million entries, single steps get an estimate from
        an iterative eigensolver, and everything else raises `ValueError` at once.
    method : str, optional
        A solver's name, such as ``"kaczmarz"``. For ``"extended_kaczmarz"`` the result is the rate
        of its row steps and of its column steps.
    probabilities : str or array_like, optional
        As in the solver. Left at its default, a `sketch` keeps its own, and
        ``"randomized_newton"`` is uniform.
    block_size : int, optional
        As in the solver, but 1 by default for every method.
    sketch, B : optional
        Instead of `method`, as in `randlin.sketch_and_project`.
    samples : int, optional
        The sketches to draw if Monte Carlo is needed. By default, a few seconds' worth at most.
    rng : seed or Generator, optional
        For Monte Carlo and the eigensolver.

    Returns
    -------
    float
        Between 0 and 1.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> round(theory.rate(np.diag([1.0, 3.0]), "kaczmarz"), 6)
    0.9
    >>> round(theory.rate(np.diag([1.0, 3.0]), "kaczmarz", probabilities="uniform"), 6)
    0.5
    """
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    return 1 - _gap(model, method, samples)


def gap(
    A: MatrixLike,
    method: str | None = None,
    *,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> float:
    """Return ``1 - rho``, accurately even where rho rounds to 1.

    Parameters
    ----------
    A, method, probabilities, block_size, sketch, B, samples, rng
        As in `rate`.

    Returns
    -------
    float
        The smallest eigenvalue of ``B^-1 E[Z]`` on the range.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> print(f"{theory.gap(np.diag([1.0, 1e-10]), 'kaczmarz'):.3g}")
    1e-20
    """
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    return _gap(model, method, samples)


def expected_projection(
    A: MatrixLike,
    method: str | None = None,
    *,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> Expectation:
    """Return ``E[Z]`` and the rate, with error bars where they come from Monte Carlo.

    Parameters
    ----------
    A, method, probabilities, block_size, sketch, B, samples, rng
        As in `rate`. `A` may have at most 2,000 columns.

    Returns
    -------
    Expectation
        ``E[Z]`` is its ``matrix``.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.expected_projection(np.diag([1.0, 3.0]), "kaczmarz").matrix.diagonal()
    array([0.1, 0.9])
    """
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    if model.A.shape[1] > DENSE_ORDER:
        raise ValueError(f"A is too large for a dense E[Z], which stops at order {DENSE_ORDER:,}")
    mean, T = _mean(model, samples), model.frame.T
    Z = T.conj().T @ mean.W @ T
    error = np.zeros(Z.shape) if mean.error is None else mean.error
    # Z is in the units of B.
    scales = {"I": [model.B.scale] if model.B else [], "A": [model.A.scale]}
    with np.errstate(over="ignore", under="ignore"):
        for scale in scales.get(model.geometry, [model.A.scale] * 2):
            Z, error = Z / scale, error / scale
    rank = float(mean.W.trace().real)
    return Expectation(Z, error, 1 - mean.gap, mean.gap, mean.gap_error, rank, mean.samples)


def rate_bounds(
    A: MatrixLike,
    method: str | None = None,
    *,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> Bounds:
    """Return the paper's bounds on rho.

    The lower one is ``1 - E[d] / n``, where d is the rank of ``S^H A`` and n that of `A`. For a
    Gaussian sketch the upper one is ``1 - (2 / pi) lambda_min(Omega) / trace(Omega)``. For a
    discrete sketch it is `convenient_rate`, adapted to the probabilities in use. Blocks of random
    indices or vectors get the upper bound of a single one, and other sketches get 1.

    Parameters
    ----------
    A, method, probabilities, block_size, sketch, B, samples, rng
        As in `rate`. A matrix that is too large for the dense computation is taken to have full
        rank in the lower bound.

    Returns
    -------
    Bounds
        ``(lower, upper)``.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> np.round(theory.rate_bounds(np.eye(10), "gaussian_pd"), 4)
    array([0.9   , 0.9363])
    """
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    factor = 2 / math.pi if isinstance(model.sketch, Gaussian) else 1
    if not model.fits:
        value, order = estimate(model)
        return Bounds(1 - 1 / order, 1 - factor * value)
    if isinstance(model.sketch, Discrete):
        model.rule = probabilities_of(model)
    W = _mean(model, samples).W
    lower = max(1 - float(W.trace().real) / len(W), 0.0)
    return Bounds(lower, max(1 - factor * _scaled_gap(model), lower))


def convenient_rate(
    A: MatrixLike,
    method: str | None = None,
    *,
    sketch: Any = None,
    B: MatrixLike = None,
) -> float:
    """Return ``rho_c``, the bound on rho under convenient probabilities.

    ``1 - rho_c`` is the smallest nonzero eigenvalue of ``B^-1/2 A^H S S^H A B^-1/2`` over its
    trace, where S holds all sketches side by side. For single steps it equals `rate`.

    Parameters
    ----------
    A, method, sketch, B
        As in `rate`. The sketch must be discrete.

    Returns
    -------
    float
        Between 0 and 1.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> round(theory.convenient_rate(np.diag([1.0, 3.0]), "coordinate_descent"), 6)
    0.75
    """
    model = make_model(A, method, sketch=sketch, B=B)
    if not isinstance(model.sketch, Discrete):
        raise ValueError(f"{method or 'sketch'} is not discrete; see rate_bounds")
    model.rule = "convenient"
    return 1 - (_scaled_gap(model) if model.fits else estimate(model).gap)


def iteration_bound(
    A: MatrixLike,
    method: str | None = None,
    *,
    rtol: float = 1e-5,
    sweep: int = 1,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> int | float:
    """Return how many projections bring the error down to `rtol` times its first size.

    The error is the root mean square of ``norm(x - x*, B)``, so this is the least k with
    ``rho ** k <= rtol ** 2``. For ``"extended_kaczmarz"`` it is Zouzias and Freris's larger bound.

    Parameters
    ----------
    A, method, probabilities, block_size, sketch, B, samples, rng
        As in `rate`.
    rtol : float, optional
        The factor by which the error is to shrink.
    sweep : int, optional
        Count in iterations of this many projections, as a solver's ``maxiter`` does.

    Returns
    -------
    int or float
        The count, or infinity if the method does not converge.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.iteration_bound(np.eye(2), "kaczmarz", rtol=1e-3)
    20
    """
    decay = max(-2 * math.log(_checks.positive(rtol, "rtol")), 0.0)
    sweep = _checks.count(sweep, "sweep", least=1)
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    value = _gap(model, method, samples)
    if value == 0 or decay == 0:
        return math.inf if decay else 0
    if method == "extended_kaczmarz":  # Their squared condition number is at most 1 / gap.
        single = _gap(replace(model, sketch=Subsets(1)), None, None)
        decay = 2 * (decay + math.log1p(2 / single) - math.log1p(-min(value, 0.5)))
    return 1 if value == 1 else math.ceil(decay / -math.log1p(-value) / sweep)


def expected_iterate(
    A: MatrixLike,
    b: ArrayLike,
    method: str | None = None,
    *,
    steps: int,
    x0: ArrayLike | None = None,
    relaxation: float = 1.0,
    probabilities: str | ArrayLike = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    samples: int | None = None,
    rng: Seed = 0,
) -> Array:
    """Return ``E[x_k]``, by the law ``E[x_k+1 - x*] = (I - B^-1 E[Z]) E[x_k - x*]``.

    Where B is singular, as `A` or ``A^H A`` may be, the law leaves the part of x in the null space
    of `A` open, and that part of `x0` is returned unchanged.

    Parameters
    ----------
    A, method, probabilities, block_size, sketch, B, samples, rng
        As in `rate`.
    b : array_like
        The right-hand side. It must be consistent, except for the ``_ls`` methods.
    steps : int
        The number k of projections.
    x0 : array_like, optional
        The starting point. By default zero.
    relaxation : float, optional
        As in the solver.

    Returns
    -------
    ndarray
        Of length ``n``.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.expected_iterate(np.eye(2), [1.0, 2.0], "kaczmarz", steps=2)
    array([0.75, 1.5 ])
    """
    steps, relaxation = _checks.count(steps, "steps"), _checks.positive(relaxation, "relaxation")
    if method == "extended_kaczmarz":
        raise ValueError("method='extended_kaczmarz' does not follow this law")
    model = make_model(A, method, probabilities, block_size, sketch, B, rng)
    system = make_system(model.A, b, x0, dtype=np.float64)
    (F, _, back), x = model.frame, system.start()
    r = system.b - model.entries @ x
    if model.geometry == "A^H A":
        r = model.entries.conj().T @ r
    elif model.geometry == "A" and model.entries.trace().real < 0:
        r = -r
    Q, R = np.linalg.qr(F)
    slack = math.sqrt(epsilon(model.A.dtype)) * (np.linalg.norm(r) + system.b_norm)
    if model.geometry != "A^H A" and np.linalg.norm(r - Q @ (Q.conj().T @ r)) > 10 * slack:
        raise ValueError("b must lie in the range of A for this method")
    u = np.linalg.solve(R, Q.conj().T @ r)
    values, V = np.linalg.eigh(_mean(model, samples).W)
    removed = 1 - (1 - relaxation * values) ** steps
    return system.to_caller(x + back @ (V @ (removed * (V.conj().T @ u))))


def _mean(model: Model, samples: int | None) -> Mean:
    if samples is not None:
        samples = _checks.count(samples, "samples", least=1)
    return mean_projection(model, samples)


def _gap(model: Model, method: str | None, samples: int | None) -> float:
    if not model.fits:
        return estimate(model).gap
    value = _mean(model, samples).gap
    if method == "extended_kaczmarz" and model.sketch.size > 1:
        return min(value, _mean(replace(model, geometry="A^H A"), samples).gap)
    return value


def _scaled_gap(model: Model) -> float:
    """Return the gap with each projection ``V V^+`` cut down to ``V V^H / trace(V V^H)``."""
    if isinstance(model.sketch, Gaussian):
        G = coloured(model)
        return smallest_square(G / (np.linalg.norm(G) or 1))
    if not isinstance(model.sketch, Discrete):
        return 0.0
    p, traces = probabilities_of(model), model.pieces[2]
    weights = np.sqrt(np.divide(p, traces, out=np.zeros_like(p), where=traces > 0))
    if isinstance(model.sketch, Subsets):
        return smallest_square(weights[:, None] * model.frame.F)
    return smallest_square(np.vstack([w * model.sketched(j) for j, w in enumerate(weights)]))
