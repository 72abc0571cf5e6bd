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


class BudgetError(ProbingError):
    """The search cannot go on without `shortfall` more products."""

    shortfall = 0.0


class Products:
    """The only way in which probing touches A. It has `taken` so many products."""

    def __init__(self, A: Matrix) -> None:
        self.A = A
        self._budget = math.inf
        self.taken = 0
        self.shape = A.shape
        self.turned = False
        self.dtype = A.dtype
        self.rounding = _ROUNDING * epsilon(A.dtype)

    def turn(self) -> None:
        """Stand for the adjoint of A from now on."""
        self.turned, self.shape = True, self.A.shape[::-1]

    def allow(self, budget: int | None) -> None:
        """Permit this many more products, or any number."""
        self._budget = math.inf if budget is None else self.taken + budget

    def require(self, count: int) -> None:
        """Give up now if `count` more products would pass the budget."""
        if self.taken + count > self._budget:
            error = BudgetError(
                f"it needs about {self.taken + count} products, and budget is {self._budget}"
            )
            error.shortfall = count
            raise error

    def __call__(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""
        self.require(1)
        self.taken += 1
        y = (self.A.rmatvec if self.turned else self.A.matvec)(x.astype(self.dtype), out)
        if not math.isfinite(magnitude(y)):
            raise ProbingError("a product contains NaN or infinity")
        return y

    def of_spikes(self, columns: Array, heights: Array | float = 1.0) -> Array:
        """Return a weighted sum of columns."""
        x = np.zeros(self.shape[1], self.dtype)
        x[columns] = heights
        return self(x)
