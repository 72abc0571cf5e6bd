"""Recover a sparse operator that has no known pattern, by random colours and peeling.

A round deals the columns into colours. The product with a colour gives each row a sum of its
entries, a *bucket*. More products weigh each column by a *tag*, one for each digit of its rank in
the colour. Where a bucket holds one entry, the ratios of its sums are the tags, and they name the
column. That entry is taken out of the buckets of every round, which leaves more with only one.

A Hermitian operator gives each entry to two rows. So the row of a hub is filled in by its
neighbours, and later rounds need only the columns whose own rows are still open.
"""

import math

import numpy as np
from scipy.sparse import coo_array, diags_array

from randlin import _kernels
from randlin._problem._probing._products import ProbingError, Products
from randlin._problem._probing._reading import MARGIN, Reading, measure_noise, row_sizes
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon, magnitude, norm, unit_scale

# Unknown entries for each bucket of a new round. More take fewer products and more rounds.
_LOAD = 1.7
# With this share of its buckets occupied, a row's entries are too many to estimate.
_SATURATED = 0.9
# A sum's error is taken for this many roundings of its row at least.
_ROUNDINGS = 4
# A bucket counts as empty up to this many times its error, since no tag could be read from less.
_FAINT = 6.0
# The chance that a blend of entries passes for one. More takes fewer digits, and more repairs.
_FALSE = 0.01
# The share of the buckets that may be too faint for a round's tags. Later rounds get them.
_TOO_FAINT = 0.1
# Rounds in a row that may gain next to nothing, while there is room in their buckets.
_IDLE_ROUNDS = 3
# Subtractions may leave an entry with this power of epsilon as its error, relative to the row.
# Under noise, entries below the second power of it may be missing: no preconditioner needs them.
_ACCURACY, _NOISY_ACCURACY = 0.6, 0.3
# A long row is rounded often, so an asymmetry of this many roundings does not count.
_SKEW = 500
# A hub has about this many times the entries of the mean row, and often its square.
_HUB = 8
# The last few entries may take a search to this many times its expected cost.
_OVERRUN = 2.5
# Rows that are few enough to sort, and enough for a statistic.
_SAMPLE = 4000


def expected_products(row_length: float, hermitian: bool, digits: int = 1) -> int:
    """Predict the cost of a search, for rows of this mean length."""
    return math.ceil((1 + digits) * (row_length + 13) * (1 if hermitian else 2)) + 4


class Peeling:
    """A search that can stop between rounds for want of products, and go on later.

    Attributes
    ----------
    open : ndarray
        The rows that still have unknown entries.
    hermitian : bool
        Whether each entry stands for its mirror image too.
    """

    def __init__(
        self, product: Products, rng: np.random.Generator, row_length: float, memory: float
    ) -> None:
        self._product, self._rng, self._memory = product, rng, memory
        self._row_length = row_length
        m, n = product.shape
        if max(m, n) >= 2**31:
            raise ProbingError("it is too large to search; give the positions as pattern=")
        self._dtype = np.promote_types(product.dtype, np.float64)
        self.open, self.hermitian = np.arange(m, dtype=np.int32), False
        self._rounds = np.empty((0, 7), np.int64)
        self._places, self._members = np.empty((n, 0), np.int32), np.empty(0, np.int32)
        # Uneven tags keep a blend of equal entries from landing on another tag.
        self._jitter = rng.uniform(0.7, 1.3, n + 1)
        self._sums, self._variances = np.empty((m, 0), self._dtype), np.empty((m, 0))
        self._found: list[tuple[Array, ...]] = []
        self._colours = min(max(round(row_length / _LOAD), 2), n)
        self._hidden, self.ended = np.zeros(m), False
        self._idle, self._clarity, self._least = 0, math.inf, np.empty(0)
        self._first: tuple[Array, Array] | None = None

    def run(self) -> Reading:
        """Take rounds until no row is open or they gain nothing, and check the result."""
        if not self._rounds.size:
            self._begin()
        while self.open.size and self._idle < _IDLE_ROUNDS:
            self._round()
        matrix = self.entries()
        g, image = self._check
        noisy = self._noise > self._product.rounding
        share = self._noise**_NOISY_ACCURACY if noisy else epsilon(matrix.dtype) ** _ACCURACY
        allowed = np.maximum(share * row_sizes(matrix), MARGIN * self._blend_error / self._unit)
        misses = abs(image - matrix @ g)
        return Reading(matrix, np.flatnonzero(misses > allowed), misses)

    def give_up(self, rows: Array) -> None:
        """End the search with these rows open, and keep only the entries."""
        self.open, self.ended = rows, True
        del self._sums, self._variances, self._places, self._members

    def entries(self) -> Sparse:
        """Return what has been found so far, for up to one more product."""
        shape = self._product.shape
        rows, columns, values, errors = map(np.concatenate, zip(*self._found, strict=True))
        if self.hermitian:
            values = np.where(rows < columns, values.conj(), values)
            values[rows == columns] = values[rows == columns].real / 2
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        matrix = coo_array((values, (rows, columns)), shape).tocsr()
        if matrix.nnz < len(values):  # A false entry and its repair cancel, but for their errors.
            variances = coo_array((errors, (rows, columns)), shape).tocsr().data
            matrix.data[abs(matrix.data) ** 2 <= variances] = 0
            matrix.eliminate_zeros()
        if self.hermitian:
            matrix = matrix + matrix.T.conj(copy=False)
        matrix.data /= self._unit
        matrix = matrix.astype(self._product.dtype, copy=False)
        return self._with_true_sums(matrix) if self.hermitian else matrix

    @property
    def on_course(self) -> bool:
        """Whether the rounds are small and the cost as expected, so that the end should be near."""
        if self.ended or not self._rounds.size:
            return False
        return not self._crowded and self._product.taken < _OVERRUN * self._expected

    @property
    def count(self) -> int:
        """The number of entries found so far, roughly."""
        return (1 + self.hermitian) * sum(len(found[0]) for found in self._found)

    def _with_true_sums(self, matrix: Sparse) -> Sparse:
        """Move the errors of each row onto its diagonal, so that a Laplacian stays singular."""
        ones, diagonal = np.ones(matrix.shape[1], matrix.dtype), matrix.diagonal()
        change = (self._product(ones) - matrix @ ones).real
        slight = math.sqrt(max(self._noise, epsilon(matrix.dtype)))
        change[abs(change) >= slight * abs(diagonal)] = 0
        return matrix + diags_array(change) if change.any() else matrix

    def _begin(self) -> None:
        """Take the first plain products, and learn the noise and the symmetry with their help."""
        product, rng, colours = self._product, self._rng, self._colours
        m, n = product.shape
        if self._first is None:
            product.require(min(expected_products(self._row_length, m == n), n))
            self._require_memory(3 * colours)
            members = rng.permutation(n).astype(np.int32)
            self._check = product.random(rng)
            g = self._check.z
            self._unit = unit_scale(magnitude(self._check[1]))
            plain = np.array([self._sum(members[colour::colours]) for colour in range(colours)])
            image = self._scaled(self._check[1])
            sizes = abs(plain).sum(axis=0) + abs(image) / 2

            weights = rng.uniform(0.7, 1.3, colours) * rng.choice([-1, 1], colours)
            # With a mean of zero, a bias in the noise does not add up and pass for asymmetry.
            weights = (weights - weights.mean()) * (abs(weights).mean() / weights.std())
            x = np.empty(n, product.dtype)
            x[members] = np.resize(weights, n)
            y = self._scaled(product(x))
            noise = measure_noise(y, np.einsum("c,ci->i", x[members[:colours]], plain), sizes)
            # The blend has the noise of all the colours, and a high quantile bounds most of it.
            relative = np.divide(noise, sizes, out=np.zeros(m), where=sizes > 0)
            level, rounding = float(np.quantile(relative, 0.999)), epsilon(product.dtype)
            self._blend_error = np.clip(level * sizes, 2 * noise, 2 * noise.max())
            share = 1 / math.sqrt(colours)
            self._errors = np.maximum(share * self._blend_error, _ROUNDINGS * rounding * sizes)
            self._noise = max(share * min(level, 10 * np.median(relative)), _ROUNDINGS * rounding)
            if m == n:
                defect = abs(np.sum(x.conj() * image) - np.sum(y.conj() * g))
                self.hermitian = bool(
                    defect <= 2 * norm(self._errors) + _SKEW * rounding * norm(sizes)
                )
            self._first = members, plain
            self._gauge(plain.T, self._errors[:, None] ** 2)
            if not self.hermitian and self._has_hub():
                self._row_length *= _HUB**2
        digits = self._digits(math.ceil(n / colours))[0]
        self._expected = min(expected_products(self._row_length, self.hermitian, digits), n)
        product.require(self._expected - colours - 2)

    def _has_hub(self) -> bool:
        """Tell whether some row meets every one of several thin sets of columns.

        With no mirror images to fill it in, such a row takes two products for each of its entries.
        """
        m, n = self._product.shape
        stride = math.ceil(_HUB * max(self._row_length, 4))
        order, met = self._rng.permutation(n), np.ones(m, bool)
        for start in range(math.ceil(math.log(100 * m, _HUB))):
            met &= abs(self._sum(order[start::stride])) > _FAINT * self._errors
            if not met.any():
                return False
        return True

    def _scaled(self, y: Array) -> Array:
        return np.multiply(y, self._unit, dtype=self._dtype)

    def _sum(self, columns: Array, tags: Array | float = 1.0) -> Array:
        y = self._product.of_spikes(columns, tags)
        return self._scaled(y if self.open.size == y.size else y[self.open])

    def _require_memory(self, more: int) -> None:
        # Each round copies the table, and may find an entry in every bucket.
        width = self._sums.shape[1] + self._variances.shape[1] + more
        if 2 * self.open.size * width * self._dtype.itemsize > self._memory:
            raise ProbingError("the search would take more memory than the cap allows")

    def _gauge(self, plain: Array, variances: Array) -> None:
        """Note by what factor the fainter of the occupied buckets stand above their errors."""
        step = 1 + len(plain) // _SAMPLE
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = abs(plain[::step]) / np.sqrt(abs(variances[::step]))
        ratios = ratios[ratios > _FAINT]
        if ratios.size:
            self._clarity = float(np.quantile(ratios, _TOO_FAINT, method="lower"))

    def _digits(self, ranks: int) -> tuple[int, int, float]:
        """Return the fewest digits that can be read, their base, and the clarity that they need."""
        digits = 0
        while ranks > 1:
            digits += 1
            base = math.ceil(ranks ** (1 / digits))
            needed = base * max(_FALSE ** (-1 / digits), _FAINT / 3)
            if needed <= self._clarity or base <= 3:
                return digits, base, needed
        return 0, 1, _FAINT

    def _round(self) -> None:
        n, colours = self._product.shape[1], self._colours
        columns = self.open if self.hermitian else np.arange(n, dtype=np.int32)
        digits, base, needed = self._digits(math.ceil(len(columns) / colours))
        singly = len(columns) <= 2 * colours * (digits + 1) or self._product.taken > n
        if singly and self._first is None:
            colours, (digits, base, needed) = len(columns), self._digits(1)
        self._product.require(colours * (digits + (self._first is None)) + 1)
        self._require_memory(colours * (digits + 2))
        members, plain = self._first or (self._dealt(columns), None)
        self._first = None

        sums = np.empty((colours, digits + 1, self.open.size), self._dtype)
        ranks = np.arange(math.ceil(len(members) / colours))
        levels = [ranks // base**digit % base for digit in range(digits)]
        tags = [(2 * level + self._jitter[level]) / base - 1 for level in levels]
        for colour, bucket in enumerate(sums):
            chosen = members[colour::colours]
            bucket[0] = self._sum(chosen) if plain is None else plain[colour]
            for tagged, heights in zip(bucket[1:], tags, strict=True):
                tagged[:] = self._sum(chosen, heights[: len(chosen)])
        self._append(members, sums, base, needed)
        self._plan(self._peel())

    def _dealt(self, columns: Array) -> Array:
        """Shuffle the columns. Of a few, those that have always shared a colour come together.

        Dealing then parts them, where chance would leave some pairs together for many more rounds.
        """
        columns = self._rng.permutation(columns)
        if len(columns) > _SAMPLE:
            return columns
        return columns[np.lexsort((self._places[columns] % self._rounds[:, 0]).T)]

    def _append(self, members: Array, sums: Array, base: int, needed: float) -> None:
        """Add a round to the code and the table."""
        colours, width, count = sums.shape
        begun = self._sums.shape[1], self._variances.shape[1], len(self._members)
        layout = [colours, width - 1, base, *begun, begun[2] + len(members)]
        self._least = np.append(self._least, needed**2)
        self._rounds = np.vstack([self._rounds, layout])
        places = np.full((len(self._places), 1), -1, np.int32)
        places[members, 0] = np.arange(len(members))
        self._places = _joined(self._places, places)
        self._members = np.append(self._members, members)
        self._sums = _joined(self._sums, sums.reshape(-1, count).T)
        variances = self._errors[self.open, None] ** 2
        self._variances = _joined(self._variances, np.broadcast_to(variances, (count, colours)))

    def _peel(self) -> int:
        """Find all the entries that the newest round sets free, and return their number."""
        slots = np.full(self._product.shape[0], -1, np.int32)
        slots[self.open] = np.arange(self.open.size)
        code = self._rounds, self._places, self._members, self._jitter
        table = slots, self._sums, self._variances
        for found in self._found:
            _kernels.peeling.subtract(code, table, found, self.hermitian)
        types = np.int32, np.int32, self._dtype, np.float64
        room = tuple(np.empty(self._variances.size, dtype) for dtype in types)
        limits = self._least, self._noise**2, self._hidden
        queue = np.empty((self._variances.size, 3), np.int32)
        count: int = _kernels.peeling.peel(
            code, table, room, self.hermitian, self.open, *limits, queue
        )
        self._found.append(tuple(part[:count].copy() for part in room))
        return count

    def _plan(self, gained: int) -> None:
        """Drop the rows that are complete, and size the next round by what is left in the last."""
        counts, hidden = np.empty((2, self.open.size), np.int32), np.empty(self.open.size)
        _kernels.peeling.occupy(
            self._rounds, self._sums, self._variances, _FAINT**2, counts, hidden
        )
        self._hidden[self.open] = hidden
        kept = np.flatnonzero(counts[0])
        # A false entry explains its own bucket, so it takes a second round to believe a row.
        if kept.size < self.open.size and (len(self._rounds) > 1 or not self._rounds[0, 1]):
            self.open, self._sums = self.open[kept], self._sums.take(kept, axis=0)
            self._variances = self._variances.take(kept, axis=0)
        if not self.open.size:
            return
        colours, digits, _, at, bucket = map(int, self._rounds[-1, :5])
        self._gauge(self._sums[:, at :: digits + 1], self._variances[:, bucket:])
        full = float(counts[1].sum()) / (colours * max(kept.size, 1))
        crowded = self._crowded = full > _SATURATED and digits > 0 and colours > 2
        unknown = -colours * math.log(1 - min(full, _SATURATED))
        wanted = math.ceil(1.5 * colours) if crowded else round(unknown / _LOAD)
        self._colours = min(max(wanted, 3), self._product.shape[1])
        self._idle = 0 if crowded or 10 * gained > kept.size else self._idle + 1
        if not digits:  # Every column has been read on its own.
            self._idle = _IDLE_ROUNDS


def _joined(left: Array, right: Array) -> Array:
    """Return two blocks side by side, in C order."""
    out = np.empty((len(left), left.shape[1] + right.shape[1]), left.dtype)
    return np.concatenate([left, right], axis=1, out=out)
