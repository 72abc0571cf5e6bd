"""Arithmetic on contiguous vectors. It avoids BLAS, whose idle threads spin against ours."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from randlin import _kernels
from randlin._threads import over_range, piece_count, spread
from randlin._typing import Array

# A sum of squares below this may have lost terms to underflow.
_SAFE_SQUARE = 1e-280
_CACHE_LINE = 64
# Vectors in a panel: as many doubles as fill a cache line. `_kernels.panel` is written for this.
PANEL_WIDTH = 8


def norm(x: Array, square: float | None = None) -> float:
    """Return the 2-norm, free of overflow and underflow. `square` is ``x^H x``, if known."""
    if square is None:
        square = sum(over_range(_kernels.vector.sum_squares, x.size, x.size, x))
    if _SAFE_SQUARE < square < math.inf:
        return math.sqrt(square)
    largest = magnitude(x)
    if not 0 < largest < math.inf:
        return largest
    scale = unit_scale(largest)
    return norm(x * scale) / scale


def inner(x: Array, y: Array) -> float:
    """Return the real part of ``x^H y``."""
    return sum(over_range(_kernels.vector.inner, x.size, x.size, x, y))


def combine(a: complex, x: Array, b: complex, y: Array) -> float:
    """Set ``y = a x + b y`` in place and return ``y^H y``."""
    return sum(over_range(_kernels.vector.combine, x.size, 2 * x.size, a, x, b, y))


def multiply(a: float, x: Array, out: Array) -> None:
    """Set ``out = a x`` on threads, which share the first touches of `out` too."""

    def piece(start: int, stop: int) -> None:
        with np.errstate(all="ignore"):
            np.multiply(x[start:stop], a, out=out[start:stop])

    over_range(piece, x.size, 2 * x.size)


def accumulate(
    kernel: Callable[..., Any], size: int, work: float, out: Array, *arguments: Any
) -> Array:
    """Set `out` to what ``kernel(start, stop, *arguments, out)`` adds up over ``range(size)``."""
    # Each piece needs its own copy of out, which pays only when out is short.
    count = piece_count(work) if work > 8 * piece_count(work) * out.size else 1
    out.fill(0)
    parts = [out, *(np.zeros_like(out) for _ in range(count - 1))]
    spread(
        lambda k: kernel(size * k // count, size * (k + 1) // count, *arguments, parts[k]), count
    )
    for part in parts[1:]:
        combine(1.0, part.reshape(-1), 1.0, out.reshape(-1))
    return out


def magnitude(x: Array) -> float:
    """Return the largest absolute real or imaginary part, or NaN if there is one."""
    if x.size == 0:
        return 0.0
    if x.dtype.kind == "c":
        return float(np.maximum(magnitude(x.real), magnitude(x.imag)))
    return max(float(np.maximum.reduce(x, None)), -float(np.minimum.reduce(x, None)))


def unit_scale(size: float, dtype: np.dtype[Any] | type = np.float64) -> float:
    """Return the power of two, within the range of `dtype`, that brings `size` nearest to one."""
    if not 0 < size < math.inf:
        return 1.0
    reach = np.finfo(dtype).maxexp - 2
    return math.ldexp(1.0, max(-reach, min(reach, -math.frexp(size)[1])))


def ordinary(size: float, dtype: np.dtype[Any]) -> bool:
    """Tell whether fourth powers of numbers of this size stay in range, with room for sums."""
    reach = 2.0 ** (np.finfo(dtype).maxexp // 6)
    return bool(1 / reach < size < reach)


def reciprocal(values: Array) -> Array:
    """Invert positive numbers, and leave zero for those that are too small."""
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 1e-300)


def evening(sizes: Array) -> Array:
    """Return factors of at most one that bring `sizes` down to a small but typical one of them."""
    sample = np.sort(sizes[sizes > 0][:: 1 + len(sizes) // 256])
    typical = sample[len(sample) // 10] if sample.size else sizes.dtype.type(1)
    return np.asarray(typical / np.maximum(sizes, typical))


def gaussian(rng: np.random.Generator, shape: int | tuple[int, ...], dtype: DTypeLike) -> Array:
    """Draw real standard normal entries and store them as `dtype`."""
    return rng.standard_normal(shape).astype(dtype, copy=False)


def noise(rng: np.random.Generator, n: int, dtype: DTypeLike) -> Array:
    """Draw real uniform entries of mean zero and variance one, at a third of `gaussian`'s cost."""
    values = rng.random(n)
    values -= 0.5
    values *= math.sqrt(12)
    return values.astype(dtype, copy=False)


def epsilon(dtype: np.dtype[Any] | type) -> float:
    """Return the machine epsilon of `dtype`."""
    return float(np.finfo(dtype).eps)


def panel(n: int, dtype: np.dtype[Any]) -> Array:
    """Return zeros of shape ``(n, PANEL_WIDTH)`` whose rows do not straddle cache lines."""
    room = np.zeros(n * PANEL_WIDTH + _CACHE_LINE, dtype)
    first = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[first : first + n * PANEL_WIDTH].reshape(n, PANEL_WIDTH)
