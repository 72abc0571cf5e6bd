"""A checked system ``Ax = b``, in units that cannot overflow."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from randlin import _checks
from randlin._operators import ChunkedMatrix, ImplicitMatrix, Matrix, as_matrix, as_square
from randlin._operators._chunked_equations import ChunkedEquations, ChunkedVector
from randlin._operators._equations import Equations
from randlin._operators._operator import Operator
from randlin._typing import Array, MatrixLike
from randlin._vectors import magnitude, norm, ordinary, unit_scale


class Point(NamedTuple):
    """An x with its residual `r`, as recomputed from A. Nobody changes its arrays.

    `norm` is what an iteration has to lower: `residual_norm`, unless rows that are settled have
    been taken out of `r`, or there are damping rows. Those are `tail`, and for least squares
    `gradient` is the product of the whole residual with the adjoint.
    """

    x: Array
    r: Any
    residual_norm: float
    norm: float
    gradient: Any = None
    tail: Any = None


@dataclass
class System:
    """The caller's system, with ``A`` and ``b`` each scaled by a power of two.

    Such a scaling is exact, so a residual here has the same bits as the caller's.

    Attributes
    ----------
    A : Matrix
    b, x0 : ndarray
        Private copies of the working type. `x0` is None for a start from zero.
    M : Matrix or None
        The caller's preconditioner, times ``M.scale``.
    b_scale : float
        ``b`` is the caller's times this, and so is every residual.
    products_before : int
        The count of ``A`` when this solve began.
    given_type : dtype
        The type of the answer, had no wider one been asked for.
    remote : ChunkedVector or None
        The right-hand side, if it lies beside the chunks of ``A``. Then `b` is empty.
    restart : int or None
        The length of a cycle of GMRES, if the caller gave one.
    radius : float
        That of the trust region.
    """

    A: Matrix
    b: Array
    x0: Array | None
    M: Matrix | None
    b_scale: float
    b_norm: float
    products_before: int
    given_type: Any = None
    remote: ChunkedVector | None = None
    restart: int | None = None
    radius: float = math.inf

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of all vectors."""
        return self.b.dtype

    def nearest(self, x: Array, move: Callable[[Array, Array], Array]) -> Array:
        """Let `move` bring `x` near the start, unless that takes it out of the trust region."""
        moved = move(x, self.start())
        return moved if self.radius == math.inf or norm(moved) <= self.radius else x

    def start(self) -> Array:
        """Return a new array that holds the starting point."""
        return np.zeros(self.A.shape[1], self.dtype) if self.x0 is None else self.x0.copy()

    def equations(self) -> Equations:
        """Return the rows of ``A`` with ``b``, as the least-squares loops use them."""
        if isinstance(self.A, ChunkedMatrix) and self.remote is not None:
            return ChunkedEquations(self.A, self.remote)
        return Equations(self.A, self.b)

    def to_caller(self, x: Array) -> Array:
        """Return a copy of an iterate in the caller's units."""
        return _rescaled(x, self.A.scale, self.b_scale)

    def from_caller(self, x: Array) -> Array:
        """Return a copy of a point given in the caller's units."""
        return _rescaled(x.astype(self.dtype, copy=False), self.b_scale, self.A.scale)


def make_system(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    M: MatrixLike = None,
    *,
    square: bool = False,
    calibrate: bool = False,
    dtype: DTypeLike | None = None,
    in_place: bool = False,
) -> System:
    """Check the arguments that all solvers share.

    `calibrate` spends one product of a matrix-free ``A`` on learning its units. `dtype` is the
    narrowest type to work in. With `in_place`, a chunked ``A`` keeps ``b`` beside its chunks,
    where only `System.equations` reaches it.
    """
    matrix = as_square(A) if square else as_matrix(A)
    products_before = matrix.products if matrix is A else 0
    m, n = matrix.shape
    remote = None
    if in_place and isinstance(matrix, ChunkedMatrix) and m > n:
        remote = ChunkedVector(b, matrix)
    b = _checks.vector(b, m, "b") if remote is None else np.empty(0, remote.dtype)
    given = np.promote_types(matrix.dtype, b.dtype)
    working = given if dtype is None else np.promote_types(given, dtype)
    preconditioner = given_preconditioner(matrix, M)
    if isinstance(x0, str):
        _checks.choice(x0, ["Mb"], "x0")
        if preconditioner is None and m != n:
            raise ValueError("x0='Mb' needs M when A is not square")
        x0 = b.astype(working)
        if preconditioner is not None:
            x0 = preconditioner.matvec(x0) / preconditioner.scale
    start = None if x0 is None else _checks.vector(x0, n, "x0")
    # An imaginary part is never dropped, though SciPy drops that of x0.
    if any(part is not None and part.dtype.kind == "c" for part in (start, preconditioner)):
        working, given = (np.promote_types(kind, np.complex64) for kind in (working, given))
    if calibrate:
        matrix.calibrate()
    size = magnitude(b) if remote is None else remote.norm
    if size == 0 and start is not None:
        size = magnitude(start) / matrix.scale
    # An operator that is not quite linear, such as a finite difference, must get the caller's x.
    as_given = isinstance(matrix, ImplicitMatrix) and matrix.scale == 1 and ordinary(size, working)
    b_scale = 1.0 if as_given else unit_scale(size, working)
    b = np.multiply(b, b_scale, dtype=working)
    system = System(matrix, b, None, preconditioner, b_scale, norm(b), products_before, given)
    if remote is not None:
        system.remote, system.b_norm, remote.scale = remote, remote.norm * b_scale, b_scale
    if start is not None and start.any():
        with np.errstate(over="ignore"):
            system.x0 = system.from_caller(start)
        if not np.isfinite(magnitude(system.x0)):
            raise ValueError(f"x0 is too large, beside A and b, to compute with in {working}")
    return system


def given_preconditioner(A: Matrix, M: MatrixLike) -> Matrix | None:
    """Return the caller's `M`, or else ``A.psolve``, checked."""
    m, n = A.shape
    if M is None:
        if not (isinstance(A, ImplicitMatrix) and A.offers("psolve")):
            return None
        M = Operator((n, m), matvec=A.source.psolve, dtype=A.dtype)
    preconditioner = as_matrix(M, "M")
    if preconditioner.shape != (n, m):
        raise ValueError(
            f"M approximates the inverse of A and must have shape {(n, m)}, "
            f"got {preconditioner.shape}"
        )
    preconditioner.require_finite()
    return preconditioner


def _rescaled(x: Array, times: float, over: float) -> Array:
    """Return ``x * times / over`` for powers of two whose ratio may be out of range."""
    exponent = math.frexp(times)[1] - math.frexp(over)[1]
    with np.errstate(over="ignore", under="ignore"):
        if abs(exponent) < 100:
            return x * 2.0**exponent
        parts = np.ascontiguousarray(x).view(x.real.dtype)
        return np.ldexp(parts, exponent).view(x.dtype)
