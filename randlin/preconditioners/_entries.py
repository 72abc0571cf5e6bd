"""Ways to come by the entries of A. They build no preconditioner, but open others."""

import math

from randlin._analysis import Analysis
from randlin._analysis._reading import sample_rows
from randlin._analysis._survey import Survey
from randlin._analysis._work import LOOK
from randlin._checks import UnsuitableError
from randlin._operators import ChunkedMatrix, DenseMatrix, ImplicitMatrix
from randlin._operators._gram import GramMatrix
from randlin.preconditioners._spec import Cost, Spec

# Products that probing may always take, and the share of the steps ahead that it may add to them.
_PROBES, _PROBING_SHARE = 16, 0.2
# A wide stencil needs more products than an early forecast allows, and noise may fall. So probing
# is tried again after this many products, and then ever more rarely.
_SECOND_PROBING = 150
# What a solve on known entries should cost, in steps on the operator. Less probes sooner.
_STEPS_AFTER = 25
# An operator up to this size may be read column by column. The work grows as its square.
_READABLE = 30_000


def definite_survey(facts: Analysis) -> Survey:
    """Return the survey of the sparse entries, whose diagonal must have one sign."""
    facts.require_entries()
    if not facts.survey.sign:
        raise UnsuitableError("A is not definite: its diagonal has entries of both signs")
    facts.null_known()
    return facts.survey


def _forming_cost(facts: Analysis) -> Cost | None:
    A, n = facts.known, facts.A.shape[0]
    if not (isinstance(A, GramMatrix) and A.has_rows and n * n <= A.work):
        return None
    # Its products are so much cheaper that the steps afterwards count for a few of today's.
    return Cost(A.forming_work(), 0, 1 + 50 * 0.4 * n * n / A.work, n * n * A.dtype.itemsize)


def _form(facts: Analysis, _: object) -> None:
    assert isinstance(facts.known, GramMatrix)
    facts.adopt(DenseMatrix(facts.known.formed(), rescale=False), "the formed Gram matrix")


def _copying_cost(facts: Analysis) -> Cost | None:
    A = facts.known
    readable = isinstance(A, (DenseMatrix, ImplicitMatrix)) and not facts.products_only
    if not readable or A.shape[0] != A.shape[1]:
        return None
    if "copy" not in facts.partial:
        if not facts.affords(LOOK + 8 * A.row_work()):
            return None
        facts.partial["copy"] = sample_rows(A)
    entries, sparse = facts.partial["copy"]
    if not (sparse or A.stored):
        A.work = max(A.work, 0.4 * entries)
    steps = _STEPS_AFTER * min((entries + 4 * A.shape[0]) / A.work, 0.5)
    return Cost(10 * A.work + 2 * LOOK, 0, steps, 24 * entries) if sparse else None


def _probing_cost(facts: Analysis) -> Cost | None:
    attempts = facts.carried.get("failed probes", 0)
    if not facts.products_only:
        return None
    products = _SECOND_PROBING * 4 ** (attempts - 1) if attempts else _PROBES
    setup = products * (facts.known.work + 15_000) + LOOK
    return Cost(setup, 0, _STEPS_AFTER, 200 * max(facts.A.shape), wait=1.0 if attempts else 0.75)


def _probe(facts: Analysis, _: object) -> None:
    # A probe that fails must stay a small share of the solve.
    ahead = min(facts.ahead / facts.known.work, facts.A.shape[1])
    if not facts.probe(int(_PROBES + _PROBING_SHARE * ahead)):
        facts.carried["failed probes"] = facts.carried.get("failed probes", 0) + 1
        raise UnsuitableError("no stencil was found")


def _reading_cost(facts: Analysis) -> Cost | None:
    A, n = facts.known, facts.A.shape[1]
    if facts.known.stored or isinstance(A, ChunkedMatrix) or n > _READABLE or facts.assume == "pos":
        return None
    if "noisy" in facts.carried:  # Columns would be no better than the probed entries were.
        return None
    # Long cycles end within as many products, unless nothing converges at all.
    dear = not facts.products_only or (n <= 2048 and facts.steps < 10 * n)
    return Cost(n * A.work, 0, math.inf if dear else _STEPS_AFTER, wait=1.0)


FORMED = Spec("formed", "the formed Gram matrix", "entries", _forming_cost, _form)
COPIED = Spec("copied", "a sparse copy", "entries", _copying_cost, lambda facts, _: facts.read())
PROBED = Spec("probed", "probed entries", "entries", _probing_cost, _probe, repeats=True)
READ = Spec("read", "all columns", "entries", _reading_cost, lambda facts, _: facts.read())
