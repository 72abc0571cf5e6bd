"""Learn where an operator's entries lie from products with a few spikes.

The product with one spike shows a column. With several, the rows that the stencil so far does not
explain are traced to their spike by repeating the product with other heights: the ratio of the two
answers in a row is the height of the spike behind it.
"""

import numpy as np

from randlin._problem._probing._products import ProbingError, Products, UnstructuredError
from randlin._problem._probing._stencil import Stencil, fit_stencil, fit_torus
from randlin._typing import Array
from randlin._vectors import epsilon

# The most entries in a stencil's column: 27 points with a dozen fields still fit.
MAX_WIDTH = 350
# The same where a transform fills the other rows with rounding. A longer column is spectral.
_MAX_LEAKY_WIDTH = 64
# Heights that one product tells apart. More trace more spikes at once, and bear less noise.
_HEIGHTS = 24
# A ratio names a height if it is within this share of the gap between heights. A looser match
# bears more noise, and is fooled more often by a row that two spikes reach.
_MATCH = 0.03
# Rounds of random spikes in which the stencil must stop growing.
_ROUNDS = 6
# Shifts allowed for each entry of the fullest column. Fields and boundaries need more than one;
# an unstructured operator needs one for each entry seen.
_SHIFTS_PER_ENTRY, _SPARE_SHIFTS = 3, 6
# Under noise that reaches every row, an entry is this many times the median row.
_ABOVE_NOISE = 16
# Entries at the level of rounding that a column may have before they are taken for rounding.
_MAX_FAINT = 26
# How far, in stencil steps, a one-sided boundary formula is looked for.
_REACH = 5
# Failed rows around which columns are sought, and the products spent on first looks at those.
_FAILED_ROWS, _LOOKS = 400, 16
# Spikes can hide one another, so a sweep over those columns that finds nothing is repeated.
_SWEEPS = 2
# Noise that fills a column is seldom above this share of its largest entry.
_FAINT = 1e-7

_DENSE = "it is dense"


def long_column(column: Array) -> int:
    """Count the entries that stand above rounding and the usual noise, if they are many."""
    sizes = abs(column)
    large = np.count_nonzero(sizes > max(_FAINT, 100 * epsilon(column.dtype)) * sizes.max())
    return int(large) if large > _MAX_LEAKY_WIDTH else 0


class PatternDetector:
    """A growing sample of entries' positions, and the stencil that fits them.

    Attributes
    ----------
    stencil : Stencil
        The best guess so far.
    width : int
        The most entries that have been seen in one column.
    leaks : bool
        Whether rounding or noise fills rows that should be zero, as it does in an FFT.
    """

    stencil: Stencil

    def __init__(self, product: Products, rng: np.random.Generator) -> None:
        self._product = product
        self._rng = rng
        self._m, self._n = product.shape
        self._size = max(product.shape)
        self._rows = self._columns = np.empty(0, np.intp)
        self.width = 1
        self._torus_tried = False
        self.leaks = False

    def column_length(self) -> float:
        """Estimate the mean number of entries in a column, from one more product."""
        spikes = self._rng.choice(self._n, np.clip(self._n // 200, 2, 64), replace=False)
        return len(self._reached(self._product.of_spikes(spikes))) / len(spikes)

    def survey(self) -> None:
        """Fit the stencil to random columns, until more of them add nothing."""
        self._first_look()
        # A corner shows a periodic boundary at once.
        spikes = np.array([0])
        for _ in range(_ROUNDS):
            count = np.clip(min(self._m, self._n) // (6 * self.width), 1, _HEIGHTS - len(spikes))
            if not self._look(np.union1d(spikes, self._rng.integers(self._n, size=count))):
                if self._explained < 0.5:  # Nothing was news only because nothing could be traced.
                    break
                return
            spikes = spikes[:0]
        raise UnstructuredError

    def inspect(self, failed: Array) -> None:
        """Look for the entries that the rows `failed` lack, in the columns near them."""
        torus = fit_torus(self._size, self._rows, self._columns)
        failed = self._rng.permutation(failed)[:_FAILED_ROWS]
        if not (self._torus_tried or self.stencil.wraps):
            self._torus_tried = True
            known = torus.move(failed)[:, :, None] == self.stencil.move(failed)[:, None]
            if not known.any(axis=2).all(axis=1).any():  # Wrapping would change every such row.
                self.stencil = torus
                return

        near = np.unique([torus.move(failed, times) for times in range(-_REACH, _REACH + 1)])
        near = near[near < self._n]
        count = np.clip(len(near) // (3 * self.width), 1, _HEIGHTS**2)
        for _ in range(_SWEEPS):
            # Two full batches are a fair sample of any boundary.
            sample = self._rng.permutation(near)[: min(_LOOKS * count, 2 * _HEIGHTS**2)]
            batches = [sample[start : start + count] for start in range(0, len(sample), count)]
            if sum(self._look(spikes, mirror=self._m == self._n) for spikes in batches):
                return
        raise UnstructuredError

    def _first_look(self) -> None:
        j, y = self._product.column()
        spike, sizes = np.array([j]), abs(y)
        filled = int(np.count_nonzero(sizes))
        solid = int(np.count_nonzero(sizes > self._product.rounding * sizes.max()))
        self.leaks = filled > min(self._m / 2, MAX_WIDTH) or filled - solid > _MAX_FAINT
        rows = self._reached(y)
        if self.leaks and not 0 < len(rows) <= _MAX_LEAKY_WIDTH:
            raise ProbingError(_DENSE)
        if self.leaks and solid > len(rows):
            # Small entries scale with the spike, and noise does not.
            change = abs(y - self._product.of_spikes(spike, -0.7) / -0.7)
            change[rows] = sizes[rows] = 0
            if change.sum() < 0.1 * sizes.sum():
                raise ProbingError(_DENSE)
        self._learn(rows, np.repeat(spike, len(rows)))

    def _reached(self, y: Array) -> Array:
        """Return the rows in which a product is more than noise."""
        if not self.leaks:
            return np.flatnonzero(y)
        sizes = abs(y)
        noise = max(_ABOVE_NOISE * np.median(sizes), self._product.rounding * sizes.max())
        return np.flatnonzero(sizes > noise)

    def _look(self, spikes: Array, mirror: bool = False) -> bool:
        """Add the entries of these columns to the sample, and tell whether any was news."""
        y = self._product.of_spikes(spikes)
        rows = self._reached(y)
        known = np.isin(rows, self.stencil.move(spikes, -1))
        self._explained = known.mean() if known.size else 1.0
        if known.all():
            return False
        if len(rows) > MAX_WIDTH * len(spikes):
            raise UnstructuredError
        rows, columns = self._trace(spikes, rows, y[rows])
        news = (self.stencil.move(rows) != columns[:, None]).all(axis=1)
        if mirror:  # What one side of the grid has, the other probably has too.
            rows, columns = np.append(rows, columns[news]), np.append(columns, rows[news])
        self._learn(rows, columns)
        return bool(news.any())

    def _trace(self, spikes: Array, rows: Array, values: Array) -> tuple[Array, Array]:
        """Return the rows that just one spike reaches, and that spike. A product reads a digit."""
        source = np.zeros(len(rows), np.intp)
        clear = np.ones(len(rows), bool)
        # Each spike's digits are scattered, so that a blend of two seldom names a third.
        codes = self._rng.permutation(_HEIGHTS ** (1 + (len(spikes) > _HEIGHTS)))
        for place in (1, _HEIGHTS)[: (len(spikes) > 1) + (len(spikes) > _HEIGHTS)]:
            digits = codes[: len(spikes)] // place % _HEIGHTS
            heights = self._heights()
            with np.errstate(over="ignore", invalid="ignore"):
                ratios = self._product.of_spikes(spikes, heights[digits])[rows] / values
                misfits = abs(ratios[:, None] - heights)
            misfit = misfits.min(axis=1)
            noise = _ABOVE_NOISE * np.quantile(misfit, 0.25, method="lower")
            clear &= misfit < min(_MATCH * 2 / _HEIGHTS, noise + self._product.rounding)
            source += place * misfits.argmin(axis=1)
        if len(spikes) > 1:
            source = np.argsort(codes)[source]
        clear &= source < len(spikes)
        return rows[clear], spikes[source[clear]]

    def _heights(self) -> Array:
        """Spread heights unevenly over (-1, 1), so that none is the mean of two others."""
        return (2 * np.arange(_HEIGHTS) + self._rng.uniform(0.3, 1.7, _HEIGHTS)) / _HEIGHTS - 1

    def _learn(self, rows: Array, columns: Array) -> None:
        self.width = np.unique(columns, return_counts=True)[1].max(initial=self.width)
        if self.width > MAX_WIDTH:
            raise UnstructuredError
        self._rows, self._columns = np.append(self._rows, rows), np.append(self._columns, columns)
        self.stencil = fit_stencil(self._size, self._rows, self._columns)
        if len(self.stencil) > _SHIFTS_PER_ENTRY * self.width + _SPARE_SHIFTS:
            raise UnstructuredError
