"""Flexible GCROT(m, k) (de Sturler, 1999; Hicken and Zingg, 2010)."""

import math
from dataclasses import dataclass

import numpy as np

from randlin import _kernels
from randlin._krylov._arnoldi import Arnoldi, enlarged, first_room
from randlin._krylov._base import End, Progress
from randlin._krylov._gmres import BASIS_ENTRY, GMRES
from randlin._problem._cache import Key
from randlin._system import Point
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude, norm

# A recycled vector is dropped if less than this power of epsilon is new in it. Less keeps more, and
# magnifies the rounding between it and its product.
_DEPENDENT = 0.7


@dataclass
class Recycling:
    """The outer space of GCROT.

    Attributes
    ----------
    steps, most : int
        The method's m and k.
    by_age : bool
        Whether the oldest vector makes room, or the direction that the last cycle used least.
    pairs : list
        The vectors ``(A u, u)``, oldest first. Those that are given may lack the product.
    """

    steps: int
    most: int
    by_age: bool
    pairs: list[tuple[Array | None, Array]]

    @property
    def longest(self) -> int:
        """The most steps in a cycle."""
        return self.steps + self.most


RECYCLING = Key[Recycling](lasts=True)


class GCROT(GMRES):
    """Cycles that stay orthogonal to the rows of ``C = A U``, to which each adds its correction.

    The caller's M stands on the right, and may change from step to step.
    """

    takes = ()

    def _make_cycle(self) -> Arnoldi:
        plan = self._plan = self.problem.cache.get(RECYCLING)
        n, dtype = len(self.system.b), self.system.dtype
        room = max(first_room(plan.most, n), 1)
        self._left, self._right = None, self.M
        self.name, self.stagnation_window = f"GCROT({plan.steps}, {plan.most})", 25 * plan.longest
        self._C, self._U = np.empty((2, room + 1, n), dtype)
        self._B = np.empty((first_room(plan.longest, n) + 1, room + 1), dtype)  # Rows C^H A z_j.
        self._count, self._closed, self._recurred = 0, True, math.inf
        return self._arnoldi(plan.longest, flexible=self.M is not None)

    @property
    def step_work(self) -> float:
        return super().step_work + BASIS_ENTRY * self.A.shape[0] * self._count

    def _deflate(self, w: Array, along: Array) -> float:
        """Take from `w` its parts `along` C, and return the norm left. C's next row is scratch."""
        k = self._count
        if not k:
            return norm(w)
        _kernels.arnoldi.orthonormalize(self._C, 0, k, w, along, 0.0)
        np.multiply(self._C[k], along[k], out=w)
        return float(along[k].real)

    def _preimage(self, along: Array) -> Array:
        u = np.empty_like(self._U[0])
        _kernels.arnoldi.expand(self._count, self._U, along, u)
        return u

    def _product(self, v: Array, out: Array) -> None:
        if (j := self.cycle.steps) == len(self._B):
            self._B = enlarged(self._B, 2 * j, 0)
        self._deflate(self.A.matvec(v, out), self._B[j])

    def _append(self, c: Array, u: Array, size: float) -> None:
        np.divide(c, size, out=self._C[self._count])
        np.divide(u, size, out=self._U[self._count])
        self._count += 1
        if (k := self._count) == len(self._C):
            self._C, self._U = (enlarged(rows, 2 * k, 0) for rows in (self._C, self._U))
            self._B = enlarged(self._B, 0, 2 * k)
        self._plan.pairs = [(self._C[i], self._U[i]) for i in range(self._count)]

    def _adopt(self, pairs: list[tuple[Array | None, Array]]) -> None:
        """Make the outer space from vectors whose products need not be orthogonal, or known."""
        self._count = 0
        for given, u in pairs:
            along = self._B[0]
            c = self.A.matvec(u) if given is None else given.copy()
            before = norm(c)
            for _ in range(2):
                size = self._deflate(c, along)
                u = u - self._preimage(along)
            if epsilon(c.dtype) ** _DEPENDENT * before < size < math.inf:
                self._append(c, u, size)

    def restart(self, point: Point) -> None:
        if not self._cycles:
            self._adopt(self._plan.pairs)
        elif point.norm > 2 * self._recurred:  # C is not A U, by rounding or because A has changed.
            self._adopt([(None, u.copy()) for u in self._U[: self._count]])
        self._cycles, self._ratio, self._cap = self._cycles + 1, 1.0, math.inf
        r = point.r.copy()
        self._size = self._recurred = self._deflate(r, self._B[0])
        self._x = point.x + self._preimage(self._B[0]) if self._count else point.x
        self._closed = True
        self.cycle.length = self._plan.steps + max(self._plan.most - self._count, 0)
        if 0 < self._size < math.inf:
            self.cycle.start(r, self._size)

    def advance(self, steps: int, goal: float) -> Progress:
        if not self._size < math.inf:
            return Progress([], End.NONFINITE)
        if self._closed and self._size <= goal:
            return Progress([], End.GOAL)
        if self.cycle.finished:  # It was paused at the end of a cycle.
            return Progress([], End.CYCLE)
        self._closed = False
        progress = super().advance(steps, goal)
        if progress.end in (End.CYCLE, End.SPENT):
            self._close()
        return progress

    def _correction(self) -> Array:
        u, y = self.cycle.solution(), self.cycle.coefficients()
        if self._count:
            u -= self._preimage((y[:, None] * self._B[: len(y), : self._count]).sum(axis=0))
        return u if magnitude(u) < math.inf else np.zeros_like(u)

    def _close(self) -> None:
        u, c = self._correction(), self.cycle.image()
        self._x, self._closed, self._recurred = self._x + u, True, self.cycle.estimate
        if u.any() and 0 < (size := norm(c)) < math.inf:
            self._truncate(max(self._plan.most - 1, 0))
            self._append(c, u, size)

    def _truncate(self, keep: int) -> None:
        k = self._count
        if k <= keep:
            return
        if self._plan.by_age:
            for rows in (self._C, self._U):
                for i in range(keep):
                    rows[i] = rows[k - keep + i]
        else:
            # The leading singular vectors of B R^-1 are those that the cycle relied on most.
            R = self.cycle.triangle()
            W = np.linalg.svd(np.linalg.solve(R.T, self._B[: len(R), :k]).T)[0]
            for rows in (self._C, self._U):
                rows[:keep] = W[:, :keep].T @ rows[:k]
        self._count = keep

    def release(self) -> None:
        """Keep everything, since the caller is owed the outer space."""

    def iterate(self) -> Array:
        return self._x.copy() if self._closed else self._x + self._correction()
