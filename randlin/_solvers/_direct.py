"""The drop-ins for SciPy's ``spsolve`` and ``factorized``."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse
from scipy.sparse.linalg import MatrixRankWarning

from randlin import _checks
from randlin._operators import SparseMatrix
from randlin._operators._base import BLOCK_ENTRIES
from randlin._solvers._inverse import Inverse
from randlin._solvers._reuse import Lease, lease
from randlin._stored import State, Stored, pack, unpack
from randlin._typing import Array, MatrixLike, Seed, Sparse

_ORDERINGS = ("NATURAL", "MMD_ATA", "MMD_AT_PLUS_A", "COLAMD")
# The solves that `factorized` is taken to be called for.
_MANY = 200


def spsolve(
    A: MatrixLike,
    b: Any,
    permc_spec: str | int | None = None,
    use_umfpack: bool = True,
    *,
    rng: Seed = 0,
    memory: float | None = None,
) -> Any:
    """Solve ``A x = b`` as accurately as a direct solver, with SciPy's call and return value.

    It iterates or factors, whichever is predicted to be cheaper, and refines the answer until its
    componentwise backward error is below 1e-14, so that tiny entries are right too. A triangular
    matrix goes by substitution. LU with partial pivoting is the last resort.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        The matrix, in any format.
    b : array_like or sparse matrix, shape (n,) or (n, k)
        One right-hand side, or one in each column.
    permc_spec, use_umfpack : optional
        SciPy's choices of ordering and library. They are checked, but randlin makes its own.
    rng : seed or Generator, optional
        The source of randomness. The default makes every call repeatable.
    memory : float, optional
        The most bytes that any one piece of set-up may take. By default that is a share of the
        machine's, which the last resort may exceed if nothing else gives an answer.

    Returns
    -------
    ndarray or sparse matrix
        The solution, in the common type of `A` and `b`. One column gives shape ``(n,)``. Several
        give shape ``(n, k)``, and a sparse matrix if `b` is one.

    Warns
    -----
    scipy.sparse.linalg.MatrixRankWarning
        If `A` is singular. After a pivot that is exactly zero the solution is all NaN.
    scipy.linalg.LinAlgWarning
        If only the normwise backward error is small, and the last resort does not fit in `memory`.

    Raises
    ------
    ValueError, TypeError
        If an argument is invalid, or holds NaN or infinity.
    RuntimeError
        As in SciPy, in place of the warning if `b` is sparse with several columns.

    See Also
    --------
    solve : Takes a tolerance and operators, and reports what ran.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.poisson((40, 40))
    >>> x = randlin.spsolve(A, A @ np.ones(1600))
    >>> bool(abs(x - 1).max() < 1e-12)
    True
    """
    return solve_directly(Inverse, A, b, permc_spec, rng, memory)


def solve_directly(
    kind: type[Inverse], A: MatrixLike, b: Any, permc_spec: Any, rng: Seed, memory: float | None
) -> Any:
    """Do as `spsolve` with this `kind` of inverse. Only a plain one warns of a singular matrix."""
    _check_ordering(permc_spec)
    A, wrap = _entries(A), getattr(type(b), "from_scipy_sparse", None)
    b = b.to_scipy_sparse() if wrap else b
    several = sparse.issparse(b) and b.ndim == 2 and b.shape[1] != 1
    given, b = b, SparseMatrix(b, "b", rescale=False).csc if several else _checks.array(b, "b")
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A: matrix must be square (has shape {A.shape})")
    if b.ndim not in (1, 2) or b.shape[0] != A.shape[0]:
        raise ValueError(f"b: matrix - rhs dimension mismatch ({A.shape} - {b.shape})")
    dtype = answer_type(A.dtype, given_type(given))
    columns = b.shape[1] if b.ndim == 2 else 1
    try:
        with np.errstate(all="ignore"), lease(A, _in_double, kind.__name__, memory) as held:
            inverse: Inverse = held.obtain(_Latest).inverse(kind, held, columns, rng, memory)
            x = _solve_sparse(inverse, b, dtype) if several else _solve_dense(inverse, b, dtype)
    except np.linalg.LinAlgError as error:
        if several or kind is not Inverse:
            raise RuntimeError("Factor is exactly singular") from error
        _checks.warn("Matrix is exactly singular", MatrixRankWarning)
        x = np.full(b.shape, np.nan, dtype)
    else:
        if inverse.doubt:
            _checks.warn(*inverse.doubt)
    if several:
        x = (type(A) if A.format in ("csr", "csc") else sparse.csc_array)(x)
        return wrap(x) if wrap else x
    return x.reshape(-1) if columns == 1 else x


class _Latest:
    """What `reuse` keeps for `spsolve`: the last inverse, from which the next one goes on."""

    _inverse: Inverse | None = None

    def inverse(
        self, kind: type[Inverse], held: Lease[Any], columns: int, rng: Seed, memory: float | None
    ) -> Inverse:
        if self._inverse is None or not held.repeats:
            assert isinstance(held.A, SparseMatrix)
            self._inverse = kind(held.A, columns, rng, memory, self._inverse)
        self._inverse.solves = columns * held.solves
        return self._inverse

    def update(self, A: SparseMatrix) -> None:
        """Wait for the call, which has the other arguments."""

    def footprint(self) -> float:
        return self._inverse.footprint() if self._inverse else 0.0


def factorized(
    A: MatrixLike, *, rng: Seed = 0, memory: float | None = None
) -> Callable[..., Array]:
    """Return a function that solves ``A x = b`` as `spsolve` does, on one set-up for many `b`.

    It keeps a copy of `A`, so later changes to that have no effect.

    Parameters
    ----------
    A, rng, memory
        As for `spsolve`.

    Returns
    -------
    callable
        ``solve(rhs, trans="N")`` takes an array of shape ``(n,)`` or ``(n, k)``, and returns one of
        the same shape in the common type of `A` and `rhs`. With ``"T"`` or ``"H"`` it solves with
        the transpose or the adjoint, which share a set-up of their own. Threads may share it.
        It pickles without its set-up.

    Warns
    -----
    scipy.sparse.linalg.MatrixRankWarning
        If `A` is singular to working precision.
    scipy.linalg.LinAlgWarning
        As for `spsolve`.

    Raises
    ------
    RuntimeError
        If a pivot is exactly zero.
    ValueError, TypeError
        If an argument is invalid, or holds NaN or infinity.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> solve = randlin.factorized(np.array([[2.0, 1.0], [0.0, 4.0]]))
    >>> solve([4.0, 8.0]), solve([2.0, 5.0], "T")
    (array([1., 2.]), array([1., 1.]))
    """
    A = square_entries(A)
    entries = SparseMatrix(A, rescale=False).csr.copy()
    return Factorized(entries, answer_type(A.dtype), rng, memory).prepared()


def square_entries(A: MatrixLike) -> Sparse:
    """Return a square matrix in sparse form."""
    A = _entries(A)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"A has shape {A.shape}, but one can only factor square matrices")
    return A


class Factorized(Stored):
    """What `factorized` returns. It sets up for the matrix, and for its transpose, on first use."""

    _stored_as = "factorized"
    _stored_names = ("_rng", "_memory")
    _other_names = ("_A", "_type", "_lock", "_inverses", "_kind")

    def __init__(
        self,
        A: Sparse,
        dtype: DTypeLike,
        rng: Seed,
        memory: float | None,
        kind: type[Inverse] = Inverse,
    ) -> None:
        self._kind = kind
        self._A, self._type, self._rng, self._memory = A, np.dtype(dtype), rng, memory
        self._lock, self._inverses = threading.Lock(), dict[bool, Inverse]()

    def _to_stored(self) -> State:
        return super()._to_stored() | {"A": pack(self._A), "dtype": self._type.name}

    def _from_stored(self, state: State) -> None:
        Factorized.__init__(self, **state | {"A": unpack(state["A"])})

    def prepared(self) -> "Factorized":
        """Set up for the matrix now, and so find out whether it is singular."""
        self._run(False, None, self._type)
        return self

    def _run(self, transposed: bool, b: Array | None, dtype: np.dtype[Any]) -> Any:
        with self._lock, np.errstate(all="ignore"):
            inverse = self._inverses.get(transposed)
            warned = inverse and inverse.doubt
            try:
                if inverse is None:
                    A = _in_double(self._A.T if transposed else self._A)
                    inverse = self._kind(A, _MANY, self._rng, self._memory)
                    inverse.prepare()
                    self._inverses[transposed] = inverse
                x = None if b is None else _solve_dense(inverse, b, dtype)
            except np.linalg.LinAlgError as error:
                raise RuntimeError("Factor is exactly singular") from error
            doubt = inverse.doubt
        if doubt and doubt != warned:
            _checks.warn(*doubt)
        return x

    def __call__(self, rhs: ArrayLike, trans: str = "N") -> Array:
        """Solve with the matrix (``"N"``), its transpose (``"T"``) or its adjoint (``"H"``)."""
        b, trans, shape = _checks.array(rhs, "rhs"), _checks.transposition(trans), self._A.shape
        if b.ndim > 2:
            raise ValueError(f"rhs has shape {b.shape}: object too deep for desired array")
        if b.shape[:1] != shape[:1]:
            raise ValueError(f"rhs is of incompatible size: {b.shape} for A of shape {shape}")
        dtype = answer_type(self._type, given_type(rhs))
        x: Array = self._run(trans != "N", b.conj() if trans == "H" else b, dtype)
        return x.conj() if trans == "H" else x


def _check_ordering(name: Any) -> None:
    """Take what SuperLU does: a number, or a name in any case and with or without underscores."""
    word = (name.decode() if isinstance(name, bytes) else str(name)).upper().replace("_", "")
    spellings = {known.replace("_", "") for known in _ORDERINGS} | {"NONE", "0", "1", "2", "3"}
    if word not in spellings:
        _checks.choice(name, _ORDERINGS, "permc_spec")


def given_type(b: Any) -> np.dtype[Any]:
    """Return the type of a checked `b` before any widening. Its ``dtype`` may not be NumPy's."""
    dtype = getattr(b, "dtype", None)
    return dtype if isinstance(dtype, np.dtype) else np.asarray(b).dtype


def _entries(A: MatrixLike) -> Sparse:
    if hasattr(A, "to_scipy_sparse"):  # pydata/sparse
        A = A.to_scipy_sparse()
    if not sparse.issparse(A):
        if hasattr(A, "matvec"):
            raise TypeError("A must be a sparse matrix or an array; randlin.solve takes operators")
        values = _checks.array(A, "A")
        _checks.shape(values.shape, "A")
        return sparse.csc_array(values.astype(answer_type(np.asarray(A).dtype), copy=False))
    if A.ndim != 2:
        _checks.shape(A.shape, "A")
    return A


@cache
def answer_type(A_type: np.dtype[Any], *b_type: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that SciPy solves in: the narrowest floating one that holds the entries."""
    _checks.floating(A_type, "A")
    return _checks.floating(np.result_type(A_type, np.float32, *b_type), "b")


def _in_double(A: Sparse) -> SparseMatrix:
    if A.dtype.char in "fF":
        A = SparseMatrix(A, rescale=False).csr.astype(np.promote_types(A.dtype, np.float64))
    return SparseMatrix(A, rescale=False)


def _solve_dense(inverse: Inverse, b: Array, dtype: np.dtype[Any]) -> Array:
    if b.dtype.kind == "c" and inverse.A.dtype.kind != "c":
        x = _solve_dense(inverse, b.real, dtype)
        x.imag = _solve_dense(inverse, b.imag, dtype).real
        return x
    B = np.array(b.T, inverse.A.dtype, order="C", ndmin=2)
    return inverse.solve(B).T.reshape(b.shape).astype(dtype, copy=False)


def _solve_sparse(inverse: Inverse, b: Sparse, dtype: np.dtype[Any]) -> Sparse:
    """Solve for a few columns at a time, so that only the nonzero entries fill the memory."""
    _checks.finite(b.data, "b")
    width = max(BLOCK_ENTRIES // max(b.shape[0], 1), 1)
    blocks = (b[:, j : j + width].toarray() for j in range(0, max(b.shape[1], 1), width))
    return sparse.hstack([sparse.csc_array(_solve_dense(inverse, B, dtype)) for B in blocks])
