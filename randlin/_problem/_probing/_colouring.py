"""Read a known pattern's entries with one product per colour (Curtis, Powell and Reid, 1974)."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from randlin import _checks, _kernels
from randlin._fill import narrowing_order
from randlin._operators._sparse import SparseMatrix
from randlin._problem._probing._products import Products
from randlin._typing import Array, Sparse
from randlin._vectors import combine

# Moduli are tried up to this multiple of the longest row, beyond which greedy colouring wins,
_MODULUS_REACH = 2
# and greedy colouring is not tried once a modulus is within this multiple.
_GOOD_ENOUGH = 1.3
# Products held at a time: memory against passes over the pattern.
_COLOURS_AT_ONCE = 16


def as_pattern(pattern: Any, shape: tuple[int, int]) -> Sparse:
    """Return the caller's stored or nonzero positions as a canonical CSR array of our own."""
    if not issparse(pattern):
        pattern = _checks.array(pattern, "pattern")
    if pattern.shape != shape:
        raise ValueError(f"pattern has shape {pattern.shape}, but A has shape {shape}")
    return SparseMatrix(pattern, "pattern").csr.copy() if issparse(pattern) else csr_array(pattern)


def row_lengths(pattern: Sparse) -> Array:
    """Return the number of entries in each row."""
    return np.diff(pattern.indptr)


class Colouring:
    """Groups of columns that share no row, so that one product shows a whole group's entries."""

    def __init__(self, pattern: Sparse) -> None:
        self._shape, self._indptr, self._indices = pattern.shape, pattern.indptr, pattern.indices
        self.colours = _colour(pattern)
        self.count = int(self.colours.max(initial=0)) + 1

    def read(self, product: Products, weights: Array) -> tuple[Sparse, Array]:
        """Return the matrix, and the sum of the colours' products with these `weights`."""
        m = self._shape[0]
        data = np.empty(len(self._indices), product.dtype)
        blend = np.zeros(m, product.dtype)
        for first in range(0, self.count, _COLOURS_AT_ONCE):
            answers = np.empty((min(_COLOURS_AT_ONCE, self.count - first), m), product.dtype)
            for colour, y in enumerate(answers, first):
                combine(weights[colour], product(self.colours == colour, y), 1.0, blend)
            _kernels.colouring.collect(
                self._indptr, self._indices, self.colours, first, answers, data
            )
        return csr_array((data, self._indices.copy(), self._indptr.copy()), self._shape), blend


def _colour(pattern: Sparse) -> Array:
    n = pattern.shape[1]
    fewest = int(row_lengths(pattern).max(initial=1))
    by_row = pattern.indptr, pattern.indices
    candidates = []
    for modulus in range(fewest, _MODULUS_REACH * fewest + 1):
        colours = np.tile(np.arange(modulus, dtype=np.int32), n // modulus + 1)[:n]
        if _kernels.colouring.is_proper(*by_row, colours, np.full(modulus, -1)):
            candidates.append(colours)
            break
    if candidates and modulus <= _GOOD_ENOUGH * fewest:
        return candidates[0]

    by_column = pattern.tocsc()
    orders = [np.arange(n)]
    degrees = row_lengths(by_column)
    if n and degrees.max() > np.median(degrees):  # On irregular graphs, hubs should go first.
        orders.append(np.argsort(-degrees, kind="stable"))
    if n and pattern.shape[0] == n:  # A front that sweeps a mesh leaves few gaps to fill.
        orders.append(narrowing_order(pattern))
    for order in orders:
        candidates.append(np.full(n, -1, np.int32))
        _kernels.colouring.greedy(
            *by_row, by_column.indptr, by_column.indices, order, np.full(n + 1, -1), candidates[-1]
        )
    return min(candidates, key=lambda colours: colours.max(initial=0))
