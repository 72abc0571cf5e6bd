"""Algebraic multigrid: a hierarchy of coarser matrices, and a cycle of sweeps through it."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from randlin import _checks, _kernels
from randlin._fill import dense_lines, narrowing_order
from randlin._operators import Compressed
from randlin._positions import require_positions
from randlin._problem import Problem, as_problem
from randlin._problem._mesh import Nodes, mesh
from randlin._stored import State
from randlin._threads import Spare, over_range, piece_count
from randlin._typing import Array, MatrixLike, Seed, Sparse
from randlin.preconditioners._base import Preconditioner, frozen
from randlin.preconditioners._candidate import Candidate, Quote, serial_factor
from randlin.preconditioners._multilevel import _coarsening
from randlin.preconditioners._multilevel._level import Level, renumbered, slabs
from randlin.preconditioners._multilevel._product import Limit, TooDenseError, product
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal
from randlin.preconditioners._stability import stable

# Unknowns on the level that is solved densely: this many, or that multiple of the cube root of
# the entries of A. More save steps, and cost their cube.
_COARSEST, _COARSEST_GROWTH = 60, 2.0
# Eigenvalues of that level below this, relative to its diagonal, count as a null space.
_NULL = 1e-10
# So does a coarse unknown whose diagonal entry has cancelled to this share of its terms.
_CANCELLED = 1e-13
# Coarsening ends before a level has this many times the entries of A, as on graphs with hubs.
_DENSEST = 8
# Bytes for each entry of A that the set-up usually takes at its peak.
_BYTES = 50


class Multigrid(Preconditioner):
    """One V-cycle of algebraic multigrid.

    Each level takes a forward sweep of coordinate descent on the way down, and a backward one on
    the way up. The set-up is repeatable and leaves NumPy's global generator alone.

    Elasticity in two or three dimensions is recognised from the matrix, whether a node's unknowns
    are adjacent or each component is stored in one piece. All components are then interpolated
    alike, by weights that nearly reproduce rotations too. Giving the rigid-body modes saves a
    third of the steps or more, but more than doubles the set-up, so it pays over several solves.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and semidefinite, of either sign; or near an M-matrix. An operator is read by
        rows or probed.
    method : {"classical", "aggregation", None}, optional
        Ruge-Stuben coarsening, for real matrices, which takes fewer steps under anisotropy; or
        smoothed aggregation, which costs half as much and suits elasticity and flows. None stands
        for the second, which the solvers use. So do `near_null` and a `block_size` above 1.
    near_null : array of shape (n,) or (n, k), optional
        Vectors that `A` nearly annihilates, such as rigid-body modes. Aggregation then keeps them
        on every level. By default they are the constants of each component.
    block_size : int, optional
        The adjacent unknowns that belong to one node. By default it is found from `A`.
    rng : seed or Generator, optional
        The source of randomness for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.poisson((50, 50))
    >>> cg(A, np.ones(2500), M=preconditioners.Multigrid(A), maxiter=10)[1]
    0

    >>> from pyamg.gallery import linear_elasticity
    >>> K, modes = linear_elasticity((30, 30))
    >>> preconditioners.Multigrid(K, near_null=modes)
    <Multigrid n=1800, dtype=float64, method=aggregation, levels=3, block_size=2>
    """

    _stored_as = "preconditioners.Multigrid"
    _stored_names = ("_hermitian", "_method", "_coarsest", "_sign")
    _other_names = ("_levels", "_nodes", "_wide", "_order", "_spare")

    def __init__(
        self,
        A: MatrixLike,
        *,
        method: str | None = "classical",
        near_null: ArrayLike | None = None,
        block_size: int | None = None,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        _checks.choice(method, ["classical", "aggregation", None], "method")
        problem = as_problem(A, rng, memory)
        dominance = problem.require_definite()
        super().__init__(dominance.A)
        self._hermitian, self._null_space = problem.hermitian, problem.null_space
        self._nodes = _given_nodes(problem, block_size)
        self._wide = np.promote_types(self.dtype, np.float64)
        B = None if near_null is None else _vectors(near_null, self.shape[0], self._wide)
        if B is not None or (block_size or 1) > 1:
            method = "aggregation"
        if method == "classical" and self.dtype.kind == "c":
            raise TypeError("A is complex, which only method='aggregation' takes")
        self._method = method or "aggregation"
        scalar = B is None and self._nodes.size == 1 and self._hermitian
        if scalar and self._method == "aggregation" and dominance.best.v is not None:
            B = _vectors(dominance.best.v, self.shape[0], self._wide)
        csr, self._sign = dominance.A.csr, dominance.sign
        what = "a multigrid hierarchy of A"
        require_positions(max(csr.nnz, self.shape[0] if B is None else B.size), what)
        _checks.within_memory(_bytes(problem), what, problem.memory)
        data = (csr.data if self._sign > 0 else -csr.data).astype(self._wide, copy=False)
        indices = (index.astype(np.int32, copy=False) for index in (csr.indices, csr.indptr))
        A, nodes = sparse.csr_array((data, *indices), shape=csr.shape), self._nodes
        self._order = None if dominance.expands else _local_order(A, nodes)
        if self._order is not None:
            A, nodes = renumbered(A, self._order), Nodes(nodes.size)
            B = None if B is None else B[self._order]
        with np.errstate(all="ignore"):
            self._build(A, B, nodes, problem)
        self._spare = Spare(partial(_workspace, self._levels, self._wide))

    def _build(self, A: Sparse, B: Array | None, nodes: Nodes, problem: Problem) -> None:
        memory = problem.memory
        n, entry, densest = A.shape[0], A.dtype.itemsize + 4, _DENSEST * A.nnz
        coarsest = min(max(_COARSEST, _COARSEST_GROWTH * A.nnz ** (1 / 3)), n // 2 + 1)
        size, terms = 1 if nodes.stacked else nodes.size, None
        self._levels: list[Level] = []
        self._coarsest, self._work = None, 0.0
        while True:
            _checks.finite(A.data, "a multigrid level of A")
            # A whole component of a Laplacian can shrink to one unknown, which holds only noise.
            diagonal = A.diagonal()
            terms = abs(diagonal) if terms is None else terms
            weights = inverse_diagonal(diagonal * (diagonal.real > _CANCELLED * terms))
            sides = [A] if self._hermitian else [A, _adjoint(A)]
            self._levels.append(Level.of(sides, weights))
            self._work += 1.8 * A.nnz + 12 * A.shape[0] + 10_000
            if A.shape[0] <= coarsest:
                self._coarsest = _pseudoinverse(A, weights, self._hermitian)
                return
            memory -= entry * A.nnz
            limit = Limit(min(densest, memory / entry / 3), problem.budget)
            try:
                if B is not None:
                    transfers, B = _coarsening.fitted(sides, B, size, limit)
                elif self._method == "classical":
                    transfers = [nodes.each(_coarsening.classical(nodes.trace(A)))]
                else:
                    transfers = _coarsening.aggregation(sides, nodes, limit)
                if not (P := transfers[0]).nnz or P.shape[1] > 0.8 * P.shape[0]:
                    return  # Little is coupled strongly, so sweeps will do.
                R = _adjoint(transfers.pop())
                del sides
                A = product(limit, R, A, P)
            except TooDenseError:
                _checks.within_memory(3 * entry * densest, "a multigrid level of A", max(memory, 0))
                return
            self._levels[-1] = self._levels[-1]._replace(P=Compressed.of(P), R=Compressed.of(R))
            self._work += 2 * P.nnz + 6 * P.shape[0]
            sizes = (R.data * R.data.conj()).real
            squares = sparse.csr_array((sizes, R.indices, R.indptr), R.shape)
            size, terms = size if B is None else B.shape[1], squares @ terms

    def _to_stored(self) -> State:
        levels = [(*rest, P and tuple(P), R and tuple(R)) for *rest, P, R in self._levels]
        parts = {"levels": levels, "nodes": tuple(self._nodes), "order": self._order}
        return super()._to_stored() | parts

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._nodes, self._wide = Nodes(*state["nodes"]), np.promote_types(self.dtype, np.float64)
        self._order = state["order"]
        self._levels = [
            Level(frozen(L), frozen(U), *rest, *(T and Compressed(*frozen(T)) for T in (P, R)))
            for L, U, *rest, P, R in state["levels"]
        ]
        self._spare = Spare(partial(_workspace, self._levels, self._wide))

    def _apply(self, r: Array, out: Array) -> None:
        if r.dtype != self._wide:
            self._apply_as(self._wide, r, out)
            return
        with self._spare.lend() as vectors:
            if self._order is None:
                self._cycle(0, r, out, vectors)
            else:
                b, x, _ = vectors[0]
                over_range(_kernels.cycle.permute, len(r), 3 * len(r), self._order, False, r, b)
                self._cycle(0, b, x, vectors)
                over_range(_kernels.cycle.permute, len(r), 3 * len(r), self._order, True, x, out)
        if self._sign != 1:
            out *= self._sign

    def _cycle(self, depth: int, b: Array, x: Array, vectors: list[tuple[Array, ...]]) -> None:
        """Write the approximate solution on this level into `x`."""
        level, r = self._levels[depth], vectors[depth][2]
        if level.P is None and self._coarsest is not None:
            np.matmul(self._coarsest, b, out=x)
            return
        level.sweep(False, b, x, r)
        if level.P is None:
            np.copyto(r, b)
        else:
            coarse_b, correction, _ = vectors[depth + 1]
            level.restrict(r, coarse_b)
            self._cycle(depth + 1, coarse_b, correction, vectors)
            level.correct(correction, x, b, r)
        level.sweep(True, r, x, r)

    def _details(self) -> dict[str, Any]:
        blocks = {"block_size": self._nodes.size} if self._nodes.size > 1 else {}
        return {"method": self._method, "levels": len(self._levels), **blocks}


def _vectors(near_null: ArrayLike, n: int, dtype: np.dtype[Any]) -> Array:
    B = _checks.array(near_null, "near_null")
    if B.ndim not in (1, 2) or len(B) != n or 0 in B.shape[1:]:
        raise ValueError(f"near_null has shape {B.shape}; expected ({n},) or ({n}, k)")
    if B.dtype.kind == "c" and dtype.kind != "c":
        raise TypeError("near_null is complex, but A is real")
    B = np.ascontiguousarray(B[:, None] if B.ndim == 1 else B, dtype)
    peaks = abs(B).max(axis=0, initial=0)
    return np.asarray(B / np.where(peaks > 0, peaks, 1))


def _given_nodes(problem: Problem, block_size: int | None) -> Nodes:
    if block_size is None:
        return mesh(problem).nodes
    size, n = _checks.count(block_size, "block_size", least=1), problem.A.shape[0]
    if n % size:
        raise ValueError(f"block_size={size} does not divide the {n} unknowns")
    return Nodes(size)


def _adjoint(A: Sparse) -> Sparse:
    return A.T.tocsr().conj(copy=False)


def _workspace(levels: list[Level], dtype: np.dtype[Any]) -> list[tuple[Array, ...]]:
    """Return a right-hand side, a solution and a residual for each level."""
    return [tuple(np.empty(len(level.weights), dtype) for _ in range(3)) for level in levels]


def _local_order(A: Sparse, nodes: Nodes) -> Array | None:
    """Return an order that keeps neighbours near, for threads and the cache, if `A` needs one."""
    if piece_count(A.nnz) == 1 or len(slabs(A)) > 2:
        return None
    graph = nodes.trace(A)
    if not graph.nnz or dense_lines(graph).any():  # A dense row would meet every slab.
        return None
    unknowns, size = np.arange(A.shape[0]), nodes.size
    by_node = unknowns.reshape(size, -1).T if nodes.stacked else unknowns.reshape(-1, size)
    return np.asarray(by_node[narrowing_order(graph)].ravel())


def _pseudoinverse(A: Sparse, weights: Array, hermitian: bool) -> Array:
    root = np.sqrt(abs(weights))
    dense = root[:, None] * A.toarray() * root
    if not hermitian:
        return np.asarray(root[:, None] * np.linalg.pinv(dense, _NULL) * root)
    values, vectors = np.linalg.eigh(dense)
    vectors = root[:, None] * vectors[:, values > _NULL]
    return np.asarray(vectors / values[values > _NULL] @ vectors.conj().T)


def _bytes(problem: Problem) -> float:
    return _BYTES * problem.known.work * (2 if problem.A.dtype.kind == "c" else 1)


def _quote(problem: Problem, steps: float, sides: float = 1, wait: float = 1) -> Quote:
    work, n = problem.known.work, problem.A.shape[0]
    # What grows with A takes threads, so only the fixed costs are to bear the serial factor.
    share = sides / serial_factor(problem)
    setup, step = share * (60 * work + 500 * n) + 3e6, share * (2 * work + 25 * n) + 5e4
    return Quote(setup, step, min(steps, 300), sides * _bytes(problem), wait)


def _cost(problem: Problem) -> Quote | None:
    if problem.sparse is None or not problem.signed or (found := mesh(problem)).nodes.size > 1:
        return None
    # Positive couplings and jumps both defeat the constants.
    steps = 11 * math.exp(10 * problem.dominance.positive_couplings + min(found.roughness, 5))
    return _quote(problem, steps, wait=1 if problem.dominance.near_m_matrix else 10)


def _block_cost(problem: Problem) -> Quote | None:
    if problem.sparse is None or not problem.signed or (found := mesh(problem)).nodes.size == 1:
        return None
    # Shells and frames have translations too, but their rotations make the diagonal rough.
    return _quote(problem, 30 * math.exp(min(found.roughness, 5)))


def _general_cost(problem: Problem) -> Quote | None:
    if problem.sparse is None or not (problem.signed and problem.dominance.near_m_matrix):
        return None
    # Convection makes couplings positive long before it makes the sweeps unstable.
    jumps = min(mesh(problem).roughness, 5)
    return _quote(problem, 12 * math.exp(10 * problem.dominance.positive_couplings + jumps), 1.6)


def _build(problem: Problem) -> Multigrid:
    M = Multigrid(problem, method=None)
    if not (problem.hermitian or stable(M, problem)):
        raise _checks.UnsuitableError("its sweeps are unstable")
    return M


MULTIGRID = Candidate(
    "multigrid", "multigrid", "definite", _cost, _build, named=True, reusable=True
)
BLOCK_MULTIGRID = Candidate(
    "block_multigrid", "multigrid by nodes", "definite", _block_cost, _build, reusable=True
)
GENERAL_MULTIGRID = replace(MULTIGRID, gives="general", formula=_general_cost)
