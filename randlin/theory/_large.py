"""The rate of a single-step method on a matrix that is too large to factor densely."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from randlin import _checks
from randlin._operators import SparseMatrix
from randlin._threads import superlu
from randlin._typing import Array, Sparse
from randlin._vectors import combine, epsilon, gaussian, inner, norm
from randlin.sketches import Gaussian, Subsets
from randlin.theory._model import NOT_DEFINITE, Model, require_hermitian

# The relative accuracy that is asked of the eigenvalue.
_TOLERANCE = 1e-3
# Lanczos steps, and entries read, before a factorization is considered; and in all without one.
_STEPS, _WORK, _PATIENCE = 4_000, 1e9, 20
# Entries within the band of a matrix up to which it may be factored.
_LARGEST_ENVELOPE = 4e8
# Eigenvalues below this share of the largest count as zero.
_ZERO = 1e-13


class Estimate(NamedTuple):
    """The smallest nonzero eigenvalue of W, and the rank of A if that is full."""

    gap: float
    order: int


def estimate(model: Model) -> Estimate:
    """Estimate ``1 - rho``. For a Gaussian method, take that of its discrete counterpart.

    That is ``lambda_min(Omega) / trace(Omega)``, which is close whenever many eigenvalues share
    the trace, since the length of the Gaussian vector then hardly varies.
    """
    A, sketch, rule = model.A, model.sketch, model.rule
    plain = isinstance(sketch, Subsets) or (isinstance(sketch, Gaussian) and sketch._root is None)
    optimal = isinstance(rule, str) and rule == "optimal"
    if sketch.size > 1 or model.B is not None or optimal or not plain:
        model.require_fit()
    A.require_finite()
    sign = 1.0
    if model.geometry == "A":
        require_hermitian(A)
        norms = A.diagonal().real.astype(float)
        sign = -1.0 if norms.sum() < 0 else 1.0
        norms *= sign
    else:
        norms = A.row_squares() if model.geometry == "I" else A.column_squares()
    _checks.finite(norms, "A")
    if norms.min() < 0 or not norms.any():
        raise ValueError(NOT_DEFINITE if norms.any() else "A is zero, so it has no rate")
    if isinstance(rule, str):
        p = norms if rule == "convenient" or isinstance(sketch, Gaussian) else np.ones_like(norms)
    else:
        p = rule
    if ((p == 0) & (norms > 0)).any():  # A null vector could then be A's own, or the sampling's.
        model.require_fit()
    d = np.sqrt(np.divide(p / p.sum(), norms, out=np.zeros_like(norms), where=norms > 0))

    # W has the nonzero eigenvalues of D A D, or of either Gram matrix of C = D A or D A^H.
    forward, backward = (
        (A.rmatvec, A.matvec) if model.geometry == "A^H A" else (A.matvec, A.rmatvec)
    )
    order = min(A.shape)

    def apply(v: Array) -> Array:
        if model.geometry == "A":
            return sign * d * A.matvec(d * v)
        return d * forward(backward(d * v)) if len(d) == order else backward(d * d * forward(v))

    def formed() -> Sparse:
        assert isinstance(A, SparseMatrix)
        D = sparse.diags_array(d)
        C = D @ (A.csr.conj().T if model.geometry == "A^H A" else A.csr)
        if model.geometry == "A":
            return sign * (C @ D)
        return C @ C.conj().T if len(d) == order else C.conj().T @ C

    start = gaussian(model.rng, order, np.promote_types(A.dtype, float))
    steps = int(min(_STEPS, max(_WORK / A.work, 100)))
    zero = _ZERO if A.stored else max(_ZERO, 10 * epsilon(A.dtype))
    value, converged = _lanczos(apply, start, steps, zero)
    if not converged and isinstance(A, SparseMatrix) and _is_thin(A):
        W = formed().tocsr()
        if _envelope(W) <= _LARGEST_ENVELOPE:
            return Estimate(_shift_and_invert(W, start), order)
    if not converged:
        value, converged = _lanczos(apply, start, _PATIENCE * steps, zero)
    if not converged:
        message = "The eigensolver did not converge, so the true rate may be nearer to 1."
        warnings.warn(message, stacklevel=4)
    return Estimate(value, order)


def _lanczos(
    apply: Callable[[Array], Array], start: Array, steps: int, zero: float
) -> tuple[float, bool]:
    """Return the smallest Ritz value that is not zero, and whether it has converged.

    No basis is kept. Lost orthogonality only repeats Ritz values that have converged already.
    """
    v, previous = start / norm(start), np.zeros_like(start)
    alphas, betas = [], [0.0]
    value, due = math.inf, 1
    for step in range(1, steps + 1):
        w = apply(v)
        combine(-betas[-1], previous, 1.0, w)
        alphas.append(inner(v, w))
        betas.append(math.sqrt(combine(-alphas[-1], v, 1.0, w)))
        if not math.isfinite(betas[-1]):
            raise ValueError("A returned NaN or infinity")
        exhausted = betas[-1] <= zero * alphas[0]
        if step >= due or step == steps or exhausted:
            due, largest = step + 1 + step // 10, 4 * max(alphas)
            # Each time that orthogonality is lost, zero may come once more.
            values, vectors = eigh_tridiagonal(
                np.array(alphas),
                np.array(betas[1:-1]),
                select="i",
                select_range=(0, min(step, 40) - 1),
            )
            if values[0] < -math.sqrt(zero) * largest:
                raise ValueError(NOT_DEFINITE)
            k = int(np.argmax(values > zero * largest))
            value = float(values[k])
            settled = betas[-1] * abs(vectors[-1, k]) <= _TOLERANCE * value and step >= 30
            if exhausted or (settled and value > zero * largest):
                return value, True
        previous, v = v, w / betas[-1]
    return value, False


def _is_thin(A: SparseMatrix) -> bool:
    """Tell whether no row or column is so full that a Gram matrix would be dense."""
    counts = (np.diff(part.indptr).astype(float) for part in (A.csr, A.csc))
    return bool(max(count @ count for count in counts) <= _LARGEST_ENVELOPE / 4)


def _envelope(W: Sparse) -> float:
    """Return a bound on the fill of a factorization."""
    places = np.argsort(reverse_cuthill_mckee(W, symmetric_mode=True))
    rows, columns = W.tocoo().coords
    first = places.copy()
    np.minimum.at(first, rows, places[columns])
    return float((places - first).sum())


def _shift_and_invert(W: Sparse, start: Array) -> float:
    """Find the top of ``W^2 (W + shift)^-3``, which is near 1 / W but vanishes on a null space."""
    shift = 10 * _ZERO * abs(W).sum(axis=1).max()
    shifted = (W + shift * sparse.eye_array(W.shape[0])).tocsc()
    solve = superlu(
        lambda: splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    ).solve
    filtered = LinearOperator(W.shape, lambda v: solve(W @ solve(W @ solve(v))), dtype=W.dtype)
    v = eigsh(filtered, 1, v0=start, tol=_TOLERANCE / 10)[1][:, 0]
    # One more solve damps what is left of the large eigenvalues, which would spoil the quotient.
    return max(1 / float(np.vdot(v, solve(v)).real) - shift, 0.0)
