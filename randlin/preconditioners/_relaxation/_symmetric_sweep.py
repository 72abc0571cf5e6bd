"""A forward and a backward sweep of coordinate descent or Newton blocks."""

from typing import Any

import numpy as np

from randlin import _checks, _kernels
from randlin._operators import Compressed
from randlin._problem import Problem, as_problem
from randlin._projection._factored import FactoredBlocks
from randlin._stored import State
from randlin._typing import Array, MatrixLike, Seed
from randlin.preconditioners._base import Preconditioner, frozen
from randlin.preconditioners._candidate import Candidate
from randlin.preconditioners._relaxation._blocks import coupled_blocks
from randlin.preconditioners._relaxation._jacobi import inverse_diagonal

# Unknowns in a block of ``precondition=``. Larger blocks save steps, and cost in proportion.
_BLOCK = 32


class SymmetricSweep(Preconditioner):
    """Coordinate descent or Newton steps through a definite matrix, forward and then back.

    This is symmetric Gauss-Seidel, by blocks of strongly coupled unknowns if `block_size` exceeds
    one. It suits any sparse definite matrix, those of structural mechanics for example.

    Parameters
    ----------
    A : array, sparse matrix or operator
        Hermitian and definite, of either sign. An operator is read by rows or probed.
    block_size : int, optional
        The most unknowns in a block. The factors take ``n * block_size / 2`` numbers.
    rng : seed or Generator, optional
        The source of randomness for probing.
    memory : float, optional
        The most bytes that the set-up may take, by default a share of the machine's.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from randlin import gallery, preconditioners
    >>> A = gallery.poisson((20, 20))
    >>> M = preconditioners.SymmetricSweep(A, block_size=16)
    >>> cg(A, np.ones(400), M=M, maxiter=20)[1]
    0
    """

    _weights: Array | None = None
    _blocks: FactoredBlocks | None = None
    _partition: tuple[Any, ...] | None = None  # A's rows; starts and members; the sign.
    _stored_as = "preconditioners.SymmetricSweep"
    _stored_names = ("_hermitian", "_block_size", "_weights")
    _other_names = ("_lower", "_upper", "_forward", "_backward", "_blocks", "_partition")

    def __init__(
        self, A: MatrixLike, *, block_size: int = 1, rng: Seed = 0, memory: float | None = None
    ) -> None:
        size = _checks.count(block_size, "block_size", least=1)
        problem = as_problem(A, rng, memory)
        dominance = problem.require_definite()
        super().__init__(dominance.A)
        self._hermitian = problem.hermitian
        n = self.shape[0]
        self._block_size = size = min(size, max(n, 1))
        _checks.within_memory(_bytes(problem, size), f"block_size={block_size}", problem.memory)
        rows = Compressed.of(dominance.A.csr)
        block = np.arange(n)
        if size == 1:
            self._weights = inverse_diagonal(dominance.diagonal)
        else:
            members, starts = coupled_blocks(dominance.A.csr, size)
            self._partition = tuple(rows), starts, members, float(dominance.sign)
            block[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self._prepare()
        self._lower, self._upper = triangle(rows, block, -1), triangle(rows, block, 1)
        self._work = 2.4 * len(self._lower[1]) + 10 * n
        if self._blocks is not None:
            self._work += 2.5 * len(self._blocks.factors) + 40 * n

    def _prepare(self) -> None:
        """Factor the blocks, if there are any, and set the order of the steps."""
        count = n = self.shape[0]
        if self._partition is not None:
            rows, starts, members, sign = self._partition
            # Double precision, because a block can be as ill-conditioned as A itself.
            dtype, count = np.promote_types(self.dtype, np.float64), len(starts) - 1
            self._blocks = FactoredBlocks(
                frozen(rows), n, starts, members, dtype, newton=True, sign=sign
            )
        self._forward = np.arange(count)
        self._backward = self._forward[::-1].copy()

    def _to_stored(self) -> State:
        halves = {"lower": self._lower, "upper": self._upper}
        return super()._to_stored() | halves | {"blocks": self._partition}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._lower, self._upper = frozen(state["lower"]), frozen(state["upper"])
        self._partition = state["blocks"]
        self._prepare()

    def _apply(self, r: Array, out: Array) -> None:
        # From zero, the forward steps meet only what lies below the blocks. They leave a residual
        # that is the part above times the iterate, so the steps back need only that part.
        if self._blocks is not None and r.dtype != self._blocks.factors.dtype:
            self._apply_as(self._blocks.factors.dtype, r, out)
            return
        out.fill(0)
        self._sweep(self._lower, self._forward, r, out)
        self._sweep(self._upper, self._backward, np.zeros_like(r), out)

    def _sweep(self, rows: tuple[Array, ...], order: Array, b: Array, x: Array) -> None:
        if self._blocks is None:
            _kernels.sweeps.descend(rows, order, order, self._weights, b, x, x[:0])
        else:
            self._blocks.sweep(rows, order, b, x)

    def _details(self) -> dict[str, Any]:
        return {"block_size": self._block_size}


def triangle(rows: Compressed, block: Array, direction: int) -> tuple[Array, ...]:
    """Keep the entries whose column has an earlier `block` than their row (-1), or a later (1)."""
    indptr = np.empty_like(rows.indptr)
    indices, data = (np.empty(len(values) + 1, values.dtype) for values in rows[1:])
    _kernels.graph.split(*rows, block, direction, indptr, indices, data)
    for values in indices, data:
        values.resize(int(indptr[-1]), refcheck=False)
    return frozen([indptr, indices, data])


def _bytes(problem: Problem, size: int) -> float:
    A = problem.known
    return (A.shape[0] * (size + 1) / 2 + 3 * A.work) * max(A.dtype.itemsize, 8)


SYMMETRIC_SWEEP = Candidate(
    "symmetric_sweep",
    f"symmetric sweeps over blocks of {_BLOCK}",
    "definite",
    None,
    lambda problem: SymmetricSweep(problem, block_size=_BLOCK),
    named=True,
)
