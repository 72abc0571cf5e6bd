"""Momentum over rounds of projections, tuned from the residuals that the run itself shows.

The recurrence is that of Dereziński, Needell, Rebrova and Yang's Kaczmarz++. Here it acts once in
a round of about ``n / block_size`` steps, so that a sparse step stays as cheap as its row.
"""

import math

import numpy as np

from randlin._projection._steps import Steps
from randlin._typing import Array
from randlin._vectors import combine

# The share of the momentum that is added at first. More is faster, until noise makes it unstable.
_PUSH = 0.75
# A residual this many times the least so far shows instability; less would mistake swings for it.
_RELAPSE = 6.0
# Rounds that are averaged before residuals are compared, against the noise of their estimates.
_MEMORY = 4


class Momentum(Steps):
    """After a round that moved x by w: ``z = beta (z + w)``, then ``x += eta z``."""

    def __init__(self, steps: Steps, length: int) -> None:
        self._steps, self._length, self._left = steps, length, length
        self.cost, self.kept, self.complete = steps.cost, steps.kept, steps.complete
        self._z: list[Array] = []
        self._square = 0.0
        self._calmed = False
        # Momentum pushes an index for as long as it is not drawn again, so rare ones allow less.
        self._restart(_PUSH * steps.evenness)

    def _restart(self, eta: float) -> None:
        self._eta, self._least = eta, math.inf
        self._levels: list[float] = []

    def calm(self) -> bool:
        pushing = self._eta > 0
        self._restart(0.0 if self._calmed else self._eta / 4)
        self._calmed = True
        return pushing

    def reset(self, x: Array, r: Array) -> None:
        self._steps.reset(x, r)

    def wait(self, r: Array) -> float:
        return self._steps.wait(r)

    def advance(self, x: Array, count: int) -> float:
        state = [x] if self.kept is None else [x, self.kept]
        self._z = self._z or [np.zeros_like(v) for v in state]
        estimate = 0.0
        while count and estimate < math.inf:
            steps = min(count, self._left)
            before = [v.copy() for v in state]
            estimate = self._steps.advance(x, steps)
            for v, w, z in zip(state, before, self._z, strict=True):
                combine(1.0, v, -1.0, w)
                combine(1.0, w, 1.0, z)
            self._square += estimate * estimate * steps / self._length
            count, self._left = count - steps, self._left - steps
            if not self._left:
                beta = self._retune(self._square)
                for v, z in zip(state, self._z, strict=True):
                    z *= beta
                    combine(self._eta, z, 1.0, v)
                self._left, self._square = self._length, 0.0
        return estimate

    def _retune(self, square: float) -> float:
        """Return beta, given the mean squared residual of the last round."""
        levels = self._levels
        level = math.log(min(max(square, 1e-300), 1e300))
        levels.append(levels[-1] + (level - levels[-1]) / _MEMORY if levels else level)
        t = len(levels)
        self._least = min(self._least, levels[-1])
        if levels[-1] > self._least + 2 * math.log(_RELAPSE):
            self._restart(self._eta / 2)
            return 0.0
        # Damping is critical when rho is the rate at which the squared residual falls.
        rho = (levels[t // 2 - 1] - levels[-1]) / (t - t // 2) if t > 1 else 0.0
        rho = min(max(rho, 1.5 / t), 1.0)
        return (1 - rho) / (1 + rho)
