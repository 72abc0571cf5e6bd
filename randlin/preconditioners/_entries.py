"""Ways to come by the entries of A. They build no preconditioner, but open others."""

import math

from randlin._checks import UnsuitableError
from randlin._operators import ChunkedMatrix, DenseMatrix, ImplicitMatrix, SparseMatrix
from randlin._operators._composite import Expression, expression
from randlin._operators._gram import GramMatrix
from randlin._operators._sparse_gram import WORDS, gram_entries, gram_work, multiplications
from randlin._problem import Problem, fact
from randlin._problem._budget import LOOK
from randlin._problem._cache import Key
from randlin._problem._probing._detection import MAX_WIDTH, long_column
from randlin._problem._reading import sample_rows
from randlin._vectors import epsilon, gaussian, norm
from randlin.preconditioners._candidate import Candidate, Quote

# The products that probing should take, before anything is known of the operator.
_PROBES = 16
# Products that it may always take, and the share of a whole solve's that it may add to them.
_SPARE_PROBES, _PROBING_SHARE = 10, 0.2
# A forecast is believed up to a solve of this many products, which pays for the search of a mesh.
_TRUSTED = 500
# A longer one may be this many times too long, and counts for at most so many times those behind.
_GLOOM, _FORESIGHT = 5, 20
# One column is looked at early if this many products are forecast.
_WORTH_A_LOOK = 50
# A search that is on course may overdraw by this many rounds at a time.
_LAST_ROUNDS = 3
# Noise may fall. So an operator that probing has given up is tried again after this many
# products, and then ever more rarely.
_SECOND_PROBING = 150
# What a solve on known entries should cost, in steps on the operator. Less probes sooner.
STEPS_AFTER = 25
# An operator up to this size may be read column by column. The work grows as its square.
_READABLE = 30_000
# A sparse Gram matrix is formed only if its products cost at most this many of its factors'.
_FILL = 3

# Present once the sparse part of an operator has been looked for, and once it is known.
SEARCHED, SOME_ENTRIES = Key[bool](), Key[bool]()
_EXPRESSION = Key[Expression | None]()


def _forms_densely(A: GramMatrix) -> bool:
    return A.shape[0] ** 2 <= A.work


def _forming_cost(problem: Problem) -> Quote | None:
    A, n = problem.known, problem.A.shape[0]
    if not (isinstance(A, GramMatrix) and A.has_rows):
        return None
    if _forms_densely(A):
        # Its products are so much cheaper that the steps afterwards count for a few of today's.
        return Quote(A.forming_work(), 0, 1 + 50 * 0.4 * n * n / A.work, n * n * A.dtype.itemsize)
    if not isinstance(A.X, SparseMatrix) or (entries := _gram_entries(problem)) > _FILL * A.work:
        return None
    setup = gram_work(multiplications(A.X.csr), entries) + 5 * A.work + 4 * LOOK
    return Quote(setup, 0, STEPS_AFTER, WORDS * (A.dtype.itemsize + 4) * entries)


@fact
def _gram_entries(problem: Problem) -> float:
    A = problem.known
    assert isinstance(A, GramMatrix) and isinstance(A.X, SparseMatrix)
    problem.budget.charge(3 * A.work + 4 * LOOK)
    return gram_entries(A.X.csr)


def _form(problem: Problem) -> None:
    A = problem.known
    assert isinstance(A, GramMatrix)
    if _forms_densely(A):
        problem.adopt(DenseMatrix(A.formed(), rescale=False), FORMED.title)
    else:
        problem.adopt(SparseMatrix(A.formed_sparse(), A.name, rescale=False), FORMED.title)


@fact
def _sampled_rows(problem: Problem) -> tuple[float, bool]:
    problem.budget.charge(LOOK + 8 * problem.known.row_work())
    return sample_rows(problem.known)


def _copying_cost(problem: Problem) -> Quote | None:
    A = problem.known
    if isinstance(A, ImplicitMatrix):
        readable = not problem.products_only
    else:
        readable = isinstance(A, DenseMatrix) and A.shape[0] == A.shape[1]
    if not readable:
        return None
    entries, sparse = _sampled_rows(problem)
    if not (sparse or A.stored):
        # The caller's own product may read all entries, or be as quick as an FFT.
        A.work = max(A.work, math.sqrt(0.4 * entries * A.work) if A.multiplies else 0.4 * entries)
        return None
    steps = STEPS_AFTER * min((entries + 4 * max(A.shape)) / A.work, 0.5)
    scanned = A.shape[not A.has_rows] * A.width(not A.has_rows)
    setup = A.reading_work() + 3.6 * scanned + 2 * LOOK
    return Quote(setup, 0, steps, 24 * entries) if sparse else None


def _expression(problem: Problem) -> Expression | None:
    if not (isinstance(A := problem.known, ImplicitMatrix) and A.multiplies):
        return None
    return problem.cache.obtain(_EXPRESSION, lambda: expression(A.source, problem.memory))


def _opening_cost(problem: Problem) -> Quote | None:
    if (found := _expression(problem)) is None:
        return None
    steps = STEPS_AFTER / 2  # Nothing is at risk, so it need not promise as much as a probe.
    size = 3 * found.entries * problem.A.dtype.itemsize
    return Quote(4 * problem.known.work + LOOK, 0, steps, size)


def _open(problem: Problem) -> None:
    A, found = problem.A, _expression(problem)
    assert found is not None
    problem.cache.put(_EXPRESSION, None)
    try:
        block = found.form().astype(A.dtype, casting="same_kind", copy=False)
        block = block * A.scale  # Always a copy, since it may outlive the caller's array.
        entries = (DenseMatrix if found.dense else SparseMatrix)(block, A.name, rescale=False)
    except (ValueError, TypeError) as error:
        raise UnsuitableError(str(error)) from None
    x = gaussian(problem.rng, A.shape[1], A.dtype)
    y = A.matvec(x)
    allowed = epsilon(A.dtype) ** 0.6 * norm(y)
    if entries.shape != A.shape or not norm(y - entries.matvec(x)) <= allowed:
        raise UnsuitableError("they do not give the products of A")
    problem.adopt(entries, OPENED.title)


def _probing_cost(problem: Problem) -> Quote | None:
    if not problem.known.multiplies or _expression(problem) or SOME_ENTRIES in problem.cache:
        return None
    prober, work = problem.prober, problem.known.work
    if not prober.knows_pattern and max(_probing_budget(problem), 0) < prober.needs < math.inf:
        return None
    entries = long_column(problem.samples.column[1]) if problem.samples.has_column else 0
    if prober.failures and entries:  # Unlike noise, that will not go away.
        return None
    if prober.failures:
        products, wait = _SECOND_PROBING * 4.0 ** (prober.failures - 1), 8.0
    elif 0 < prober.needs < math.inf:
        products, wait = prober.needs, 0.0
    elif entries > max(MAX_WIDTH, problem.A.shape[0] / 2):
        return None
    elif entries:
        products, wait = min(entries, _SECOND_PROBING), 2.0
    else:
        products, wait = _PROBES, 6.0
    steps = STEPS_AFTER * (not prober.knows_pattern)
    return Quote(products * (work + 15_000) + LOOK, 0, steps, 200 * max(problem.A.shape), wait)


def _probing_budget(problem: Problem) -> int:
    """Return the products that probing may still take. If it fails, they must be a small share."""
    A, spent = problem.A, problem.prober.spent
    behind = problem.earlier_products + A.products - spent
    per_step = 1 if A.shape[0] == A.shape[1] else 2
    ahead = min(problem.budget.stake / max(problem.step_work / per_step, A.work), max(A.shape))
    trusted = max(min(ahead, _TRUSTED - behind), min(ahead / _GLOOM, _FORESIGHT * behind))
    budget = int(_SPARE_PROBES + _PROBING_SHARE * (behind + trusted)) - spent
    if problem.prober.on_course(A):  # To stop now would waste all that it has taken.
        return max(budget, int(min(_LAST_ROUNDS * problem.prober.needs, ahead)))
    return budget


def search_is_dear(problem: Problem) -> bool:
    """Tell whether the entries of an operator are out of reach, or will be for a long time."""
    if not problem.known.multiplies:
        return False
    prober, A = problem.prober, problem.known
    if prober.knows_pattern or SOME_ENTRIES in problem.cache:
        return False
    if prober.taken(problem.A) + prober.needs > _SPARE_PROBES + _PROBING_SHARE * _TRUSTED:
        return True
    if not problem.samples.has_column:  # A search would begin with it too.
        problem.budget.require(stake=_WORTH_A_LOOK * A.work)
    return bool(long_column(problem.samples.column[1]))


def _probe(problem: Problem) -> None:
    prober = problem.prober
    budget = max(_probing_budget(problem), 0)
    if prober.knows_pattern and prober.needs < math.inf:
        budget = max(budget, int(prober.needs) + 1)
    if not problem.probe(budget):
        prober.failures += prober.needs == math.inf
        raise UnsuitableError(prober.reason)


def _reading_cost(problem: Problem) -> Quote | None:
    A, n = problem.known, problem.A.shape[1]
    if A.stored or isinstance(A, ChunkedMatrix) or n > _READABLE or problem.assume == "pos":
        return None
    if problem.prober.spoilt:  # Columns would be no better than the probed entries were.
        return None
    # Long cycles end within as many products, unless nothing converges at all.
    dear = not problem.products_only or (n <= 2048 and problem.steps < 10 * n)
    return Quote(n * A.work, 0, math.inf if dear else STEPS_AFTER, wait=8)


FORMED = Candidate("formed", "the formed Gram matrix", "entries", _forming_cost, _form)
COPIED = Candidate("copied", "a sparse copy", "entries", _copying_cost, Problem.read)
OPENED = Candidate("opened", "the matrices inside", "entries", _opening_cost, _open)
PROBED = Candidate("probed", "probed entries", "entries", _probing_cost, _probe, repeats=True)
READ = Candidate("read", "all columns", "entries", _reading_cost, Problem.read)
