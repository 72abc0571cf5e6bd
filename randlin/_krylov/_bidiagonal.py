"""LSQR and LSMR: one bidiagonalisation of ``[A; damp I]``, under either method's update of x."""

import copy
import math
from functools import partial
from typing import Any, ClassVar

import numpy as np

from randlin import _checks, _kernels
from randlin._analysis._normal import NormalAnalysis
from randlin._kernels import _slots as at
from randlin._krylov._base import End, Progress, Recurrence, vector_work
from randlin._operators import SparseMatrix
from randlin._operators._equations import Equations, pass_work
from randlin._system import Point, System
from randlin._threads import GRAIN
from randlin._typing import Array
from randlin._vectors import combine, norm
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._spec import Cost, Kind, Spec

# A vector that keeps less of its length than this is orthogonalised again (Kahan and Parlett).
_KEPT = 0.7
# Steps in one call of a kernel at most, so that Ctrl-C is seen.
_LONGEST_BATCH = 512
# The cost of an entry of the basis, and what Python adds to a step that has one or a factor.
_ENTRY, _OVERHEAD = 0.15, 18_000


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

    facts: NormalAnalysis
    takes: ClassVar[tuple[Kind, ...]] = ("normal", "sketch")
    first_look = 6
    basis_size = 0

    def __init__(self, facts: NormalAnalysis, system: System, M: Preconditioner | None) -> None:
        super().__init__(facts, system, M)
        self.name = "lsmr" if facts.use_lsmr else "lsqr"
        self.left = M is not None and M._left
        self.slack = np.zeros(facts.A.shape[0] * bool(self.left and facts.damp), system.dtype)
        self.from_x0 = self.slack.size > 0
        self._vectors = np.zeros((at.Z + 1, 0))

    @staticmethod
    def suits(facts: NormalAnalysis) -> bool:
        return facts.faithful

    @staticmethod
    def plain_work(facts: NormalAnalysis) -> float:
        return pass_work(facts.known) + vector_work(facts, 2) + _OVERHEAD

    @property
    def final(self) -> bool:
        unweighted = self.M is None or self.M._scaling_only
        return bool(self.basis_size) or (self.facts.regularising and unweighted)

    @property
    def step_work(self) -> float:
        if self.M is not None or self.basis_size:
            return super().step_work
        python = _OVERHEAD + _is_chained(self.A) * 0.9 * vector_work(self.facts, 0)
        return super().step_work - python

    def restart(self, point: Point) -> None:
        facts, M = self.facts, self.M
        self._equations: Any = copy.copy(facts.equations)
        self._equations.working, self._damp, self._factor = self.A, facts.damp, M
        self._origin, self.first_norm = point.x, point.norm
        if self.slack.size and self.correction.size:
            self.slack += self.correction[point.x.size :]
        if M is not None and self.left:
            self._equations = LeftEquations(self._equations, M, facts.damp)
            point, self._damp, self._factor = self._equations.start(point, self.slack), 0.0, None
        else:
            self._equations.restart(point.r)

        n, dtype = point.gradient.size, point.gradient.dtype
        self._vectors = vectors = np.zeros((at.Z + 1, n), dtype)
        self.state = state = np.zeros(at.STATE_SIZE)
        self.variance = np.zeros(n if facts.wants_variance and not self.left else 0)
        self._arguments = facts.use_lsmr, vectors, facts.norms, self.variance, state
        self._v, self._z, self._tail = vectors[at.V], vectors[at.Z], vectors[at.TAIL]
        self._y = self._v if self._factor is None else np.zeros(self._factor._rank, dtype)
        self._basis = np.empty((self.basis_size, n), dtype) if self.basis_size else None

        vectors[at.OFFSET, : point.x.size] = point.x - facts.centre
        if self._damp:
            self._tail[:] = point.tail
        state[at.BETA] = state[at.R_NORM] = point.norm
        self._rate = self.first_norm / (point.norm or 1.0)  # All that carries over from the left.
        np.divide(point.gradient, point.norm or 1.0, out=self._z)
        self._next_v()
        state[at.AR_NORM] = state[at.ALPHA] * point.norm
        vectors[at.W] = self._v
        if facts.use_lsmr:
            self._step = partial(_kernels.lsmr.step, vectors, state)
        else:
            self._step = partial(_kernels.lsqr.step, vectors, self.variance, state)
        self._measure = partial(_kernels.least_squares.measure, vectors, facts.norms, state)
        self._step()
        self._measure()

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
        distance, end = log[-1, 1], End.STEPS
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


def _basis_cost(facts: NormalAnalysis) -> Cost | None:
    size, n = min(facts.A.shape), facts.A.shape[1]
    # Its steps do not depend on the tolerance, so they count as set-up.
    total = size * Reorthogonalised.plain_work(facts)
    return Cost(total, 0, 0, 16 * size * n, 0.3)


def _require_room(facts: NormalAnalysis, _: object) -> None:
    size = 16 * min(facts.A.shape) * facts.A.shape[1]
    _checks.within_memory(size, "precondition='reorthogonalise'", facts.memory)


class Reorthogonalised(Bidiagonal):
    """Orthogonalises each v against all before it, and so ends within ``min(m, n)`` steps."""

    takes = ()
    alone = Spec(
        "reorthogonalise",
        "reorthogonalisation",
        "steps",
        _basis_cost,
        _require_room,
        keeps_invariants=True,
        named=True,
    )

    def __init__(self, facts: NormalAnalysis, system: System, M: Preconditioner | None) -> None:
        super().__init__(facts, system, M)
        self.basis_size = min(facts.A.shape)
        self.most_needed = max(self.most_needed, 4 * self.basis_size)

    @staticmethod
    def plain_work(facts: NormalAnalysis) -> float:
        return Bidiagonal.plain_work(facts) + _ENTRY * min(facts.A.shape) * facts.A.shape[1]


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
