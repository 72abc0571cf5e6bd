"""An operator that is nearly a convolution, and so nearly diagonal under a fast transform."""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from randlin._checks import UnsuitableError
from randlin._operators import Matrix
from randlin._problem import Problem, fact
from randlin._problem._budget import LOOK
from randlin._problem._probing._splitting import stands_out
from randlin._problem._spectral import ROUNDINGS, Fit, Transform, best_fit, squares
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, inner, magnitude, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind, Quote
from randlin.preconditioners._entries import SEARCHED, search_is_dear

# Fewer unknowns are solved in about as many steps.
_FEWEST = 64
# The work of a transform, for each unknown and each binary digit of their number.
_TRANSFORM = 0.8
# The products in a sweep, and the most sweeps. Another follows one that moved a size by the factor.
_PRODUCTS, _SWEEPS, _UNSETTLED = 3, 3, 30
# The sizes must span this factor, leaving out the extremes, or there is little to gain.
_SPAN, _EXTREMES = 8, 0.001
# A size below this share of those next to it is believed only if all samples agree as closely.
_DIP = 0.01
# A size may move towards its neighbours' by this many standard errors.
_CHANCE = 2
# A smoothing operator has about its largest size at the lowest frequency. Plain steps leave alone
# the frequencies at which it is near the tolerance, and so do not amplify noise in b. So none of
# its sizes counts as less than this many times the tolerance, or as this share if that is less.
_SMOOTHING, _STOPPING, _HIGHEST_FLOOR = 0.1, 100, 1e-3
# A coefficient that varies in space is averaged over this share of each side, and is worth two more
# transforms in each step if it spans this factor.
_WINDOW, _VARYING = 1 / 24, 4
_TINY = 1e-300


def _transform_work(n: int) -> float:
    return _TRANSFORM * n * math.log2(n) + 15_000


def _multiplied(transform: Transform, factors: Array, x: Array) -> Array:
    if transform.real and x.dtype.kind == "c":
        real, imaginary = (_multiplied(transform, factors, part) for part in (x.real, x.imag))
        return real + 1j * imaginary
    return transform.backward(factors * transform.forward(x))


class Fourier(Preconditioner):
    """Division of each coefficient by its size and phase.

    With a `field`, the division by that stands between two halves of it.
    """

    def __init__(
        self, A: Matrix, transform: Transform, sizes: Array, phases: Array, field: Array | None
    ) -> None:
        super().__init__(A)
        self._transform, self._field = transform, field
        self._first = sizes**-0.5
        self._last = np.conj(phases) * (self._first**2 if field is None else self._first)
        self._work = (2 if field is None else 4) * _transform_work(A.shape[0])
        self._title = f"a Fourier diagonal on {' x '.join(map(str, transform.grid))}"

    def _apply(self, r: Array, out: Array) -> None:
        with np.errstate(all="ignore"):
            if self._field is not None:
                r = _multiplied(self._transform, self._first, r) / self._field
            out[:] = _multiplied(self._transform, self._last, r)


def convolution(problem: Problem) -> Fit | None:
    """Return `_fit`, unless A looks like a stencil whose entries may yet be found."""
    if stands_out(problem.samples.column[1]) and SEARCHED not in problem.cache:
        return None
    return _fit(problem)


@fact
def _fit(problem: Problem) -> Fit | None:
    """Return the fit of a diagonal to the shared products, if it is good and far from flat."""
    A, n = problem.known, problem.A.shape[0]
    if n < _FEWEST:
        return None
    problem.budget.charge(3 * A.work + 6 * _transform_work(n) + LOOK)
    if (fit := best_fit(problem.samples)) is None:
        return None
    low, high = np.quantile(fit.transform.average(fit.sizes), [_EXTREMES, 1 - _EXTREMES])
    return fit if high > _SPAN * low else None


def _cost(gives: Kind, problem: Problem) -> Quote | None:
    if not search_is_dear(problem) or (gives == "definite" and not problem.signed):
        return None
    if (fit := convolution(problem)) is None:
        return None
    A, n = problem.known, problem.A.shape[0]
    step = 2 * _transform_work(n)
    A.work = max(A.work, step)  # Its products can hardly cost less.
    return Quote(_PRODUCTS * (A.work + 2 * step), step, 10 + 30 * fit.misfit, 200 * n)


def _cleared(fit: Fit, sizes: Array, dtype: np.dtype[Any]) -> Array:
    """Return the sizes without the dips that may be all noise, which an inverse would amplify."""
    least = reduce(np.minimum, fit.transform.around(sizes))
    sizes = np.where((sizes < _DIP * least) & (fit.left > _DIP), least, sizes)
    return np.asarray(np.maximum(sizes, epsilon(dtype) ** 0.75 * sizes.max()))


class _Sweep(NamedTuple):
    """Products with A between two scalings by the inverse root of the sizes.

    Attributes
    ----------
    mean, square : ndarray
        For each coefficient, the means of its image over itself, and of the square of that.
    given, found : ndarray
        For each node, the sums of the squares of the vectors, and of their images.
    """

    mean: Any
    square: Any
    given: Any
    found: Any

    @classmethod
    def of(cls, problem: Problem, transform: Transform, sizes: Array) -> "_Sweep":
        A, scale, sums = problem.A, np.sqrt(sizes.min() / sizes), cls(0.0, 0.0, 0.0, 0.0)
        for _ in range(_PRODUCTS):
            u = transform.forward(gaussian(problem.rng, A.shape[1], A.dtype))
            u = np.divide(u, abs(u), out=np.ones_like(u), where=u != 0)
            y = A.matvec(transform.backward(scale * u).astype(A.dtype))
            if not math.isfinite(magnitude(y)):
                raise UnsuitableError("the products of A are not finite")
            v = transform.forward(y) / (scale * sizes)
            parts = v * u.conj(), squares(v), *(squares(transform.backward(w)) for w in (u, v))
            sums = cls(*(total + part / _PRODUCTS for total, part in zip(sums, parts, strict=True)))
        return sums


def _refined(problem: Problem, fit: Fit) -> tuple[Array, _Sweep]:
    """Return the size of each entry of the diagonal, and the last sweep.

    An entry errs by the rest of its row, and may come out near zero. The norm of the scaled row is
    safer (Bradley and Murray, 2011). What differs from its neighbours only by chance is evened out.
    """
    dtype, average = problem.A.dtype, fit.transform.average
    sizes = _cleared(fit, fit.sizes, dtype)
    for _ in range(_SWEEPS):
        sweep = _Sweep.of(problem, fit.transform, sizes)
        scatter = np.maximum(1 - squares(sweep.mean) / np.maximum(sweep.square, _TINY), 0)
        chance = _CHANCE * np.sqrt(np.minimum(average(scatter), scatter + fit.left) / _PRODUCTS)
        logarithms = np.log(_cleared(fit, sizes * np.sqrt(sweep.square), dtype))
        logarithms += np.clip(average(logarithms) - logarithms, -chance, chance)
        before, sizes = sizes, np.exp(logarithms)
        if abs(np.log(sizes / before)).max() < math.log(_UNSETTLED):
            break
    return sizes, sweep


def _field(grid: tuple[int, ...], sweep: _Sweep) -> Array | None:
    """Return the factor by which the scaled operator grows a vector at each node, if it varies."""
    from scipy.ndimage import uniform_filter

    width = [1 + 2 * max(int(side * _WINDOW / 2), side > 8) for side in grid]
    found, given = (uniform_filter(u.reshape(grid), width) for u in (sweep.found, sweep.given))
    field = np.sqrt(np.maximum(found / given, epsilon(np.float64))).ravel()
    return field if field.max() > _VARYING * field.min() else None


def _build(gives: Kind, problem: Problem) -> Preconditioner:
    A, fit = problem.A, convolution(problem)
    assert fit is not None
    sizes, sweep = _refined(problem, fit)
    entries = fit.transform.average(sweep.mean)
    if gives == "definite":
        phases = np.sign(sum(inner(z, y) for z, y in problem.samples.take()))
        if (phases * entries.real < -0.5).any():
            problem.indefinite |= problem.assume != "pos"
            raise UnsuitableError("A is not definite")
    else:  # An entry that all samples agree on keeps its own phase.
        entries = np.where(squares(sweep.mean) > (1 - _DIP) * sweep.square, sweep.mean, entries)
        phases = np.divide(entries, abs(entries), out=np.ones_like(entries), where=entries != 0)
    # No image has a part along these. So they are conserved, and x keeps what x0 has of them.
    typical = norm(fit.sizes.ravel()) / math.sqrt(fit.sizes.size)
    if (null := fit.sizes <= ROUNDINGS * epsilon(A.dtype) * typical).any():
        problem.null_space.projection = partial(_multiplied, fit.transform, null)
    if fit.transform.average(sizes).flat[0] > _SMOOTHING * (largest := sizes.max()):
        sizes = np.maximum(sizes, min(_STOPPING * problem.tolerance, _HIGHEST_FLOOR) * largest)
    sizes[null] = np.inf
    return Fourier(A, fit.transform, sizes, phases, _field(fit.transform.grid, sweep))


def _candidate(gives: Kind) -> Candidate:
    cost, build = partial(_cost, gives), partial(_build, gives)
    return Candidate("fourier", "a Fourier diagonal", gives, cost, build, reusable=True)


FOURIER, GENERAL_FOURIER = _candidate("definite"), _candidate("general")
