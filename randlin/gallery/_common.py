"""What the generators share: argument checks, random weights and assembly from edges."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Shape: TypeAlias = int | Sequence[int]
Indices: TypeAlias = NDArray[np.integer[Any]]
Values: TypeAlias = NDArray[np.float64]


def count(name: str, value: int, *, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return value


def number(name: str, value: float, *, minimum: float = 0.0) -> float:
    """Return `value` as a finite float of at least `minimum`."""
    if not (np.isfinite(value) and value >= minimum):
        raise ValueError(f"{name} must be finite and at least {minimum:g}, not {value}")
    return float(value)


def grid_sizes(shape: Shape) -> tuple[int, ...]:
    """Return the number of nodes along each axis."""
    sizes = tuple(count("each size in shape", size) for size in np.atleast_1d(shape).tolist())
    if not sizes:
        raise ValueError("shape must have at least one axis")
    return sizes


def grid_edges(sizes: tuple[int, ...]) -> tuple[Indices, Indices]:
    """Return the lower and the upper end of every edge between neighbouring nodes."""
    nodes = np.arange(np.prod(sizes)).reshape(sizes)
    lower = [np.delete(nodes, -1, axis).ravel() for axis in range(len(sizes))]
    upper = [np.delete(nodes, 0, axis).ravel() for axis in range(len(sizes))]
    return np.concatenate(lower), np.concatenate(upper)


def log_uniform(size: int, decades: float, rng: np.random.Generator) -> Values:
    """Draw weights whose logarithms spread evenly over `decades`, centred on weight 1."""
    return 10.0 ** (number("decades", decades) * rng.uniform(-0.5, 0.5, size))


def from_edges(
    lower: Indices, upper: Indices, diagonal: Values, above: Values, below: Values
) -> scipy.sparse.csr_array:
    """Assemble ``A[lower, upper] = above`` and ``A[upper, lower] = below``, adding repeats."""
    n = diagonal.size
    index_type = np.int32 if n + 2 * lower.size < 2**31 else np.int64
    rows = np.concatenate([upper, np.arange(n), lower], dtype=index_type)
    columns = np.concatenate([lower, np.arange(n), upper], dtype=index_type)
    values = np.concatenate([below, diagonal, above])
    return scipy.sparse.coo_array((values, (rows, columns)), shape=(n, n)).tocsr()


def laplacian(
    n: int, lower: Indices, upper: Indices, weights: Values, shift: Values | float = 0.0
) -> scipy.sparse.csr_array:
    """Assemble the Laplacian of a weighted graph, plus `shift` on the diagonal."""
    degrees = np.bincount(lower, weights, n) + np.bincount(upper, weights, n)
    return from_edges(lower, upper, np.add(degrees, shift, dtype=float), -weights, -weights)
