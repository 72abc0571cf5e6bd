"""The order of elimination in approximate Cholesky, and the storage of its factor."""

from typing import NamedTuple

import numpy as np

from randlin import _checks, _kernels
from randlin._operators import Compressed
from randlin._positions import require_positions
from randlin._problem import Problem
from randlin._typing import Array

# A round offers this share of the remaining vertices, those of least degree. A smaller share
# follows the minimum-degree order more closely, and takes more rounds.
_SHARE = 0.25
# Degrees that the choice of candidates tells apart.
_DEGREES = 1024
# Quarter octaves of weight that the sort of a long list of neighbours tells apart.
_WEIGHT_CLASSES = 64
# With fewer vertices left a round costs more in Python than in work, so it offers them all.
_FEW = 64
# Candidates in one call of the kernel, which bounds the time until Ctrl-C is seen.
_BATCH = 2**15
# The solves finish this many neighbouring unknowns, as far as they can, before they move on.
# More of them leave the cache; fewer leave the processor less independent work.
_TILE = 8192
# Columns are sorted by length up to this, so that the processor predicts the end of each loop.
_LONG = 15
# The work of eliminating an edge that a round has listed.
_ENTRY = 25
_FACTOR = "the approximate Cholesky factor of A"


class Factor(NamedTuple):
    """``(I - L) D (I - L)^T``, with L by columns. Column ``j`` eliminates ``pivots[j]``."""

    pivots: Array
    inverse_pivots: Array
    starts: Array
    rows: Array
    values: Array


def factorize(
    graph: Compressed, sign: float, surplus: Array, copies: int, problem: Problem
) -> Factor:
    """Eliminate every vertex of `graph`, whose diagonal exceeds its Laplacian's by `surplus`.

    Each round takes independent vertices of low degree in their stored order. Unlike a priority
    queue, that walks through memory in one direction.
    """
    kernels = _kernels.elimination
    n = len(surplus)
    edges = copies * kernels.count_edges(*graph, sign) + 1
    require_positions(max(2 * edges, n), _FACTOR, signed=False)
    _checks.within_memory(72 * edges + 80 * n, _FACTOR, problem.memory)
    vertices = np.zeros((n, 4), np.uint32)
    halves, weights = np.empty((2 * edges, 2), np.uint32), np.empty(edges)
    kernels.link(*graph, sign, copies, vertices, halves, weights)

    index = np.uint32
    room = 3 * edges + n
    factor = Factor(
        np.empty(n, index),
        np.empty(n),
        np.zeros(n + 1, index),
        np.empty(room, index),
        np.empty(room),
    )
    scratch = (
        np.empty(n, index),
        np.empty((n, copies + 1), index),
        np.empty(n),
        np.empty(n),
        np.empty(n, index),
        np.empty(_WEIGHT_CLASSES, index),
    )
    state = (vertices, halves, weights, surplus.copy())
    remaining, candidates = np.arange(n, dtype=index), np.empty(n, index)
    tally = np.empty(min(n * copies + 1, _DEGREES), np.int64)
    seed = problem.rng.integers(2**64, dtype=np.uint64)
    left, done, rounds = n, 0, [0]
    while done < n:
        share = _SHARE if left > _FEW else 1.0
        left, listed, entries = kernels.select(vertices, remaining, left, share, tally, candidates)
        needed = int(factor.starts[done]) + min(entries, 2 * edges)
        require_positions(needed, _FACTOR, signed=False)
        if needed > len(factor.rows):
            factor = _enlarged(factor, needed, problem.memory)
        problem.budget.charge(_ENTRY * min(entries, 2 * edges))
        for first in range(0, listed, _BATCH):
            batch = candidates[first : min(first + _BATCH, listed)]
            done = kernels.eliminate(batch, len(rounds), state, seed, tuple(factor), done, scratch)
        rounds.append(done)
    del state, vertices, halves, weights, scratch  # Before the factor is copied.
    return _arranged(factor, np.array(rounds))


def _enlarged(factor: Factor, needed: int, memory: float) -> Factor:
    room = max(3 * len(factor.rows) // 2, needed)
    _checks.within_memory(12 * room, _FACTOR, memory)
    filled = int(factor.starts.max())
    rows, values = np.empty(room, factor.rows.dtype), np.empty(room, factor.values.dtype)
    rows[:filled], values[:filled] = factor.rows[:filled], factor.values[:filled]
    return factor._replace(rows=rows, values=values)


def _arranged(factor: Factor, rounds: Array) -> Factor:
    """Renumber the unknowns in the order that suits the solves, among those that are valid."""
    n, filled = len(factor.pivots), int(factor.starts[-1])
    lengths = np.minimum(np.diff(factor.starts), _LONG)
    keys = np.repeat(np.arange(len(rounds) - 1) * (_LONG + 1), np.diff(rounds)) + lengths
    order = _sorted(np.arange(n, dtype=np.uint32), keys)
    if n > 4 * _TILE:
        tile = np.arange(n) // _TILE
        _kernels.triangular.delay(factor.pivots, factor.starts, factor.rows, tile)
        order = _sorted(order, tile[factor.pivots])
    pivots = factor.pivots[order]
    rank = np.empty_like(pivots)
    rank[pivots] = np.arange(n, dtype=rank.dtype)
    columns = np.empty_like(factor.starts), np.empty(filled, rank.dtype), np.empty(filled)
    _kernels.triangular.reorder(order, rank, *factor[2:], *columns)
    return Factor(pivots, factor.inverse_pivots[order], *columns)


def _sorted(order: Array, keys: Array) -> Array:
    counts = np.bincount(keys)
    new_order = np.empty_like(order)
    _kernels.triangular.stable_sort(keys, counts.cumsum() - counts, order, new_order)
    return new_order
