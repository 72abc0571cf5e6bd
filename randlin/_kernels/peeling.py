"""Find the entries of a matrix in sums of them, one at a time, as `_probing._peeling` describes.

The loops share a `code` and a `table`.

- The code is ``rounds, places, members, jitter``. A row of `rounds` holds a round's colours, digits
  and base, and where its sums, its buckets, its members and those of the next round begin.
  ``places[j, r]`` is the position of column j among the members of round r, or -1.
- The table is ``slots, sums, variances``. Row i is row ``slots[i]`` of the other two, unless that
  is -1. A bucket has a plain sum, a tagged one for each digit, and the square of their error. That
  is negated once the bucket has given an entry, so a false entry cannot come back.
"""

import numpy as np

from randlin._kernels._compile import abs2, inline, lean_kernel, real_dot
from randlin._typing import Array

Arrays = tuple[Array, ...]

# A value that fits single precision, though its square is this many times its variance, has not
# been rounded. It passes no error on, so that whole numbers survive any number of subtractions.
_EXACT = 1e19


@inline
def _remove(
    code: Arrays, table: Arrays, first: int, i: int, j: int, value: complex, variance: float
) -> None:
    rounds, places, _, jitter = code
    slots, sums, variances = table
    slot = slots[i]
    for r in range(first, len(rounds) if slot >= 0 else 0):
        if places[j, r] >= 0:
            place, colours = np.uint32(places[j, r]), np.uint32(rounds[r, 0])
            rank, colour = np.uint32(place // colours), np.int64(place % colours)
            digits, base = rounds[r, 1], np.uint32(rounds[r, 2])
            at, bucket = rounds[r, 3] + colour * (digits + 1), rounds[r, 4] + colour
            sums[slot, at] -= value
            for digit in range(digits):
                level = np.int64(rank % base)
                rank = np.uint32(rank // base)
                sums[slot, at + 1 + digit] -= value * ((2 * level + jitter[level]) / base - 1)
            variances[slot, bucket] += variance if variances[slot, bucket] >= 0 else -variance


@inline
def _largest(sums: Array, slot: int, at: int, width: int) -> float:
    largest = 0.0
    for k in range(at, at + width):
        largest = max(largest, abs2(sums[slot, k]))
    return largest


@inline
def _has_room(code: Arrays, table: Arrays, hidden: Array, i: int, j: int, square: float) -> bool:
    """Tell whether row i may still hold an entry of this squared size in column j."""
    rounds, places, _, _ = code
    slots, sums, variances = table
    slot, r = slots[i], len(rounds) - 1
    if slot < 0:
        return bool(square <= 4 * hidden[i])
    if places[j, r] < 0:
        return True
    colour, width = places[j, r] % rounds[r, 0], rounds[r, 1] + 1
    error = abs(variances[slot, rounds[r, 4] + colour])
    return square <= 4 * error or _largest(sums, slot, rounds[r, 3] + colour * width, width) > error


@lean_kernel
def subtract(code: Arrays, table: Arrays, found: Arrays, mirror: bool) -> None:
    """Take the entries `found`, and with `mirror` their images, out of the last round's sums."""
    rows, columns, values, errors = found
    last = len(code[0]) - 1
    for k in range(rows.size):
        i, j, value = rows[k], columns[k], values[k]
        for _ in range(2 if mirror and i != j else 1):
            _remove(code, table, last, i, j, value, errors[k])
            i, j, value = j, i, value.conjugate()


@lean_kernel
def peel(
    code: Arrays,
    table: Arrays,
    found: Arrays,
    mirror: bool,
    rows: Array,
    least: Array,
    noise: float,
    hidden: Array,
    waiting: Array,
) -> int:
    """Move entries from buckets that hold only one into `found`, and return their number.

    `rows` names the table's rows, of which those that are `waiting` are looked at. A sum is read
    if its square is ``least[r]`` times its variance. `noise` is the relative variance of any sum.
    `hidden` bounds the squares of what the rows that have left the table may lack.
    """
    rounds, _, members, jitter = code
    slots, sums, variances = table
    count, before = 0, -1
    while count > before:
        before = count
        for slot in range(rows.size):
            if not waiting[slot]:
                continue
            waiting[slot] = False
            for r in range(len(rounds) - 1, -1, -1):
                colours, digits, base = rounds[r, 0], rounds[r, 1], rounds[r, 2]
                for colour in range(colours):
                    at, bucket = rounds[r, 3] + colour * (digits + 1), rounds[r, 4] + colour
                    value, variance = sums[slot, at], variances[slot, bucket]
                    square = abs2(value)
                    if variance < 0 or not square > least[r] * variance:
                        continue
                    variance += noise * square
                    rank = 0
                    for digit in range(digits, 0, -1):
                        tagged = sums[slot, at + digit]
                        height = (real_dot(value, tagged) / square + 1) * base / 2
                        level = int(height) if 0 <= height < base else 0
                        tag = (2 * level + jitter[level]) / base - 1
                        if not abs2(tagged - tag * value) <= variance:
                            rank = -1
                            break
                        rank = rank * base + level
                    place = rounds[r, 5] + rank * colours + colour
                    if rank < 0 or place >= rounds[r, 6]:
                        continue
                    i, j = np.int64(rows[slot]), np.int64(members[place])
                    if mirror and not _has_room(code, table, hidden, j, i, square):
                        continue
                    variances[slot, bucket] = -variance
                    if np.float32(value.real) == value and square > _EXACT * variance:
                        variance = 0.0
                    found[0][count], found[1][count] = i, j
                    found[2][count], found[3][count] = value, variance
                    count += 1
                    for _ in range(2 if mirror and i != j else 1):
                        _remove(code, table, 0, i, j, value, variance)
                        if slots[i] >= 0:
                            waiting[slots[i]] = True
                        i, j, value = j, i, value.conjugate()
    return count


@lean_kernel
def occupy(
    rounds: Array, sums: Array, variances: Array, faint: float, counts: Array, hidden: Array
) -> None:
    """Count the buckets in which a squared sum is `faint` times the variance, or more.

    ``counts[0]`` gets each row's number in all rounds, and ``counts[1]`` that in the last.
    `hidden` gets the largest square that would not have counted.
    """
    for slot in range(len(sums)):
        total, latest, worst = 0, 0, 0.0
        for r in range(len(rounds)):
            width, latest = rounds[r, 1] + 1, 0
            for colour in range(rounds[r, 0]):
                limit = faint * abs(variances[slot, rounds[r, 4] + colour])
                latest += _largest(sums, slot, rounds[r, 3] + colour * width, width) > limit
                worst = max(worst, limit)
            total += latest
        counts[0, slot], counts[1, slot], hidden[slot] = total, latest, worst
