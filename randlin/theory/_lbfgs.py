"""Limited-memory BFGS.

SciPy's runs on a BLAS of its own, whose idle threads spin against those of NumPy's BLAS in the
objective, and slow it severalfold.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from randlin._typing import Array

# Pairs that are remembered, and shortenings of a step that are tried before giving up.
_MEMORY, _BACKTRACKS = 10, 20


def descend(objective: Callable[[Array], tuple[float, Array]], z: Array) -> Iterator[Array]:
    """Yield ever better points, given the value and the gradient of a smooth function."""
    value, g = objective(z)
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    while g.any():
        # The two-loop recursion: Nocedal and Wright, Numerical Optimization, algorithm 7.4.
        d, alphas = -g, []
        for s, y, sy in reversed(pairs):
            alphas.append(s @ d / sy)
            d -= alphas[-1] * y
        d *= pairs[-1][2] / (pairs[-1][1] @ pairs[-1][1]) if pairs else 0.1 / np.linalg.norm(g)
        for s, y, sy in pairs:
            d += (alphas.pop() - y @ d / sy) * s
        for _ in range(_BACKTRACKS):
            new_value, new_g = objective(z + d)
            if new_value < value + 1e-4 * (g @ d):
                break
            d /= 4
        else:
            return
        y = new_g - g
        if d @ y > 0:
            pairs.append((d, y, float(d @ y)))
        z, value, g = z + d, new_value, new_g
        yield z
