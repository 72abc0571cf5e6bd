"""The pseudoinverse of a step's small matrix ``G = S^H A B^-1 A^H S``.

It is kept as a root R with ``G^+ = R^H R``. Applying ``G^+`` in one piece would spread rounding
errors of the size of its largest eigenvalue over all directions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from randlin._projection._steps import require_finite
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude

# Eigenvalues or singular values below this power of the machine epsilon, beside the largest, are
# cut. A higher power projects more exactly, but lets huge steps carry rounding errors into x.
_CUT = 2 / 3
# From this order on a factorization runs aside, which costs a thread but keeps Ctrl-C alive.
_LONG = 600


class Root(NamedTuple):
    """The root R, and whether G had a negative eigenvalue that rounding cannot explain."""

    R: Array
    indefinite: bool = False

    def solve(self, s: Array) -> Array:
        """Return ``G^+ s``."""
        return np.asarray(((self.R @ s).conj() @ self.R).conj())


def inverse_root(G: Array, rows: Callable[[], Array] | None = None) -> Root:
    """Factor the Hermitian `G`, leaving out what rounding has made meaningless.

    If ``G = U U^H``, `rows` may return U, whose small singular values are more accurate than G's.
    """
    require_finite(magnitude(G))
    if len(G) == 1:
        value = float(G[0, 0].real)
        return Root(np.full((1, 1), value**-0.5 if value > 0 else 0, G.dtype), value < 0)
    if len(G) >= _LONG:
        return interruptible(lambda: _factor(G, rows))
    return _factor(G, rows) if len(G) else Root(G)


def _factor(G: Array, rows: Callable[[], Array] | None) -> Root:
    eps, diagonal = epsilon(G.dtype), abs(G.diagonal())
    cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (G,))
    L, failed = cholesky(G, lower=True)
    if not failed and (abs(L.diagonal()) ** 2 > math.sqrt(eps) * diagonal).all():
        return Root(invert(L, lower=True)[0])
    scale: Any = np.ones_like(diagonal)
    present = diagonal > 0
    # Equilibrate if small equations might be cut. A consistent sketched system gives the same step.
    if diagonal.max() * eps ** (_CUT / 2) > diagonal.min(initial=math.inf, where=present):
        scale[present] = diagonal[present] ** -0.5
    if rows is not None:
        vectors, values, _ = np.linalg.svd(scale[:, None] * rows(), full_matrices=False)
        kept = values > eps**_CUT * values[0]
        return Root((vectors[:, kept] / values[kept]).conj().T * scale)
    values, vectors = np.linalg.eigh(scale[:, None] * G * scale)
    largest = abs(values).max()
    kept = values > max(eps**_CUT * largest, -2 * values[0])
    R = (vectors[:, kept] / np.sqrt(values[kept])).conj().T * scale
    return Root(R, bool(values[0] < -(eps ** (1 / 3)) * largest))
