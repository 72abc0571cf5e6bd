"""The search for the parts of an operator that is sparse but for a low rank, or a border."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from randlin._checks import UnsuitableError
from randlin._operators import Matrix, SparseMatrix
from randlin._problem import Problem
from randlin._problem._budget import LOOK
from randlin._problem._cache import Key
from randlin._problem._probing import Prober
from randlin._problem._probing._products import BudgetError, ProbingError, Products
from randlin._problem._probing._splitting import (
    FEWEST,
    Remainder,
    Sketch,
    Term,
    find_term,
    first_sketch,
    stands_out,
)
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon
from randlin.preconditioners._candidate import Candidate, Kind, Quote
from randlin.preconditioners._entries import SEARCHED, SOME_ENTRIES, STEPS_AFTER, search_is_dear
from randlin.preconditioners._structured._fourier import convolution
from randlin.preconditioners._structured._scaling import uneven_rows

# The products of a first look for the rank, and those that the rest of a search should take.
_FIRST_LOOK, _REST = 4, 25
# Unless a column shows a sparse part, the first look waits so many times as long as usual. Another
# structure, and each look that has failed, multiply that by the second.
_WAITS = 1.5, 4
# Once the term is known, probing may take this share of the products that are forecast.
_SHARE = 0.4
# A sum of entries below this power of epsilon, beside their sizes, makes a component singular.
_SINGULAR = 0.6
# An eigenvalue below this share of the diagonal is one that a residual may not see.
_VISIBLE = 1e-6


@dataclass
class _Search:
    product: Products
    sketch: Sketch
    ended: bool = False


@dataclass
class Parts:
    """The sparse `part`, made regular, with the `term` and the candidates not yet tried."""

    part: Problem
    term: Term
    offers: dict[Kind, list[tuple[Quote, Candidate]]] = field(default_factory=dict)


PARTS = Key[Parts]()
_SEARCH, _PROBER = Key[_Search](), Key[Prober](lasts=True)
_MISSES = Key[int](lasts=True)  # The looks that have found nothing since one last did.


def _search_cost(problem: Problem) -> Quote | None:
    A = problem.known
    if A.shape[0] != A.shape[1] or not search_is_dear(problem):
        return None
    search = problem.cache.get(_SEARCH)
    if A.shape[0] < FEWEST or (search is not None and search.ended):
        return None
    column = problem.samples.column[1]
    if not (stands_out(column) or 4 * np.count_nonzero(column) > len(column)) and problem.hermitian:
        return None  # There is no such term, and probing fills in a Hermitian border by itself.
    wait = _WAITS[1] ** (problem.cache.get(_MISSES) or 0)
    if not stands_out(column):
        shown = convolution(problem) or uneven_rows(problem) is not None
        wait *= _WAITS[0] * (_WAITS[1] if shown else 1)
    return Quote(_REST * (A.work + 15_000) + 5 * LOOK, 0, STEPS_AFTER, 400 * A.shape[0], wait)


def _search(problem: Problem) -> None:
    A, rng, search = problem.A, problem.rng, problem.cache.get(_SEARCH)
    if search is None:
        product = Products(A)
        problem.cache.put(SEARCHED, True)
        search = problem.cache.put(_SEARCH, _Search(product, first_sketch(product, rng)))
    try:
        search.product.allow(
            None if len(search.sketch) or stands_out(problem.samples.column[1]) else _FIRST_LOOK
        )
        search.sketch.grow()
        search.product.allow(None)
        search.ended, term = True, find_term(search.sketch, search.product, rng)
        prober = problem.cache.obtain(_PROBER, lambda: Prober(None, problem.memory))
        ahead = problem.budget.stake / max(problem.step_work, A.work)
        budget = int(min(max(_SHARE * ahead, 4 * _REST), A.shape[0]))
        entries = prober.require(Remainder(A, term), rng, budget=budget)
    except ProbingError as error:
        search.ended |= not isinstance(error, BudgetError)
        problem.cache.put(_MISSES, (problem.cache.get(_MISSES) or 0) + 1)
        reason = f"its rank is over {len(search.sketch) - 1}"
        raise UnsuitableError(str(error) if search.ended else reason) from None
    exact = term.core is not None and not (
        term.masked.size or prober.noise > epsilon(A.dtype) ** 0.6
    )
    entries, label, singular = _with_zero_sums(entries)
    if exact:
        problem.adopt(_Joined(entries, term), SPLIT.title)
        whole = problem.part(entries, problem.memory)
        if whole.definite and whole.null_known():
            problem.null_complete = _holds(term, label, singular, whole.dominance.diagonal)
    S = SparseMatrix(_pinned(entries, label, singular, term.masked), rescale=False)
    S.scale = A.scale
    part = problem.part(S, problem.memory)
    problem.cache.pop(_MISSES)
    problem.cache.put(SOME_ENTRIES, True)
    problem.cache.put(PARTS, Parts(part, term))


class _Joined(Matrix):
    """The sum of the two parts, whose products are cheaper than the caller's."""

    def __init__(self, entries: Sparse, term: Term) -> None:
        self._S = S = SparseMatrix(entries, rescale=False)
        super().__init__(S.shape, S.dtype, S.work + term.U.size, S.name)
        self._left, self._right = (
            np.ascontiguousarray(F.T, S.dtype) for F in (term.U @ term.core, term.U.conj())
        )

    def _matvec(self, x: Array, out: Array) -> None:
        self._S.matvec(x, out)
        out += np.einsum("i,ij->j", np.einsum("ij,j->i", self._right, x), self._left)

    def _rmatvec(self, y: Array, out: Array) -> None:
        self._S.rmatvec(y, out)
        out += ((self._left @ y.conj()) @ self._right).conj()

    def diagonal(self) -> Array:
        return np.asarray(self._S.diagonal() + np.einsum("ij,ij->j", self._left, self._right))


def _with_zero_sums(S: Sparse) -> tuple[Sparse, Array, Array]:
    """Find the components whose rows, or whose columns, all add up to next to nothing.

    Return S with those sums made zero, the component of each node, and the list of those found.
    """
    from scipy.sparse.csgraph import connected_components

    sizes = abs(S)
    count, label = connected_components(sizes, directed=False)
    singular, ones = np.zeros(count, bool), np.ones(len(label), S.dtype)
    errors = np.zeros_like(ones)
    for signed, unsigned in ((S, sizes), (S.T, sizes.T)):
        held = abs(sums := signed @ ones) > epsilon(S.dtype) ** _SINGULAR * (unsigned @ ones.real)
        found = np.bincount(label[held], minlength=count) == 0
        errors, singular = np.where((found & ~singular)[label], sums, errors), singular | found
    S = sparse.csr_array(S - sparse.diags_array(errors)) if errors.any() else S
    return S, label, np.flatnonzero(singular)


def _pinned(S: Sparse, label: Array, singular: Array, masked: Array) -> Sparse:
    """Fill the `masked` places of the diagonal, and tie down a node of each singular component."""
    diagonal, strongest = S.diagonal(), np.zeros(label.max() + 1)
    np.maximum.at(strongest, label, sizes := abs(diagonal))
    nodes = np.flatnonzero((sizes == strongest[label]) & np.isin(label, singular))
    pins = np.union1d(nodes[np.unique(label[nodes], return_index=True)[1]], masked).astype(np.intp)
    typical = diagonal[np.argpartition(sizes, k := 3 * len(sizes) // 4)[k]] or abs(S).max()
    added = np.where(diagonal[pins] == 0, typical, diagonal[pins])
    return sparse.csr_array(S + sparse.coo_array((added, (pins, pins)), S.shape))


def _holds(term: Term, label: Array, singular: Array, diagonal: Array) -> bool:
    """Tell whether a term has the diagonal's sign, and sees the constant on each such component."""
    assert term.core is not None
    core, least = np.sign(diagonal.sum()) * term.core, _VISIBLE * abs(diagonal).mean()
    if len(singular) > len(core) or np.linalg.eigvalsh(core + core.conj().T)[0] < 0:
        return False
    N = np.array([term.U[label == c].sum(axis=0) / (label == c).sum() ** 0.5 for c in singular])
    return not len(N) or bool(np.linalg.eigvalsh(N @ core @ N.conj().T)[0] > least)


SPLIT = Candidate(
    "split", "sparse and low-rank parts", "entries", _search_cost, _search, repeats=True
)
