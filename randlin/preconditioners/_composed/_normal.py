"""Least-squares preconditioners that the definite candidates build from the normal matrix."""

import math
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin._checks import UnsuitableError, within_memory
from randlin._problem import Problem
from randlin._problem._budget import LOOK, measured
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._problem._normal_matrix import SHIFT, NormalMatrix, normal_matrix
from randlin._problem._null_space import NullSpace
from randlin._typing import Array
from randlin._vectors import gaussian, inner, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote
from randlin.preconditioners._composed._bordered import Inverse, with_columns, with_rows
from randlin.preconditioners._direct._factorization import Factorization

# The share of x that rounding may put into a null space before the driver has to look for it.
_DRIFT = 1e-6
# A shift below this share of the least nonzero eigenvalue tells the null space from the range.
_GAP = 0.01
# The steps of an approximate inverse are quoted for meshes. Other normal matrices take this many
# times more.
_OFF_MESH = 5
# The steps that squaring the condition number adds to a solve, and those that the estimates cost.
_REFINING, _ESTIMATING = 2, 2


class NormalInverse(Preconditioner):
    """An approximate inverse of ``A^H A + damp^2 I``, or for a wide A of ``A A^H + damp^2 I``.

    A complete factor of a singular matrix is shifted by a multiple of the identity, so that it
    maps the range to itself, and the iterates stay where plain ones do.

    Attributes
    ----------
    inverse_norm : float
        An estimate of the Frobenius norm of the pseudoinverse of ``[A; damp I]``.
    unit_inverse : float
        The same with unit columns.
    damped : bool
        Whether the caller's damping is enough to regularise.
    noise : float
        The factor by which it may amplify the rounding in a gradient that no step can remove.
    """

    _hermitian = True

    def __init__(self, candidate: Candidate, problem: LeastSquaresProblem) -> None:
        if problem.wants_variance:
            raise UnsuitableError(f"precondition={candidate.name!r} cannot serve calc_var=True")
        problem.require_entries(by_columns=True)
        normal = normal_matrix(problem)
        within_memory(normal.bytes, "the normal matrix of A", problem.memory)
        LinearOperator.__init__(self, normal.dtype, (normal.norms.size,) * 2)
        self._scale, self._left, exact = 1.0, normal.left, candidate.gives == "exact"
        part = _part(candidate, problem, normal)
        M = candidate.build(part)
        assert M is not None
        self._title = f"{M._title or candidate.title} of the normal matrix"
        self._work = measured(f"{candidate.key}.step", M._work) + _added_work(candidate, normal)
        self._inverse = _assembled(M, normal, exact)
        regular = exact and part.null_complete and not (part.null_space or normal.shift)
        problem.null_complete |= regular and not normal.left
        self.damped = problem.damp**2 >= SHIFT * normal.typical
        drift = self._estimate(problem, normal, regular)
        normal.factored |= exact
        if isinstance(M, Factorization) and not (normal.left or self.damped):
            shift = normal.shift + M._shift
            known = part.null_complete and not normal.shift
            if not known and float(np.max(shift)) * self.inverse_norm**2 < _GAP:
                self._inverse = partial(_filtered, self._inverse, shift)
                self._work, drift = 2 * self._work, drift * drift
        self._skews = drift > _DRIFT

    def _estimate(self, problem: LeastSquaresProblem, normal: NormalMatrix, regular: bool) -> float:
        """Take two steps of inverse iteration, with products between that drop the null space.

        Returns the share of x that rounding should put into the null space.
        """
        A, norms, damp = problem.known, normal.norms, problem.damp
        forward, back = (A.rmatvec, A.matvec) if normal.left else (A.matvec, A.rmatvec)
        start = norms * gaussian(problem.rng, norms.size, self.dtype)
        first = self._inverse(start)
        image = forward(first)
        second = self._inverse(back(image) + damp * damp * first)
        if not (0 <= (energy := inner(start, first)) < math.inf and norm(second) < math.inf):
            raise UnsuitableError("the normal matrix has lost too much to rounding")
        # This does not depend on how much of the worst direction the start happened to hold.
        ratio = norm(norms * first) ** 2 / (energy or 1.0)
        self.noise = 0.0 if regular else math.sqrt(energy + ratio)
        self.unit_inverse = math.hypot(norm(image), damp * norm(first))
        size = math.hypot(norm(forward(second)), damp * norm(second))
        largest = norm(second) / size if size else 0.0
        self.inverse_norm = max(self.unit_inverse / (_along(norms, second) or math.inf), largest)
        self._condition = max(largest * float(norms.max(initial=0)), 1.0)
        # The columns that the lowest modes live on are rounded at their own scale.
        return 0.0 if regular else SHIFT * _along(norms, first) ** 2 / normal.typical

    def condition(self) -> float:
        """Estimate the condition number in the 2-norm from below."""
        return self._condition

    def _apply(self, r: Array, out: Array) -> None:
        out[:] = self._inverse(r)


def _along(norms: Array, x: Array) -> float:
    """Return the typical one of `norms` where `x` lives."""
    return norm(norms * x) / (norm(x) or 1.0)


def _assembled(M: Preconditioner, normal: NormalMatrix, exact: bool) -> Inverse:
    """Undo what was done to the normal matrix before `M` was built from it."""
    inverse: Inverse = M._applied
    graph = normal.graph
    if not exact and normal.reduced is not normal.whole:
        kept = normal.sparse_columns
        inverse = partial(_embedded, inverse, kept, 1.0 if graph is None else graph.gain[kept])
    if null_space := normal.whole.null_space if graph is None else graph.null_space:
        inverse = partial(_projected, inverse, null_space)
    if not exact and normal.dense_columns.size:
        inverse = with_columns(inverse, normal.whole.dominance.A.csr, normal.dense_columns)
    return with_rows(inverse, normal.dense_block()) if normal.dense_rows.size else inverse


def _embedded(inverse: Inverse, kept: Array, gain: Array | float, r: Array) -> Array:
    out = np.zeros_like(r)
    out[kept] = gain * inverse(gain * r[kept])
    return out


def _projected(inverse: Inverse, null_space: NullSpace, r: Array) -> Array:
    null_space.remove(r := r.copy())
    null_space.remove(x := inverse(r))
    return x


def _filtered(inverse: Inverse, shift: Array | float, r: Array) -> Array:
    """Apply ``M - M shift M``, which vanishes on the null space where M is largest."""
    x = inverse(r)
    return np.asarray(x - inverse(shift * x))


def _part(candidate: Candidate, problem: LeastSquaresProblem, normal: NormalMatrix) -> Problem:
    """Return what `candidate` works from. An ordering puts dense columns last by itself."""
    part = normal.whole if candidate.gives == "exact" else normal.reduced
    part.steps = problem.steps
    normal.share_null_space()
    return part


def _aside(candidate: Candidate, normal: NormalMatrix) -> int:
    return int(normal.dense_rows.size + (candidate.gives != "exact") * normal.dense_columns.size)


def _added_work(candidate: Candidate, normal: NormalMatrix) -> float:
    return float((10 + 2 * _aside(candidate, normal)) * normal.norms.size + 20_000)


def _cost(candidate: Candidate, problem: LeastSquaresProblem) -> Quote | None:
    A = problem.sparse
    if A is None or problem.wants_variance or problem.beyond_limit or not problem.may_weigh:
        return None
    if 12 * A.work > problem.memory:  # Even a look may copy A into the other order.
        return None
    normal = normal_matrix(problem)
    if (normal.factored and candidate.gives != "exact") or not normal.fits():
        return None
    if (cost := candidate.calibrated(part := _part(candidate, problem, normal))) is None:
        return None
    slowing = 1 if candidate.gives == "exact" or part.dominance.near_m_matrix else _OFF_MESH
    step, aside = cost.step + _added_work(candidate, normal), _aside(candidate, normal)
    setup = cost.setup + (aside + _ESTIMATING) * step + 3 * A.work + 2 * LOOK
    size = cost.bytes + 3 * normal.dtype.itemsize * aside * normal.norms.size
    wait = cost.wait * part.dominance.fill_factor
    return Quote(setup, step, slowing * cost.steps + _REFINING, size, wait, slowing * cost.share)


def of_normal_matrix(candidate: Candidate) -> Candidate:
    """Return what does for the normal matrix what `candidate` does for a definite A."""
    return Candidate(
        candidate.name,
        f"{candidate.title} of the normal matrix",
        "normal",
        partial(_cost, candidate),
        partial(NormalInverse, candidate),
        preserves_range=candidate.preserves_range,
        named=candidate.named,
        repeats=candidate.repeats,
    )
