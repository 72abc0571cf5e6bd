"""Evidence for the causes that a failed run may be blamed on. It is sought only after a failure."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from randlin._operators import Matrix
from randlin._operators._line_norms import NORM_SAMPLES
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._problem._rounding import rounding
from randlin._problem._symmetry import is_hermitian
from randlin._projection._steps import INDEFINITE
from randlin._typing import Array
from randlin._unpatched import unpatched
from randlin._vectors import epsilon, gaussian, magnitude, norm, reciprocal

NOT_SYMMETRIC = INDEFINITE.replace("is indefinite", "is not symmetric")

# The asymmetry that is blamed for a failure. Less could be the noise of finite differences.
_ASYMMETRY = 1e-2
# Up to this many roundings of its terms, or errors of its operator, a product could be zero.
_ROUNDINGS, _ERRORS = 100, 10
# A residual is outside the range once A^H shrinks it to this power of the machine epsilon. With a
# higher power, LSQR might first find the directions that only rounding has put in the range.
_ORTHOGONAL = 0.75
# LSQR's codes for a solution, and for a best fit.
_SOLVED, _FITTED = (1, 4), (0, 2, 5)


class Correction(NamedTuple):
    """A step `d`, and whether it `solves` the equations rather than only fits them."""

    d: Array
    solves: bool


def floor(A: Matrix, x: Array, b_norm: float) -> float:
    """Return the residual of `x` that rounding, or noise in the products, can account for."""
    terms, error = rounding(A, x)
    return max(_ROUNDINGS * epsilon(x.dtype) * (terms + b_norm), _ERRORS * error)


def asymmetry(A: Matrix) -> str | None:
    """Return the complaint that A is not Hermitian, if that is so."""
    return None if is_hermitian(A, _ASYMMETRY) else NOT_SYMMETRIC


def indefiniteness(A: Matrix, v: Array) -> str | None:
    """Return the complaint that the Hermitian A has curvature of both signs, if `v` leads to it."""
    units = np.ones(v.size)
    if A.has_rows or A.has_columns:
        diagonal = abs(A.diagonal())
        units = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1), dtype=np.float64)
    if not 0 < magnitude(v) < math.inf:
        return None
    anywhere = gaussian(np.random.default_rng(0), v.size, float)
    v = v / magnitude(v)
    span = np.column_stack([anywhere, units * v, v / units, A.matvec(v) / units])
    V = (np.linalg.qr(span)[0] / units[:, None]).astype(v.dtype)
    G = V.conj().T @ A.matmat(V)
    if not math.isfinite(magnitude(G)):
        return None
    values = np.linalg.eigvalsh(G + G.conj().T)
    # What G lacks of symmetry shows the error of its entries.
    error = max(epsilon(v.dtype) * abs(values).max(), magnitude(G - G.conj().T))
    return INDEFINITE if min(-values[0], values[-1]) > _ROUNDINGS * error else None


def wrong_adjoint(A: Matrix) -> str | None:
    """Return the complaint that ``rmatvec`` is not the adjoint, if that is so."""
    if not A.has_adjoint() or LeastSquaresProblem(A, np.random.default_rng(0)).faithful:
        return None
    return "A.rmatvec is not the adjoint of A.matvec, as this method needs it to be."


def best_correction(A: Matrix, r: Array, steps: int, hermitian: bool) -> Correction | None:
    """Remove from `r` all that lies in the range of A, or return None if `steps` cannot.

    Rows and columns are scaled alike first. That cannot change whether ``A d = r`` has a solution.
    """
    if not (hermitian or A.has_adjoint()):
        return None
    adjoint = A.rmatvec if A.has_adjoint() else A.matvec
    (m, n), rng = A.shape, np.random.default_rng(0)
    dtype = np.promote_types(r.dtype, float) if A.stored else r.dtype
    left = _weights([A.matvec(gaussian(rng, n, dtype)) for _ in range(NORM_SAMPLES)])

    def backward(y: Array) -> Array:
        return adjoint((left * y).astype(dtype))

    right = _weights([backward(gaussian(rng, m, dtype)) for _ in range(NORM_SAMPLES)])
    scaled = LinearOperator(
        A.shape,
        lambda v: left * A.matvec((right * v).astype(dtype)),
        lambda y: right * backward(y),
        dtype=np.promote_types(dtype, float),
    )
    tolerance, size = epsilon(A.dtype) ** _ORTHOGONAL, norm(left * r)
    with np.errstate(all="ignore"):
        v, stop = unpatched(lsqr)(
            scaled, left * r / size, 0.0, tolerance, tolerance, math.inf, steps
        )[:2]
        d = (size * right * v).astype(r.dtype)
    ended = stop in (*_SOLVED, *_FITTED) and math.isfinite(magnitude(d))
    return Correction(d, stop in _SOLVED) if ended else None


def _weights(products: list[Array]) -> Array:
    """Return about the reciprocal norms of the lines, and that of the longest for a zero line."""
    sizes = sum(abs(product).astype(np.float64) for product in products) / len(products)
    return reciprocal(np.where(sizes > 0, sizes, np.max(sizes) or 1))
