"""The normal matrix of a sparse least-squares problem: its size, its entries and its graph."""

import copy
import math
import weakref
from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._lazy import lazy
from randlin._operators import Compressed, SparseMatrix
from randlin._operators._sparse_gram import WORDS, gram_entries, gram_work, sparse_gram
from randlin._problem._base import Problem, fact
from randlin._problem._budget import LOOK
from randlin._problem._cache import Key, SetupCache
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._problem._null_space import NullSpace
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon

# The rows, and the columns, that are set aside at most. Each costs a solve and a dense vector.
_MOST_ASIDE = 64
# A row is dense if it is this many times longer than the root of the width, and than the mean row.
_DENSE_ROW = 4
# A column is dense if it reaches this share of the rows.
_DENSE_COLUMN = 0.05
# The least work that any candidate spends on an entry of it.
_LEAST_USE = 40
# The relative shift that stands in for a smaller damping, or for dense rows. Less lets more
# rounding into a null space, and more blurs the lowest modes.
SHIFT = math.sqrt(epsilon(np.float64))
# A row that cancels to within this many roundings does not see a vector.
_ROUNDINGS = 1000
# Gains beyond this factor, up or down, would take the scaled matrix out of range.
_LARGEST_GAIN = 1e50

_CACHES = {name: Key[SetupCache](lasts=True) for name in ("normal matrix", "reduced normal matrix")}


class Graph(NamedTuple):
    """Rows with two entries: scaling the columns by `gain` makes them an incidence matrix.

    `null_space` has a vector for each component that no row with one entry ties down.
    """

    gain: Array
    null_space: NullSpace


class NormalMatrix:
    """``B^H B + shift I``, where B is A, or the adjoint of a wide A, without its dense rows.

    Attributes
    ----------
    left : bool
        Whether B is the adjoint.
    norms : ndarray
        Those of the columns of B, with the dense rows and the damping.
    dense_rows : ndarray
        Their indices in B.
    factored : bool
        Whether it has had a complete factor, which no other preconditioner would improve on.
    """

    factored = False

    def __init__(self, problem: LeastSquaresProblem) -> None:
        assert problem.sparse is not None
        self._problem, self._A = problem, problem.sparse
        self.left = problem.A.shape[0] < problem.A.shape[1]
        self.norms = problem.row_norms if self.left else problem.norms
        self.dtype = np.promote_types(problem.A.dtype, np.float64)
        self._all = self._A.csc.T.conj(copy=False) if self.left else self._A.csr
        lengths = np.diff(self._all.indptr)
        typical = max(math.sqrt(self.norms.size), self._all.nnz / max(lengths.size, 1))
        self.dense_rows = _longest(lengths, _DENSE_ROW * typical)
        lengths[self.dense_rows] = 0
        self._lengths = lengths.astype(np.float64)
        self._products = float(np.square(self._lengths).sum())

    @lazy
    def _B(self) -> Sparse:
        B = self._all[self._lengths > 0] if self.dense_rows.size else self._all
        return B.astype(self.dtype, copy=False)

    def dense_block(self) -> Array:
        """Return the dense rows."""
        return np.asarray(self._all[self.dense_rows].toarray(), self.dtype)

    @lazy
    def typical(self) -> float:
        """The median of the diagonal, empty columns apart."""
        filled = self.norms[self.norms > 0]
        return float(np.median(filled)) ** 2 if filled.size else 1.0

    @property
    def shift(self) -> float:
        """The square of the damping, raised to where a factor can bear it."""
        damp = self._problem.damp
        return max(damp * damp, SHIFT * self.typical) if damp or self.dense_rows.size else 0.0

    @lazy
    def entries(self) -> float:
        """A prediction of its entries."""
        return gram_entries(self._B)

    @property
    def bytes(self) -> float:
        """The peak memory of forming it."""
        held = (self.dtype.itemsize + 4) * (WORDS * self.entries + self._B.nnz)
        return float(held + 3 * self.dtype.itemsize * self.dense_rows.size * self.norms.size)

    def fits(self) -> bool:
        """Tell whether it fits in memory, and stop a quote that could not pay for forming it."""
        budget = self._problem.budget
        if "whole" in vars(self):
            return True
        budget.require(self._forming_work(0))  # Before the entries are so much as predicted.
        if self.bytes > self._problem.memory:
            return False
        work = self._forming_work(self.entries)
        budget.require(work, stake=work + _LEAST_USE * self.entries)
        return True

    def _forming_work(self, entries: float) -> float:
        return gram_work(self._products, entries) + 10 * self._A.work + 8 * LOOK

    @lazy
    def whole(self) -> Problem:
        """The problem of the matrix itself."""
        if self._problem.budget.on_loan:
            self._problem.budget.charge(self._forming_work(self.entries))
        N = sparse_gram(self._B)
        # An empty column stays out of every step, whatever stands on its diagonal.
        if (added := np.where(self.norms > 0, self.shift, self.typical)).any():
            N = N + sparse.diags_array(added, format="csr")
        problem = self._part(N, "normal matrix")
        if self.graph is not None and self.graph.null_space and not self.shift:
            problem.null_space = copy.copy(self.graph.null_space)  # Its dominance may add to it.
            problem.null_complete = not self.dense_columns.size
        return problem

    @lazy
    def dense_columns(self) -> Array:
        """The indices of the few columns that hide the structure of the others."""
        B = self._B
        if self._lengths.max(initial=0) <= 2:
            return np.empty(0, np.intp)
        counts = np.bincount(B.indices, minlength=B.shape[1])
        least = max(_DENSE_COLUMN * B.shape[0], _DENSE_ROW * B.nnz / B.shape[1])
        return _longest(counts, least)

    @lazy
    def sparse_columns(self) -> Array:
        """The indices of the others."""
        return np.delete(np.arange(self.norms.size), self.dense_columns)

    @lazy
    def reduced(self) -> Problem:
        """That of the sparse columns' part, scaled to a Laplacian if it has a `graph`."""
        graph, kept, whole = self.graph, self.sparse_columns, self.whole
        if not self.dense_columns.size and (graph is None or (graph.gain == 1).all()):
            return whole
        N = whole.dominance.A.csr
        if self.dense_columns.size:
            N = N[kept][:, kept]
        if graph is not None:
            gain = graph.gain[kept]
            data = N.data * (np.repeat(gain, np.diff(N.indptr)) * gain[N.indices])
            N = sparse.csr_array((data, N.indices, N.indptr), N.shape)
        return self._part(N, "reduced normal matrix")

    def _part(self, N: Sparse, name: str) -> Problem:
        outer = self._problem
        matrix = SparseMatrix(N, f"the {name} of {outer.A.name}", rescale=False)
        part = outer.part(matrix, outer.memory, "pos")
        part.hermitian, part.cache = True, outer.cache.obtain(_CACHES[name], SetupCache)
        part.cache.forget()
        return part

    @lazy
    def graph(self) -> Graph | None:
        """The structure of real rows that have at most two entries outside the dense columns."""
        B, n = self._B, self.norms.size
        if self.dtype.kind == "c" or self._lengths.max(initial=0) > 2 + self.dense_columns.size:
            return None
        aside, root, gain = np.zeros(n, bool), np.arange(n), np.ones(n)
        aside[self.dense_columns] = True
        if not _kernels.normal.balance(*Compressed.of(B), aside, root, gain):
            return None
        if not ((abs(gain) < _LARGEST_GAIN) & (abs(gain) > 1 / _LARGEST_GAIN)).all():
            return None
        gain[aside] = 0
        sizes = abs(B)
        seen = abs(B @ gain) > _ROUNDINGS * epsilon(self.dtype) * (sizes @ abs(gain))
        if (B[seen].astype(bool) @ (gain != 0).astype(np.intp) > 1).any():
            return None  # The gains round some cycle do not multiply to one.
        free = np.ones(n, bool)
        free[root[(sizes.T @ seen.astype(np.float64) > 0) & ~aside]] = False
        null_space, vector = NullSpace(), gain * free[root]
        if vector.any() and not self.dense_rows.size:
            label = np.cumsum(root == np.arange(n))[root] - 1
            null_space.add_components(label, int(label.max()) + 1, vector)
        return Graph(gain, null_space)

    def share_null_space(self) -> None:
        """Tell the problem of A what the graph shows of its null space."""
        problem, graph = self._problem, self.graph
        if graph is None or self.left or self.dense_rows.size or problem.null_complete:
            return
        if not problem.null_space:
            problem.null_space = graph.null_space
            problem.null_complete = not self.dense_columns.size


def _longest(lengths: Array, least: float) -> Array:
    """Return the indices of the lines that are longer than `least`, or the longest of those."""
    long = np.flatnonzero(lengths > least)
    return np.sort(long[np.argsort(-lengths[long], kind="stable")[:_MOST_ASIDE]])


@fact
def normal_matrix(problem: LeastSquaresProblem) -> NormalMatrix:
    """Return the normal matrix of the sparse entries. Nothing is formed until it is asked for."""
    problem.budget.require(20 * problem.known.work + 8 * LOOK)  # A look may copy A.
    return NormalMatrix(weakref.proxy(problem))
