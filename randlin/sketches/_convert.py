"""From whatever the caller passed as ``sketch`` to a `Sketch`."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randlin import _checks
from randlin._typing import Block
from randlin.sketches._base import Sketch, checked_matrix, require_rows
from randlin.sketches._discrete import Finite, Partition, Subsets
from randlin.sketches._mixing import Gaussian, SparseSign, Trigonometric

_NAMED: dict[str, Callable[[int], Sketch]] = {
    "coordinates": Subsets,
    "subsets": Subsets,
    "partition": Partition,
    "gaussian": Gaussian,
    "sparse_sign": SparseSign,
    "trigonometric": Trigonometric,
}


class Custom(Sketch):
    """The caller's function ``draw(rng)``. It is called once for each step, and never ahead."""

    def __init__(
        self, draw: Callable[[np.random.Generator], Any], size: int | None, rng: np.random.Generator
    ) -> None:
        self._function = draw
        # The first draw tells the size, and is then used for the first step.
        self._first = checked_matrix(draw(rng), "sketch")
        self.size = size or max(self._first.shape[1], 1)

    def _check(self, m: int) -> None:
        if self._first is not None:
            require_rows(self._first, m)

    def _draw(self, m: int, rng: np.random.Generator) -> Block:
        S, self._first = self._first, None
        if S is None:
            S = checked_matrix(self._function(rng), "sketch")
        require_rows(S, m)
        return S


def as_sketch(
    sketch: Any, size: int | None, shape: tuple[int, int], rng: np.random.Generator
) -> Sketch:
    """Return a checked sketch for a matrix of this `shape`. `size` is the ``block_size`` given."""
    if size is not None:
        size = _checks.count(size, "block_size", least=1)
    result: Sketch
    if isinstance(sketch, str):
        make = _NAMED[_checks.choice(sketch, _NAMED, "sketch")]
        usual = 1 if sketch in ("coordinates", "gaussian") else default_block_size(min(shape))
        result = make(size or usual)
    elif isinstance(sketch, Sketch):
        result = sketch
    elif isinstance(sketch, type):
        raise TypeError(f"sketch must be an instance, got the class {sketch.__name__}")
    elif callable(sketch):
        result = Custom(sketch, size, rng)
    elif _is_one_matrix(sketch):
        result = Finite([sketch])
    elif isinstance(sketch, Iterable):
        result = Finite(sketch)
    else:
        raise TypeError(
            "sketch must be an object from randlin.sketches, a function of a Generator, a matrix, "
            f"a list of matrices or a name, got {type(sketch).__name__}"
        )
    if size not in (None, result.size):
        raise ValueError(f"block_size is {size}, but sketch has size {result.size}; leave it out")
    result._check(shape[0])
    return result


def default_block_size(n: int) -> int:
    """Return the paper's choice, the square root of the order."""
    return max(round(math.sqrt(n)), 1)


def _is_one_matrix(sketch: Any) -> bool:
    if isinstance(sketch, (list, tuple)):
        return bool(sketch) and isinstance(sketch[0], numbers.Number)
    return issparse(sketch) or (isinstance(sketch, np.ndarray) and sketch.ndim < 3)
