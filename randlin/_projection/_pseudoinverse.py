"""The pseudoinverse of a step's small matrix ``G = S^H A B^-1 A^H S``.

It is kept as a root R with ``G^+ = R^H R``. Applying ``G^+`` in one piece would spread rounding
errors of the size of its largest eigenvalue over all directions.

Only NumPy's BLAS is called. SciPy brings another, whose idle threads would spin against it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin import _checks, _kernels
from randlin._projection._steps import require_finite, require_room
from randlin._threads import interruptible
from randlin._typing import Array, Block
from randlin._vectors import epsilon, magnitude

# Eigenvalues or singular values below this power of the machine epsilon, beside the largest, are
# cut. A higher power projects more exactly, but lets huge steps carry rounding errors into x.
_CUT = 2 / 3
# From this order on a factorization runs aside, which costs a thread but keeps Ctrl-C alive.
_LONG = 600


class Root(NamedTuple):
    """The root R, and whether G had a negative eigenvalue that rounding cannot explain.

    If it is `triangular`, its inverse is kept instead: the Cholesky factor of G.
    """

    R: Array
    indefinite: bool = False
    triangular: bool = False

    def solve(self, s: Array) -> Array:
        """Return ``G^+ s``."""
        if not self.triangular:
            return np.asarray(((self.R @ s).conj() @ self.R).conj())
        y = s.astype(np.promote_types(s.dtype, self.R.dtype))
        _kernels.dense.cholesky_solve(self.R, y)
        return y


def inverse_root(G: Array, alike: bool = False) -> Root:
    """Factor the Hermitian `G`, leaving out what rounding has made meaningless.

    If the sketches are `alike`, a small diagonal entry has come about by cancellation, and is no
    more accurate than the largest.
    """
    sizes = abs(G.diagonal())
    if alike:
        sizes.fill(sizes.max(initial=0))
    return _aside(lambda: _cholesky(G, sizes) or _spectral(G, sizes), len(G))


def gram_root(U: Block) -> Root:
    """Do as `inverse_root` does for ``G = U U^H``, which is not formed if U is smaller.

    Where G is near singular, the small singular values of U are more accurate than G's too.
    """
    if sparse.issparse(U):
        U = U[:, np.unique(U.indices)]
    count, length = U.shape
    require_room(count, min(count, length) * U.dtype.itemsize)

    def factor() -> Root:
        if count > length:
            return _singular(dense(U))
        with np.errstate(all="ignore"):
            G = dense(U @ U.conj().T)
        fits = count * length * U.dtype.itemsize <= _checks.WORKSPACE
        sizes = abs(G.diagonal())
        return _cholesky(G, sizes) or (_singular(dense(U)) if fits else _spectral(G, sizes))

    return _aside(factor, count)


def dense(block: Block) -> Array:
    """Return a block as an array."""
    return np.asarray(block.toarray() if sparse.issparse(block) else block)


def _aside(factor: Callable[[], Root], order: int) -> Root:
    return interruptible(factor) if order >= _LONG else factor()


def _cholesky(G: Array, sizes: Array) -> Root | None:
    """Return the root of a G that is well enough conditioned, or too small to be otherwise."""
    require_finite(magnitude(G))
    if not len(G):
        return Root(G)
    if len(G) == 1:
        value = float(G[0, 0].real)
        return Root(np.full((1, 1), value**-0.5 if value > 0 else 0, G.dtype), value < 0)
    try:
        L = np.linalg.cholesky(G)
    except np.linalg.LinAlgError:
        return None
    sound = (abs(L.diagonal()) ** 2 > math.sqrt(epsilon(G.dtype)) * sizes).all()
    return Root(L, triangular=True) if sound else None


def _equilibration(diagonal: Array) -> Array:
    """Scale if small equations might be cut. A consistent sketched system gives the same step."""
    scale, present = np.ones_like(diagonal), diagonal > 0
    spread = epsilon(diagonal.dtype) ** (_CUT / 2)
    if diagonal.max() * spread > diagonal.min(initial=math.inf, where=present):
        scale[present] = diagonal[present] ** -0.5
    return scale


def _singular(U: Array) -> Root:
    with np.errstate(all="ignore"):
        squares = np.vecdot(U, U).real
    require_finite(magnitude(squares))
    scale = _equilibration(squares)
    vectors, values, _ = np.linalg.svd(scale[:, None] * U, full_matrices=False)
    kept = values > epsilon(U.dtype) ** _CUT * values.max(initial=0)
    return Root((vectors[:, kept] / values[kept]).conj().T * scale)


def _spectral(G: Array, sizes: Array) -> Root:
    eps, scale = epsilon(G.dtype), _equilibration(sizes)
    values, vectors = np.linalg.eigh(scale[:, None] * G * scale)
    largest = abs(values).max()
    kept = values > max(eps**_CUT * largest, -2 * values[0])
    R = (vectors[:, kept] / np.sqrt(values[kept])).conj().T * scale
    return Root(R, bool(values[0] < -(eps ** (1 / 3)) * largest))


def lower_inverse(L: Array) -> Array:
    """Invert a lower triangle with NumPy's BLAS alone. SciPy's threads would spin against it."""
    half = len(L) // 2
    if half < 32:
        return np.tril(np.linalg.inv(L))
    inverse = np.zeros_like(L)
    top = inverse[:half, :half] = lower_inverse(L[:half, :half])
    bottom = inverse[half:, half:] = lower_inverse(L[half:, half:])
    inverse[half:, :half] = -bottom @ L[half:, :half] @ top
    return inverse
