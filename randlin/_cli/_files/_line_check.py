"""Check that each line of a text holds just the expected numbers, faster than they are parsed.

A regular expression takes ten times as long as SciPy's parser. So all lines are matched at once:
each class of characters becomes a long integer with one bit per byte, and another holds a cursor
for each line. Adding the cursors to a class carries each one to the end of its run of that class.
A line that does not match loses its cursor. This is the method of Cameron and others' Parabix.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from randlin._typing import Array

_WORD = np.dtype("<u8")
_FULL = np.iinfo(_WORD).max


def check_lines(text: bytes, fields: Sequence[type]) -> tuple[int, int | None]:
    """Count the lines that consist of `fields`, each ``int`` or ``float``.

    Also return where the first line ends that is neither such nor blank, if there is one. A
    doubled sign or a number without digits may pass, since SciPy refuses those itself.
    """
    characters = np.frombuffer(text, np.uint8)

    def among(choices: bytes) -> Array:
        found = [_bits(characters == choice) for choice in choices if choice in text]
        return reduce(np.bitwise_or, found) if found else np.zeros_like(digit)

    digit = _bits(characters - np.uint8(ord("0")) < 10)
    end, space, minus, point = among(b"\n"), among(b" \t"), among(b"-"), among(b".")
    at = _next(end)
    at[0] |= np.uint64(1)
    ended = _next(digit | point)
    gap = space & ended
    # From a gap between numbers, one run leads over any more spaces, a sign and the digits.
    opening = (space | minus) & ~ended | digit
    if float in fields:
        exponent = among(b"eE")
        power = digit | _next(exponent) & (minus | among(b"+"))

    for position, field in enumerate(fields):
        if position:
            at &= gap
        at = _past(at, opening | at if position else opening)
        if not position:
            blank = at & end & ~ended
        if field is float:
            at = _past(at, at & point | digit)
            at = _past(at, at & exponent | power)
    at &= ended
    good = (_past(at, space) if (at & space).any() else at) & end
    bad = end ^ (good | blank)
    count = int(np.bitwise_count(good).sum())
    if not bad.any():
        return count, None
    return count, int(np.unpackbits(bad.astype(_WORD).view(np.uint8), bitorder="little").argmax())


def _bits(mask: Array) -> Array:
    packed = np.packbits(mask, bitorder="little")
    packed.resize(packed.size // 8 * 8 + 8, refcheck=False)
    return packed.view(_WORD)


def _next(cursors: Array) -> Array:
    moved = cursors << np.uint64(1)
    moved[1:] |= cursors[:-1] >> np.uint64(63)
    return moved


def _past(cursors: Array, kind: Array) -> Array:
    total = cursors + kind
    carry = total < kind
    total[1:] += carry[:-1]
    if kind.max() == _FULL:  # Only a run that fills a word can carry on.
        for word in np.flatnonzero(kind == _FULL):
            if word and carry[word - 1] and not carry[word]:
                carry[word] = True
                total[word + 1 : word + 2] += 1
    total &= ~kind
    return total
