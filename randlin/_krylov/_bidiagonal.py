"""LSQR and LSMR: one bidiagonalisation of ``[A; damp I]``, under either method's update of x."""

import copy
import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from randlin import _checks, _kernels
from randlin._kernels import _slots as at
from randlin._krylov._base import End, Progress, Recurrence, vector_work
from randlin._operators import SparseMatrix
from randlin._operators._equations import Equations, pass_work
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._system import Point, System
from randlin._threads import GRAIN
from randlin._typing import Array
from randlin._vectors import combine, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Kind, Quote

# A vector that keeps less of its length than this is orthogonalised again (Kahan and Parlett).
_KEPT = 0.7
# Steps in one call of a kernel at most, so that Ctrl-C is seen.
_LONGEST_BATCH = 512
# The cost of an entry of the basis, and what Python adds to a step that has one or a factor.
_ENTRY, _OVERHEAD = 0.15, 18_000
# The gradient is taken to fall this many times more slowly than it has lately.
_SLOWING = 2


def _is_chained(A: Any) -> bool:
    """Tell whether plain steps run in one kernel. Each further type would take seconds to build."""
    return isinstance(A, SparseMatrix) and A.by_rows and A.work < GRAIN and A.dtype == np.float64


class Bidiagonal(Recurrence):
    """The iteration from one verified point.

    With ``M = P P^H`` it works on ``[A; damp I] P``, but keeps x in the variables of A.

    Attributes
    ----------
    state : ndarray
        The scalars, laid out as in `randlin._kernels._slots`.
    slack : ndarray
        With M on the left, the variables that stand for the damping. They outlast a restart.
    """

    problem: LeastSquaresProblem
    takes: ClassVar[tuple[Kind, ...]] = ("normal", "sketch")
    _goal: Array
    first_look = 6
    basis_size = 0

    def __init__(
        self, problem: LeastSquaresProblem, system: System, M: Preconditioner | None
    ) -> None:
        super().__init__(problem, system, M)
        self.name = "lsmr" if problem.use_lsmr else "lsqr"
        self.left = M is not None and M._left
        self.slack = np.zeros(problem.A.shape[0] * bool(self.left and problem.damp), system.dtype)
        self.from_x0 = self.slack.size > 0
        self._vectors = np.zeros((at.Z + 1, 0))

    @staticmethod
    def suits(problem: LeastSquaresProblem) -> bool:
        return problem.faithful

    @staticmethod
    def plain_work(problem: LeastSquaresProblem) -> float:
        return pass_work(problem.known) + vector_work(problem, 2) + _OVERHEAD

    @property
    def final(self) -> bool:
        unweighted = self.M is None or self.M._scaling_only
        return bool(self.basis_size) or (self.problem.regularising and unweighted)

    @property
    def step_work(self) -> float:
        if self.M is not None or self.basis_size:
            return super().step_work
        python = _OVERHEAD + _is_chained(self.A) * 0.9 * vector_work(self.problem, 0)
        return super().step_work - python

    def restart(self, point: Point) -> None:
        problem, M = self.problem, self.M
        self._equations: Any = copy.copy(problem.equations)
        self._equations.working, self._damp, self._factor = self.A, problem.damp, M
        self._origin, self.first_norm = point.x, point.norm
        if self.slack.size and self.correction.size:
            self.slack += self.correction[point.x.size :]
        if M is not None and self.left:
            self._equations = LeftEquations(self._equations, M, problem.damp)
            point, self._damp, self._factor = self._equations.start(point, self.slack), 0.0, None
        else:
            self._equations.restart(point.r)

        n, dtype = point.gradient.size, point.gradient.dtype
        self._vectors = vectors = np.zeros((at.Z + 1, n), dtype)
        self.state = state = np.zeros(at.STATE_SIZE)
        self.variance = np.zeros(n if problem.wants_variance and not self.left else 0)
        self._arguments = problem.use_lsmr, vectors, problem.norms, self.variance, state
        self._v, self._z, self._tail = vectors[at.V], vectors[at.Z], vectors[at.TAIL]
        self._y = self._v if self._factor is None else np.zeros(self._factor._rank, dtype)
        self._basis = np.empty((self.basis_size, n), dtype) if self.basis_size else None

        vectors[at.OFFSET, : point.x.size] = point.x - problem.centre
        if self._damp:
            self._tail[:] = point.tail
        state[at.BETA] = state[at.R_NORM] = point.norm
        self._rate = self.first_norm / (point.norm or 1.0)  # All that carries over from the left.
        np.divide(point.gradient, point.norm or 1.0, out=self._z)
        self._next_v()
        state[at.AR_NORM] = state[at.ALPHA] * point.norm
        vectors[at.W] = self._v
        if problem.use_lsmr:
            self._step = partial(_kernels.lsmr.step, vectors, state)
        else:
            self._step = partial(_kernels.lsqr.step, vectors, self.variance, state)
        self._measure = partial(_kernels.least_squares.measure, vectors, problem.norms, state)
        self._step()
        self._measure()
        self._gradients = [(0.0, float(state[at.AR_NORM]))]

    def steps_to_gain(self, logarithms: float) -> float:
        """Follow the gradient, which goes on falling where the residual has reached its least."""
        steps, gradient = self._gradients[-1]
        before, earlier = next(mark for mark in self._gradients[::-1] if mark[0] <= steps / 2)
        if not math.inf > earlier > gradient > 0:
            return math.inf
        goal = self._goal.copy()
        goal[[at.R, at.R_AX, at.R_DX]] = 0
        left = math.log(max(self.distance(goal), 1))
        return _SLOWING * left * (steps - before) / math.log(earlier / gradient)

    @property
    def correction(self) -> Array:
        """What the run has added to its starting point."""
        return self._vectors[at.X]

    @property
    def exhausted(self) -> bool:
        """Whether the Krylov space can grow no further."""
        full = self._basis is not None and self.state[at.STEPS] >= len(self._basis)
        return bool(full or self.state[at.AR_NORM] == 0)

    def iterate(self) -> Array:
        """Return a copy of the current x."""
        return self._origin + self.correction[: self._origin.size]

    def distance(self, goal: Array) -> float:
        """Return the factor by which the estimates miss `goal`."""
        return float(_kernels.least_squares.distance(self.state, goal))

    def advance(self, steps: int, goal: Array) -> Progress:
        if self.exhausted:
            return Progress([], End.SPENT, [])
        log = self._steps(np.empty((min(steps, _LONGEST_BATCH), 2)), goal)
        distance, end, self._goal = log[-1, 1], End.STEPS, goal
        least = min(float(self.state[at.AR_NORM]), self._gradients[-1][1])
        self._gradients.append((float(self.state[at.STEPS]), least))
        if math.isnan(distance):
            log, end = log[:-1], End.NONFINITE
        elif self.state[at.CONDITION] >= goal[at.CONDITION_LIMIT]:
            end = End.ILL_CONDITIONED
        elif distance <= 1 or self.exhausted:
            end = End.SPENT if self.exhausted else End.GOAL
        return Progress((log[:, 0] * self._rate).tolist(), end, log[:, 1].tolist())

    def _steps(self, log: Array, goal: Array) -> Array:
        """Fill `log` with residuals and distances, until the goal or a limit is met."""
        A, state, equations = self.A, self.state, self._equations
        equations.working = A
        if self.M is None and self._basis is None and _is_chained(A) and A.dtype == self._v.dtype:
            arguments = *A.arrays, equations.u, self._damp, *self._arguments, goal, log
            count = _kernels.least_squares.sparse_steps(*arguments)
            A.products += 2 * count
            return log[:count]
        next_u, distance_from = _kernels.bidiagonal.next_u, _kernels.least_squares.distance
        for k in range(len(log)):
            square = equations.advance(self._v, state[at.ALPHA] / state[at.BETA], self._z)
            next_u(square, self._damp, self._v, self._tail, self._z, state)
            self._next_v()
            self._step()
            self._measure()
            distance = distance_from(state, goal)
            log[k] = state[at.R_NORM], distance
            ill_conditioned = state[at.CONDITION] >= goal[at.CONDITION_LIMIT]
            if not distance > 1 or ill_conditioned or self.exhausted:
                return log[: k + 1]
        return log

    def _next_v(self) -> None:
        state, v = self.state, self._v
        if self._factor is not None:
            alpha = math.sqrt(self._factor._turn(self._z, state[at.BETA], self._y, v))
            state[at.ALPHA] = alpha
            if 0 < alpha < math.inf:
                self._y /= alpha
                v /= alpha
            return
        _kernels.bidiagonal.next_v(self._z, v, state)
        if self._basis is not None and (k := int(state[at.STEPS])) < len(self._basis):
            for _ in range(2):
                _kernels.bidiagonal.orthogonalise(self._basis[:k], v)
                kept = norm(v)
                state[at.ALPHA] *= kept
                v /= kept if 0 < kept < math.inf else 1.0
                if kept > _KEPT:
                    break
            np.conjugate(v, out=self._basis[k])


def _basis_bytes(problem: LeastSquaresProblem) -> int:
    return 16 * min(problem.A.shape) * problem.A.shape[1]


def _basis_cost(problem: LeastSquaresProblem) -> Quote:
    # Its steps do not depend on the tolerance, so they count as set-up.
    total = min(problem.A.shape) * Reorthogonalised.plain_work(problem)
    return Quote(total, 0, 0, _basis_bytes(problem), wait=3)


def _require_room(problem: LeastSquaresProblem) -> None:
    _checks.within_memory(_basis_bytes(problem), "precondition='reorthogonalise'", problem.memory)


class Reorthogonalised(Bidiagonal):
    """Orthogonalises each v against all before it, and so ends within ``min(m, n)`` steps."""

    takes = ()
    alone = Candidate(
        "reorthogonalise",
        "reorthogonalisation",
        "steps",
        _basis_cost,
        _require_room,
        preserves_range=True,
        named=True,
    )

    def __init__(
        self, problem: LeastSquaresProblem, system: System, M: Preconditioner | None
    ) -> None:
        super().__init__(problem, system, M)
        self.basis_size = min(problem.A.shape)
        self.most_needed = max(self.most_needed, 4 * self.basis_size)

    @staticmethod
    def plain_work(problem: LeastSquaresProblem) -> float:
        return Bidiagonal.plain_work(problem) + _ENTRY * min(problem.A.shape) * problem.A.shape[1]


class LeftEquations:
    """The equations ``P^H [A, damp I] [x; s] = P^H b``, which suit a wide A.

    A factor on the left keeps the solution of least norm, whose x solves the damped problem.
    """

    def __init__(self, equations: Equations, M: Preconditioner, damp: float) -> None:
        self.working, self._M, self._damp = equations.working, M, damp
        m, self._n = equations.A.shape
        self.u = np.zeros(M._rank, equations.b.dtype)
        self._p = np.empty(m, self.u.dtype)

    def start(self, point: Point, s: Array) -> Point:
        """Restate `point` with the slack `s`, and set u."""
        r = point.r - self._damp * s if self._damp else point.r
        gradient = np.empty(self._n + s.size, self.u.dtype)
        size = math.sqrt(self._back(r, 0.0, gradient))
        return point._replace(norm=size, gradient=gradient)

    def advance(self, v: Array, shift: float, out: Array) -> float:
        """Do as `Equations.advance` does."""
        image = self.working.matvec(v[: self._n])
        if self._damp:
            combine(self._damp, v[self._n :], 1.0, image)
        return self._back(image, shift, out)

    def _back(self, image: Array, shift: float, out: Array) -> float:
        square = self._M._turn(image, shift, self.u, self._p)
        self.working.rmatvec(self._p, out[: self._n])
        if self._damp:
            np.multiply(self._p, self._damp, out=out[self._n :])
        return square
