"""Find the entries of a matrix in sums of them, one at a time, as `_probing._peeling` describes.

The loops share a `code` and a `table`.

- The code is ``rounds, places, members, jitter``. A row of `rounds` holds a round's colours, digits
  and base, and where its sums, its buckets, its members and those of the next round begin.
  ``places[j, r]`` is the position of column j among the members of round r, or -1.
- The table is ``slots, sums, variances``. Row i is row ``slots[i]`` of the other two, unless that
  is -1. A bucket has a plain sum, a tagged one for each digit, and the square of their error. That
  is negated once the bucket has given an entry, so a false entry cannot come back.
"""

import math

import numpy as np

from randlin._kernels._compile import abs2, inline, kernel, real_dot
from randlin._typing import Array

Arrays = tuple[Array, ...]

# A value that fits single precision, though its square is this many times its variance, has not
# been rounded. It passes no error on, so that whole numbers survive any number of subtractions.
_EXACT = 1e19


@inline
def _remove(
    rounds: Array,
    jitter: Array,
    sums: Array,
    variances: Array,
    slot: int,
    r: int,
    place: int,
    value: complex,
    variance: float,
) -> int:
    """Take an entry out of its bucket in round r, and return that bucket's colour."""
    colours, digits, base = np.uint32(rounds[r, 0]), rounds[r, 1], np.uint32(rounds[r, 2])
    rank, colour = np.uint32(np.uint32(place) // colours), np.int64(np.uint32(place) % colours)
    at, bucket = rounds[r, 3] + colour * (digits + 1), rounds[r, 4] + colour
    sums[slot, at] -= value
    for digit in range(1, digits + 1):
        level = np.int64(rank)
        if digit < digits:
            rank, level = np.uint32(rank // base), np.int64(rank % base)
        sums[slot, at + digit] -= value * ((2 * level + jitter[level]) / base - 1)
    variances[slot, bucket] += math.copysign(variance, variances[slot, bucket])
    return int(colour)


@inline
def _single(
    rounds: Array,
    jitter: Array,
    sums: Array,
    variances: Array,
    slot: int,
    r: int,
    colour: int,
    least: float,
    noise: float,
) -> int:
    """Return where among the members the only entry of a bucket lies, or -1."""
    digits, base = rounds[r, 1], rounds[r, 2]
    at = rounds[r, 3] + colour * (digits + 1)
    value, variance = sums[slot, at], variances[slot, rounds[r, 4] + colour]
    square = abs2(value)
    rank = 0 if (variance >= 0) & (square > least * variance) else -1
    digit = digits
    while rank >= 0 and digit > 0:
        tagged = sums[slot, at + digit]
        height = (real_dot(value, tagged) / square + 1) * base / 2
        level = int(min(max(0.0, height), base - 1.0))
        misfit = abs2(base * (tagged + value) - (2 * level + jitter[level]) * value)
        rank = rank * base + level if misfit <= (variance + noise * square) * base * base else -1
        digit -= 1
    place: int = rounds[r, 5] + rank * rounds[r, 0] + colour
    return place if rank >= 0 and place < rounds[r, 6] else -1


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


@kernel
def subtract(code: Arrays, table: Arrays, found: Arrays, mirror: bool) -> None:
    """Take the entries `found`, and with `mirror` their images, out of the last round's sums."""
    rounds, places, _, jitter = code
    slots, sums, variances = table
    rows, columns, values, errors = found
    r = len(rounds) - 1
    for k in range(rows.size):
        i, j, value = rows[k], columns[k], values[k]
        for _ in range(2 if mirror and i != j else 1):
            slot, place = slots[i], places[j, r]
            if (slot >= 0) & (place >= 0):
                _remove(rounds, jitter, sums, variances, slot, r, place, value, errors[k])
            i, j, value = j, i, value.conjugate()


@kernel
def peel(
    code: Arrays,
    table: Arrays,
    found: Arrays,
    mirror: bool,
    rows: Array,
    least: Array,
    noise: float,
    hidden: Array,
    queue: Array,
) -> int:
    """Move entries from buckets that hold only one into `found`, and return their number.

    The last round's buckets come first, and then, through `queue`, those that have lost an entry.
    `rows` names the table's rows. A sum is read if its square is ``least[r]`` times its variance.
    `noise` is the relative variance of any sum. `hidden` bounds the squares of what the rows that
    have left the table may lack.
    """
    rounds, places, members, jitter = code
    slots, sums, variances = table
    last = len(rounds) - 1
    count = head = tail = fresh_slot = fresh_colour = 0
    while fresh_slot < rows.size or head < tail:
        if fresh_slot < rows.size:
            slot, r, colour = fresh_slot, last, fresh_colour
            fresh_colour += 1
            if fresh_colour == rounds[last, 0]:
                fresh_slot, fresh_colour = fresh_slot + 1, 0
        else:
            slot, r, colour = int(queue[head, 0]), int(queue[head, 1]), int(queue[head, 2])
            head += 1
        place = _single(rounds, jitter, sums, variances, slot, r, colour, least[r], noise)
        if place < 0:
            continue
        i, j = np.int64(rows[slot]), np.int64(members[place])
        value = sums[slot, rounds[r, 3] + colour * (rounds[r, 1] + 1)]
        square, bucket = abs2(value), rounds[r, 4] + colour
        if mirror and not _has_room(code, table, hidden, j, i, square):
            continue
        variance = variances[slot, bucket] + noise * square
        variances[slot, bucket] = -variance
        if np.float32(value.real) == value and square > _EXACT * variance:
            variance = 0.0
        found[0][count], found[1][count], found[2][count], found[3][count] = i, j, value, variance
        count += 1
        for side in range(2 if mirror and i != j else 1):
            row, column = np.int64(slots[j if side else i]), i if side else j
            entry = value.conjugate() if side else value
            for q in range(last + 1 if row >= 0 else 0):
                at = places[column, q]
                if at < 0:
                    continue
                c = _remove(rounds, jitter, sums, variances, row, q, at, entry, variance)
                alone = _single(rounds, jitter, sums, variances, row, q, c, least[q], noise) >= 0
                if alone and tail < len(queue):
                    queue[tail, 0], queue[tail, 1], queue[tail, 2] = row, q, c
                    tail += 1
    return count


@kernel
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
