"""Loops that draw indices, and that estimate a norm from the entries drawn."""

import numpy as np

from randlin._kernels._compile import abs2, kernel, strict_kernel
from randlin._typing import Array


@strict_kernel
def alias_table(shares: Array, aliases: Array) -> None:
    """Turn `shares`, which average one, into Walker's alias table, in place.

    Cell ``i`` then yields ``i`` with probability ``shares[i]``, and otherwise ``aliases[i]``.
    Every entry of `aliases` must start as an index with a positive share.
    """
    donor = 0
    for start in range(shares.size):
        cell = start
        while cell <= start and shares[cell] < 1:
            while donor < shares.size and shares[donor] < 1:
                donor += 1
            if donor == shares.size:
                return
            aliases[cell] = donor
            shares[donor] -= 1 - shares[cell]
            cell = donor  # If it is now short and was passed already, it is filled next.
            if cell == start:
                break


@kernel
def alias_draw(uniform: Array, shares: Array, aliases: Array, out: Array) -> None:
    """Draw one index from the alias table for each number of `uniform`."""
    for k in range(out.size):
        place = uniform[k] * shares.size
        cell = np.uint64(min(int(place), shares.size - 1))
        alias = aliases[cell]
        out[k] = np.int64(cell) if place - cell < shares[cell] else alias


@kernel
def distinct(draws: Array, size: int, marks: Array, out: Array) -> int:
    """Fill `out` with runs of `size` distinct indices, skipping repeats among `draws`.

    `marks` starts at 0 for every index. Returns how many entries of `out` were filled.
    """
    filled = run = end = 0
    for i in draws:
        if filled == out.size:
            break
        if filled == end:
            run, end = run + 1, end + size
        if marks[i] != run:
            marks[i], out[filled] = run, i
            filled += 1
    return filled


@kernel
def weighted_squares(order: Array, importance: Array, seen: Array) -> float:
    """Return the sum of ``importance[order[k]] * abs(seen[k]) ** 2``."""
    total = 0.0
    for k in range(seen.size):
        total += importance[np.uint64(order[k])] * abs2(seen[k])
    return total
