"""``W = B^-1/2 E[Z] B^-1/2``, the mean of the steps' projections: exact, or by Monte Carlo."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from randlin import _checks
from randlin._operators._base import BLOCK_ENTRIES, batches
from randlin._projection._steps import require_room
from randlin._stored import reduced
from randlin._threads import interruptible
from randlin._typing import Array
from randlin.sketches import Gaussian, Subsets
from randlin.sketches._discrete import Discrete
from randlin.sketches._sampling import IndexStream
from randlin.theory._gaussian import expected_factor
from randlin.theory._model import Model, orthonormal
from randlin.theory._optimal import optimise

# Multiplications that an enumeration or the default Monte Carlo run may take: a few seconds.
_WORK = 3e10
# What Python adds to a sketch that is drawn alone, and LAPACK to one in a stack, in the same unit.
_DRAW_OVERHEAD, _STACK_OVERHEAD = 2e6, 2e5
# Sketched rows for each dimension that are aimed at, and the fewest that give a usable estimate.
# The smallest eigenvalue comes out low by up to 2 / sqrt(this).
_AMPLE, _SCANT = 10_000, 50
# Groups of samples whose scatter gives the error bar.
_GROUPS = 20


@dataclass(frozen=True)
class Expectation:
    """What `expected_projection` returns.

    Attributes
    ----------
    matrix : ndarray
        ``E[Z]``, where ``Z = A^H S (S^H A B^-1 A^H S)^+ S^H A``.
    error : ndarray
        The standard error of each entry. It is zero if the result is exact.
    rate, gap : float
        rho, and ``1 - rho`` computed without cancellation.
    gap_error : float
        The uncertainty of both: the standard error, plus an estimate of the bias.
    mean_rank : float
        ``E[d]``, where d is the rank of ``S^H A``.
    samples : int
        The sketches drawn, or 0 if the result is exact.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.expected_projection(np.eye(4), "kaczmarz").gap
    0.25
    """

    matrix: Array
    error: Array
    rate: float
    gap: float
    gap_error: float
    mean_rank: float
    samples: int

    def __reduce__(self) -> tuple[object, ...]:
        return reduced("theory.Expectation", dict(vars(self)), type(self))


class Mean(NamedTuple):
    """W, its smallest eigenvalue, and for Monte Carlo the error bars of that and of ``E[Z]``."""

    W: Array
    gap: float
    gap_error: float = 0.0
    error: Array | None = None
    samples: int = 0


def probabilities_of(model: Model) -> Array:
    """Return the probability of each piece of a discrete sketch."""
    if not isinstance(model.rule, str):
        return model.rule
    if model.rule == "optimal":
        return optimise(model).probabilities
    traces = model.pieces[2]
    weights = traces if model.rule == "convenient" and traces.any() else np.ones_like(traces)
    return np.asarray(weights / weights.sum())


def mean_projection(model: Model, samples: int | None) -> Mean:
    """Compute W exactly where that is affordable, and otherwise from `samples` sketches."""
    if samples is not None:
        samples = _checks.count(samples, "samples", least=1)
    F, sketch = model.frame.F, model.sketch
    if isinstance(sketch, Gaussian) and sketch.size == 1:
        return _of_factor(expected_factor(coloured(model)))
    if not isinstance(sketch, Discrete):
        return _sample(model, None, samples)
    p = probabilities_of(model)
    if sketch._picks == 1:
        Q, owners, _ = model.pieces
        mean = _of_factor(np.sqrt(p[owners])[:, None] * Q)
        # A gap at the level of rounding is real only if the pieces drawn span the range.
        missed = 0 < mean.gap < 1e-24 and np.linalg.matrix_rank(Q[p[owners] > 0]) < Q.shape[1]
        return mean._replace(gap=0.0) if missed else mean
    support = np.flatnonzero(p)
    size, r = min(sketch.size, support.size), F.shape[1]
    alike = size == support.size or np.ptp(p[support]) <= 1e-14 * p.max()
    sets = math.comb(support.size, size)
    orders = 0 if alike else math.factorial(size) * size * 300
    if sets * (_STACK_OVERHEAD + 30 * size * size * r + size * r * r + min(orders, _WORK)) > _WORK:
        return _sample(model, p, samples)
    subsets = np.array(list(itertools.combinations(support, size)))
    W = np.zeros((r, r), F.dtype)
    for part in batches(sets, max(size * r, orders // 300)):
        chances = np.full(len(part), 1 / sets) if alike else _set_chances(p[subsets[part]])
        H = (np.sqrt(chances)[:, None, None] * orthonormal(F[subsets[part]])).reshape(-1, r)
        W += H.conj().T @ H
    return Mean(W, _clipped(np.linalg.eigvalsh(W)[0]))


def coloured(model: Model) -> Array:
    """Return G with ``S^H F = eta^T G`` for a Gaussian sketch, so that ``Omega = G^H G``."""
    assert isinstance(model.sketch, Gaussian)
    F, root = model.frame.F, model.sketch._root
    if root is None:
        return F
    return np.asarray(root[:, None] * F if root.ndim == 1 else root.conj().T @ F)


def smallest_square(H: Array) -> float:
    """Return the smallest eigenvalue of ``H^H H``, more accurately than from that product."""
    if len(H) < H.shape[1]:
        return 0.0
    values = interruptible(lambda: np.linalg.svd(H, compute_uv=False))
    # A value below rounding is kept: where rows differ only in scale it is still accurate.
    return float(values[-1] ** 2)


def _of_factor(H: Array) -> Mean:
    return Mean(H.conj().T @ H, _clipped(smallest_square(H)))


def _clipped(gap: float) -> float:
    return min(max(float(gap), 0.0), 1.0)


def _set_chances(p: Array) -> Array:
    """Return the chance of each row's set, whose members are drawn in turn without repeats."""
    runs = p[:, np.array(list(itertools.permutations(range(p.shape[1]))))]
    left = np.maximum(1 - (runs.cumsum(axis=2) - runs), runs)
    return np.asarray((runs / left).prod(axis=2).sum(axis=1))


def _sample(model: Model, p: Array | None, samples: int | None) -> Mean:
    (F, T, _), q = model.frame, model.sketch.size
    m, r = F.shape
    if samples is None:
        drawing = _STACK_OVERHEAD if p is not None else _DRAW_OVERHEAD + 10 * m * r * q
        affordable = _WORK / (drawing + q * r * r + 30 * q * q * r)
        samples = int(max(min(_AMPLE * max(r / q, 1), affordable), _SCANT * r / q, 10 * _GROUPS))
    each = math.ceil(samples / _GROUPS)
    stream = None if p is None else IndexStream(m, model.rng, p, size=q)
    halves = np.zeros((2, r, r), complex if np.iscomplexobj(F) else float)
    squares = np.zeros((T.shape[1],) * 2 if T.shape[1] <= 2 * r + 2_000 else ())
    direction, quotients = np.zeros(r), []
    for group in range(_GROUPS):
        W = sum(Q.conj().T @ Q for Q in _bases(model, stream, each)) / each
        if group == _GROUPS // 2:
            direction = np.linalg.eigh(halves[0])[1][:, 0]
        if group >= _GROUPS // 2:
            quotients.append(np.vdot(direction, W @ direction).real)
        halves = halves.astype(np.result_type(halves, W), copy=False)
        halves[2 * group // _GROUPS] += W
        if squares.ndim:
            squares += abs(T.conj().T @ W @ T) ** 2 / _GROUPS
    W = halves.sum(axis=0) / _GROUPS
    gap = _clipped(np.linalg.eigvalsh(W)[0])
    # The eigenvalue of a mean is biased low. A Rayleigh quotient on fresh samples is biased high.
    bias = max(float(np.mean(quotients)) - gap, 0.0) / 2
    scatter = float(np.std(quotients, ddof=1)) / math.sqrt(_GROUPS)
    error = None
    if squares.ndim:
        error = np.sqrt((squares - abs(T.conj().T @ W @ T) ** 2).clip(0) / (_GROUPS - 1))
    return Mean(W, gap, scatter + bias, error, each * _GROUPS)


def _bases(model: Model, stream: IndexStream | None, count: int) -> Iterator[Array]:
    """Yield the orthonormal rows of `count` sketches, those of many sketches at a time."""
    F, sketch = model.frame.F, model.sketch
    m, r = F.shape
    width = r if isinstance(sketch, Subsets) else m
    require_room(min(sketch.size, m) if stream else sketch.size, width * F.itemsize)
    most = max(BLOCK_ENTRIES // (sketch.size * width), 1)
    for done in range(0, count, most):
        k = min(most, count - done)
        if stream is not None:
            yield orthonormal(F[stream.take(k).reshape(k, -1)]).reshape(-1, r)
        elif isinstance(sketch, Gaussian):
            V = model.rng.standard_normal((k * sketch.size, m)) @ coloured(model)
            yield orthonormal(V.reshape(k, -1, r)).reshape(-1, r)
        else:
            draws = (sketch._draw(m, model.rng) for _ in range(k))
            yield np.vstack([orthonormal(S.conj().T @ F) for S in draws])
