"""The products with which every test of an operator's structure begins. They are taken once."""

from typing import NamedTuple

import numpy as np

from randlin._lazy import lazy
from randlin._operators import Matrix
from randlin._typing import Array

# Random products that the tests share.
SHARED = 3
# The sizes of a random vector's entries vary by this share, so that equal terms do not cancel.
_SPREAD = 0.5


class Sample(NamedTuple):
    """A vector, and its image."""

    z: Array
    y: Array


def signs(rng: np.random.Generator, n: int) -> Array:
    """Draw entries of either sign, whose sizes are about one."""
    values = rng.random(n) - 0.5
    return np.asarray(np.copysign(1 - _SPREAD, values) + 4 * _SPREAD * values)


def row_sizes(samples: list[Sample]) -> Array:
    """Estimate the norm of each row. That is exact for a row which has only its diagonal entry."""
    size, length = np.zeros((2, len(samples[0].y)))
    for z, y in samples:
        size, length = np.hypot(size, abs(y)), np.hypot(length, abs(z))
    return np.asarray(size / length)


class Samples:
    """Products with random vectors, and one column."""

    def __init__(self, A: Matrix) -> None:
        self.A, self._rng = A, np.random.default_rng(0)
        self.taken: list[Sample] = []

    def take(self, count: int = SHARED) -> list[Sample]:
        """Return the first so many random products."""
        A = self.A
        while len(self.taken) < count:
            z = signs(self._rng, A.shape[1]).astype(A.dtype, copy=False)
            self.taken.append(Sample(z, A.matvec(z)))
        return self.taken[:count]

    @property
    def has_column(self) -> bool:
        """Whether `column` is at hand."""
        return "column" in vars(self)

    @lazy
    def column(self) -> tuple[int, Array]:
        """The index of a column away from the ends, and its entries."""
        n = self.A.shape[1]
        j = int(np.random.default_rng(1).integers(n // 4, n - n // 4))
        return j, np.ascontiguousarray(self.A.matvec((np.arange(n) == j).astype(self.A.dtype)))
