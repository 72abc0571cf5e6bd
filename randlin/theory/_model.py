"""A method on a matrix, in the coordinates where every step is an orthogonal projection.

With ``F = A B^-1/2`` and the error ``u = B^1/2 (x - x*)``, a step removes from u its part in the
range of ``F^H S``. F is cut down to full column rank, so all rates are those on the range.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators import Matrix, as_matrix, as_square
from randlin._problem._symmetry import is_hermitian
from randlin._projection._geometry import checked_geometry
from randlin._projection._pseudoinverse import dense
from randlin._threads import interruptible
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon
from randlin.sketches import Gaussian, Sketch, Subsets
from randlin.sketches._convert import as_sketch
from randlin.sketches._discrete import Discrete
from randlin.sketches._sampling import checked_probabilities

# The largest dense computation: the shorter side of A, and its entries. Either takes seconds.
DENSE_ORDER, DENSE_ENTRIES = 2_000, 20_000_000

NOT_DEFINITE = "A must be symmetric and semidefinite for this method"

# Each solver's B, and the probabilities that it always uses, if it takes none.
_METHODS = {
    "kaczmarz": ("I", None),
    "coordinate_descent": ("A", None),
    "randomized_newton": ("A", "uniform"),
    "coordinate_descent_ls": ("A^H A", None),
    "extended_kaczmarz": ("I", "convenient"),
    "gaussian_kaczmarz": ("I", "gaussian"),
    "gaussian_ls": ("A^H A", "gaussian"),
    "gaussian_pd": ("A", "gaussian"),
}


class _Default(str):
    """A default that can be told from the same word given by the caller."""


# Convenient probabilities for a named method, while a sketch keeps its own.
CONVENIENT = _Default("convenient")


class Frame(NamedTuple):
    """F, the map ``u = T (x - x*)``, and a right inverse of T."""

    F: Array
    T: Array
    back: Array


@dataclass
class Model:
    """A checked method. With ``geometry == "A^H A"`` the sketch is A times the matrix drawn."""

    A: Matrix
    geometry: str
    B: Matrix | None
    sketch: Sketch
    rule: str | Array
    rng: np.random.Generator

    @property
    def count(self) -> int:
        """The number of rows of F."""
        return self.A.shape[self.geometry == "A^H A"]

    @property
    def fits(self) -> bool:
        """Whether the dense computation is allowed."""
        m, n = self.A.shape
        return (min(m, n) if self.B is None else n) <= DENSE_ORDER and m * n <= DENSE_ENTRIES

    def require_fit(self) -> None:
        """Refuse a dense computation beyond the stated size."""
        if not self.fits:
            raise ValueError(
                f"A of shape {self.A.shape} is too large for this dense computation, which stops "
                f"at order {DENSE_ORDER:,} and {DENSE_ENTRIES:,} entries; only the rates of named "
                "methods with block_size=1 have an iterative estimate"
            )

    @lazy
    def entries(self) -> Array:
        """A as an array in double precision."""
        self.require_fit()
        return _entries(self.A)

    @lazy
    def frame(self) -> Frame:
        """Factor A. Rows of F are normalised first, so their scale cannot decide the rank."""
        A, B = self.entries, None if self.B is None else _entries(self.B)
        factor = _definite if self.geometry == "A" else partial(self._general, B)
        frame = interruptible(lambda: factor(A, epsilon(self.A.dtype)))
        if not frame.F.shape[1]:
            raise ValueError("A is zero, so there is nothing to converge")
        return frame

    def _general(self, B: Array | None, A: Array, eps: float) -> Frame:
        R = None
        if B is not None:
            try:
                R = np.linalg.cholesky(B, upper=True)
            except np.linalg.LinAlgError:
                raise ValueError("B must be symmetric positive definite") from None
            A = scipy.linalg.solve_triangular(R, A.conj().T, trans="C").conj().T
        F = A.conj().T if self.geometry == "A^H A" else A
        _, values, Vh = np.linalg.svd(unit_rows(F), full_matrices=False)
        Vh = Vh[values > _noise(values, max(F.shape), eps)]
        F = F @ Vh.conj().T
        if self.geometry == "A^H A":
            return _energy_frame(F)
        if R is None:
            return Frame(F, Vh, Vh.conj().T)
        return Frame(F, Vh @ R, scipy.linalg.solve_triangular(R, Vh.conj().T))

    @lazy
    def pieces(self) -> tuple[Array, Array, Array]:
        """For a discrete sketch: the orthonormal rows Q of all pieces, their piece, and the traces.

        Piece j projects by ``Q_j^H Q_j``, and has the trace of ``S_j^H A B^-1 A^H S_j``.
        """
        F, sketch = self.frame.F, self.sketch
        assert isinstance(sketch, Discrete)
        if isinstance(sketch, Subsets):
            return unit_rows(F), np.arange(len(F)), np.linalg.norm(F, axis=1) ** 2
        blocks = [self.sketched(j) for j in range(sketch._count(len(F)))]
        bases = [Q[Q.any(axis=1)] for Q in map(orthonormal, blocks)]
        owners = np.repeat(np.arange(len(bases)), [len(Q) for Q in bases])
        return np.vstack(bases), owners, np.array([np.linalg.norm(V) ** 2 for V in blocks])

    def sketched(self, j: int) -> Array:
        """Return ``S_j^H F`` for one piece of a discrete sketch."""
        assert isinstance(self.sketch, Discrete)
        return np.asarray(self.sketch._matrix(self.count, np.array([j])).conj().T @ self.frame.F)


def make_model(
    A: MatrixLike,
    method: str | None,
    probabilities: Any = CONVENIENT,
    block_size: int = 1,
    sketch: Any = None,
    B: MatrixLike = None,
    rng: Seed = 0,
) -> Model:
    """Check the arguments that describe a method."""
    _checks.choice(method, [*_METHODS, "sketch_and_project", None], "method")
    size, rng = _checks.count(block_size, "block_size", least=1), _checks.generator(rng)
    if method in _METHODS and (sketch is not None or B is not None):
        raise ValueError(f"method={method!r} fixes sketch and B; leave it out to give your own")
    if method is None and sketch is None:
        raise TypeError("give either method, the name of a solver, or sketch")
    if method == "sketch_and_project" and sketch is None:
        sketch = "gaussian"  # The solver's default.
    geometry, fixed = _METHODS.get(method or "", ("A" if B is A else "I", None))
    matrix = as_square(A) if geometry == "A" else as_matrix(A)
    if not min(matrix.shape):
        raise ValueError(f"A must not be empty, got shape {matrix.shape}")
    matrix.calibrate()
    m, n = matrix.shape
    count = n if geometry == "A^H A" else m
    if sketch is None:
        sketch = Gaussian(size) if fixed == "gaussian" else Subsets(size, fixed or probabilities)
    sketch = as_sketch(sketch, None if size == 1 else size, (count, n), rng)
    rule = sketch.probabilities if isinstance(sketch, Discrete) else "uniform"
    if isinstance(sketch, Discrete) and not fixed:
        if probabilities is not CONVENIENT:
            rule = checked_probabilities(probabilities, sketch._count(count))
    elif not (isinstance(probabilities, str) and probabilities in ("convenient", fixed)):
        raise ValueError(f"probabilities do not apply to {method or 'this sketch'}")
    if isinstance(rule, str) and rule == "shuffle":
        raise ValueError(
            "probabilities='shuffle' draws dependent sketches, which the theory does not cover; "
            "'uniform' is its nearest relative"
        )
    metric = None if B is None or B is A else checked_geometry(B, n)
    return Model(matrix, geometry, metric, sketch, rule, rng)


def require_hermitian(A: Matrix) -> None:
    """Refuse a matrix that cannot be its own B."""
    if not is_hermitian(A, epsilon(A.dtype) ** 0.4):
        raise ValueError(NOT_DEFINITE)


def unit_rows(V: Array) -> Array:
    """Scale each nonzero row to length one."""
    norms = np.linalg.norm(V, axis=-1, keepdims=True)
    return np.asarray(V / np.where(norms > 0, norms, 1))


def orthonormal(V: Array) -> Array:
    """Return rows that are orthonormal or zero, and span those of V, or of each V in a stack."""
    if V.shape[-2] <= 1:
        return unit_rows(V)
    _, values, Q = np.linalg.svd(unit_rows(V), full_matrices=False)
    return np.asarray(Q * (values > 1e3 * epsilon(float) * max(V.shape[-2:]))[..., None])


def _entries(A: Matrix) -> Array:
    m, n = A.shape
    array = np.empty((m, n), np.promote_types(A.dtype, float))
    for indices, lines in A.blocks(transposed=not A.has_rows):
        block = dense(lines)
        array = array.astype(np.promote_types(array.dtype, block.dtype), copy=False)
        (array if A.has_rows else array.T)[indices] = block
    _checks.finite(array, A.name)
    return array


def _noise(values: Array, order: int, eps: float) -> float:
    """Return how far the factorization, or entries rounded to `eps`, can move a singular value."""
    return float(max(order * epsilon(float) * values.max(), eps * np.linalg.norm(values)))


def _definite(A: Array, eps: float) -> Frame:
    A = -A if A.trace().real < 0 else A
    root = np.sqrt(abs(A.diagonal()))
    scale = np.divide(1, root, out=np.zeros_like(root), where=root > 0)
    unit = scale[:, None] * A * scale
    values, vectors = np.linalg.eigh(unit)
    slack = 1e-6 * abs(values).max()
    if abs(unit - unit.conj().T).max() > slack or values[0] < -slack or A[root == 0].any():
        raise ValueError(NOT_DEFINITE)
    kept = values > max(_noise(values, len(A), eps), -2 * values[0])
    return _energy_frame(root[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def _energy_frame(F: Array) -> Frame:
    """Return the frame for ``B = F F^H``."""
    Q, R = np.linalg.qr(F)
    return Frame(F, F.conj().T, np.linalg.solve(R, Q.conj().T).conj().T)
