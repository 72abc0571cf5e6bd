"""Check that each line of a text holds just the expected numbers, faster than they are parsed.

A regular expression takes ten times as long as SciPy's parser. So all lines are matched at once:
each class of characters becomes a long integer with one bit per byte, and another holds a cursor
for each line. Adding the cursors to a class carries each one to the end of its run of that class.
A line that does not match loses its cursor. This is the method of Cameron and others' Parabix.
"""

from collections.abc import Sequence

import numpy as np

from randlin._typing import Array

_WORD = np.dtype("<u8")
_FULL = np.iinfo(_WORD).max


def check_lines(text: bytes, fields: Sequence[type]) -> tuple[int, int | None]:
    """Count the lines that consist of `fields`, each ``int`` or ``float``.

    Also return where the first line ends that is neither such nor blank, if there is one.
    """
    piece = np.frombuffer(text, np.uint8)
    end = _bits(piece == ord("\n"))
    space = _bits(piece <= ord(" ")) & ~end
    digit = _bits(piece - np.uint8(ord("0")) < 10)
    minus = _bits(piece == ord("-"))
    if float in fields:
        point = _bits(piece == ord("."))
        exponent = _bits(piece | np.uint8(32) == ord("e"))
        sign = minus | _bits(piece == ord("+")) if b"+" in text else minus

    at = _next(end)
    at[0] |= np.uint64(1)
    at = _past(at, space)
    blank = at & end
    for position, field in enumerate(fields):
        if position:
            at = _past(_next(at & space), space)
        if position == len(fields) - 1 or field is float:
            at = _past_one(at, minus)
        if field is int:
            at = _past(at & digit, digit)
            continue
        # SciPy itself refuses a mantissa without digits.
        at = _past(_past_one(_past(at & (digit | point), digit), point), digit)
        powers = _past_one(_next(at & exponent), sign)
        at = at & ~exponent | _past(powers & digit, digit)
    good = _past(at, space) & end
    bad = end & ~(good | blank)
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


def _past_one(cursors: Array, kind: Array) -> Array:
    on = cursors & kind
    return cursors ^ on | _next(on)


def _past(cursors: Array, kind: Array) -> Array:
    if not (cursors & kind).any():
        return cursors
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
