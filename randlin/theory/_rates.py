"""Rates and their bounds."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from randlin._stored import reduced
from randlin._typing import MatrixLike, Seed
from randlin.sketches import Gaussian
from randlin.sketches._discrete import Discrete
from randlin.theory._expectation import (
    Expectation,
    mean_projection,
    probabilities_of,
)
from randlin.theory._gaps import gap_of, scaled_gap
from randlin.theory._model import CONVENIENT, DENSE_ORDER, make_model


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
    return 1 - gap_of(model, method, samples)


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
    return gap_of(model, method, samples)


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
    mean, T = mean_projection(model, samples), model.frame.T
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
        return Bounds(1 - 1 / min(model.A.shape), 1 - factor * scaled_gap(model))
    if isinstance(model.sketch, Discrete):
        model.rule = probabilities_of(model)  # Optimal ones are found only once.
    W = mean_projection(model, samples).W
    lower = max(1 - float(W.trace().real) / len(W), 0.0)
    return Bounds(lower, max(1 - factor * scaled_gap(model), lower))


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
    return 1 - scaled_gap(model)
