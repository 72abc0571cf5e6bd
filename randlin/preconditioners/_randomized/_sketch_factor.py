"""The triangular factor of a sketch, inverted: the preconditioner of sketch-and-precondition.

Rokhlin and Tygert, PNAS 105(36), 2008.
Meng, Saunders and Mahoney, SIAM J. Sci. Comput. 36(2), 2014.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator

from randlin import _checks, _kernels
from randlin._operators._base import contiguous, read_only
from randlin._operators._equations import Equations, added_up
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import norm, reciprocal
from randlin.preconditioners._base import Preconditioner

# Up to this condition number the sketch's Gram matrix gives a factor as good as QR's, in a
# third of the time. Its rounding errors grow with the square.
_GRAM_CONDITION = 3e6
# With unit columns, a pivot below this is taken for rounding, and its column for dependent.
_NEGLIGIBLE = 2e-13
# A sketch misjudges a condition number by up to about this factor.
_DISTORTION = 2.0
# Operations in one call of LAPACK, during which Ctrl-C may have to wait.
_CALL_FLOPS = 1e10
# Columns in a panel of the blocked QR.
_PANEL = 32
# Steps of the power method. The estimate only has to give the order of magnitude.
_POWER_STEPS = 3


class SketchFactor(Preconditioner):
    """The P for which ``[B; damp I] P`` is orthonormal, and whose range is that of its adjoint.

    So iterates stay in the row space of the matrix that `B` sketches, as those of plain LSQR do.
    Directions that would take the condition number past `conlim` are left out. With `any_units`,
    they stay if scaling the columns cures that. A column that the others give to within the share
    `negligible` counts as dependent.

    Attributes
    ----------
    W : ndarray
        ``P^H``.
    truncated : bool
        Whether `conlim` removed any direction.
    dropped : float
        The largest singular value that it removed, over the largest of all.
    norms : ndarray
        Of the columns of ``[B; damp I]``.
    inverse_norm : float
        The Frobenius norm of P, before `conlim` removed anything.
    unit_condition : float
        The condition number in the Frobenius norm, with unit columns.
    guess : ndarray or None
        The solution of the sketched problem, for the solve that built it to start from.
    """

    _hermitian = True
    guess: Array | None = None

    def __init__(
        self,
        B: Array,
        damp: float,
        conlim: float = math.inf,
        any_units: bool = False,
        negligible: float = 0.0,
    ) -> None:
        self.size, n = B.shape
        LinearOperator.__init__(self, B.dtype, (n, n))
        self._scale, self._negligible = 1.0, max(negligible, _NEGLIGIBLE)
        self.truncated, self.dropped = False, 0.0
        if self.size * n * n > _CALL_FLOPS:
            interruptible(lambda: self._build(B, damp, conlim, any_units))
        else:
            self._build(B, damp, conlim, any_units)
        self.rank = len(self.W)
        self._work = self.W.size * (0.15 if self._lower else 0.3)

    @classmethod
    def restored(cls, W: Array, lower: bool, size: int, work: float) -> "SketchFactor":
        """Return a factor from what a pickle keeps of one, which is enough to apply it."""
        self = object.__new__(cls)
        LinearOperator.__init__(self, W.dtype, (W.shape[1],) * 2)
        self.W, self._lower, self.size, self.rank = read_only(W), lower, size, len(W)
        self._scale, self._work = 1.0, work
        return self

    def _build(self, B: Array, damp: float, conlim: float, any_units: bool) -> None:
        self.norms, units, R, null = _factored(B, damp, self._negligible)
        self.unit_condition = math.sqrt(R.rank) * R.inverse_norm
        P = R.inverse / units[R.order[: R.rank], None]
        self._lower = R.rank == len(units) and not R.pivoted
        if not self._lower:
            P = _without(null, _embedded(P, R.order))
        self.inverse_norm = _frobenius(P)
        # The Frobenius norms bound the condition number from above, which often settles it.
        limit = _DISTORTION * conlim
        if norm(self.norms) * self.inverse_norm > limit and not (any_units and R.within(limit)):
            P = self._truncate(P, limit)
        self.W = contiguous(P.conj().T)

    def keep_to_row_space(self, B: Array) -> None:
        """Leave out the null space of `B`, where light damping would magnify rounding."""
        null = interruptible(lambda: _factored(B, 0.0, _NEGLIGIBLE)[-1])
        if null.size:
            P = _without(null, np.asfortranarray(self.W.conj().T))
            self.W, self._lower = contiguous(P.conj().T), False

    def _truncate(self, P: Array, limit: float) -> Array:
        U, inverse_values, _ = linalg.svd(P, full_matrices=False, check_finite=False)
        # Rounding in P may hide the largest singular value, which no column's norm exceeds.
        largest = max(float(reciprocal(inverse_values[-1:])[0]), float(self.norms.max()))
        kept = inverse_values * min(largest, norm(self.norms)) <= limit
        if kept.all():
            return P
        self.truncated, self._lower = True, False
        self.dropped = float(1 / (inverse_values[~kept].min() * min(largest, norm(self.norms))))
        return np.asarray(U[:, kept] * np.maximum(inverse_values[kept], 1 / norm(self.norms)))

    @property
    def _rank(self) -> int:
        return self.rank

    def _apply(self, r: Array, out: Array) -> None:
        out[:] = self.solve_normal(r)

    def _turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        arguments = self.W, self._lower, z, shift, y, y
        return sum(added_up(_kernels.passes.dense, self.rank, self._work / 2, v, *arguments))

    def condition(self) -> float:
        """Estimate the condition number in the 2-norm from below, by the power method."""
        if not self.rank:
            return 1.0
        v = np.cos(np.arange(len(self.norms))).astype(self.W.dtype)
        for _ in range(_POWER_STEPS):
            v = self.solve_normal(v / (norm(v) or 1.0))
        return math.sqrt(norm(v)) * float(self.norms.max())

    def variance(self, equations: Equations, damp: float) -> Array:
        """Return the diagonal of ``(A^H A + damp^2 I)^+``, through the well-conditioned ``A P``."""
        W = self.W
        if not self.rank:
            return np.zeros(W.shape[1])
        P = W.conj().T
        G = W @ (equations.normal_block(P) + damp**2 * P)
        return np.asarray(abs((np.linalg.solve(G, W) * W.conj()).sum(axis=0)))

    def solve_normal(self, z: Array) -> Array:
        """Return ``P P^H z``."""
        v = np.empty_like(z)
        self._turn(z, 0.0, np.zeros(self.rank, z.dtype), v)
        return v


class _Triangle:
    """The first `rank` rows of a triangular factor whose columns are taken in `order`."""

    def __init__(self, R: Array, rank: int, order: Array | None, accurate: bool) -> None:
        self.rank, self.pivoted = rank, order is not None
        self.order = np.arange(R.shape[1]) if order is None else order
        self._leading, self._rest = R[:rank, :rank], R[:rank, rank:]
        if not rank:
            self.inverse = self._leading
        elif accurate:  # Only a solve keeps R times its inverse near the identity.
            identity = np.eye(rank, dtype=R.dtype, order="F")
            self.inverse = _blas("trsm", R)(1.0, self._leading, identity, overwrite_b=True)
        else:
            self.inverse = _lapack("trtri", R)(self._leading)[0]
        self.inverse_norm = _frobenius(self.inverse)

    def within(self, limit: float) -> bool:
        """Tell whether the condition number is at most `limit`."""
        if math.sqrt(len(self.order)) * self.inverse_norm <= limit:
            return True
        values = linalg.svdvals(self._leading, check_finite=False)
        return bool(values[0] <= limit * values[-1])

    def null_basis(self) -> Array:
        """Return independent vectors that the factor maps to zero."""
        free = np.eye(self._rest.shape[1], dtype=self._rest.dtype)
        bound = self._rest
        if bound.size:
            bound = _blas("trsm", bound)(-1.0, self._leading, bound)
        return _embedded(np.vstack([bound, free]), self.order)


def _factored(B: Array, damp: float, least: float) -> tuple[Array, Array, _Triangle, Array]:
    """Return the column norms, the units taken from them, the factor in those, and null vectors."""
    G = _gram(B, damp)
    norms = np.sqrt(G.diagonal().real)
    _checks.finite(norms, "the sketch of A")
    units = np.where(norms > 0, norms, 1.0)
    G /= units
    G /= units[:, None]
    R, null = _by_cholesky(G, B, damp, units, least) or _by_qr(B, damp, units, least)
    return norms, units, R, null / units[:, None]


def _without(null: Array, P: Array) -> Array:
    """Return the columns of `P` without their parts along the columns of `null`."""
    if not null.size:
        return P
    N = linalg.qr(null, mode="economic", check_finite=False)[0]
    return P - _product(N, _product(N.conj().T, P))


def _by_cholesky(
    G: Array, B: Array, damp: float, units: Array, least: float
) -> tuple[_Triangle, Array] | None:
    """Factor the Gram matrix, or return None if it has lost too much to rounding."""
    n = len(G)
    upper, failed = _lapack("potrf", G)(G)
    if not failed and upper.diagonal().real.min() > max(1 / _GRAM_CONDITION, least):
        R = _Triangle(upper, n, None, accurate=False)
        if R.inverse_norm < _GRAM_CONDITION:
            return R, upper[:, :0]
    upper, order, rank, _ = _lapack("pstrf", G)(G, tol=_GRAM_CONDITION**-2)
    if not 0 < rank < n or damp:
        return None
    R = _Triangle(np.triu(upper), rank, order - 1, accurate=False)
    if not R.inverse_norm < _GRAM_CONDITION / 100:
        return None
    # The Gram matrix cannot tell a small singular value from none, so B itself must agree.
    null, kept = R.null_basis(), R.order[:rank]
    gradient = _product(B.T, _product(B, null / units[:, None]).conj()).conj() / units[:, None]
    null[kept] -= _product(R.inverse, _product(R.inverse.conj().T, gradient[kept]))
    image = _product(B, null / units[:, None])
    return (R, null) if (_column_norms(image) <= least * _column_norms(null)).all() else None


def _by_qr(B: Array, damp: float, units: Array, least: float) -> tuple[_Triangle, Array]:
    size, n = B.shape
    upper = np.asfortranarray(np.diag(damp / units), B.dtype)
    step = max(min(int(_CALL_FLOPS / (2 * n * n)), 2**20 // n), 64)
    for first in range(0, size, step):
        block = np.divide(B[first : first + step], units, order="F")
        upper = _lapack("tpqrt", B)(0, min(_PANEL, n), upper, block, True, True)[0]
    if abs(upper.diagonal()).min() > least:
        R = _Triangle(upper, n, None, accurate=True)
        if R.inverse_norm < 1 / _NEGLIGIBLE:
            return R, upper[:, :0]
    upper, order = linalg.qr(upper, mode="r", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(abs(upper.diagonal()) > least))
    R = _Triangle(upper, rank, order, accurate=True)
    return R, R.null_basis()


def _gram(B: Array, damp: float) -> Array:
    """Return the upper triangle of ``B^H B + damp^2 I``."""
    update = _blas("herk" if B.dtype.kind == "c" else "syrk", B)
    n = B.shape[1]
    G = np.zeros((n, n), B.dtype, order="F")
    step = max(int(_CALL_FLOPS / (n * n)), 64)
    for first in range(0, len(B), step):
        block = B[first : first + step]
        if B.flags.c_contiguous:
            G = update(1.0, block.T, 1.0, G, overwrite_c=True)
        else:
            G = update(1.0, block, 1.0, G, trans=2, overwrite_c=True)
    if B.flags.c_contiguous and B.dtype.kind == "c":
        np.conjugate(G, out=G)
    if damp:
        G[np.diag_indices(n)] += damp * damp
    return G


def _embedded(rows: Array, order: Array) -> Array:
    """Put `rows` at the first places in `order`, and zeros at the others."""
    out = np.zeros((len(order), rows.shape[1]), rows.dtype)
    out[order[: len(rows)]] = rows
    return out


def _product(X: Array, Y: Array) -> Array:
    """Multiply in SciPy's BLAS. NumPy has its own, and the threads of the two would compete."""
    if not (X.size and Y.size):
        return X @ Y
    if X.flags.c_contiguous:
        return np.asarray(_blas("gemm", X)(1.0, X.T, Y, trans_a=1))
    return np.asarray(_blas("gemm", X)(1.0, X, Y))


def _frobenius(X: Array) -> float:
    return norm(X.ravel("K"))


def _column_norms(X: Array) -> Array:
    return np.sqrt((abs(X) ** 2).sum(axis=0))


def _blas(name: str, like: Array) -> Any:
    return getattr(linalg.blas, ("z" if like.dtype.kind == "c" else "d") + name)


def _lapack(name: str, like: Array) -> Any:
    return getattr(linalg.lapack, ("z" if like.dtype.kind == "c" else "d") + name)
