"""``1 - rho``, and a bound on it, for a `Model`: from the dense W if A fits, or else estimated."""

from dataclasses import replace

import numpy as np

from randlin.sketches import Gaussian, Subsets
from randlin.sketches._discrete import Discrete
from randlin.theory._expectation import (
    coloured,
    mean_projection,
    probabilities_of,
    smallest_square,
)
from randlin.theory._large import estimate
from randlin.theory._model import Model


def gap_of(model: Model, method: str | None, samples: int | None) -> float:
    """Return ``1 - rho``. Blocks of the extended method get the lesser of its two."""
    if not model.fits:
        return estimate(model)
    value = mean_projection(model, samples).gap
    if method == "extended_kaczmarz" and model.sketch.size > 1:
        return min(value, mean_projection(replace(model, geometry="A^H A"), samples).gap)
    return value


def scaled_gap(model: Model) -> float:
    """Return the gap with each projection ``V V^+`` cut down to ``V V^H / trace(V V^H)``."""
    if not model.fits:
        return estimate(model)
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
