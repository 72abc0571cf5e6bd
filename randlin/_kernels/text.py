"""Run a finite automaton over text.

A state is where its row starts in a flat table of moves, and every walk begins in state 0.
"""

import numpy as np

from randlin._kernels._compile import kernel
from randlin._typing import Array


@kernel
def walk(a: Array, b: Array, c: Array, d: Array, moves: Array, goal: int) -> tuple[int, int]:
    """Return how often the walks over four texts enter `goal`, and their greatest last state.

    A move must wait for the one before it, so the texts take turns and their waits overlap.
    """
    p = q = r = s = np.uint32(0)
    visits, common = 0, min(a.size, b.size, c.size, d.size)
    for k in range(np.uint64(common)):
        p, q, r, s = moves[p + a[k]], moves[q + b[k]], moves[r + c[k]], moves[s + d[k]]
        visits += (p == goal) + (q == goal) + (r == goal) + (s == goal)
    greatest = 0
    for text, state in (a, p), (b, q), (c, r), (d, s):
        last = state
        for character in text[common:]:
            last = moves[last + character]
            visits += last == goal
        greatest = max(greatest, int(last))
    return visits, greatest
