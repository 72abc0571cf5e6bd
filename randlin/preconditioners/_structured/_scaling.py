"""An operator whose rows differ much in size, as a Hessian's do where the features are counts."""

from dataclasses import replace

import numpy as np

from randlin._checks import UnsuitableError
from randlin._problem import Problem, fact
from randlin._problem._budget import LOOK
from randlin._problem._cache import Key
from randlin._problem._samples import Sample, row_sizes, signs
from randlin._typing import Array
from randlin._vectors import epsilon, inner, magnitude
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._entries import search_is_dear
from randlin.preconditioners._relaxation._jacobi import Jacobi

# Products in each sweep after the shared ones. The first is the noisiest, and has this weight. An
# estimate for the matrix before takes its place.
_SWEEPS: tuple[int, ...] = (2, 2, 3)
_FIRST_WEIGHT = 0.2
# The weight of the sampled entry, beside the norm of its row.
_SIGNED = 0.35
# It waits for about as many plain steps as it costs, since the first of those often gain nothing.
_WAIT = 9
# Scaling pays if the largest rows are this many times the smallest, leaving out the extremes.
_UNEVEN, _EXTREMES = 10.0, 0.02
# The saving grows with the largest entries over the typical one. Below this ratio, the search for a
# null space that must follow takes it all back. More forgoes small gains, and less risks a loss.
_WORTH_SCALING = 4.5
# This share of the scaled rows must show a diagonal entry of the same sign. Chance gives a half.
_AGREEING = 0.65

# The estimate for this matrix, and the last one for any.
ESTIMATE, _LATEST = Key[Array](), Key[Array](lasts=True)


def consider_constant(problem: Problem) -> None:
    """Test the usual null vector, which a search would need a whole solve to find."""
    A, y = problem.A, problem.samples.take(1)[0].y
    if abs(y.sum()) <= epsilon(A.dtype) ** 0.5 * abs(y).sum():  # Or no image would add up to zero.
        problem.null_space.consider(A, np.ones(A.shape[1], A.dtype), exact=True)


def _sizes(samples: list[Sample]) -> Array:
    sizes = row_sizes(samples)
    if not 0 < magnitude(sizes) < np.inf:
        raise UnsuitableError("the products of A are zero or not finite")
    sizes[sizes == 0] = np.median(sizes[sizes > 0])  # An empty row counts as an ordinary one.
    return sizes


def _top_over_typical(sizes: Array) -> float:
    """Return a high power mean, which is steadier than the maximum, over the geometric one."""
    shares = sizes / sizes.max()
    return float(np.mean(shares**4) ** 0.25 / np.exp(np.log(shares).mean()))


def _mean_term(problem: Problem, sizes: Array) -> Array:
    """Return f, where ``f f^H`` is the part of a semidefinite A that its product with ones shows.

    Features that are never negative make that part the largest. It adds the same error to all
    rows of a sample, so no number of rows evens it out.
    """
    A, nothing = problem.A, np.zeros(len(sizes))
    if not problem.hermitian:
        return nothing
    image = A.matvec(np.ones(len(sizes), A.dtype))
    if not 0 < (curvature := abs(float(image.real.sum(dtype=np.float64)))) < np.inf:
        return nothing
    f = image.astype(np.promote_types(A.dtype, np.float64)) / curvature**0.5
    # No entry of such a part exceeds the norm of its row, but for the noise in that.
    return f if np.mean(abs(f) ** 2 > _UNEVEN * sizes) < _EXTREMES else nothing


def _refined(problem: Problem, sizes: Array, sweeps: tuple[int, ...]) -> Array:
    """Turn the `sizes` of the rows into a diagonal of one sign near that of A.

    A sample of a diagonal entry errs by the size of the rest of its row, and may come out near
    zero, which is ruinous. The row's norm is safer but too large, and the estimate lies between
    the two. Each sweep samples A as scaled by the estimate so far, in which large unknowns no
    longer drown their small neighbours (Bradley and Murray, 2011).
    """
    A, f = problem.A, _mean_term(problem, sizes)
    z, y = problem.samples.take(1)[0]
    term = np.sign(inner(z, y)) * f

    def rest(z: Array, y: Array) -> Array:
        return np.asarray(y - term * np.sum(f.conj() * z))

    if f.any() and sweeps == _SWEEPS:
        sizes = _sizes([Sample(z, rest(z, y)) for z, y in problem.samples.take()]) + abs(f) ** 2
    unit, share, (entries, squares, total) = sizes, np.ones(len(sizes)), np.zeros((3, len(sizes)))
    known = abs(f) ** 2 / unit
    for count in sweeps:
        s, weight = (unit * share) ** -0.5, 1.0 if squares.any() else _FIRST_WEIGHT
        for _ in range(count):
            z = signs(problem.rng, len(s))
            y = share * s * rest(s * z, A.matvec((s * z).astype(A.dtype)))
            entries, squares = entries + weight * z * y.real, squares + weight * abs(y) ** 2
            total = total + weight * z * z
        if not 0 < magnitude(squares) < np.inf:
            raise UnsuitableError("the products of A are zero or not finite")
        signed = np.maximum(np.sign(np.sign(entries).sum()) * entries, 0) / total
        share = known + _SIGNED * signed + (1 - _SIGNED) * np.sqrt(squares / total)
        share[share == 0] = 1
    votes, sizes = np.sign(entries), unit * share
    sign = np.sign(votes.sum())
    if not sign or (votes == sign).sum() < _AGREEING * np.count_nonzero(votes):
        raise UnsuitableError("it does not stand out from the other entries")
    return np.asarray(sign * sizes, np.finfo(A.dtype).dtype)


@fact
def uneven_rows(problem: Problem) -> Array | None:
    """Return the sizes of the rows, if they differ enough for scaling to pay."""
    problem.budget.charge(3 * problem.known.work + LOOK)
    try:
        sizes = _sizes(problem.samples.take())
    except UnsuitableError:
        return None
    low, high = np.quantile(sizes[:: 1 + len(sizes) // 4000], [_EXTREMES, 1 - _EXTREMES])
    return sizes if high >= _UNEVEN * low and _top_over_typical(sizes) >= _WORTH_SCALING else None


def _cost(problem: Problem) -> Quote | None:
    if not search_is_dear(problem) or problem.prober.mostly_found(problem.A):
        return None
    if problem.diagonal is not None:
        return None
    if _LATEST not in problem.cache and uneven_rows(problem) is None:
        return None
    n = problem.A.shape[0]
    if ESTIMATE in problem.cache:  # It has been tried under another recurrence.
        return None
    forms = [inner(z, y) for z, y in problem.samples.take()]
    if min(forms) > 0 or max(forms) < 0:  # If it is Hermitian, CG can find out the rest.
        problem.one_sign = True
    return Quote(sum(_SWEEPS) * problem.A.work + LOOK, 0.7 * n, bytes=80 * n, wait=_WAIT)


def _build(problem: Problem) -> Preconditioner:
    if (earlier := problem.cache.pop(_LATEST)) is None:
        sizes, sweeps = uneven_rows(problem), _SWEEPS
    else:
        sizes, sweeps = abs(earlier).astype(np.float64), _SWEEPS[1:]
    assert sizes is not None
    diagonal = _refined(problem, sizes, sweeps)
    for key in (ESTIMATE, _LATEST):
        problem.cache.put(key, diagonal)
    if problem.hermitian:
        consider_constant(problem)
    return Jacobi._of(problem.A, diagonal)


ESTIMATED = Candidate(
    "estimated", "an estimated diagonal", "definite", _cost, _build, reusable=True, cheap=True
)
GENERAL_ESTIMATED = replace(ESTIMATED, gives="general")
