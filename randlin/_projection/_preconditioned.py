"""Sketches drawn through a preconditioner.

The rate is best when the stacked sketches invert ``B^-1/2 A^H`` (Gower and Richtárik, section 5.2).
With M near the inverse of A, that means the rows of M for ``B = I``, A times the columns of M for
``B = A^H A``, and the columns of a square root of M for ``B = A``. These are the plain methods on
``M A``, ``A M`` and ``M^1/2 A M^1/2``.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from randlin._checks import WORKSPACE
from randlin._operators import DenseMatrix, Matrix, MissingAccessError, SparseMatrix, as_matrix
from randlin._operators._algebra import Product
from randlin._projection._access import gathered
from randlin._projection._pseudoinverse import dense
from randlin._projection._steps import Halt, Steps, require_finite
from randlin._result import Status
from randlin._system import System
from randlin._threads import interruptible
from randlin._typing import Array
from randlin._vectors import combine, epsilon, gaussian, inner, magnitude, norm

# Up to this order M gets an exact square root, for cubic work. Beyond it a polynomial serves.
_LARGEST_ROOTED = 2_000
# Products with M behind the polynomial root. It gains up to the square of this in conditioning.
_DEGREE = 24


def formed(product: Product, *, by_rows: bool) -> Matrix:
    """Return the product with its entries in memory, if they fit."""
    parts: list[Any] = [
        F.csr if isinstance(F, SparseMatrix) else getattr(F, "array", None) for F in product.parts
    ]
    if all(part is not None for part in parts) and _bytes(product, parts) <= WORKSPACE:
        return as_matrix(interruptible(lambda: reduce(lambda P, Q: P @ Q, parts)))
    return gathered(product, by_rows=by_rows) or product


def _bytes(product: Matrix, parts: list[Any]) -> float:
    """Bound the memory of forming a product. A dense one is also copied on the way."""
    if not all(map(sparse.issparse, parts)):
        return 4 * product.dtype.itemsize * math.prod(product.shape)
    paths = np.ones(product.shape[1])  # Paths through the patterns bound the entries.
    for part in reversed(parts):
        paths = (part != 0) @ paths
    return float(16 * np.minimum(paths, product.shape[1]).sum())


class Transformed(Steps):
    """Steps on ``C u = L r`` for the correction ``x += R u``, where C stands for ``L A R``.

    Each true residual starts a new correction, so errors in C do not limit the accuracy. With
    `anchored`, which excludes R, u is x itself, as a rule may need, and the right-hand side moves.
    """

    def __init__(
        self,
        system: System,
        C: Matrix,
        build: Callable[[System], Steps],
        L: Matrix | None = None,
        R: Matrix | None = None,
        *,
        anchored: bool = False,
    ) -> None:
        self._L, self._R, self._C, self._anchored = L, R, C, anchored
        self._scale = 1.0 if C is system.A else C.scale
        self._b = self._left(system.b)
        self._steps = build(replace(system, A=C, b=self._b, b_norm=norm(self._b), x0=None, M=None))
        self._u = np.zeros(C.shape[1], system.dtype)
        self._gauge = 1.0
        self.cost = self._steps.cost * C.work / max(system.A.work, 1)
        self.complete = self._steps.complete and L is None and R is None

    def _left(self, r: Array) -> Array:
        c = (r if self._L is None else self._L.matvec(r)) * self._scale
        require_finite(magnitude(c))
        return c

    def reset(self, x: Array, r: Array) -> None:
        c = self._left(r)
        self._b[:] = c + self._C.matvec(x) if self._anchored else c
        self._u[:] = x if self._anchored else 0
        self._gauge = norm(r) / (norm(c) or math.inf)
        self._steps.reset(self._u, c)

    def amend(self, x: Array) -> str | None:
        return self._steps.amend(x) if self._anchored else None

    def calm(self) -> bool:
        return self._steps.calm()

    def wait(self, r: Array) -> float:
        return self._steps.wait(self._left(r))

    def advance(self, x: Array, count: int) -> float:
        if self._anchored:
            return self._gauge * self._steps.advance(x, count)
        step = self._u.copy()
        try:
            return self._gauge * self._steps.advance(self._u, count)
        finally:
            self.fallen, self.spent = self._steps.fallen, self._steps.spent
            combine(1.0, self._u, -1.0, step)
            combine(1.0, step if self._R is None else self._R.matvec(step), 1.0, x)


def stored_if_diagonal(M: Matrix) -> Matrix:
    """Return the entries of an operator that two products show to be a scaling, or else itself."""
    n = M.shape[0]
    if M.stored or M.shape != (n, n):
        return M
    diagonal = M.matvec(np.ones(n, M.dtype))
    v = gaussian(np.random.default_rng(0), n, M.dtype)
    with np.errstate(all="ignore"):
        scales = abs(M.matvec(v) - diagonal * v) <= 16 * epsilon(M.dtype) * abs(diagonal * v)
    return as_matrix(sparse.diags_array(diagonal), "M") if scales.all() else M


def with_rows(M: Matrix) -> Matrix:
    """Return M with an adjoint, from its columns if need be."""
    if M.has_adjoint():
        return M
    kept = gathered(M, by_rows=False)
    if kept is None:
        raise MissingAccessError(
            "M has no rmatvec, which this method needs for the rows of M; "
            "gaussian_ls, coordinate_descent_ls and gmres need only its matvec"
        )
    return kept


def square_root(M: Matrix) -> Matrix:
    """Return a Hermitian matrix whose square is near the definite matrix M, up to sign."""
    n = M.shape[0]
    if isinstance(M, (SparseMatrix, DenseMatrix)):
        diagonal = M.diagonal()
        entries = M.csr.data if isinstance(M, SparseMatrix) else M.array
        if np.count_nonzero(entries) == np.count_nonzero(diagonal):
            return as_matrix(sparse.diags_array(np.sqrt(abs(diagonal))), "M")
    if n > _LARGEST_ROOTED:
        return _PolynomialRoot(M)
    array = dense(M.columns(np.arange(n)))
    require_finite(magnitude(array))
    values, vectors = interruptible(lambda: np.linalg.eigh(array + array.conj().T))
    values = np.maximum(abs(values), epsilon(M.dtype) * abs(values).max())
    return as_matrix((vectors * np.sqrt(values / 2)) @ vectors.conj().T, "M")


class _PolynomialRoot(Matrix):
    """The Chebyshev interpolant of the square root on the spectrum of M."""

    def __init__(self, M: Matrix) -> None:
        super().__init__(M.shape, M.dtype, _DEGREE * M.work, "M")
        v = gaussian(np.random.default_rng(0), M.shape[0], M.dtype)
        for _ in range(_DEGREE):
            u = v / (norm(v) or 1)
            v = M.matvec(u)
            require_finite(magnitude(v))
        if not norm(v):
            raise Halt(Status.BREAKDOWN, "M is zero. Leave it out.")
        # The power method falls a little short of the largest eigenvalue.
        self._M, self._reach = M, math.copysign(1.2 * norm(v), inner(u, v))
        root = np.polynomial.Chebyshev.interpolate(lambda t: np.sqrt(1 + t), _DEGREE)
        self._coefficients: Any = root.coef.tolist()

    def _matvec(self, x: Array, out: Array) -> None:
        # Clenshaw's recurrence for t = 2 M / reach - I.
        later, last = np.zeros_like(out), np.zeros_like(out)
        for coefficient in self._coefficients[:0:-1]:
            later, last = last, coefficient * x + 2 * self._shifted(last) - later
        out[:] = self._coefficients[0] * x + self._shifted(last) - later

    def _shifted(self, v: Array) -> Array:
        return np.asarray(self._M.matvec(v) * (2 / self._reach) - v)

    def _rmatvec(self, y: Array, out: Array) -> None:
        self._matvec(y, out)
