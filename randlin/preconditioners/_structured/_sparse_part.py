"""Preconditioners for the sparse part that `_split` has found.

They leave a few outlying eigenvalues, which cost a Krylov method a few steps. Woodbury's formula
removes those of a definite term.
"""

import math
from functools import partial

import numpy as np

from randlin._operators import Matrix
from randlin._problem import Problem
from randlin._problem._budget import OverBudgetError, measured
from randlin._problem._probing._splitting import Term
from randlin._typing import Array
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind, Quote
from randlin.preconditioners._composed._bordered import with_rows
from randlin.preconditioners._direct._factorization import FACTORIZATION
from randlin.preconditioners._incomplete_factors._incomplete_cholesky import INCOMPLETE_CHOLESKY
from randlin.preconditioners._incomplete_factors._incomplete_lu import INCOMPLETE_LU
from randlin.preconditioners._multilevel._multigrid import GENERAL_MULTIGRID, MULTIGRID
from randlin.preconditioners._randomized._approximate_cholesky import APPROXIMATE_CHOLESKY
from randlin.preconditioners._structured._split import PARTS, Parts

_INNER: dict[Kind, list[Candidate]] = {
    "definite": [APPROXIMATE_CHOLESKY, MULTIGRID, INCOMPLETE_CHOLESKY, FACTORIZATION],
    "general": [GENERAL_MULTIGRID, INCOMPLETE_LU, FACTORIZATION],
}
# The steps that an outlying eigenvalue costs.
_OUTLIER = 1.5
# A further quote may cost this share of the best so far.
_PRICING = 0.1


class SparsePart(Preconditioner):
    """A preconditioner `M` for the sparse part, corrected for the term if M has a `sign`."""

    def __init__(self, A: Matrix, M: Preconditioner, term: Term, sign: int) -> None:
        super().__init__(A)
        self._M, self._sign, self._corrected = M, sign, None
        self._work, self._title = M._work, f"{M._title} of the sparse part"
        if sign and term.core is not None and term.U.size:
            values, vectors = np.linalg.eigh(sign * (term.core + term.core.conj().T) / 2)
            rows = (term.U @ (vectors * np.sqrt(np.maximum(values, 0)))[:, values > 0]).conj().T
            if len(rows):
                self._corrected = with_rows(partial(_signed, M, sign), np.ascontiguousarray(rows))
                self._work += 2 * rows.size + 6 * A.shape[0]

    def _apply(self, r: Array, out: Array) -> float | None:
        if self._corrected is None:
            return self._M._apply(r, out)
        np.multiply(self._corrected(r), self._sign, out=out, casting="same_kind")
        return None


def _signed(M: Preconditioner, sign: int, r: Array) -> Array:
    z = M._applied(np.ascontiguousarray(r))
    return z if sign > 0 else -z


def _offers(gives: Kind, problem: Problem, split: Parts) -> list[tuple[Quote, Candidate]]:
    """Return the inner candidates with their quotes, the cheapest last."""
    part, term, budget = split.part, split.term, problem.budget
    part.steps, offers, best = problem.steps, list[tuple[Quote, Candidate]](), math.inf
    if gives == "definite" and not part.definite:
        return []
    outliers = _OUTLIER * (term.U.shape[1] + math.sqrt(term.masked.size) + 1)

    def total(offer: tuple[Quote, Candidate]) -> float:
        return offer[0].setup + offer[0].steps * (offer[0].step + problem.known.work)

    for candidate in _INNER["definite" if part.definite else gives]:
        try:
            with budget.narrowed(_PRICING * best, best):
                quote = candidate.calibrated(part)
        except OverBudgetError as refusal:
            worth = refusal.work < _PRICING * best and refusal.stake < best
            if not offers or (worth and not budget.spent):  # Ask for a loan, but only once.
                raise
            continue
        if quote is not None and quote.bytes <= problem.memory:
            steps = min(quote.steps, quote.share * part.steps) + outliers
            offers.append((Quote(quote.setup, quote.step, steps, quote.bytes), candidate))
            best = min(best, total(offers[-1]))
    return sorted(offers, key=total, reverse=True)


def _cost(gives: Kind, problem: Problem) -> Quote | None:
    if (split := problem.cache.get(PARTS)) is None:
        return None
    if gives == "general" and problem.definite:
        return None
    if gives not in split.offers:
        split.offers[gives] = _offers(gives, problem, split)
    return split.offers[gives][-1][0] if split.offers[gives] else None


def _build(gives: Kind, problem: Problem) -> Preconditioner:
    split = problem.cache.get(PARTS)
    assert split is not None
    candidate, part = split.offers[gives].pop()[1], split.part
    M = candidate.build(part)
    assert M is not None
    M._work, M._title = measured(f"{candidate.key}.step", M._work), M._title or candidate.title
    return SparsePart(problem.A, M, split.term, part.dominance.sign * (gives == "definite"))


def _candidate(gives: Kind) -> Candidate:
    cost, build = partial(_cost, gives), partial(_build, gives)
    return Candidate(
        "sparse_part", "the sparse part", gives, cost, build, repeats=True, reusable=True
    )


SPARSE_PART, GENERAL_SPARSE_PART = _candidate("definite"), _candidate("general")
