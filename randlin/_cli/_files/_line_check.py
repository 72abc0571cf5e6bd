"""Check that each line of a text holds just the expected numbers, faster than they are parsed.

A regular expression takes ten times as long as SciPy's parser, so this is a compiled automaton.
"""

from functools import cache
from itertools import count, pairwise

import numpy as np

from randlin import _kernels
from randlin._typing import Array

# Whole lines end in one of the first two states. Nothing leads out of the last.
_START, _AFTER_GOOD, _INDENTED, _ASTRAY = 0, 1, 2, 63
_CHARACTERS = 256
_DIGIT, _SPACE, _EXPONENT = b"0123456789", b" \t", b"eE"

_Grammar = dict[str, dict[bytes, str]]
_GRAMMARS: dict[type, _Grammar] = {
    int: {
        "before": {_SPACE: "before", b"-": "sign", _DIGIT: "whole"},
        "sign": {_DIGIT: "whole"},
        "whole": {_DIGIT: "whole"},
    },
    float: {
        "before": {_SPACE: "before", b"-": "sign", _DIGIT: "whole", b".": "bare point"},
        "sign": {_DIGIT: "whole", b".": "bare point"},
        "bare point": {_DIGIT: "fraction"},
        "whole": {_DIGIT: "whole", b".": "fraction", _EXPONENT: "e"},
        "fraction": {_DIGIT: "fraction", _EXPONENT: "e"},
        "e": {b"+-": "e and sign", _DIGIT: "power"},
        "e and sign": {_DIGIT: "power"},
        "power": {_DIGIT: "power"},
    },
}
_COMPLETE = {"whole", "fraction", "power"}


def count_lines(text: bytes, fields: tuple[type, ...]) -> int | None:
    """Count the lines of `fields`, each ``int`` or ``float``. Give None if other text is left."""
    cuts = [text.rfind(b"\n", 0, len(text) * quarter // 4) + 1 for quarter in (1, 2, 3)]
    characters = np.frombuffer(text, np.uint8)
    quarters = [characters[start:stop] for start, stop in pairwise([0, *cuts, len(text)])]
    lines, last = _kernels.text.walk(*quarters, _moves(fields), _AFTER_GOOD * _CHARACTERS)
    return lines if last <= _AFTER_GOOD * _CHARACTERS else None


@cache
def _moves(fields: tuple[type, ...]) -> Array:
    """Return the state that follows each state and character."""
    moves = np.full((_ASTRAY + 1, _CHARACTERS), _ASTRAY, np.uint32)
    before, unused = _INDENTED, count(_INDENTED + 1)
    for field in fields:
        grammar = _GRAMMARS[field]
        state = {name: before if name == "before" else next(unused) for name in grammar}
        for name, successors in grammar.items():
            for characters, successor in successors.items():
                moves[state[name], list(characters)] = state[successor]
        before = next(unused)
        complete = [before, *(state[name] for name in grammar if name in _COMPLETE)]
        moves[np.ix_(complete, list(_SPACE))] = before
    moves[complete, ord("\n")] = _AFTER_GOOD
    moves[_INDENTED, ord("\n")] = _START
    moves[[_START, _AFTER_GOOD]] = moves[_INDENTED]
    return (moves * _CHARACTERS).ravel()
