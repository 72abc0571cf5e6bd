"""The positions and signs of a sparse sign sketch."""

import numpy as np

from randlin._positions import require_positions
from randlin._typing import Array


def sparse_signs(rng: np.random.Generator, m: int, size: int, nonzeros: int) -> tuple[Array, Array]:
    """Draw where each of `m` rows goes among `size` sketched rows, and with which sign.

    Returns `positions` (int32) and `signs` (int8, +1 or -1), both of shape
    ``(m, min(nonzeros, size))``. Entry ``k`` of a row lies in the ``k``-th of as many equal bands
    of ``range(size)``, so the positions are distinct and sorted (Kane and Nelson's construction).
    """
    require_positions(size, "a sparse sign sketch of this size")
    nonzeros = min(nonzeros, size)
    edges = np.arange(nonzeros + 1) * size // nonzeros
    positions = np.empty((m, nonzeros), np.int32)
    signs = np.empty((m, nonzeros), np.int8)
    for k in range(nonzeros):
        draws = rng.integers(2 * edges[k], 2 * edges[k + 1], m, dtype=np.uint32)
        positions[:, k] = draws >> 1
        signs[:, k] = 1 - 2 * (draws & 1).astype(np.int8)
    return positions, signs
