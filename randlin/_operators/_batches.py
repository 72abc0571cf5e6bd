"""The shapes that SciPy hands to a `LinearOperator`. From 1.18 they include batches."""

import math
from collections.abc import Callable

import numpy as np

from randlin._typing import Array


def each_vector(product: Callable[[Array], Array], x: Array, shape: tuple[int, int]) -> Array:
    """Serve ``_matvec`` of an operator of this `shape` with a `product` for one flat vector.

    `x` has shape ``(n, 1)`` or ``(..., n)``, and the type that the result is to have.
    """
    m, n = shape
    if x.ndim == 1 or x.shape == (n, 1):
        return product(x.reshape(n))
    out = np.empty((*x.shape[:-1], m), x.dtype)
    for index in np.ndindex(x.shape[:-1]):
        out[index] = product(x[index])
    return out


def all_columns(product: Callable[[Array], Array], X: Array) -> Array:
    """Serve ``_matmat``, for `X` of shape ``(..., n, k)``, with one `product` on a matrix."""
    if X.ndim == 2:
        return product(X)
    columns = np.moveaxis(X, -2, 0)
    Y = product(np.ascontiguousarray(columns).reshape(len(columns), math.prod(columns.shape[1:])))
    return np.moveaxis(Y.reshape(len(Y), *columns.shape[1:]), 0, -2)
