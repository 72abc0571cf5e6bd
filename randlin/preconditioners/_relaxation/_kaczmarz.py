"""A symmetric sweep of block Kaczmarz projections."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from randlin import _checks, _kernels
from randlin._operators import Compressed
from randlin._positions import require_positions
from randlin._problem import Problem, as_problem
from randlin._stored import State, pack, unpack
from randlin._threads import superlu
from randlin._typing import Array, MatrixLike, Seed, Sparse
from randlin._unpatched import unpatched
from randlin.preconditioners._base import Preconditioner, frozen
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._relaxation._equilibration import equilibrate, scaled

# Rows in a block. Larger blocks save sweeps, but their factors fill in.
_BLOCK_SIZE = 128
# The peak bytes for each entry of the Gram matrices or their factors, over all their copies.
_ENTRY_BYTES = 90
# There are at least this many blocks by default, so that A is never factored whole.
_LEAST_BLOCKS = 4
# Added to the unit diagonal of a Gram matrix. It keeps dependent rows from breaking the factor.
_RIDGE = 1e-13
# Pairs of rows that are compared, for each entry of A. The longest columns are left out to fit.
_PAIRS_PER_ENTRY = 40


def _block_size(wanted: int, problem: Problem) -> int:
    """Return a size up to which blocks are a small part of A, and their factors should fit."""
    n = max(problem.A.shape[0], 1)
    return max(min(wanted, n // _LEAST_BLOCKS, int(problem.memory / (_ENTRY_BYTES * n))), 1)


class KaczmarzSweep(Preconditioner):
    """Symmetric sweeps of block Kaczmarz, for any square matrix.

    ``A`` is equilibrated, and rows that are nearly parallel are gathered into blocks. A sweep
    projects onto the solutions of each block of ``A x = r`` in turn, first to last and back.
    ``M @ r`` is a few sweeps from zero. Whatever the spectrum of a nonsingular ``A``, the
    eigenvalues of ``M A`` are real and positive. ``M`` is not Hermitian: give it to ``gmres``,
    ``lgmres``, ``gcrotmk`` or ``bicgstab``, not to ``cg``.

    Parameters
    ----------
    A : array, sparse matrix or operator
        A square matrix. The entries of an operator are recovered by probing, or else read at one
        product a column.
    block_size : int, optional
        The most rows in a block: by default 128, but no more than a quarter of all rows or than
        `memory` allows. With 1, this is Kaczmarz's own sweep.
    sweeps : int, optional
        The sweeps in one product, combined by a fixed Chebyshev polynomial. More of them keep a
        restarted solver from stalling. One is the plain sweep.
    rng : seed or Generator, optional
        The seed for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    References
    ----------
    Å. Björck and T. Elfving, "Accelerated projection methods for computing pseudoinverse solutions
    of systems of linear equations", BIT 19 (1979).

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import gmres
    >>> from randlin.preconditioners import KaczmarzSweep
    >>> A = np.roll(np.eye(30), 1, axis=0)
    >>> b = np.eye(30)[0]
    >>> gmres(A, b)[1], gmres(A, b, M=KaczmarzSweep(A))[1]
    (300, 0)
    """

    _arrays: tuple[Array, ...]
    _stored_as = "preconditioners.KaczmarzSweep"
    _stored_names = ("_sweeps", "_block_size", "_order", "_rows", "_columns")
    _other_names = ("_wide", "_equations", "_arrays")

    def __init__(
        self,
        A: MatrixLike,
        *,
        block_size: int | None = None,
        sweeps: int = 8,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        problem = as_problem(A, rng, memory)
        matrix = problem.A
        super().__init__(matrix)
        n = matrix.shape[0]
        self._sweeps = _checks.count(sweeps, "sweeps", least=1)
        self._wide = np.promote_types(matrix.dtype, np.float64)
        if block_size is None:
            block_size = _block_size(_BLOCK_SIZE, problem)
        self._block_size = min(_checks.count(block_size, "block_size", least=1), max(n, 1))
        _checks.within_memory(12 * n * self._block_size, "block_size", problem.memory)
        entries = problem.require_entries(by_columns=True)
        rows, self._columns = equilibrate(entries)
        B = scaled(entries.csr, rows, self._columns)

        label = _coupled_rows(B, self._block_size, problem.memory)
        self._order, lower, pivots = _factor_blocks(B, label, problem.memory)
        self._rows = rows[self._order]
        bounds = np.append(np.flatnonzero(np.diff(label[self._order], prepend=-1)), n)
        self._equations = B[self._order]
        self._arrays = (bounds, *Compressed.of(self._equations), *Compressed.of(lower), 1 / pivots)
        self._work = self._sweeps * (4.0 * (B.nnz + lower.nnz) + 24 * n)

    def _to_stored(self) -> State:
        bounds, factors, equations = self._arrays[0], self._arrays[4:], pack(self._equations)
        return super()._to_stored() | {"bounds": bounds, "equations": equations, "factors": factors}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._wide = np.promote_types(self.dtype, np.float64)
        self._equations, (*lower, inverse_pivots) = unpack(state["equations"]), state["factors"]
        rows = Compressed.of(self._equations)
        self._arrays = (state["bounds"], *rows, *frozen(lower), inverse_pivots)

    def _half_sweep(self, backward: bool, c: Array, u: Array, seen: Array, y: Array) -> None:
        """Serve as a `HalfSweep` on the scaled system."""
        _kernels.row_blocks.sweep(*self._arrays, backward, c, u, seen, y)

    def _sweep(self, c: Array, u: Array) -> Array:
        """Sweep `u` out and back in place. Return the multipliers of each half."""
        seen, multipliers = np.empty_like(u), np.empty((2, len(u)), u.dtype)
        for backward, y in zip((False, True), multipliers, strict=True):
            self._half_sweep(backward, c, u, seen, y)
        return multipliers

    def _scaled(self, r: Array) -> Array:
        """Return `r` as a right-hand side of the scaled system."""
        return np.multiply(r[self._order], self._rows, dtype=np.promote_types(self._wide, r.dtype))

    def _polynomial(self, c: Array) -> Array:
        """Approximate the fixed point of ``u -> Q u + c``, where Q is a sweep on zeros.

        Chebyshev polynomials of the fourth kind (Lottes, 2023) need only the upper end of the
        spectrum of ``I - Q``, which is one.
        """
        if self._sweeps == 1:
            return c
        zero, d = np.zeros_like(c), 4 / 3 * c
        u = d.copy()
        for k in range(1, self._sweeps):
            swept = u.copy()
            self._sweep(zero, swept)
            d = (2 * k - 1) / (2 * k + 3) * d + (8 * k + 4) / (2 * k + 3) * (swept + c - u)
            u += d
        return u

    def _apply(self, r: Array, out: Array) -> None:
        c = self._scaled(r)
        self._sweep(c, u := np.zeros_like(c))
        np.multiply(self._polynomial(u), self._columns, out=out)

    def _apply_adjoint(self, r: Array, out: Array) -> None:
        # M = C p(Q) B^H W R, where the Hermitian W takes a right-hand side to the multipliers.
        v = np.multiply(r, self._columns, dtype=np.promote_types(self._wide, r.dtype))
        c = self._equations @ self._polynomial(v)
        out[self._order] = self._sweep(c, np.zeros_like(c)).sum(axis=0) * self._rows

    def _details(self) -> dict[str, Any]:
        return {
            "block_size": self._block_size,
            "blocks": len(self._arrays[0]) - 1,
            "sweeps": self._sweeps,
        }


def _coupled_rows(B: Sparse, size: int, memory: float) -> Array:
    """Label each unit row with its block, joining the pairs at the smallest angles first."""
    n = B.shape[0]
    label = np.arange(n)
    if size == 1:
        return label
    counts = np.bincount(B.indices, minlength=n)
    budget = min(_PAIRS_PER_ENTRY * B.nnz, memory // _ENTRY_BYTES)
    if counts @ counts > budget:
        by_length = np.argsort(counts, kind="stable")
        B = B[:, np.sort(by_length[np.cumsum(counts[by_length] ** 2) <= budget])]
    cosines = (B @ B.conj().T).tocoo()
    upper = np.flatnonzero(cosines.row < cosines.col)
    # Rounding must not break the ties of a regular grid, so the angles are compared coarsely.
    sines = np.sqrt(abs(1 - abs(cosines.data[upper]) ** 2))
    upper = upper[np.argsort((sines * 65_000).astype(np.uint16), kind="stable")]
    heads, tails = (ends[upper].astype(np.intp) for ends in cosines.coords)
    _kernels.row_blocks.merge(heads, tails, size, label, np.ones(n, np.intp))
    return label


def _factor_blocks(B: Sparse, label: Array, memory: float) -> tuple[Array, Sparse, Array]:
    """Factor each block's Gram matrix as ``L D L^H``.

    Returns an order of the rows that runs block by block and limits the fill, and in that order L
    without its diagonal, and D.
    """
    n = B.shape[0]
    grouped = np.argsort(label, kind="stable")
    if not B.nnz:
        return grouped, B, np.ones(n)
    label = label[grouped]
    # Once each block has columns of its own, one product gives all Gram matrices and nothing else.
    C = B[grouped].tocsc()
    starts = np.diff(label[C.indices], prepend=-1) != 0
    starts[C.indptr[:-1][C.indptr[:-1] < C.nnz]] = True
    indptr = np.append(np.flatnonzero(starts), C.nnz).astype(C.indptr.dtype)
    pairs = min(np.square(np.diff(indptr), dtype=float).sum(), np.square(np.bincount(label)).sum())
    require_positions(pairs + n, "block_size")
    _checks.within_memory(_ENTRY_BYTES * pairs, "block_size", memory)
    C = sparse.csc_array((C.data, C.indices, indptr), shape=(n, len(indptr) - 1))
    gram = (C @ C.conj().T + _RIDGE * sparse.eye_array(n, format="csc")).tocsc()
    gram.indices, gram.indptr = gram.indices.astype(np.intc), gram.indptr.astype(np.intc)

    def factor() -> Any:
        options = {"SymmetricMode": True}
        return unpatched(splu)(gram, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=1, options=options)

    try:
        factors = superlu(factor)
    except RuntimeError as error:
        raise _checks.UnsuitableError("rounding left a block without a pivot") from error
    eliminated = np.argsort(factors.perm_c)
    by_block = np.argsort(label[eliminated], kind="stable")
    place = np.empty(n, np.intc)
    place[by_block] = np.arange(n)
    L = factors.L.tocoo()
    below = L.row > L.col
    lower = sparse.csr_array((L.data[below], (place[L.row[below]], place[L.col[below]])), (n, n))
    pivots = np.maximum(abs(factors.U.diagonal()), _RIDGE)
    return grouped[eliminated[by_block]], lower, pivots[by_block]


def _cost(growth: int, problem: Problem) -> Quote | None:
    if (A := problem.sparse) is None:
        return None
    n, size = A.shape[0], _block_size(growth * _BLOCK_SIZE, problem)
    if growth > 1 and size <= 2 * _BLOCK_SIZE:
        return None
    # Sweeps take a few times as many steps as a plane mesh of this size is wide.
    setup, steps = 400 * A.work + 2.4e6, 3 * math.sqrt(n)
    return Quote(
        growth**0.25 * setup, growth**0.3 * (6 * A.work + 20 * n), steps, 150 * A.work, wait=5
    )


def _candidate(name: str, growth: int) -> Candidate:
    def build(problem: Problem) -> KaczmarzSweep:
        size = _block_size(growth * _BLOCK_SIZE, problem)
        M = KaczmarzSweep(problem, block_size=size, sweeps=1)
        M._title = f"Kaczmarz sweeps over blocks of {size} rows"
        return M

    return Candidate(
        name, "Kaczmarz sweeps", "sweeps", partial(_cost, growth), build, named=growth == 1
    )


KACZMARZ_SWEEP = _candidate("kaczmarz_sweep", 1)
LARGE_KACZMARZ_SWEEP = _candidate("large_kaczmarz_sweep", 16)
