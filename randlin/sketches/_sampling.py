"""Random indices, singly or in sets, and the checks of their probabilities."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from randlin import _checks, _kernels
from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import epsilon

# A rule's name, the probabilities, or a function that computes them from A.
Probabilities: TypeAlias = str | Array | Callable[[Matrix], Array]

RULES = ("convenient", "uniform", "shuffle", "optimal")

# Indices drawn at once: few at first for short runs, then enough to spread Python's overhead.
_FIRST_DRAW, _LARGEST_DRAW = 2**9, 2**16
# Redrawing repeats beats a pass over all indices while a draw is new with at least this chance.
_FRESH_CHANCE = 0.1


def checked_probabilities(
    value: Any, count: int | None = None, rules: tuple[str, ...] = RULES
) -> str | Array:
    """Return the name of a rule, or a private copy of `count` probabilities that add up to one."""
    if value is None or isinstance(value, str):
        return str(_checks.choice(value, rules, "probabilities"))
    p = _checks.array(value, "probabilities")
    if p.dtype.kind == "c":
        raise TypeError("probabilities must be real")
    if p.ndim != 1 or count not in (None, p.size):
        expected = "one dimension" if count is None else f"shape ({count},)"
        raise ValueError(f"probabilities must have {expected}, got shape {p.shape}")
    if (p < 0).any():
        raise ValueError("probabilities must not be negative")
    with np.errstate(over="ignore"):
        total = p.sum(dtype=np.float64)
    if p.size and abs(total - 1) > max(1e-6, 100 * epsilon(p.dtype)):
        raise ValueError(f"probabilities must add up to 1, got {total:.6g}; divide by their sum")
    return p.astype(np.float64) / total


def proportional(weights: Array) -> Array | None:
    """Return probabilities in proportion to `weights`, or None if that means uniform."""
    return None if weights.min() == weights.max() else weights / weights.sum()


def rarest(p: Array) -> float:
    """Return the mean number of draws between two of the least likely index that comes at all."""
    return 1 / max(float(p[p > 0].min()), 1e-300)


def evenness(p: Array | None, redundant: bool) -> float:
    """Return the least probability over the mean; the median, if others can stand in for a row."""
    if p is None:
        return 1.0
    p = p[p > 0]
    return min(float(np.median(p) if redundant else p.min()) * p.size, 1.0)


class IndexStream:
    """An endless run of sets of `size` distinct indices below `count`.

    A set is filled one index at a time, in proportion to `p` among those not yet in it. With
    `shuffle`, every index comes once before any comes again. The run depends on the generator
    alone, not on how many sets are taken at a time.

    Attributes
    ----------
    size : int
        The size of a set, which is at most the number of indices that can be drawn.
    """

    def __init__(
        self,
        count: int,
        rng: np.random.Generator,
        p: Array | None = None,
        *,
        size: int = 1,
        shuffle: bool = False,
    ) -> None:
        self.size = min(size, count if p is None else int(np.count_nonzero(p)))
        self._count, self._rng, self._p, self._shuffle = count, rng, p, shuffle
        self._ready = np.empty(0, np.intp)
        self._length = _FIRST_DRAW
        self._fresh = 1 - (self.size - 1) / count
        if p is not None:
            self._table = p * count, np.full(count, p.argmax(), np.intp)
            _kernels.sampling.alias_table(*self._table)
            if self.size > 1:
                self._fresh = float(np.sort(p)[: 1 - self.size].sum())

    def take(self, sets: int) -> Array:
        """Return the indices of the next `sets` sets, one after another."""
        wanted = sets * self.size
        parts, held = [self._ready], self._ready.size
        while held < wanted:
            parts.append(self._draw())
            held += parts[-1].size
        indices = np.concatenate(parts) if len(parts) > 1 else self._ready
        self._ready = indices[wanted:]
        return indices[:wanted]

    def _draw(self) -> Array:
        count, size, rng = self._count, self.size, self._rng
        length, self._length = self._length, min(2 * self._length, _LARGEST_DRAW)
        if self._shuffle:
            rounds = rng.permuted(np.tile(np.arange(count), (length // count + 1, 1)), axis=1)
            return np.hstack([rounds, rounds[:, : -count % size]]).ravel()
        if size == 1:
            return self._independent(length)
        if self._fresh < _FRESH_CHANCE:
            # The first arrivals of independent exponential clocks have the same law.
            with np.errstate(divide="ignore"):
                times = np.log(rng.standard_exponential((length // count + 1, count)))
                times -= 0 if self._p is None else np.log(self._p)
            return np.argpartition(times, size - 1, axis=1)[:, :size].ravel()
        draws = self._independent(max(length, int(4 * size / self._fresh)))
        out = np.empty(draws.size // size * size, np.intp)
        filled = _kernels.sampling.distinct(draws, size, np.zeros(count, np.int32), out)
        return out[: filled // size * size]

    def _independent(self, length: int) -> Array:
        uniform = self._rng.random(length)
        if self._p is None:
            uniform *= self._count
            return uniform.astype(np.intp)
        out = np.empty(length, np.intp)
        _kernels.sampling.alias_draw(uniform, *self._table, out)
        return out
