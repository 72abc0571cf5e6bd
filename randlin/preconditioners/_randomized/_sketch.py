"""The sketch preconditioner: its public form, its best size and its cost."""

import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randlin import _checks
from randlin._operators import ChunkedMatrix, DenseMatrix, Matrix, as_matrix
from randlin._operators._equations import fused_pass, pass_work
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._stored import State
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import epsilon, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._randomized._sketch_factor import SketchFactor
from randlin.preconditioners._randomized._sketching import nonzeros, sketch

# Rows of the sketch for each column. Eight make LSQR gain a digit in about two steps.
_DEFAULT_RATIO = 8
# Rows beyond that, without which a sketch of a few columns may lose one.
_SPARE_ROWS = 16
# The ratios among which the automatic choice picks. More rows cost more to factor, and save steps.
_RATIOS = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
# The largest for a chunked A, so that the client's memory does not grow with the rows.
_CHUNKED_RATIO = 12
# A sketch has at most this share of the rows. With more it would be a factorization of A.
_LARGEST_SHARE = 0.8
# Beyond the smallest ratios a sketch stays within these bytes, and within this share of a dense A.
_ROOMY_BYTES, _ROOMY_SHARE, _ALWAYS_FINE = 2**27, 0.125, 2**22
# An operation inside LAPACK; an entry of the factor that is read; one that goes between workers.
_FLOP, _ENTRY, _SENT = 0.025, 0.15, 4


def _bytes(A: Matrix, size: int) -> float:
    """Return the memory that a sketch with `size` rows and its factors take."""
    n = min(A.shape)
    return (16.0 if A.dtype.kind == "c" else 8.0) * n * (size + 4 * n)


def _wide_sketch(A: Matrix, size: int, rng: np.random.Generator) -> Array:
    """Return ``S A^H``."""
    B = sketch(A, None, size, rng, transpose=True)[0]
    return np.conjugate(B, out=B)


class SparseSignSketch(Preconditioner):
    """An approximate inverse of ``A^H A + damp^2 I``, from a sparse sign sketch of a tall `A`.

    For a wide `A` it approximates the inverse of ``A A^H + damp^2 I``. Without full rank it is a
    pseudoinverse. Its quality depends on `size` alone, not on the condition number of `A`.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (m, n)
        A matrix-free operator pays ``min(m, n)`` products.
    damp : float, optional
        As in `randlin.lsqr`.
    size : int, optional
        The rows of the sketch, at least ``min(m, n)`` and by default about 8 times that.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    Attributes
    ----------
    factor : LinearOperator, shape (min(m, n), rank)
        P, where the preconditioner is ``P P^H``. For a tall `A`, ``A P`` is well conditioned;
        for a wide one, ``P^H A``.
    rank : int
        The numerical rank.

    References
    ----------
    X. Meng, M. A. Saunders and M. W. Mahoney, "LSRN: a parallel iterative solver for strongly
    over- or underdetermined systems", 2014.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.tall_dense(2000, 20, condition=1e6)
    >>> P = randlin.preconditioners.SparseSignSketch(A).factor
    >>> bool(np.linalg.cond(A @ (P @ np.eye(20))) < 3)
    True
    """

    _hermitian = True
    _stored_as = "preconditioners.SparseSignSketch"
    _stored_names = ("_units", "rank")
    _other_names = ("_factor",)

    def __init__(
        self,
        A: MatrixLike,
        *,
        damp: float = 0.0,
        size: int | None = None,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        matrix, generator = as_matrix(A), _checks.generator(rng)
        damp = _checks.nonnegative(damp, "damp", finite=True)
        n = min(matrix.shape)
        if n == 0:
            raise ValueError(f"A must not be empty, got shape {matrix.shape}")
        if size is None:
            size = _DEFAULT_RATIO * n + _SPARE_ROWS
        size = _checks.count(size, "size", least=n)
        _checks.within_memory(_bytes(matrix, size), f"a sketch of size {size}", memory)
        matrix.calibrate()
        if matrix.shape[0] < matrix.shape[1]:
            B = _wide_sketch(matrix, size, generator)
        else:
            B = sketch(matrix, None, size, generator)[0]
        self._factor = SketchFactor(B, damp * matrix.scale)
        LinearOperator.__init__(self, B.dtype, (n, n))
        self._scale, self._work, self.rank = 1.0, self._factor._work, self._factor.rank
        self._units = matrix.scale

    def _to_stored(self) -> State:
        factor = self._factor
        return super()._to_stored() | {"W": factor.W, "lower": factor._lower, "size": factor.size}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._factor = SketchFactor.restored(state["W"], state["lower"], state["size"], self._work)

    @property
    def factor(self) -> LinearOperator:
        """P, where the preconditioner is ``P P^H``."""
        return aslinearoperator(self._factor.W.conj().T * self._units)

    def _apply(self, r: Array, out: Array) -> None:
        np.multiply(self._factor.solve_normal(r * self._units), self._units, out=out)

    def _details(self) -> dict[str, Any]:
        return {"size": self._factor.size, "rank": self.rank}


def _best(problem: LeastSquaresProblem) -> tuple[int, Quote] | None:
    """Return the size and cost of the cheapest sketch, or None if A is too near to square."""
    A = problem.known
    n, m = sorted(A.shape)
    digits = math.log(10 / min(max(problem.tolerance, 1e-20), 0.1))
    roomy = _ROOMY_BYTES
    if isinstance(A, DenseMatrix):
        roomy = min(roomy, max(int(_ROOMY_SHARE * A.array.nbytes), _ALWAYS_FINE))
    step, options = _ENTRY * n * n, []
    for ratio in _RATIOS:
        size = math.ceil(ratio * n) + _SPARE_ROWS
        if size > _LARGEST_SHARE * m or _bytes(A, size) > problem.memory:
            break
        if ratio > 3 and size * n * max(A.dtype.itemsize, 8) > roomy:
            break
        setup = 150_000 + nonzeros(size, n) * (A.work + 8 * m)
        setup += min(n * A.work, A.reading_work())
        setup += size * n * (2 + _FLOP * n) + 2 * _FLOP * n**3
        if isinstance(A, ChunkedMatrix):  # Every chunk's sketch is filled, sent and added.
            if ratio > _CHUNKED_RATIO:
                break
            setup += _SENT * size * n * len(A.edges)
        # Each step gains a factor of sqrt(size / n).
        rate = 2 / math.log(size / n)
        total = setup + min(rate * digits, 2.0 * n) * (pass_work(A) + step + 24_000)
        # An operator's products are what counts, and its plain run may be about to speed up.
        wait = 5 if problem.known.multiplies else 3 if total > 300 * pass_work(A) else 1.5
        steps = min(rate * math.log(1e8), 2.0 * n)
        options.append((total, size, Quote(setup, step, steps, _bytes(A, size), wait)))
    return min(options)[1:] if options else None


def _cost(problem: LeastSquaresProblem) -> Quote | None:
    m, n = problem.A.shape
    if m < n and problem.wants_variance:
        return None
    problem.budget.require(stake=300_000 + 2 * _FLOP * min(m, n) ** 3)
    return (best := _best(problem)) and best[1]


def _build(problem: LeastSquaresProblem) -> SketchFactor:
    """Sketch and factor A. For a tall A, also solve the sketched problem."""
    A, damp, wide = problem.known, problem.damp, problem.A.shape[0] < problem.A.shape[1]
    if wide and problem.wants_variance:
        raise _checks.UnsuitableError("the sketch of a wide A cannot serve calc_var=True")
    if (best := _best(problem)) is None:
        raise _checks.UnsuitableError(
            f"precondition='sketch' does not suit A of shape {A.shape}: it needs half again as "
            f"many rows as columns or the reverse, and at most {problem.memory:.2g} bytes of memory"
        )
    size, rng = best[0], problem.rng
    B, c = (_wide_sketch(A, size, rng), None) if wide else sketch(A, problem.equations.b, size, rng)
    negligible = 0.0 if wide else problem.negligible
    M = SketchFactor(B, damp, problem.conlim, problem.may_weigh, negligible)
    M._left = wide
    only_damped = damp * M.inverse_norm > 0.5 and not problem.wants_variance
    if only_damped and epsilon(B.dtype) * norm(M.norms) ** 2 > problem.tolerance * damp**2:
        M.keep_to_row_space(B)
    if c is not None:
        x, c = problem.x0.copy(), c.astype(problem.x0.dtype)
        gradient, r = np.empty_like(x), np.empty_like(c)
        sketched = DenseMatrix(B, rescale=False)
        for _ in range(2):  # The second round mends what the seminormal equations lose.
            fused_pass(sketched, -x, -1.0, c, r, gradient)
            x += M.solve_normal(gradient + damp * damp * (problem.x0 - x))
        M.guess = x
    return M


SKETCH = Candidate(
    "sketch", "sparse sign sketch", "sketch", _cost, _build, preserves_range=True, named=True
)
