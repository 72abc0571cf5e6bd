"""The search for directions that the residual cannot see.

Plain steps leave ``x - x0`` in the range of A, or of its adjoint. Most preconditioners do not, and
no residual shows it. So the same method solves ``A x = 0`` from a random point. If nothing is left
of that point, there is no null space to drift into. If something stays while the residual falls,
the spectrum has a gap, below which A sees little or nothing. Without a gap, plain steps are no more
accurate than preconditioned ones. But a scaling can smear out a gap that they have.
"""

import math
from dataclasses import replace

import numpy as np

from randlin._convergence._stall import stalled
from randlin._krylov._base import End
from randlin._krylov._run import Run
from randlin._safeguards._homogeneous import Homogeneous
from randlin._system import Point
from randlin._vectors import epsilon, inner, noise, norm, reciprocal

# The search costs about this share of a solve.
CHECK_COST = 0.6
# A Gaussian vector has a smaller part than this along a given direction once in 125 draws.
UNSEEN = 0.01
# The probe adds a constant vector of this norm. Most null vectors have one sign, and for those it
# makes that chance up to a hundred times smaller.
_LEAN = 3
# What is left stays or moves, if it changes by such a share while the residual falls so far.
_STILL, _MOVED, _FALL = 0.05, 0.2, 100
# It also stays if it falls more slowly than this power of the residual. A beam's is a ninth.
_SLOW = 0.1
# A gap counts from this relative residual on. From the second, what lies below it counts as null.
_SHALLOW, _DEEP = 1e-3, 1e-8
# If a scaling leaves this part of the point, it is taken to hide a gap of this depth.
_PART, _BLURRED = 0.1, 1e-4
# Directions below a gap may make the error this many times the tolerance.
_AMPLIFICATION = 10
# A rough answer may have this many times the tolerance in a null space, up to this share.
_DRIFT, _MOST_DRIFT = 3, 0.1
# Null vectors are sought one by one up to this many, and for the cost of this many at any rate.
MOST_VECTORS, _LEAST_PROBES = 32, 12


def step_limit(steps: float) -> float:
    """Return the steps that a search may take, where a solve takes so many."""
    return 6 * steps + 300


class _Probe:
    """One solve of ``A x = 0``.

    Attributes
    ----------
    depth, size : float
        The relative residual so far, and the norm of what is `left`.
    gap : float
        The least depth at which that had stayed, or 1.
    broken : bool
        Whether its recurrence has broken down.
    """

    def __init__(self, equations: Homogeneous, run: Run) -> None:
        self._equations, self._null = equations, equations.problem.null_space
        self.first, self.weights = equations.random_point()
        start = self.first + _LEAN / math.sqrt(len(self.first)) * reciprocal(self.weights)
        self._null.remove(self.first)
        self._null.remove(start)
        system = equations.criterion.system
        system = replace(system, b=system.b.astype(self.first.dtype, copy=False))
        self._recurrence = run.method.recurrence(equations.problem, system, run.method.M)
        point, self._goal = equations.point(start)
        self._recurrence.restart(point)
        self._batch, self._limit = min(1 + run.steps // 12, 50), step_limit(run.steps)
        self.left, self.steps, self._level = start, 0, point.norm
        self.depth, self.size = float(point.norm > 0), norm(self.weights * self.left)
        self.gap, self.floor = self.depth, 1e3 * epsilon(point.x.dtype)
        self.deep = max(_DEEP, 100 * epsilon(equations.problem.A.dtype))
        self._trail = [(self.depth, self.size)]
        self._moves = self._restarted = self.broken = False
        self._lagged = run.method.lagged

    @property
    def goes_on(self) -> bool:
        unsettled = self.size > UNSEEN and self.depth > self.floor
        return unsettled and self.steps < self._limit and not self.broken

    def advance(self) -> None:
        residuals, end, _ = self._recurrence.advance(self._batch, self._goal)
        self.steps += max(len(residuals), 1)
        self.left = self._recurrence.iterate()
        self._null.remove(self.left)
        self.depth = min([self.depth, *(size / self._level for size in residuals)])
        self.size = norm(self.weights * self.left)
        if (end is End.GOAL or self.depth <= self.floor) and self._starts_again():
            return
        change, lately = self._change(_FALL), self._change(_FALL**0.5)
        # One leap, as under a strong preconditioner, does not show whether anything stays.
        watched = len(self._trail) > 1 and self._trail[1][0] >= _FALL * self.depth
        self._moves = watched and change > _MOVED and lately > _STILL
        slow = self.size > self.depth**_SLOW * self._trail[0][1]
        if end is End.GOAL or self.depth <= self.floor:
            self.gap = self.depth = 0.0
        elif (change <= _STILL or slow) and self.depth <= _SHALLOW:
            # Only what is still can be a null vector.
            self.gap = self.depth if change <= _STILL else max(self.depth, 2 * self.deep)
        elif self.depth * self._level <= 2 * self._equations.problem.damp * norm(self.left):
            self.gap = self.depth  # Little but the damping sees what is left.
        self._trail.append((self.depth, self.size))
        if end in (End.CYCLE, End.SPENT) and self.depth:
            self._recurrence.restart(self._equations.point(self.left)[0])
        elif end not in (End.STEPS, End.GOAL):
            self.broken = True

    def _starts_again(self) -> bool:
        """Go on once from what is left, if it only seems null beside larger rows of A."""
        if self._restarted or self.size <= UNSEEN:
            return False
        self._restarted, equations = True, self._equations
        signs = noise(equations.problem.rng, len(self.left), self.left.dtype)
        (terms, goal), point = equations.point(signs * self.left), equations.point(self.left)[0]
        if not self.deep * terms.norm < point.norm:
            return False
        self._recurrence.restart(point)
        self._level, self._goal, self.depth = terms.norm, goal, point.norm / terms.norm
        self.gap, self._trail = 1.0, [(self.depth, self.size)]
        return True

    def _change(self, fall: float) -> float:
        """Return the share by which `size` has changed over the last such fall of the residual."""
        earlier = [size for depth, size in self._trail if depth >= fall * self.depth]
        return abs(earlier[-1] / self.size - 1) if earlier and self.size else math.inf

    def settles(self, tolerance: float) -> bool:
        """Tell whether it has shown as much as a solve to `tolerance` needs to know."""
        if self.gap <= self.deep:  # The gap has reached the null space.
            return True
        if self.size <= 2 * _LEAN:  # What is left may be mostly a null vector.
            return False
        if self.gap < 1:  # The gap has ended.
            return self.size < self._size_at(self.gap) * (1 - _MOVED)
        return self._moves and self.depth <= min(tolerance, _SHALLOW / 10)

    @property
    def misled(self) -> bool:
        """Whether it broke down under what served another matrix, which may hide a null vector."""
        return self._lagged and self.broken and self.size > UNSEEN

    @property
    def blurred(self) -> bool:
        """Whether it saw no gap, and yet a good part of the point has outlasted the residual."""
        return self.gap == 1 and self.depth <= _SHALLOW and self.size > _PART * self._trail[0][1]

    def _size_at(self, depth: float) -> float:
        return next(size for then, size in self._trail if then <= depth)


def lies_in_range(equations: Homogeneous, run: Run) -> bool | None:
    """Tell whether a rough answer has next to no part that a Hermitian A does not see.

    What cannot be reached of a right-hand side is that part. At a loose tolerance it takes far
    fewer steps to reach nearly all of ``x - x0`` than to show that there is no null space. At a
    tighter one, return None.
    """
    criterion = equations.criterion
    share = min(_DRIFT * criterion.tolerance, _MOST_DRIFT)
    if share < _SHALLOW or not equations.problem.hermitian:
        return None
    size = norm(step := criterion.accepted.x - criterion.system.start())
    recurrence = run.method.recurrence(equations.problem, criterion.system, run.method.M)
    recurrence.restart(Point(np.zeros_like(step), step, size, size))
    lows = [math.inf, size]
    while not stalled(lows, 1, 0.5):
        residuals, end, _ = recurrence.advance(run.steps + 15, share * size)
        if end is not End.STEPS:
            return end is End.GOAL
        lows.append(min(residuals))
    return False


def shows_no_null_space(equations: Homogeneous, run: Run) -> bool:
    """Tell whether the method of `run` leaves nothing of a random point. It changes no answer."""
    probe = _Probe(equations, run)
    while probe.goes_on and probe.gap > probe.deep:
        probe.advance()
    return probe.size <= UNSEEN and not equations.problem.null_space


def needed_tightening(equations: Homogeneous, run: Run, alternative: float) -> float:
    """Return the factor by which `run` must lower its residual before its x can be trusted.

    Null vectors are taken out of the answer, if that costs less than the `alternative` work of
    plain steps. Otherwise no residual is small enough, and the factor is zero.
    """
    problem, spent, factor = equations.problem, 0.0, 1.0
    while not problem.null_known():
        probe = _Probe(equations, run)
        while probe.goes_on and not probe.settles(equations.criterion.tolerance):
            probe.advance()
        if probe.misled:
            return 0.0
        if probe.size <= UNSEEN or probe.gap > probe.deep:
            chosen = run.method.diagonal and alternative < math.inf  # Not asked for by name.
            gap = _BLURRED if chosen and probe.blurred else probe.gap
            factor = min(_AMPLIFICATION * gap, 1.0) if gap else 1.0
            problem.null_complete = probe.size <= UNSEEN and factor == 1
            break
        if share := equations.share_of_b(probe.left):  # The tolerance must hold for that part too.
            factor = min(_AMPLIFICATION * share, 1.0)
            break
        # What is left is a projection of a Gaussian vector, whose trace counts the null vectors.
        count = inner(probe.weights * probe.first, probe.weights * probe.left)
        each = 2 * probe.steps * run.recurrence.step_work
        affordable = spent + count * each <= max(alternative, _LEAST_PROBES * each)
        few = len(problem.null_space.vectors) + max(count / 2, 1) <= MOST_VECTORS
        if not (equations.may_project() and affordable and few):
            return 0.0
        while probe.goes_on:
            probe.advance()
        if probe.depth or not UNSEEN < probe.size < math.inf:
            return 0.0
        if not problem.null_space.add(probe.left):
            break
        spent += probe.steps * run.recurrence.step_work
    return factor if not problem.null_space or equations.project() else 0.0
