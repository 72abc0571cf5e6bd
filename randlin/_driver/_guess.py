"""A start from earlier solutions: one sketch-and-project step, with them as the sketch.

Fischer, "Projection techniques for iterative solution of Ax = b with successive right-hand sides",
1998. What is kept are the corrections ``x - x0``, which lie in the range of A as plain steps do.
"""

import math

from randlin._driver._history import History, adds_up_to_zero
from randlin._krylov._run import Run
from randlin._operators import Matrix
from randlin._problem import Problem
from randlin._safeguards._null_space import shows_no_null_space
from randlin._stopping._base import ConvergenceTest
from randlin._system import Point
from randlin._typing import Array

# The vectors that are kept: as many as cost this share of a solve without them, within the bounds.
_SHARE, _FEWEST, _MOST = 0.35, 6, 24
# The older ones are of less use while A changes.
_MOST_CHANGING = 12
# New images must promise to save this many times their cost.
_WORTH = 3
_TINY = 1e-300
# The work in a solve for each of their entries, and that of the Python around them.
_ENTRY, _OVERHEAD = 3.5, 600_000
# A start must promise to lower the residual to this share, or it is not worth a product.
_PROMISING = 0.5
# Solves in which it has to pay for itself, and those for which it first rests if it has not.
_PROBATION, _REST = 6, 8
# Matrices that are taken to be regular after one has proved so; and those that go by before that
# is first looked into.
_TRUST, _WARY = 16, 3


class Guess:
    """Improves the start of each solve, for as long as that saves more work than it costs."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._history: History | None = None
        self._used: tuple[Point, Array] | None = None  # This solve's start, and its coordinates.
        # Whether A has changed: since the last solve, the oldest image, and the oldest solution.
        self._changed = self._stale = self._mixed = False
        self._trust, self._doubts, self._wary = 0, 0, _WARY
        self._rest, self._longest_rest, self._solves = 0, _REST, 0
        self._pace = self._balance = 0.0  # The work for a logarithm of residual, and that saved.

    @property
    def bytes(self) -> int:
        """The memory that it holds."""
        return self._history.bytes if self._history else 0

    def update(self) -> None:
        """Take note of a new matrix."""
        self._changed = self._stale = self._mixed = True
        self._trust -= 1

    def start(self, test: ConvergenceTest, origin: Point, exact: bool) -> None:
        """Verify a better point than `origin`, if there is one. The `exact` inverse needs none."""
        history, problem, criterion, self._used = self._history, self._problem, test.criterion, None
        if history is None or (exact and not self._changed):
            return
        # Corrections for another matrix may have parts in a null space that this one has.
        in_range = not self._mixed or test.noisy or problem.null_known()
        allowed = in_range or self._trust > 0
        if history.kind != (problem.A.scale, origin.x.dtype) or not (allowed or self._changed):
            self._history = None
            return
        if not allowed:
            self._doubts += 1
            return
        before = criterion.best, criterion.latest, criterion.accepted
        self._balance -= _OVERHEAD
        point, missed = self._try(history, test, origin)
        # Stale images serve where A and b move together. New ones cost a product each.
        refreshing = history.size * problem.known.work
        if self._stale and not test.noisy and self._pace * missed > _WORTH * refreshing:
            history.refresh(problem.known)
            self._balance, self._stale = self._balance - refreshing, False
            point = min(point, self._try(history, test, origin)[0], key=lambda each: each.norm)
        if point is origin:
            return
        if not in_range and _looks_singular(problem.known, origin, point):
            criterion.best, criterion.latest, criterion.accepted = before
            self._trust, self._used = 0, None
        else:
            self._balance += self._pace * (test.logarithms(origin) - test.logarithms(point))

    def _try(self, history: History, test: ConvergenceTest, origin: Point) -> tuple[Point, float]:
        """Return the better of `origin` and the guess, and the logarithms that this fell short."""
        A = self._problem.A
        self._balance -= _ENTRY * history.size * max(A.shape)
        coordinates, explained = history.fit(origin.r)
        left = math.sqrt(max(1 - (explained / origin.norm) ** 2, 0))
        if not left < _PROMISING:
            return origin, 0.0
        point = test.criterion.verify(origin.x + history.vector(coordinates))
        self._balance -= A.work
        self._used = None if self._stale else (point, coordinates)
        point = point if point.norm < origin.norm else origin
        promised = max(left * origin.norm, _TINY)
        return point, min(math.log(max(point.norm / promised, 1)), test.logarithms(point))

    def learn(self, test: ConvergenceTest, origin: Point, point: Point, runs: list[Run]) -> None:
        """Take in the answer of a solve, whose last run gave it."""
        problem, changed, used = self._problem, self._changed, self._used
        self._changed, self._used = False, None
        if (gained := sum(run.gained for run in runs)) > 1 and not runs[-1].method.exact:
            self._pace = sum(run.work for run in runs) / gained
        self._renew_trust(test, runs[-1], changed)
        if (runs[-1].method.exact and not changed) or self._rests():
            return
        room = problem.memory / 2 / (sum(problem.A.shape) * point.x.itemsize)
        worth = _SHARE * self._pace * test.logarithms(origin) / (_ENTRY * max(problem.A.shape))
        most = int(min(max(worth, _FEWEST), _MOST_CHANGING if changed else _MOST, room))
        if most < 2 or not point.norm < origin.norm < math.inf:
            return
        if self._history is None or self._history.kind != (problem.A.scale, point.x.dtype):
            self._history, used = History(problem.A, point.x.dtype), None
            self._stale = self._mixed = False
        start, coordinates = used or (origin, None)
        self._history.add(point.x - start.x, start.r - point.r, most, coordinates)

    def _renew_trust(self, test: ConvergenceTest, run: Run, changed: bool) -> None:
        problem, due = self._problem, self._doubts >= self._wary or (changed and self._trust == 1)
        if changed and problem.null_complete and not problem.null_space:
            self._trust, self._doubts = _TRUST, 0
        elif due and test.criterion.accepted and run.steps:
            regular = shows_no_null_space(test.homogeneous, run)
            self._trust, self._doubts = _TRUST * regular, 0
            self._wary = 1 if regular else 4 * _TRUST

    def _rests(self) -> bool:
        """Count a solve, and tell whether it is one of those after a loss, which keep nothing."""
        if self._rest > 0:
            self._rest -= 1
            return True
        self._solves += self._doubts == 0
        if self._solves > _PROBATION:
            if self._balance < 0:
                self._history, self._rest = None, self._longest_rest
                self._longest_rest *= 2
            self._solves, self._balance = 0, 0.0
        return self._rest > 0


def _looks_singular(A: Matrix, origin: Point, guess: Point) -> bool:
    """Look for the null vectors that cost little: a Laplacian's constants, and an empty column."""
    if adds_up_to_zero(origin.r - guess.r):
        return True
    return A.stored and bool((guess.x - origin.x)[A.rmatvec(guess.r) == 0].any())
