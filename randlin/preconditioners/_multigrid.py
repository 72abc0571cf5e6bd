"""Algebraic multigrid: PyAMG's hierarchies under a cycle of randlin's own sweeps."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from randlin import _checks, _kernels
from randlin._analysis import Analysis, analyse
from randlin._analysis._survey import NEAR_M_MATRIX
from randlin._operators import SparseMatrix
from randlin._threads import interruptible
from randlin._typing import Array, MatrixLike, Seed, Sparse
from randlin._vectors import combine
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._entries import definite_survey
from randlin.preconditioners._jacobi import inverse_diagonal
from randlin.preconditioners._spec import Cost, Spec

# Unknowns on the level that is solved densely: more save levels, and cost their cube.
_COARSEST = 60
# Eigenvalues of that level below this, relative to its diagonal, count as a null space.
_NULL = 1e-10


class _Level(NamedTuple):
    A: SparseMatrix
    weights: Array
    forward: Array
    backward: Array
    P: SparseMatrix | None
    R: SparseMatrix | None


class Multigrid(Preconditioner):
    """One V-cycle of algebraic multigrid on a hierarchy that PyAMG builds.

    Each level takes a forward sweep of coordinate descent on the way down, and a backward one on
    the way up. The set-up draws no random number, so it is repeatable and leaves NumPy's global
    generator alone.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and semidefinite, of either sign. An operator is read by rows or probed.
    method : {"classical", "aggregation"}, optional
        Ruge-Stuben coarsening, for real matrices near an M-matrix; or smoothed aggregation.
    rng : seed or Generator, optional
        The source of randomness for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default 2 GiB.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.poisson((50, 50))
    >>> cg(A, np.ones(2500), M=preconditioners.Multigrid(A), maxiter=10)[1]
    0
    """

    def __init__(
        self,
        A: MatrixLike,
        *,
        method: str = "classical",
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        self._method = _checks.choice(method, ["classical", "aggregation"], "method")
        facts = analyse(A, rng, memory)
        survey = definite_survey(facts)
        super().__init__(survey.A)
        self._hermitian, self._null_space = facts.hermitian, facts.null_space
        if method == "classical" and self.dtype.kind == "c":
            raise TypeError("A is complex, which only method='aggregation' takes")
        csr = survey.A.csr
        _checks.within_memory(100 * csr.nnz, "a multigrid hierarchy of A", facts.memory)
        # PyAMG wants 32-bit indices and writes to its input. Its thresholds assume entries near 1.
        self._factor = survey.sign / (abs(survey.diagonal).max(initial=0) or 1.0)
        data = np.multiply(csr.data, self._factor, dtype=np.promote_types(self.dtype, np.float64))
        own = sparse.csr_array(
            (data, csr.indices.astype(np.int32), csr.indptr.astype(np.int32)), shape=csr.shape
        )
        levels = interruptible(lambda: _hierarchy(own, method)) if own.nnz else [(own, None, None)]
        self._levels = [_level(*parts) for parts in levels]
        self._coarsest = _pseudoinverse(levels[-1][0]) if len(levels) > 1 else None
        self._work = sum(
            3.6 * level.A.work + (2 * level.P.work if level.P else 0) + 15_000
            for level in self._levels
        )

    def _apply(self, r: Array, out: Array) -> None:
        if r.dtype != self._levels[0].A.dtype:
            self._apply_as(self._levels[0].A.dtype, r, out)
        else:
            self._cycle(0, r, out)
            out *= self._factor

    def _cycle(self, depth: int, b: Array, x: Array) -> None:
        A, weights, forward, backward, P, R = self._levels[depth]
        if P is None and self._coarsest is not None:
            np.matmul(self._coarsest, b, out=x)
            return
        descend, rows = _kernels.sweeps.descend, tuple(A.arrays)
        x.fill(0)
        descend(rows, forward, forward, weights, b, x, x[:0])
        if P is not None and R is not None:
            r = A.matvec(x)
            combine(1.0, b, -1.0, r)
            correction = np.empty(P.shape[1], x.dtype)
            self._cycle(depth + 1, R.matvec(r), correction)
            combine(1.0, P.matvec(correction, r), 1.0, x)
        descend(rows, backward, backward, weights, b, x, x[:0])

    def _details(self) -> dict[str, Any]:
        return {"method": self._method, "levels": len(self._levels)}


def _hierarchy(A: Sparse, method: str) -> list[tuple[Sparse, Sparse, Sparse]]:
    import pyamg

    options: dict[str, Any] = {
        "max_coarse": min(_COARSEST, A.shape[0] // 2 + 1),
        "presmoother": None,
        "postsmoother": None,
    }
    with np.errstate(all="ignore"):
        if method == "classical":
            solver = pyamg.ruge_stuben_solver(A, interpolation="direct", **options)
        else:
            # The default weight comes from an eigenvalue estimate with a global random start.
            smooth = ("jacobi", {"weighting": "local", "omega": 1.6})
            strength = ("symmetric", {"theta": 0.02})
            solver = pyamg.smoothed_aggregation_solver(
                A, smooth=smooth, strength=strength, **options
            )
    return [(at.A, getattr(at, "P", None), getattr(at, "R", None)) for at in solver.levels]


def _level(A: Sparse, P: Sparse, R: Sparse) -> _Level:
    def wrapped(matrix: Sparse) -> SparseMatrix:
        result = SparseMatrix(matrix.tocsr(), "a multigrid level of A", rescale=False)
        result.require_finite()
        return result

    forward = np.arange(A.shape[0])
    diagonal = A.diagonal().real
    # A whole component of a Laplacian can shrink to one unknown, whose diagonal is rounding noise.
    weights = inverse_diagonal(diagonal * (diagonal > 1e-14))
    transfers = (None, None) if P is None else (wrapped(P), wrapped(R))
    return _Level(wrapped(A), weights, forward, forward[::-1].copy(), *transfers)


def _pseudoinverse(A: Sparse) -> Array | None:
    if A.shape[0] > _COARSEST:
        return None  # Coarsening stalled, so nothing is coupled strongly and sweeps will do.
    dense = A.toarray()
    diagonal = dense.diagonal().real
    scaling = np.sqrt(inverse_diagonal(diagonal * (diagonal > 1e-14)))
    values, vectors = np.linalg.eigh(scaling[:, None] * dense * scaling)
    vectors = scaling[:, None] * vectors[:, values > _NULL]
    return np.asarray(vectors / values[values > _NULL] @ vectors.conj().T)


def _classical(facts: Analysis) -> bool:
    return facts.survey.foreign <= NEAR_M_MATRIX and facts.A.dtype.kind != "c"


def _cost(definite: bool, facts: Analysis) -> Cost | None:
    A = facts.sparse
    if A is None or not (facts.affords_diagonal() and facts.signed):
        return None
    if not (definite or facts.survey.eliminable):
        return None
    steps, wait = (15, 0.3) if facts.survey.eliminable else (150, 1.0)
    return Cost(250 * A.work + 4e6, 9 * A.work + 80_000, steps, 100 * A.work, wait)


def _build(facts: Analysis, _: object) -> Multigrid:
    definite_survey(facts)
    return Multigrid(facts, method="classical" if _classical(facts) else "aggregation")


MULTIGRID = Spec(
    "multigrid", "multigrid", "definite", partial(_cost, True), _build, named=True, reusable=True
)
GENERAL_MULTIGRID = replace(MULTIGRID, gives="general", cost=partial(_cost, False))
