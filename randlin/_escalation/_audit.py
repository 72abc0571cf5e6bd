"""The search for directions that the residual cannot see.

Plain steps leave ``x - x0`` in the range of A, or of its adjoint. Most preconditioners do not, and
no residual shows it. So the same method solves ``A x = 0`` from a random point. If nothing is left
of that point, there is no null space to stray into. What is left otherwise is a null vector.
"""

import math

from randlin._escalation._judge import Judge
from randlin._escalation._track import Track
from randlin._krylov._base import End
from randlin._vectors import inner, norm

# A Gaussian vector has a smaller part than this along a given direction once in 125 draws.
_UNSEEN = 0.01
# What is left is blind if it changes by less than this share while the residual falls so far. That
# takes a gap in the spectrum. Without one, plain steps are no more accurate than ours.
_STILL, _FALL = 0.01, 100
# The residual falls at least this far before anything counts as blind.
_LEAST_DEPTH = 1e-4
# Null vectors are sought one by one up to this many, and for the cost of this many at any rate.
_MOST_VECTORS, _LEAST_PROBES = 32, 12


class _Probe:
    """One solve of ``A x = 0``."""

    def __init__(self, judge: Judge, track: Track) -> None:
        self._judge, self._null = judge, judge.facts.null_space
        self.first, self.weights = judge.random_point()
        self._null.remove(self.first)
        self._run = track.method.recurrence(judge.facts, judge.criterion.system, track.method.M)
        point, self._goal = judge.homogeneous(self.first)
        self.left, self.steps, self.at_floor = self.first, 0, not point.norm
        self._batch, self._limit = min(1 + track.steps // 12, 50), 6 * track.steps + 300
        self._trail: list[tuple[float, float]] = [(1.0, norm(self.weights * self.left))]
        self._level = point.norm
        self._run.restart(point)

    @property
    def vanished(self) -> bool:
        return self._trail[-1][1] <= _UNSEEN

    @property
    def still(self) -> bool:
        depth, size = self._trail[-1]
        earlier = [then for level, then in self._trail if level >= _FALL * depth]
        return self.at_floor or (bool(earlier) and abs(earlier[-1] - size) <= _STILL * size)

    def descend(self, depth: float) -> None:
        """Go on until the residual has fallen to this share, or nothing is left."""
        while not (self.vanished or self.at_floor) and self._trail[-1][0] > depth:
            if self.steps > self._limit:
                return
            residuals, end, _ = self._run.advance(self._batch, self._goal)
            self.steps += max(len(residuals), 1)
            self.left = self._run.iterate()
            self._null.remove(self.left)
            reached = min([self._trail[-1][0], *(size / self._level for size in residuals)])
            self._trail.append((reached, norm(self.weights * self.left)))
            self.at_floor = end is End.GOAL or reached < 1e-12
            if end in (End.CYCLE, End.SPENT) and not self.at_floor:
                self._run.restart(self._judge.homogeneous(self.left)[0])
            elif end is not End.STEPS:
                return


def audit(judge: Judge, track: Track, alternative: float) -> bool:
    """Tell whether the answer of `track` keeps the invariants, once null vectors are removed.

    `alternative` is the work of finding an answer by plain steps.
    """
    facts, spent = judge.facts, 0.0
    while not facts.null_known():
        probe = _Probe(judge, track)
        probe.descend(min(judge.criterion.tolerance, _LEAST_DEPTH))
        if probe.vanished or not probe.still:
            facts.null_complete = probe.vanished
            break
        # What is left is a projection of a Gaussian vector, whose trace counts the null vectors.
        count = inner(probe.weights * probe.first, probe.weights * probe.left)
        each = 2 * probe.steps * track.run.step_work
        affordable = spent + count * each <= max(alternative, _LEAST_PROBES * each)
        few = len(facts.null_space.vectors) + max(count / 2, 1) <= _MOST_VECTORS
        if not (judge.may_project and affordable and few):
            return False
        probe.descend(0.0)
        if probe.vanished or not probe.at_floor or not math.isfinite(norm(probe.left)):
            return False
        if not facts.null_space.add(probe.left):
            break
        spent += probe.steps * track.run.step_work
    return not facts.null_space or judge.project()
