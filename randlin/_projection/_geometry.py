"""The matrix B, in whose norm a step is shortest."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from randlin import _checks
from randlin._operators import DenseMatrix, Matrix, SparseMatrix, as_matrix
from randlin._problem._symmetry import is_hermitian
from randlin._projection._pseudoinverse import dense, lower_inverse
from randlin._threads import interruptible, superlu
from randlin._typing import Array, Block, MatrixLike
from randlin._unpatched import unpatched
from randlin._vectors import epsilon

# solve(W) returns B^-1 W, which stays sparse if B is diagonal.
Solve: TypeAlias = Callable[[Block], Block]

# An operator up to this order is formed and factored; a larger one is inverted by CG at each step.
_LARGEST_FORMED = 2_000
_NOT_DEFINITE = "B must be symmetric positive definite"


def checked_geometry(B: MatrixLike, n: int) -> Matrix:
    """Wrap a Hermitian `B` of order `n`, given as a matrix, an operator or a diagonal."""
    if isinstance(B, (list, tuple)) or len(getattr(B, "shape", (0, 0))) == 1:
        B = _checks.array(B, "B")
        B = sparse.diags_array(B) if B.ndim == 1 else B
    matrix = as_matrix(B, "B")
    if matrix.shape != (n, n):
        raise ValueError(f"B must have shape {(n, n)}, or {(n,)} for a diagonal, got {B.shape}")
    matrix.require_finite()
    if n:
        matrix.calibrate()
        if not is_hermitian(matrix, epsilon(matrix.dtype) ** 0.4):
            raise ValueError(f"{_NOT_DEFINITE}, but it is not symmetric")
    return matrix


def inverse(B: Matrix) -> Solve:
    """Factor `B` once, which also shows whether it is positive definite."""
    n = B.shape[0]
    if isinstance(B, SparseMatrix):
        return _sparse_inverse(B.csc.astype(np.promote_types(B.dtype, np.float64)))
    if not isinstance(B, DenseMatrix) and n > _LARGEST_FORMED:
        return lambda W: np.column_stack([_iterate(B, w) for w in dense(W).T])
    array = B.array if isinstance(B, DenseMatrix) else B.columns(np.arange(n))
    array = _checks.array(array, "B").astype(np.promote_types(B.dtype, np.float64), copy=False)
    try:
        root = interruptible(lambda: lower_inverse(np.linalg.cholesky(array)))
    except np.linalg.LinAlgError:
        raise ValueError(_NOT_DEFINITE) from None
    return lambda W: ((root @ dense(W)).conj().T @ root).conj().T


def _sparse_inverse(B: Any) -> Solve:
    diagonal = B.diagonal().real
    if not (diagonal > 0).all():
        raise ValueError(_NOT_DEFINITE)
    if B.count_nonzero() == diagonal.size:
        return sparse.diags_array(1 / diagonal, format="csr").__matmul__
    try:  # Without pivoting, the diagonal of U has the signs of the eigenvalues.
        factor = superlu(
            lambda: unpatched(splu)(B, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        )
    except RuntimeError:
        raise ValueError(_NOT_DEFINITE) from None
    if (factor.perm_r != factor.perm_c).any() or not (factor.U.diagonal().real > 0).all():
        raise ValueError(_NOT_DEFINITE)

    def solve(W: Block) -> Array:
        W = dense(W)
        if W.dtype.kind == "c" and B.dtype.kind != "c":
            return solve(W.real) + 1j * solve(W.imag)
        return np.asarray(factor.solve(W.astype(B.dtype)))

    return solve


def _iterate(B: Matrix, w: Array) -> Array:
    dtype = np.promote_types(B.dtype, w.dtype)
    operator = LinearOperator(B.shape, lambda v: B.matvec(np.array(v, dtype)), dtype=dtype)
    with np.errstate(all="ignore"):
        d = unpatched(cg)(operator, w, rtol=epsilon(dtype) ** 0.75)[0]
    curvature = np.vdot(w, d).real
    if curvature < 0 or not math.isfinite(curvature):
        raise ValueError(f"{_NOT_DEFINITE}, with finite products")
    return np.asarray(d)
