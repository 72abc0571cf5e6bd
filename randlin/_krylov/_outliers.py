"""Tell a passing plateau of conjugate gradients from a hard problem.

A few tiny eigenvalues under a narrow spectrum, as in the shifted Laplacian of a well-connected
graph, stop the residual for some steps. Then it falls as fast as before (van der Sluis and van der
Vorst, 1986). The residuals look like those of a hard problem, but the Ritz values do not.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dsterf

# Fewer steps show no gap. After more, waiting out the plateau is no longer cheap.
_FEWEST, _MOST = 6, 100
_MOST_OUTLIERS = 4
# Where the spectrum goes on towards zero, the lowest Ritz values are 1.7 times apart or more.
# So a ratio below `_EDGE` marks its end, and one above `_GAP` sets a value apart from it.
_EDGE, _GAP = 1.55, 4


def steps_past_outliers(coefficients: Sequence[tuple[float, float]], logarithms: float) -> float:
    """Estimate the steps that gain so much, from each one's alpha and beta. No gap gives inf."""
    if not _FEWEST <= len(coefficients) <= _MOST:
        return math.inf
    values = _ritz_values(coefficients)
    if not values[0] > 0:
        return math.inf
    for count in range(1, _MOST_OUTLIERS + 1):
        outlier, edge, following = values[count - 1 : count + 2]
        if edge > _GAP * outlier and following < _EDGE * edge:
            detour = sum(math.log(edge / value) for value in values[:count])
            return (logarithms + detour) * math.sqrt(values[-1] / edge) / 2
    return math.inf


def _ritz_values(coefficients: Sequence[tuple[float, float]]) -> list[float]:
    """Return the eigenvalues of the Lanczos matrix in order, as if A and M were positive."""
    alpha, beta = abs(np.array(coefficients).T)
    diagonal = alpha[0] / alpha
    beside = np.sqrt(beta[1:]) * diagonal[:-1]
    diagonal[1:] += beta[1:] * diagonal[:-1]
    values: list[float] = dsterf(diagonal, beside)[0].tolist()
    return values
