"""Steps on rows that are drawn at random: the batches, their factors, and the kernel to run."""

import math
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._kernels._moves import COLUMN, COORDINATE
from randlin._operators import Matrix, SparseMatrix
from randlin._projection._blocks import Blocks, uncouple
from randlin._projection._farthest import Farthest
from randlin._projection._ordered import OrderedSweep, partitions, random_order, shuffled
from randlin._projection._reader import RowReader
from randlin._projection._rule import PLAIN, Rule
from randlin._projection._steps import INDEFINITE, Halt, Steps, require_finite
from randlin._projection._stranded import Stranded
from randlin._projection._threshold import Threshold
from randlin._result import Status
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, norm
from randlin.sketches._sampling import IndexStream, Probabilities, evenness, proportional, rarest

# Rows in a batch. It doubles, so a short run wastes little and a long one spreads the overhead.
_FIRST_BATCH, _LARGEST_BATCH = 2**8, 2**16
# Blocks that are factored at once come in multiples of this.
_SHARED = 4
# Rows among which a greedy step chooses where it cannot keep all residuals. Steps fall with the
# logarithm of this number, and their cost grows in proportion.
_LOOKS = 16


class RowSteps(Steps):
    """Projections on the rows that a `RowReader` gives, drawn and prepared in batches.

    Attributes
    ----------
    b : ndarray
        The right-hand side. It may be replaced between calls.
    move : int
        What a step changes, as in `randlin._kernels._moves`.
    diagonal : ndarray or None
        That of A, if the steps move coordinates.
    fixed : tuple or None
        The starts and members of blocks that the caller has chosen.
    conjugated : bool
        Whether the steps work on the conjugate of the unknowns, or of the residual.
    """

    move: int
    conjugated = False

    def __init__(
        self,
        reader: RowReader,
        b: Array,
        rng: np.random.Generator,
        probabilities: Probabilities,
        block_size: int,
        relaxation: float,
        blocks: tuple[Array, Array] | None,
        diagonal: Array | None = None,
        rule: Rule = PLAIN,
    ) -> None:
        self._rule, self._ruled, self._limits = rule, bool(rule), rule.limits(b.dtype)
        self._threshold = Threshold(rule.quantile, reader.length) if rule.quantile else None
        self.b, self._reader, self._relaxation = b, reader, relaxation
        self._y = np.empty(0, b.dtype)
        self._sign = None if diagonal is None else _sign(diagonal)
        self.diagonal = None if diagonal is None else diagonal.real.astype(np.float64)
        self._norms = None if diagonal is None else abs(diagonal).astype(np.float64)
        self._weights = np.empty(reader.count, b.real.dtype)
        self._weighed = False
        self._p = self._choose(probabilities, blocks)
        self._stream = IndexStream(
            reader.count if blocks is None else len(blocks[0]) - 1,
            rng,
            self._p,
            size=_LOOKS if rule.greedy else block_size if blocks is None else 1,
            shuffle=isinstance(probabilities, str) and probabilities == "shuffle",
        )
        self._size = size = min(block_size, reader.count) if blocks else self._stream.size
        reader.require_room(size)
        if blocks or size > 1:
            reader.spare_blas()
        self.fixed, self._rng = blocks, rng
        self._importance = None if blocks else self._inverse_chances()
        if blocks:
            members = blocks[1]
            self._seen = np.zeros(members.size, b.dtype)
            self.complete &= np.unique(members).size == reader.count
        factoring = 0 if blocks or self._sign or rule else size / 4
        self.cost = size * (1.5 + factoring) / reader.count
        self._batch = max(_FIRST_BATCH // size, 2 if size < reader.length else 1)
        self._next = self._end = 0
        self._stranded: Stranded | None = None
        self._farthest = None
        if rule.greedy and isinstance(reader.A, SparseMatrix):
            self._weigh(None)
            self._farthest = Farthest(reader, self._weights, self.move, rule)
            self.cost = self._farthest.cost

    def reset(self, x: Array, r: Array) -> None:
        super().reset(x, r)
        if self._farthest:
            self._farthest.forget()
        if self._threshold and math.isnan(self._threshold.value):
            self._weigh(None)
            scales = np.sqrt(self._weights, dtype=np.float64)
            self._threshold.settle((abs(r) * scales)[scales > 0])
            self._stranded = Stranded(
                self._reader, scales, self._threshold.quantile, self._rule.box
            )

    def amend(self, x: Array) -> str | None:
        if self._stranded and (count := self._stranded.rescue(self.b, x)):
            return (
                f"Of the unknowns, {count} lie mostly in equations that were left out, and may be "
                "wrong. Raise quantile if fewer equations are corrupted."
            )
        return None

    def turned(self, v: Array) -> Array:
        """Take a vector to the terms of the steps, or back."""
        return v.conj() if self.conjugated else v

    def in_one_order(self) -> OrderedSweep | None:
        """Draw these steps once for all, unless their odds are given or the factors do not fit."""
        reader, rng = self._reader, self._rng
        if self._p is not None:
            return None
        if self._size == 1 and not self.fixed:
            self._weigh(None)
            order = random_order(reader, rng)
            return OrderedSweep(reader, order, None, weights=self._weights, sign=self._sign)
        blocks = shuffled(*self.fixed, rng) if self.fixed else partitions(reader, self._size, rng)
        return blocks and OrderedSweep(
            reader, *blocks, relaxation=self._relaxation, sign=self._sign
        )

    @property
    def evenness(self) -> float:  # type: ignore[override]
        return evenness(self._p, self._reader.count > 2 * self._reader.length)

    def _squared_norms(self) -> Array:
        """Return the squared ``B^-1``-norm of each row."""
        if self._norms is None:
            self._norms = _checked_squares(self._reader.squares(), self._reader.A)
        return self._norms

    def _choose(self, rule: Probabilities, blocks: tuple[Array, Array] | None) -> Array | None:
        if callable(rule):
            return rule(self._reader.A)
        if not isinstance(rule, str):
            self.complete = bool(rule.all())
            return rule
        if rule != "convenient":
            return None
        norms = self._squared_norms()
        if self._threshold:  # It judges rows at unit norm, and so must the draws.
            norms = np.sign(norms)
        return proportional(np.add.reduceat(norms[blocks[1]], blocks[0][:-1]) if blocks else norms)

    def _inverse_chances(self) -> Array | None:
        """Return the weights under which the residuals met add up to an estimate of them all."""
        if self._p is None:
            return None
        chances = np.minimum(self._size * self._p, 1)
        return _reciprocal(1.0, chances, chances.dtype)

    def _factor(self, rows: Any, starts: Array, members: Array, slots: Array) -> Blocks:
        return Blocks(rows, self._reader.length, starts, members, slots, self.b.dtype, self._sign)

    def _project(self, v: Array, count: int) -> float:
        """Take `count` steps on `v`, and return the root mean square of their estimates."""
        if self._farthest:
            return self._farthest.project(self.b, v, self._unknowns(v), count)
        total, left = 0.0, count
        while left and total < math.inf:
            if self._next == self._end:
                self._load()
            start = self._next
            room = self._threshold.space().size if self._threshold else left
            self._next = stop = min(start + min(left, room), self._end)
            left -= stop - start
            total += self._run_fixed(v, start, stop) if self.fixed else self._run(v, start, stop)
        return math.sqrt(total / count)

    def _unknowns(self, v: Array) -> Array:
        return self._y if self.move == COLUMN else v

    def _load(self) -> None:
        """Draw the next batch of steps, and get its rows and factors."""
        reader, size = self._reader, self._size
        least, most = reader.batch()
        most = max(min(most, max(_LARGEST_BATCH, least)) // size, 1)
        if reader.whole is not None and reader.width > size / 8 and not self.fixed:
            # The factors then outweigh the rows. There must be some for each core.
            most = max(most // (1 + size // 64) // _SHARED, 1) * _SHARED
        steps = min(max(self._batch, least // size), most)
        order = self._stream.take(steps)
        if self.fixed and not self._end:
            self._blocks = self._factor(reader.whole, *self.fixed, self.fixed[1])
        self._batch, self._next, self._end, self._order = 2 * steps, 0, steps, order
        if self.fixed:
            return
        self._rows, self._slots, fetched = reader.fetch(order)
        self._seen = np.empty(order.size, self.b.dtype)
        if size == 1 or self._ruled:
            self._weigh(fetched)
            return
        whole = np.arange(0, order.size + 1, size)
        self._order, slots, starts = uncouple(
            self._rows, reader.length, whole, order, self._slots, self._sign is not None
        )
        self._blocks = self._factor(self._rows, starts, self._order, slots)
        self._parts = np.searchsorted(starts, whole)

    def _weigh(self, fetched: Array | None) -> None:
        """Find the step lengths. While the norms are unknown, only those of the rows at hand."""
        if self._weighed:
            return
        relaxation, dtype = self._relaxation * (self._sign or 1), self._weights.dtype
        if fetched is None or self._norms is not None:
            self._weights = _reciprocal(relaxation, self._squared_norms(), dtype)
            self._weighed = True
            return
        rows, squares = self._rows, np.empty(fetched.size)
        if isinstance(rows, tuple):
            _kernels.sparse.row_squares(0, fetched.size, rows[0], rows[2], squares)
        else:
            _kernels.dense.row_squares(0, fetched.size, rows, squares)
        squares = _checked_squares(squares, self._reader.A)
        self._weights[fetched] = _reciprocal(relaxation, squares, dtype)

    def _run(self, v: Array, start: int, stop: int) -> float:
        size = self._size
        drawn = slice(start * size, stop * size)
        order, seen = self._order[drawn], self._seen[drawn]
        if self._ruled:
            self._run_ruled(self._slots[drawn], order, v, seen)
        elif size > 1:
            parts = np.arange(self._parts[start], self._parts[stop])
            self._blocks.sweep(parts, self._relaxation, self.b, v, self._seen, self._y)
        else:
            arguments = self._rows, self._slots[drawn], order, self._weights, self.b, v, seen
            if self._sign:
                _kernels.sweeps.descend(*arguments)
            else:
                _kernels.sweeps.kaczmarz(*arguments, self._y)
        if self._importance is not None:
            return float(_kernels.sampling.weighted_squares(order, self._importance, seen))
        return float(_kernels.vector.sum_squares(0, seen.size, seen)) * self._reader.count / size

    def _run_ruled(self, slots: Array, order: Array, v: Array, seen: Array) -> None:
        threshold, arguments = self._threshold, (self._rows, slots, order, self._weights, self.b, v)
        if self.move == COORDINATE and not self._rule.greedy:
            _kernels.rules.descend(*arguments, seen, *self._limits)
            return
        step = self.move, self._unknowns(v), *self._limits
        skip = (threshold.value, threshold.space()) if threshold else (math.inf, np.empty(0))
        _kernels.rules.sweep(*arguments, seen, *step, self._size, *skip)
        if threshold:
            threshold.wrote(order.size)

    def _run_fixed(self, v: Array, start: int, stop: int) -> float:
        assert self.fixed is not None
        order, starts = self._order[start:stop], self.fixed[0]
        self._blocks.sweep(order, self._relaxation, self.b, v, self._seen, self._y)
        met = order[-_FIRST_BATCH:][:: max(min(order.size, _FIRST_BATCH) // 8, 1)].tolist()
        seen = np.concatenate([self._seen[starts[j] : starts[j + 1]] for j in met])
        square = float(_kernels.vector.sum_squares(0, seen.size, seen))
        return square * self._reader.count / seen.size * order.size

    def wait(self, r: Array) -> float:
        if self._p is None:
            return self._reader.count / self._size
        if self.fixed or r.size != self._p.size:
            return rarest(self._p)
        shares = abs(r / (norm(r) or 1)).astype(np.float64) ** 2
        within_reach = shares[self._p > 0].sum()
        if within_reach < math.sqrt(epsilon(r.dtype)):
            return 0.0
        return float(within_reach / max(shares @ self._p, 1e-300)) / self._size


def _sign(diagonal: Array) -> float:
    """Return the sign of a definite matrix with this diagonal."""
    size = magnitude(diagonal)
    require_finite(size)
    slack = math.sqrt(epsilon(diagonal.dtype))
    if (abs(diagonal.imag) > slack * abs(diagonal)).any():
        raise Halt(Status.BREAKDOWN, "A is not Hermitian: its diagonal is not real. Use gmres.")
    if diagonal.real.min() < 0 < diagonal.real.max():
        raise Halt(Status.BREAKDOWN, INDEFINITE)
    return -1.0 if diagonal.real.min() < 0 else 1.0


def _checked_squares(squares: Array, A: Matrix) -> Array:
    if math.isinf(squares.max()) and A.stored:
        A.require_finite()
        raise Halt(Status.BREAKDOWN, "The entries of A span too many decades. Rescale them.")
    require_finite(squares.max())
    return squares


def _reciprocal(numerator: float, values: Array, dtype: np.dtype[Any]) -> Array:
    """Divide by `values` as the pseudoinverse does, with zero for what cannot be inverted."""
    out = np.zeros(values.shape, dtype)
    np.divide(numerator, values, out=out, where=values > np.finfo(dtype).tiny, casting="same_kind")
    return out
