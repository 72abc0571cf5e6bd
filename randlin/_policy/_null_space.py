"""The null space of A, for preconditioners that would otherwise miss the solution nearest x0."""

import math

import numpy as np

from randlin._kernels import _slots as at
from randlin._krylov._bidiagonal import Run
from randlin._monitor._least_squares import LeastSquaresMonitor
from randlin._policy._least_squares_run import EPSILON
from randlin._typing import Array
from randlin._vectors import gaussian, norm
from randlin.preconditioners._factors import Factor, reciprocal

# A Gaussian vector has a smaller part than this along a given direction once in 12,000 draws.
_UNSEEN = 1e-4
# Steps between two looks at what is left of a probe.
_BATCH = 8


class NullSpaceSearch:
    """Solves ``A x = 0`` from random points. What is left of one is a null vector.

    Attributes
    ----------
    basis : ndarray
        Orthonormal rows: the null vectors found so far, apart from those of empty columns.
    finished : bool
        Whether a further probe would add nothing.
    certain : bool
        False if the search ended because a probe converged too slowly to tell.
    """

    def __init__(self, n: int) -> None:
        self.basis: Array = np.empty((0, n))
        self.finished, self.certain = False, True

    def part(self, x: Array) -> Array:
        """Return the part of `x` along the basis."""
        return np.asarray((self.basis.conj() @ x) @ self.basis)

    def probe(
        self, monitor: LeastSquaresMonitor, factor: Factor, rng: np.random.Generator, limit: int
    ) -> int:
        """Add a null vector or finish, and return the steps taken: about `limit` at most."""
        norms = monitor.norms
        x = gaussian(rng, norms.size, monitor.x0.dtype) * reciprocal(norms)
        point = monitor.evaluate(x, homogeneous=True)
        run = Run(
            monitor.equations, point, x, norms, damp=monitor.damp, use_lsmr=False, factor=factor
        )
        goal = np.zeros(at.GOAL_SIZE)
        goal[at.R], goal[at.CONDITION_LIMIT] = 4 * EPSILON * point.norm, math.inf
        goal[at.G_R] = EPSILON * math.sqrt(norms.size)
        while run.state[at.STEPS] < limit:
            distance = 0.0 if run.exhausted else run.advance(_BATCH, goal)[-1, 1]
            if math.isnan(distance):
                break
            left = run.iterate()
            left -= self.part(left)
            if norm(norms * left) <= _UNSEEN:
                self.finished = True
                return int(run.state[at.STEPS])
            if distance <= 1:
                left -= self.part(left)
                self.basis = np.vstack([self.basis, left / norm(left)])
                return int(run.state[at.STEPS])
        self.finished, self.certain = True, False
        return limit
