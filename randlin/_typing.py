"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# SciPy ships no annotations, so these three only document what is meant.
Sparse: TypeAlias = Any  # a scipy.sparse array
Block: TypeAlias = Any  # an Array or a Sparse
MatrixLike: TypeAlias = Any  # a Block, a LinearOperator or a duck type of one

Seed: TypeAlias = Any  # whatever numpy.random.default_rng takes
Callback: TypeAlias = Callable[[Any], object]

# apply(r, out) writes the preconditioned residual into out.
Apply: TypeAlias = Callable[[Array, Array], object]
