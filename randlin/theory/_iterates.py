"""What the rate says about a run: how many steps it needs, and its mean iterate."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._system import make_system
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon
from randlin.sketches import Subsets
from randlin.theory._expectation import mean_projection
from randlin.theory._gaps import gap_of
from randlin.theory._model import CONVENIENT, make_model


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
    value = gap_of(model, method, samples)
    if value == 0 or decay == 0:
        return math.inf if decay else 0
    if method == "extended_kaczmarz":  # Their squared condition number is at most 1 / gap.
        single = gap_of(replace(model, sketch=Subsets(1)), None, None)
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
    values, V = np.linalg.eigh(mean_projection(model, samples).W)
    removed = 1 - (1 - relaxation * values) ** steps
    return system.to_caller(x + back @ (V @ (removed * (V.conj().T @ u))))
