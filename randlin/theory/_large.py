"""The rate of a single-step method on a matrix that is too large to factor densely."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from randlin import _checks
from randlin._fill import narrowing_order
from randlin._operators import Matrix, SparseMatrix
from randlin._problem._rounding import rounding
from randlin._threads import superlu
from randlin._typing import Array, Sparse
from randlin._unpatched import unpatched
from randlin._vectors import combine, gaussian, inner, norm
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
# So does what this many times the relative error of a product could account for.
_ERRORS = 4

Product: TypeAlias = Callable[[Array], Array]
# The entries of a tridiagonal form of W: each on the diagonal, with the next one beside it.
Coefficients: TypeAlias = Iterator[tuple[float, float]]


def estimate(model: Model) -> float:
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

    def coefficients() -> Coefficients:
        if model.geometry == "A":
            return _lanczos(lambda v: sign * d * A.matvec(d * v), start)
        if len(d) == order:
            return _golub_kahan(lambda v: backward(d * v), lambda u: d * forward(u), start)
        return _golub_kahan(lambda v: d * forward(v), lambda u: backward(d * u), start)

    def formed() -> Sparse:
        assert isinstance(A, SparseMatrix)
        D = sparse.diags_array(d)
        C = D @ (A.csr.conj().T if model.geometry == "A^H A" else A.csr)
        if model.geometry == "A":
            return sign * (C @ D)
        return C @ C.conj().T if len(d) == order else C.conj().T @ C

    start = gaussian(model.rng, order, np.promote_types(A.dtype, float))
    steps = int(min(_STEPS, max(_WORK / A.work, 100)))
    zero = _zero(A, definite=model.geometry == "A")
    value, converged, dropped = _smallest(coefficients(), steps, zero)
    if not converged and isinstance(A, SparseMatrix) and _is_thin(A):
        W = formed().tocsr()
        if _envelope(W) <= _LARGEST_ENVELOPE:
            return _shift_and_invert(W, start)
    if not converged:
        value, converged, dropped = _smallest(coefficients(), _PATIENCE * steps, zero)
    if not converged or (dropped and zero > _ZERO):
        cause = "The eigensolver did not converge"
        if converged:
            cause = "The products of A are too coarse to tell its smallest eigenvalues from zero"
        _checks.warn(f"{cause}, so the true rate may be nearer to 1.")
    return value


def _zero(A: Matrix, definite: bool) -> float:
    """Return the share of the largest eigenvalue that the errors of the products can hide.

    They are measured, since an operator of single type may well multiply in double precision.
    """
    if A.stored:
        return _ZERO
    x = gaussian(np.random.default_rng(0), A.shape[1], np.promote_types(A.dtype, float))
    terms, error = rounding(A, x)
    hidden = _ERRORS * error / (terms or 1.0)
    return max(_ZERO, hidden if definite else hidden * hidden)


def _lanczos(apply: Product, start: Array) -> Coefficients:
    """Tridiagonalise W. Lost orthogonality only repeats Ritz values, so no basis is kept."""
    v, previous, beta = start / norm(start), np.zeros_like(start), 0.0
    while True:
        w = apply(v)
        combine(-beta, previous, 1.0, w)
        alpha = inner(v, w)
        beta = math.sqrt(combine(-alpha, v, 1.0, w))
        yield alpha, beta
        previous, v = v, w / beta


def _golub_kahan(forward: Product, backward: Product, start: Array) -> Coefficients:
    """Do as `_lanczos` does for ``W = C^H C``. Errors in C then move W's eigenvalues far less."""
    v, beta = start / norm(start), 0.0
    u = forward(v)
    while True:
        alpha, before = norm(u), beta
        u /= alpha or 1.0
        w = backward(u)
        beta = math.sqrt(combine(-alpha, v, 1.0, w))
        yield alpha * alpha + before * before, alpha * beta
        v = w / beta
        combine(1.0, forward(v), -beta, u)


def _smallest(coefficients: Coefficients, steps: int, zero: float) -> tuple[float, bool, bool]:
    """Return the smallest Ritz value that is not zero, if it has converged, and if any was zero."""
    alphas: list[float] = []
    betas: list[float] = []
    value, due, k = math.inf, 1, 0
    for step, (alpha, beta) in enumerate(islice(coefficients, steps), 1):
        if not math.isfinite(beta):
            raise ValueError("A returned NaN or infinity")
        alphas.append(alpha)
        exhausted = beta <= zero * alphas[0]
        if step >= due or step == steps or exhausted:
            due, largest = step + 1 + step // 10, 4 * max(alphas)
            # Each time that orthogonality is lost, zero may come once more.
            values, vectors = eigh_tridiagonal(
                np.array(alphas), np.array(betas), select="i", select_range=(0, min(step, 40) - 1)
            )
            if values[0] < -math.sqrt(zero) * largest:
                raise ValueError(NOT_DEFINITE)
            k = int(np.argmax(values > zero * largest))
            value = float(values[k])
            settled = beta * abs(vectors[-1, k]) <= _TOLERANCE * value and step >= 30
            if exhausted or (settled and value > zero * largest):
                return value, True, k > 0
        betas.append(beta)
    return value, False, k > 0


def _is_thin(A: SparseMatrix) -> bool:
    """Tell whether no row or column is so full that a Gram matrix would be dense."""
    counts = (np.diff(part.indptr).astype(float) for part in (A.csr, A.csc))
    return bool(max(count @ count for count in counts) <= _LARGEST_ENVELOPE / 4)


def _envelope(W: Sparse) -> float:
    """Return a bound on the fill of a factorization."""
    places = np.argsort(narrowing_order(W))
    rows, columns = W.tocoo().coords
    first = places.copy()
    np.minimum.at(first, rows, places[columns])
    return float((places - first).sum())


def _shift_and_invert(W: Sparse, start: Array) -> float:
    """Find the top of ``W^2 (W + shift)^-3``, which is near 1 / W but vanishes on a null space."""
    shift = 10 * _ZERO * abs(W).sum(axis=1).max()
    shifted = (W + shift * sparse.eye_array(W.shape[0])).tocsc()
    solve = superlu(
        lambda: unpatched(splu)(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    ).solve
    filtered = LinearOperator(W.shape, lambda v: solve(W @ solve(W @ solve(v))), dtype=W.dtype)
    v = eigsh(filtered, 1, v0=start, tol=_TOLERANCE / 10)[1][:, 0]
    # One more solve damps what is left of the large eigenvalues, which would spoil the quotient.
    return max(1 / float(np.vdot(v, solve(v)).real) - shift, 0.0)
