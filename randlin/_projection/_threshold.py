"""The running quantile of Haddock, Needell, Rebrova and Swartworth's quantile Kaczmarz method."""

import math

import numpy as np

from randlin._convergence._ruled import share
from randlin._typing import Array

# The fewest rows in a window. More steady the quantile, but make it lag behind the residual.
_LEAST_WINDOW = 400


class Threshold:
    """The `quantile` of the distances to the rows in the last full window of draws.

    A window has at least as many draws as there are unknowns, since fewer change x but little.

    Attributes
    ----------
    value : float
        Rows that are farther are skipped. It is NaN until `settle` is first called.
    """

    def __init__(self, quantile: float, unknowns: int) -> None:
        self.quantile = quantile
        self._window = np.empty(max(_LEAST_WINDOW, unknowns))
        self._filled = 0
        self.value = math.inf if quantile == 1 else math.nan

    def space(self) -> Array:
        """Return the part of the window that is still to be written."""
        return self._window[self._filled :]

    def wrote(self, count: int) -> None:
        """Take note of `count` more distances in `space`."""
        self._filled = (self._filled + count) % self._window.size
        if not self._filled:
            self.settle(self._window)

    def settle(self, distances: Array) -> None:
        """Take the quantile of `distances`, among which rows of zeros are negative."""
        distances = distances[distances >= 0]
        if distances.size and self.quantile < 1:
            rank = share(self.quantile, distances.size) - 1
            distances.partition(rank)
            self.value = float(distances[rank])
