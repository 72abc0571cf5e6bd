"""The search for directions that the residual cannot see.

Plain steps leave ``x - x0`` in the range of A, or of its adjoint. Most preconditioners do not, and
no residual shows it. So the same method solves ``A x = 0`` from a random point. If nothing is left
of that point, there is no null space to stray into. If something stays while the residual falls,
the spectrum has a gap, below which A sees little or nothing. Without a gap, plain steps are no more
accurate than preconditioned ones. But a scaling can smear out a gap that they have.

Noise in probed entries lifts a null space to tiny eigenvalues, which a strong preconditioner
inverts like any others. Those are sought by inverse iteration, and put to the operator itself.
"""

import math
from dataclasses import replace

import numpy as np

from randlin._krylov._base import End
from randlin._krylov._run import Run
from randlin._problem._probing._reading import row_sizes
from randlin._stopping._base import ConvergenceTest
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, gaussian, inner, noise, norm, reciprocal

# A Gaussian vector has a smaller part than this along a given direction once in 125 draws.
_UNSEEN = 0.01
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
# Null vectors are sought one by one up to this many, and for the cost of this many at any rate.
_MOST_VECTORS, _LEAST_PROBES = 32, 12
# An eigenvalue is real from this many standard deviations of its noise. Fewer keep the entries of
# more ill-conditioned operators, and of more singular ones.
_DEVIATIONS = 6


def _step_limit(steps: float) -> float:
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
    """

    def __init__(self, test: ConvergenceTest, run: Run) -> None:
        self._test, self._null = test, test.problem.null_space
        self.first, self.weights = test.random_point()
        start = self.first + _LEAN / math.sqrt(len(self.first)) * reciprocal(self.weights)
        self._null.remove(self.first)
        self._null.remove(start)
        system = test.criterion.system
        system = replace(system, b=system.b.astype(self.first.dtype, copy=False))
        self._run = run.method.recurrence(test.problem, system, run.method.M)
        point, self._goal = test.homogeneous(start)
        self._run.restart(point)
        self._batch, self._limit = min(1 + run.steps // 12, 50), _step_limit(run.steps)
        self.left, self.steps, self._level = start, 0, point.norm
        self.depth, self.size = float(point.norm > 0), norm(self.weights * self.left)
        self.gap, self.floor = self.depth, 1e3 * epsilon(point.x.dtype)
        self.deep = max(_DEEP, 100 * epsilon(test.problem.A.dtype))
        self._trail = [(self.depth, self.size)]
        self._moves = self._restarted = False

    @property
    def goes_on(self) -> bool:
        return self.size > _UNSEEN and self.depth > self.floor and self.steps < self._limit

    def advance(self) -> None:
        residuals, end, _ = self._run.advance(self._batch, self._goal)
        self.steps += max(len(residuals), 1)
        self.left = self._run.iterate()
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
        elif self.depth * self._level <= 2 * self._test.problem.damp * norm(self.left):
            self.gap = self.depth  # Little but the damping sees what is left.
        self._trail.append((self.depth, self.size))
        if end in (End.CYCLE, End.SPENT) and self.depth:
            self._run.restart(self._test.homogeneous(self.left)[0])
        elif end not in (End.STEPS, End.GOAL):
            self._limit = 0

    def _starts_again(self) -> bool:
        """Go on once from what is left, if it only seems null beside larger rows of A."""
        if self._restarted or self.size <= _UNSEEN:
            return False
        self._restarted, test = True, self._test
        signs = noise(test.problem.rng, len(self.left), self.left.dtype)
        (terms, goal), point = test.homogeneous(signs * self.left), test.homogeneous(self.left)[0]
        if not self.deep * terms.norm < point.norm:
            return False
        self._run.restart(point)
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
    def blurred(self) -> bool:
        """Whether it saw no gap, and yet a good part of the point has outlasted the residual."""
        return self.gap == 1 and self.depth <= _SHALLOW and self.size > _PART * self._trail[0][1]

    def _size_at(self, depth: float) -> float:
        return next(size for then, size in self._trail if then <= depth)


def audit(test: ConvergenceTest, run: Run, alternative: float) -> float:
    """Return the factor by which `run` must lower its residual before its x can be trusted.

    Null vectors are taken out of the answer, if that costs less than the `alternative` work of
    plain steps. Otherwise no residual is small enough, and the factor is zero.
    """
    problem, spent, factor = test.problem, 0.0, 1.0
    while not problem.null_known():
        probe = _Probe(test, run)
        while probe.goes_on and not probe.settles(test.criterion.tolerance):
            probe.advance()
        if probe.size <= _UNSEEN or probe.gap > probe.deep:
            chosen = run.method.diagonal and alternative < math.inf  # Not asked for by name.
            gap = _BLURRED if chosen and probe.blurred else probe.gap
            factor = min(_AMPLIFICATION * gap, 1.0) if gap else 1.0
            problem.null_complete = probe.size <= _UNSEEN and factor == 1
            break
        if test.needs(probe.left):
            break
        # What is left is a projection of a Gaussian vector, whose trace counts the null vectors.
        count = inner(probe.weights * probe.first, probe.weights * probe.left)
        each = 2 * probe.steps * run.recurrence.step_work
        affordable = spent + count * each <= max(alternative, _LEAST_PROBES * each)
        few = len(problem.null_space.vectors) + max(count / 2, 1) <= _MOST_VECTORS
        if not (test.may_project and affordable and few):
            return 0.0
        while probe.goes_on:
            probe.advance()
        if probe.depth or not _UNSEEN < probe.size < math.inf:
            return 0.0
        if not problem.null_space.add(probe.left):
            break
        spent += probe.steps * run.recurrence.step_work
    return factor if not problem.null_space or test.project() else 0.0


def _inverse_image(test: ConvergenceTest, run: Run, r: Array) -> Array:
    """Solve with the entries, until the residual is too small to hide a null vector."""
    E, method, y = test.problem.known, run.method, np.zeros_like(r)
    recurrence = method.recurrence(test.problem, test.criterion.system, method.M)
    recurrence.restart(Point(y, r, norm(r), norm(r)))
    steps = int(_step_limit(min(method.steps, len(r))))
    while steps > 0:
        residuals, end, _ = recurrence.advance(steps, _UNSEEN)
        steps, y = steps - max(len(residuals), 1), recurrence.iterate()
        if end in (End.CYCLE, End.SPENT):
            size = norm(rest := r - E.matvec(y))
            recurrence.restart(Point(y, rest, size, size))
        elif end not in (End.SIGN_CHANGE, End.DIVERGENCE):
            break
    test.problem.null_space.remove(y)
    return y


def _hidden_vector(test: ConvergenceTest, run: Run) -> Array | None:
    """Return a null vector of the operator that its noisy entries lack, if there is one."""
    problem = test.problem
    y = gaussian(problem.rng, problem.A.shape[0], test.criterion.system.dtype)
    problem.null_space.remove(y)
    blur = _DEVIATIONS * problem.noise * row_sizes(problem.sparse.csr)
    # The first round shows an eigenvalue only over the share of its vector in a random one.
    for share in _UNSEEN / math.sqrt(len(y)), 1.0:
        y = _inverse_image(test, run, y)
        if not 0 < (size := norm(y)) < math.inf:
            return None
        y /= size
        if share * norm(problem.known.matvec(y)) > norm(blur * y):
            return None
    # Noise averages out of the Rayleigh quotient, which so resolves far less than a row does.
    # Rows that are alike would be rounded alike, but for a random vector.
    g = gaussian(problem.rng, len(y), y.dtype) / math.sqrt(len(y))
    terms = y.conj() * (problem.A.matvec(y + g) - problem.known.matvec(g))
    return y if abs(terms.sum()) <= _DEVIATIONS * norm(terms) else None


def vet_entries(test: ConvergenceTest, run: Run) -> bool:
    """Find the null vectors that noise hides, and tell whether `run` is safe with them."""
    problem, system = test.problem, test.criterion.system
    for count in range(_MOST_VECTORS):
        if (y := _hidden_vector(test, run)) is None:
            problem.carried["regular"] = not (count or problem.null_space)
            return True
        if not test.may_project:
            return False
        if abs(np.sum(y.conj() * system.b)) > math.sqrt(problem.noise) * system.b_norm:
            return True  # Then b needs this direction, and plain steps would not spare it either.
        problem.null_space.add(y)
    return False
