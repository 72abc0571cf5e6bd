"""Blocks of rows that are drawn once, factored once, and then swept again and again."""

import math
from typing import Any, NamedTuple

import numpy as np

from randlin import _kernels
from randlin._checks import WORKSPACE
from randlin._projection._blocks import uncouple
from randlin._projection._factored import FactoredBlocks
from randlin._projection._reader import RowReader
from randlin._typing import Array
from randlin._vectors import epsilon

# Partitions that follow one another in a sweep over blocks of dense rows. One alone leaves many
# errors that no block can see, and does worse than plain CG. From three to eight do about alike.
_PARTITIONS = 4
# Runs into which sparse rows are cut. Neighbours share the cache, and mostly converge sooner in the
# order given. Shuffling the runs is enough to break up one in which rows turn only slowly.
_RUNS = 64
# The share that is added to a block's diagonal. With less, dependent rows let rounding carry x far
# off. The recurrence makes up for what it costs a block that is still more ill-conditioned.
_RIDGE = 1e-9
# In single precision it is this many roundings of the entries.
_ROUNDINGS = 1000
# Bytes for each entry of a square matrix whose triangle is kept, complex or not.
_BYTES = 8


class _Stretch(NamedTuple):
    """Visits whose rows are handled at once. `blocks` is None if they are single rows."""

    places: slice
    blocks: FactoredBlocks | None


class OrderedSweep:
    """A fixed way through the rows of `reader`. If they are not at hand, each sweep fetches them.

    Block ``j`` is ``members[starts[j] : starts[j + 1]]``. Single rows have no `starts`, but
    `weights`: for each row, the relaxation over its squared norm or its diagonal entry. `sign` is
    None for Kaczmarz steps, and for Newton steps the sign of the definite matrix.
    """

    def __init__(
        self,
        reader: RowReader,
        members: Array,
        starts: Array | None,
        *,
        weights: Array | None = None,
        relaxation: float = 1.0,
        sign: float | None = None,
    ) -> None:
        self._reader, self._relaxation, self.sign = reader, relaxation, sign
        self.count, self.length = reader.count, reader.length
        self.members, self.size, self.newton = members.copy(), members.size, sign is not None
        self._weights = np.empty(0) if weights is None else weights[members].astype(np.float64)
        self._stretches: list[_Stretch] = []
        if reader.whole is None:
            reader.take_whole()
        first = 0
        while first < self.size:
            end = min(first - first % self.count + self.count, self.size)  # Of its partition.
            last, blocks = min(first + reader.batch()[1], end), None
            if starts is not None:
                j, k = np.searchsorted(starts, [first, last])
                last, blocks = int(starts[k]), self._factor(first, starts[j : k + 1] - first)
            self._stretches.append(_Stretch(slice(first, last), blocks))
            first = last
        self._reversed = self.members[::-1].copy()
        self._counting = np.arange(0 if starts is None else self.size)

    def _factor(self, first: int, starts: Array) -> FactoredBlocks:
        reader, members = self._reader, self.members[first : first + starts[-1]]
        rows, slots, _ = reader.fetch(members)
        members[:], slots, starts = uncouple(
            rows, reader.length, starts, members, slots, self.newton
        )
        dtype = np.promote_types(reader.dtype, np.float64)
        return FactoredBlocks(
            rows,
            reader.length,
            starts,
            members,
            dtype,
            newton=self.newton,
            sign=self.sign or 1.0,
            slots=slots,
            ridge=max(_RIDGE, _ROUNDINGS * epsilon(reader.dtype)),
        )

    def by_row(self, values: Array) -> Array:
        """Add up for each row what its visits have in `values`."""
        total = np.zeros(self.count, values.dtype)
        np.add.at(total, self.members, values)
        return total

    def relax(self, partition: int, r: Array, x: Array, rng: np.random.Generator) -> None:
        """Take the Newton steps of one partition in a fresh order, and update the residual `r`."""
        for places, blocks in self._stretches:
            if blocks is not None and places.start // self.count == partition:
                rows = self._reader.fetch(self.members[places])[0]
                blocks.relax(rows, rng.permutation(len(blocks.sound)), r, x, self._relaxation)

    def run(self, backward: bool, c: Array, v: Array, seen: Array, y: Array) -> None:
        """Serve as a `HalfSweep`."""
        for places, blocks in reversed(self._stretches) if backward else self._stretches:
            walk = members = self.members[places]
            if backward:
                walk = self._reversed[self.size - places.stop : self.size - places.start]
            rows, slots, _ = self._reader.fetch(walk)
            if blocks is None:
                layout: tuple[Any, ...] = rows, self.newton, slots, members, self._weights[places]
                _kernels.sweeps.once(*layout, backward, c[places], v, seen[places], y[places])
                continue
            order = self._counting[: len(blocks.sound)]
            order, y[places] = order[::-1].copy() if backward else order, 0
            layout = seen[places], y[places], self._counting
            blocks.sweep(rows, order, c[places], v, self._relaxation, *layout)


def random_order(reader: RowReader, rng: np.random.Generator) -> Array:
    """Draw an order of single rows. Sparse ones stay in runs."""
    count = reader.count
    if 8 * reader.width > reader.length or count <= _RUNS:
        return rng.permutation(count)
    runs = np.array_split(np.arange(count), _RUNS)
    return np.concatenate([runs[j] for j in rng.permutation(_RUNS)])


def partitions(
    reader: RowReader, size: int, rng: np.random.Generator
) -> tuple[Array, Array] | None:
    """Draw the members and starts of blocks up to `size`, or None if the factors would not fit."""
    count, length = reader.count, reader.length
    blocks, wanted = math.ceil(count / size), 1
    coupled = min(size, (size * reader.width) ** 2 / length)  # The rows that share a factor.
    if blocks > 1 and reader.width >= size:  # The rows of a tall matrix repeat one another anyway.
        wanted = math.ceil(_PARTITIONS * min(length / count, 1))
    rounds = int(min(wanted, WORKSPACE / (_BYTES * blocks * (coupled + 1) ** 2)))
    orders = (rng.permutation(count) for _ in range(rounds))
    parts = [np.sort(block) for order in orders for block in np.array_split(order, blocks)]
    return _joined(parts) if parts else None


def shuffled(starts: Array, members: Array, rng: np.random.Generator) -> tuple[Array, Array] | None:
    """Do as `partitions` does, by putting the given blocks in a random order."""
    if _BYTES * np.square(np.diff(starts), dtype=float).sum() > WORKSPACE:
        return None
    return _joined([members[starts[j] : starts[j + 1]] for j in rng.permutation(len(starts) - 1)])


def _joined(blocks: list[Array]) -> tuple[Array, Array]:
    return np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
