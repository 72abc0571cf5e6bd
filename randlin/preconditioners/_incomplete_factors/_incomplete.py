"""What incomplete Cholesky and LU share: the order, the factors, and the tightening of a retry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from randlin import _checks, _kernels
from randlin._fill import narrowing_order
from randlin._operators import Compressed, Matrix
from randlin._positions import require_positions
from randlin._problem import Problem
from randlin._problem._budget import Budget
from randlin._problem._cache import Key
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Quote

# The drop tolerance of a first attempt. Smaller ones save steps and cost fill.
TOLERANCE = 3e-3
# Each further attempt divides it by this, down to the last. Finer stages waste more set-ups.
_TIGHTENING, _TIGHTEST = 6, 1e-6
# The given order is kept if its mean bandwidth is below this share of n. It is then usually that
# of a grid or a flow, which serves better than any that a search finds.
_BANDED = 0.1
# Multiplications in one call of the kernel, which bounds the time until Ctrl-C is seen.
_BATCH = 20_000_000
# What one of them costs, and an entry of a triangular solve, in entries of a product.
_UPDATE, _READ = 3.0, 1.3


def banded_order(A: Sparse, *, symmetric: bool) -> Array:
    """Return an order of elimination in which neighbours follow each other closely."""
    n, filled = A.shape[0], np.flatnonzero(np.diff(A.indptr))
    widths = A.indices[A.indptr[filled + 1] - 1] - A.indices[A.indptr[filled]]
    if widths.sum(dtype=float) <= 2 * _BANDED * n * n:
        return np.arange(n, dtype=np.uint32)
    return narrowing_order(A, symmetric=symmetric).astype(np.uint32)


class _Side(NamedTuple):
    """L or U while it is made, as `_kernels.crout` describes."""

    source: tuple[Array, ...]
    triangle: tuple[Array, Array, Array]
    lists: Array

    @classmethod
    def of(cls, lines: Sparse, picks: Array, across: Array) -> "_Side":
        n = len(picks)
        rank = np.empty_like(across)
        rank[across] = np.arange(n)
        triangle = np.zeros(n + 1, np.uint32), np.empty(0, np.uint32), np.empty(0, lines.dtype)
        lists = np.full((n, 3), _kernels.crout.END, np.uint32)
        return cls((*Compressed.of(lines), picks, rank), triangle, lists)

    def resize(self, room: int) -> None:
        for values in self.triangle[1:]:
            values.resize(room, refcheck=False)  # In place, so no second copy is ever held.


class IncompleteFactors(Preconditioner):
    """The inverse of ``(I - L) D (I - U)^T``, which is near a scaled and permuted A."""

    _rows: Array
    _columns: Array
    _lower: tuple[Array, ...]
    _upper: tuple[Array, ...]
    _stored_names = (
        "_rows",
        "_columns",
        "_lower",
        "_upper",
        "_inverse_pivots",
        "_tolerance",
        "_shift",
        "_entries",
    )
    _other_names = ("_setup_work", "_entry_bytes", "_held", "_memory")

    def __init__(self, problem: Problem, tolerance: float, sides: int) -> None:
        super().__init__(problem.known)
        self._tolerance, self._setup_work = tolerance, 0.0
        self._entry_bytes, self._held = _bytes(problem.known, sides)
        self._memory = problem.memory
        self._require(0, 2 * self.shape[0])

    def _require(self, entries: float, positions: int = 0) -> None:
        """Refuse this many `entries` in all, or `positions` in one factor, if they do not fit."""
        what = f"a factor with tolerance={self._tolerance:g}"
        require_positions(positions, what, signed=False)
        _checks.within_memory(self._held + self._entry_bytes * entries, what, self._memory)

    def _factorize(
        self,
        B: Sparse,
        by_columns: Sparse | None,
        orders: tuple[Array, Array],
        shift: float,
        budget: Budget,
    ) -> bool:
        """Factor the scaled `B` with its rows and columns in these `orders`, and tell if it could.

        Without a copy `by_columns`, B is Hermitian if this is, and otherwise symmetric.
        """
        n, (rows, columns) = self.shape[0], orders
        self._lower = self._upper = ()  # Factors that proved unstable make room.
        sides = [_Side.of(B, rows, columns)]
        if by_columns is not None:
            sides.insert(0, _Side.of(by_columns, columns, rows))
        pair = tuple(sides[0]), tuple(sides[-1])
        rules = self._hermitian, self._tolerance, shift, epsilon(self.dtype) ** 0.75
        pivots = np.empty(n, B.dtype)
        scratch = np.zeros(n, B.dtype), np.zeros(n, bool), np.empty(n + 1, np.uint32)
        done = work = 0
        while 0 <= done < n:
            self._make_room(sides, done, B.nnz // 2)
            batch = int(min(_BATCH, budget.left / _UPDATE))
            done, spent = _kernels.crout.factor(
                done, batch, pair, len(sides), rules, pivots, scratch
            )
            work += spent
            if done < n:  # A factor that is finished is kept, whatever it has cost.
                budget.charge(_UPDATE * spent)
        if done < 0:
            return False
        for side in sides:
            side.resize(int(side.triangle[0][n]))
        self._entries = sum(len(side.triangle[1]) for side in sides)
        self._lower, self._upper = (rows, *sides[0].triangle), (columns, *sides[-1].triangle)
        if self._hermitian and B.dtype.kind == "c":
            self._require(2 * self._entries)
            self._lower = (*self._upper[:3], self._upper[3].conj())
        self._inverse_pivots, self._shift = 1 / pivots, shift
        self._setup_work = _UPDATE * work
        self._work = _READ * 2 * self._entries / len(sides) + 10 * n
        return True

    def _make_room(self, sides: list[_Side], done: int, least: int) -> None:
        """Let each side hold at least one more column, and half as much again if the cap allows."""
        needs = [int(side.triangle[0][done]) + 2 * self.shape[0] for side in sides]
        self._require(sum(needs), max(needs))
        spare = ((self._memory - self._held) / self._entry_bytes - sum(needs)) / len(sides)
        for side, need in zip(sides, needs, strict=True):
            if need > len(side.triangle[1]):
                side.resize(int(min(need + min(max(need / 2, least), spare), _kernels.crout.END)))

    def _solve(
        self, first: tuple[Any, Array], last: tuple[Any, Array], r: Array, out: Array
    ) -> float:
        y = r * first[1]
        rho = _kernels.triangular.solve_pair(
            first[0], self._inverse_pivots, last[0], y, np.empty_like(y), y
        )
        with np.errstate(all="ignore"):
            np.multiply(y, last[1], out=out, casting="same_kind")
        return float(rho)

    def _apply(self, r: Array, out: Array) -> float | None:
        rho = self._solve((self._lower, self._rows), (self._upper, self._columns), r, out)
        return rho if self._hermitian else None

    def _apply_adjoint(self, r: Array, out: Array) -> None:
        self._solve((self._upper, self._columns), (self._lower, self._rows), r.conj(), out)
        np.conjugate(out, out=out)

    def _details(self) -> dict[str, Any]:
        shift = {"shift": f"{self._shift:.1g}"} if self._shift else {}
        return {"tolerance": f"{self._tolerance:g}", "entries": self._entries, **shift}


def _bytes(A: Matrix, sides: int) -> tuple[int, float]:
    """Return the bytes for each entry of a factor, and those that the set-up holds besides."""
    size = 20 if A.dtype.kind == "c" else 12
    return size, sides * (1.7 * size * A.work + 70 * A.shape[0])


class _Attempt(NamedTuple):
    """The tolerance of the next attempt, and its size as the last one foretells it."""

    tolerance: float
    updates: float
    step: float
    gain: float  # The factor by which it should need fewer steps than the first.


def _first(problem: Problem, sides: int) -> _Attempt:
    A, dominance = problem.known, problem.dominance
    # Fill decays quickly only in what is near an M-matrix.
    updates, step = (60.0, 3.0) if dominance.near_m_matrix else (200, 4.5)
    updates *= dominance.fill_factor * sides * A.work
    return _Attempt(TOLERANCE, updates, step * A.work + 10 * A.shape[0], 1)


# The next attempt at one triangular factor, and at two.
_NEXT = {sides: Key[_Attempt | None]() for sides in (1, 2)}


def attempt_cost(problem: Problem, sides: int, steps: float, share: float) -> Quote | None:
    """Return the cost of the next attempt, given the `steps` and the `share` of the first."""
    A, n, again = problem.known, problem.A.shape[0], _NEXT[sides] in problem.cache
    if (attempt := problem.cache.get(_NEXT[sides]) if again else _first(problem, sides)) is None:
        return None
    entry, held = _bytes(A, sides)
    setup = attempt.updates + sides * (30 * A.work + 200 * n + 500_000)
    size = held + entry * sides * (attempt.step - 10 * n) / (2 * _READ)
    steps, share = max(steps / attempt.gain, 3), share / attempt.gain
    return Quote(setup, attempt.step, steps, size, 3 if again else 1, share)


def next_attempt(
    build: Callable[..., IncompleteFactors], sides: int, problem: Problem
) -> IncompleteFactors:
    """Build with the tolerance that is due, and leave a tighter one for next time."""
    tolerance, _, _, gain = problem.cache.get(_NEXT[sides]) or (TOLERANCE, 0, 0, 1)
    M = build(problem, tolerance=tolerance)
    # On meshes the fill grows, and the steps fall, nearly as the root of the tightening.
    growth, tolerance = _TIGHTENING**0.45, tolerance / _TIGHTENING
    tighter = _Attempt(tolerance, growth**2 * M._setup_work, growth * M._work, growth * gain)
    problem.cache.put(_NEXT[sides], tighter if tolerance > _TIGHTEST else None)
    return M
