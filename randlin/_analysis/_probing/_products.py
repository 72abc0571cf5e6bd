"""Products under a budget, and the errors that end a search."""

import math

import numpy as np

from randlin._operators._base import Matrix
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude

# Differences below this many epsilons of a row's size count as rounding.
_ROUNDING = 64


class ProbingError(ValueError):
    """The entries cannot be recovered; the message says why."""


class UnstructuredError(ProbingError):
    """The operator is sparse, but no stencil describes it."""

    def __str__(self) -> str:
        return "they follow no stencil; give their positions as pattern="


class Products:
    """The only way in which probing touches A."""

    def __init__(self, A: Matrix, budget: int | None) -> None:
        self._A = A
        self._budget = math.inf if budget is None else budget
        self._taken = 0
        self.shape = A.shape
        self.dtype = A.dtype
        self.rounding = _ROUNDING * epsilon(A.dtype)

    def require(self, count: int) -> None:
        """Give up now if `count` more products would pass the budget."""
        if self._taken + count > self._budget:
            raise ProbingError(
                f"it needs at least {self._taken + count} products, and budget is {self._budget}"
            )

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""
        self.require(1)
        self._taken += 1
        y = self._A.matvec(x.astype(self.dtype), out)
        if not math.isfinite(magnitude(y)):
            raise ProbingError("a product contains NaN or infinity")
        return y

    def of_spikes(self, columns: Array, heights: Array | float = 1.0) -> Array:
        """Return a weighted sum of columns."""
        x = np.zeros(self.shape[1], self.dtype)
        x[columns] = heights
        return self(x)
