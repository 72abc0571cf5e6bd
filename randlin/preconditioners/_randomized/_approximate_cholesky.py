"""Approximate Cholesky factorization by random elimination."""

import math
from functools import partial
from typing import Any

import numpy as np

from randlin import _checks, _kernels
from randlin._lazy import lazy
from randlin._problem import Problem, as_problem
from randlin._problem._budget import out_of_cache
from randlin._stored import State
from randlin._typing import Array, MatrixLike, Seed
from randlin._vectors import PANEL_WIDTH, epsilon
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._randomized._elimination import Factor, factorize
from randlin.preconditioners._relaxation._jacobi import spread

# Once the rounding of the largest diagonal entry is this share of the smallest, the lowest modes
# of A are noise, of either sign. A shift by this many roundings keeps them from being amplified.
_CONTRAST, _SHIFT = 1e-3, 100
# The products that the search for a scaling usually costs.
_SMOOTHING = 80


class ApproximateCholesky(Preconditioner):
    """An approximate inverse of a graph Laplacian or a diagonally dominant M-matrix.

    Eliminating a vertex joins all its neighbours. Here a random tree with the right expected
    weights replaces that clique, so the factor stays about as sparse as `A`.

    A singular Laplacian, connected or not, gets an approximate pseudoinverse. A diagonal scaling,
    as in a normalised Laplacian, is seen through. A matrix that is only near this class is moved
    into it: an off-diagonal entry of the diagonal's sign is added to the diagonal, and a diagonal
    that is too small is raised.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Real, symmetric and semidefinite, of either sign. An operator is read by rows or probed.
    split : int, optional
        The parallel copies into which each edge is split. Two cost up to twice the set-up, and
        cope with star-like graphs on which one converges slowly.
    rng : seed or Generator, optional
        The source of randomness.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    Y. Gao, R. Kyng and D. A. Spielman, "Robust and practical solution of Laplacian equations by
    approximate elimination", 2023.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.weighted_grid((30, 30))
    >>> M = preconditioners.ApproximateCholesky(A)
    >>> cg(A, A @ np.arange(900.0), M=M, maxiter=30)[1]
    0
    """

    _hermitian = True
    _stored_as = "preconditioners.ApproximateCholesky"
    _stored_names = ("_split", "_scaling")
    _other_names = ("_factor", "_original_rows")

    def __init__(
        self, A: MatrixLike, *, split: int = 1, rng: Seed = 0, memory: float | None = None
    ) -> None:
        self._split = _checks.count(split, "split", least=1)
        problem = as_problem(A, rng, memory)
        dominance = problem.require_definite()
        super().__init__(dominance.A)
        self._null_space = problem.null_space
        graph = dominance.A.arrays
        self._scaling, excess, *_ = dominance.smoothed(problem.budget)
        surplus = np.maximum(excess, 0) * abs(dominance.diagonal)
        if spread(dominance.diagonal) > _CONTRAST / epsilon(self.dtype):
            surplus += _SHIFT * epsilon(self.dtype) * abs(dominance.diagonal)
        if (v := self._scaling) is not None:
            surplus *= v * v
            by_row = np.repeat(v, np.diff(graph.indptr).astype(np.intp))
            graph = graph._replace(data=graph.data * by_row * v[graph.indices])
        self._factor = factorize(graph, float(dominance.sign), surplus, self._split, problem)
        self._factor.inverse_pivots[:] *= dominance.sign
        self._work = 2.6 * len(self._factor.rows) + 8 * len(surplus)

    def _to_stored(self) -> State:
        return super()._to_stored() | {"factor": tuple(self._factor)}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._factor = Factor(*state["factor"])

    def _apply(self, r: Array, out: Array) -> float:
        # Single precision is too coarse for the sums when weights span many decades.
        y = np.empty(r.size, np.promote_types(r.dtype, np.float64))
        if self._scaling is None:
            return float(_kernels.triangular.solve(*self._factor, r, y, out))
        np.multiply(r, self._scaling, out=out, casting="same_kind")
        rho = _kernels.triangular.solve(*self._factor, out, y, out)
        out *= self._scaling
        return float(rho)

    def _apply_panel(self, R: Array, Z: Array) -> float | None:
        if self._scaling is not None or R.dtype != np.float64 or R.shape[1] != PANEL_WIDTH:
            return super()._apply_panel(R, Z)
        np.copyto(Z, R)
        pivots, inverse_pivots, starts, _, values = self._factor
        factor = pivots, inverse_pivots, starts, self._original_rows, values
        return float(_kernels.panel.solve(*factor, Z.ravel()))

    @lazy
    def _original_rows(self) -> Array:
        return np.asarray(self._factor.pivots[self._factor.rows])

    def _details(self) -> dict[str, Any]:
        return {"split": self._split, "entries": len(self._factor.rows)}


def _cost(split: int, problem: Problem) -> Quote | None:
    A = problem.sparse
    if A is None or not problem.signed:
        return None
    n, dominance = A.shape[0], problem.dominance
    if dominance.positive_couplings and not dominance.near_m_matrix:
        return None
    if split > 1 and dominance.positive_couplings + dominance.best.deficit > 1e-3:
        return None
    degree = max(A.work / max(n, 1) - 3, 0)
    # Elimination is cheap on graphs that are nearly trees, and saturates on dense ones.
    setup = min(max(25 * degree - 10, 20), 140 if degree < 7 else 90) * A.work + 300_000
    setup += 0 if dominance.near_m_matrix else _SMOOTHING * A.work
    step = min(max(degree - 1, 1), 2.6) * degree * n + 8 * n
    steps = (30 if 3 < degree < 7 else 18) * math.exp(12 * dominance.positive_couplings)
    setup, step = out_of_cache(n) * setup, out_of_cache(n) * step
    # Split edges are for the graphs on which single ones have proved slow.
    return Quote(split * setup, split * step, steps, (36 * split * degree + 80) * n, split**4)


def _candidate(name: str, title: str, split: int) -> Candidate:
    def build(problem: Problem) -> Preconditioner:
        return ApproximateCholesky(problem, split=split)

    cost = partial(_cost, split)
    return Candidate(name, title, "definite", cost, build, named=split == 1, reusable=True)


APPROXIMATE_CHOLESKY = _candidate("approximate_cholesky", "approximate Cholesky", 1)
SPLIT_CHOLESKY = _candidate("split_cholesky", "approximate Cholesky with split edges", 2)
