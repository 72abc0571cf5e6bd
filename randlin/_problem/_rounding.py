"""How accurate the products of A are."""

from typing import NamedTuple

import numpy as np

from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import noise, norm


class Rounding(NamedTuple):
    """The norm that a product would have if its `terms` did not cancel, and its `error`."""

    terms: float
    error: float


def rounding(A: Matrix, x: Array) -> Rounding:
    """Measure ``A x`` by splitting `x` at random. What A then loses of linearity is its error."""
    part = x * noise(np.random.default_rng(0), x.size, x.real.dtype)
    first, second = A.matvec(part), A.matvec(x - part)
    with np.errstate(all="ignore"):
        return Rounding(max(norm(first), norm(second)), norm(first + second - A.matvec(x)))
