"""Products under a budget, and the errors that end a search."""

import math

import numpy as np

from randlin._operators._base import Matrix
from randlin._problem._samples import Sample, Samples
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude

# Differences below this many epsilons of a row's size count as rounding.
_ROUNDING = 64


class ProbingError(ValueError):
    """The entries cannot be recovered; the message says why."""


class UnstructuredError(ProbingError):
    """The operator is sparse, but no stencil describes it."""


class NoiseError(ProbingError):
    """The products are too far from linear."""


class BudgetError(ProbingError):
    """The search cannot go on without `shortfall` more products."""

    shortfall = 0.0


class Products:
    """The only way in which probing touches A. It has `taken` so many products."""

    def __init__(self, A: Matrix, samples: Samples | None = None) -> None:
        self.A, self._samples, self._lent = A, samples or Samples(A), 0
        self._budget = math.inf
        self.taken = 0
        self.shape = A.shape
        self.turned = False
        self.dtype = A.dtype
        self.rounding = max(_ROUNDING * epsilon(A.dtype), A.accuracy)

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
        product = self.A.rmatvec if self.turned else self.A.matvec
        return _finite(product(x.astype(self.dtype), out))

    def random(self, rng: np.random.Generator) -> Sample:
        """Return a random vector that probing has not seen, and its image. A shared one is free."""
        if self.turned or self._lent == len(self._samples.taken):
            g = rng.standard_normal(self.shape[1]).astype(self.dtype, copy=False)
            return Sample(g, self(g))
        self._lent += 1
        g, image = self._samples.taken[self._lent - 1]
        return Sample(g, _finite(image))

    def column(self) -> tuple[int, Array]:
        """Return the shared column, with its index."""
        if not self._samples.has_column:
            self.require(1)
            self.taken += 1
        j, entries = self._samples.column
        return j, _finite(entries)

    def of_spikes(self, columns: Array, heights: Array | float = 1.0) -> Array:
        """Return a weighted sum of columns."""
        x = np.zeros(self.shape[1], self.dtype)
        x[columns] = heights
        return self(x)


def _finite(y: Array) -> Array:
    if not math.isfinite(magnitude(y)):
        raise ProbingError("a product contains NaN or infinity")
    return y
