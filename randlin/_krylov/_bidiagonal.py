"""LSQR and LSMR: one bidiagonalisation of ``[A; damp I]``, under either method's update of x."""

import math
from functools import partial
from typing import Any

import numpy as np

from randlin import _kernels
from randlin._kernels import _slots as at
from randlin._monitor._least_squares import Point
from randlin._operators import SparseMatrix
from randlin._operators._equations import Equations
from randlin._threads import GRAIN
from randlin._typing import Array
from randlin._vectors import combine, norm
from randlin.preconditioners._factors import Factor

# A vector that keeps less of its length than this is orthogonalised again (Kahan and Parlett).
_KEPT = 0.7


class Run:
    """The iteration from one verified point, whose residual `equations` must hold.

    With a `factor` P it works on ``[A; damp I] P``, but keeps x in the variables of A.

    Parameters
    ----------
    offset : ndarray
        The starting point, measured from wherever the norm of x is taken.
    norms : ndarray
        The column norms.
    basis_size : int
        If positive, each v is orthogonalised against all before it, for this many steps at most.

    Attributes
    ----------
    state : ndarray
        The scalars, laid out as in `randlin._kernels._slots`.
    """

    def __init__(
        self,
        equations: "Equations | LeftEquations",
        start: Point,
        offset: Array,
        norms: Array,
        *,
        damp: float,
        use_lsmr: bool,
        factor: Factor | None = None,
        basis_size: int = 0,
        wants_variance: bool = False,
    ) -> None:
        n, dtype = start.gradient.size, start.gradient.dtype
        self._equations, self._damp, self._factor, self._origin = equations, damp, factor, start.x
        self._vectors = vectors = np.zeros((at.Z + 1, n), dtype)
        self.state = state = np.zeros(at.STATE_SIZE)
        self.variance = np.zeros(n if wants_variance else 0)
        self._arguments = use_lsmr, vectors, norms, self.variance, state
        self._v, self._z, self._tail = vectors[at.V], vectors[at.Z], vectors[at.TAIL]
        self._y = self._v if factor is None else np.zeros(factor.rank, dtype)
        self._basis = np.empty((basis_size, n), dtype) if basis_size else None

        equations.restart()
        vectors[at.OFFSET, : offset.size] = offset
        if damp:
            self._tail[:] = start.tail
        state[at.BETA] = state[at.R_NORM] = self.first_norm = start.norm
        np.divide(start.gradient, start.norm or 1.0, out=self._z)
        self._next_v()
        state[at.AR_NORM] = state[at.ALPHA] * start.norm
        vectors[at.W] = self._v
        if use_lsmr:
            self._step = partial(_kernels.lsmr.step, vectors, state)
        else:
            self._step = partial(_kernels.lsqr.step, vectors, self.variance, state)
        self._measure = partial(_kernels.least_squares.measure, vectors, norms, state)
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

    def advance(self, count: int, goal: Array) -> Array:
        """Take `count` steps, or fewer if `goal` is met. Return their residuals and distances."""
        log, state, equations = np.empty((count, 2)), self.state, self._equations
        if (A := self._small_sparse()) is not None:
            arguments = *A.arrays, equations.u, self._damp, *self._arguments, goal, log
            count = _kernels.least_squares.sparse_steps(*arguments)
            A.products += 2 * count
            return log[:count]
        next_u, distance_from = _kernels.bidiagonal.next_u, _kernels.least_squares.distance
        for k in range(count):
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

    def _small_sparse(self) -> SparseMatrix | None:
        A = self._equations.working
        plain = self._factor is None and self._basis is None
        if plain and isinstance(A, SparseMatrix) and A.by_rows and A.work < GRAIN:
            # Each further type would cost seconds of compiling.
            return A if A.dtype == self._v.dtype == np.float64 else None
        return None

    def _next_v(self) -> None:
        state, v = self.state, self._v
        if self._factor is not None:
            alpha = math.sqrt(self._factor.turn(self._z, state[at.BETA], self._y, v))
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


class LeftEquations:
    """The equations ``P^H [A, damp I] [x; s] = P^H b``, which suit a wide A.

    A factor on the left keeps the solution of least norm, whose x solves the damped problem.
    """

    working: Any = None

    def __init__(self, equations: Equations, factor: Factor, damp: float) -> None:
        self._equations, self._factor, self._damp = equations, factor, damp
        self._m, self._n = equations.A.shape
        self.u = np.zeros(factor.rank, equations.b.dtype)
        self._p = np.empty(self._m, self.u.dtype)

    def start(self, point: Point, s: Array) -> Point:
        """Restate `point`, whose residual the original equations hold, with the slack `s`."""
        r = self._equations.r - self._damp * s if self._damp else self._equations.r
        gradient = np.empty(self._n + s.size, self.u.dtype)
        size = math.sqrt(self._back(r, 0.0, gradient))
        return point._replace(norm=size, gradient=gradient)

    def restart(self) -> None:
        """Do nothing, since `start` has set u."""

    def advance(self, v: Array, shift: float, out: Array) -> float:
        """Do as `Equations.advance` does."""
        image = self._equations.working.matvec(v[: self._n])
        if self._damp:
            combine(self._damp, v[self._n :], 1.0, image)
        return self._back(image, shift, out)

    def _back(self, image: Array, shift: float, out: Array) -> float:
        square = self._factor.turn(image, shift, self.u, self._p)
        self._equations.working.rmatvec(self._p, out[: self._n])
        if self._damp:
            np.multiply(self._p, self._damp, out=out[self._n :])
        return square
