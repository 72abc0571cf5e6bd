"""Choose A and b among named arrays, or say what the choices are."""

import math
import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from randlin._cli._files._opening import dimensions
from randlin._cli._files._stored import Stored

# Given to --b-name, it asks for a made-up b although the file may hold one.
RANDOM = "random"
RIGHT_SIDE = re.compile(r"b|b_?\d+|b\{\d+\}|(?i:rhs)_?\d*")
# These name a right-hand side only if the shape agrees, and if nothing else could be one.
LIKELY = re.compile(r"[bfy]|labels?|targets?", re.IGNORECASE)
_UNKNOWNS = re.compile(
    r"x(_?(\d+|true|exact|star|ref))?|sol(ution)?|guess|coords?|zeros", re.IGNORECASE
)
_LISTED = 12


def matrix(arrays: list[Stored], name: str | None) -> Stored:
    """Return the array called `name`; by default the one called A, or else the only matrix."""
    if name is not None:
        arrays = _called(arrays, name, "--a-name")
    others = [each for each in arrays if not RIGHT_SIDE.fullmatch(each.field)]
    choices = (
        _outermost([each for each in arrays if each.field == "A"])
        or (arrays if len(arrays) == 1 else [])
        or [each for each in others if len(each.shape) == 2 and min(each.shape) > 1]
    )
    return _only(choices, arrays, "A", "--a-name")


def right_side(arrays: list[Stored], name: str | None, rows: int) -> Stored:
    """Return b from a file that was given for it."""
    if name is not None:
        arrays = _called(arrays, name, "--b-name")
    choices = (
        _outermost([each for each in arrays if each.field == "b"])
        or (arrays if len(arrays) == 1 else [])
        or [each for each in arrays if RIGHT_SIDE.fullmatch(each.field)]
        or [each for each in arrays if _could_be_b(each, rows)]
    )
    return _only(choices, arrays, "b", "--b-name")


def partner(arrays: list[Stored], A: Stored, name: str | None, rows: int) -> Stored | None:
    """Return the b that belongs to `A` in the same file, or None if it has none."""
    if name == RANDOM and all(name not in (each.name, each.field) for each in arrays):
        return None
    if name is not None:
        named = _called(arrays, name, "--b-name")
        return right_side([each for each in named if each.group == A.group] or named, None, rows)

    beside = [each for each in arrays if each.group == A.group and each is not A]
    # Among meshes and other arrays, as in PyAMG's files, a capital B is seldom a right-hand side.
    crowd = [each for each in beside if each.field != "B" and not _UNKNOWNS.fullmatch(each.field)]
    if any(len(each.shape) > 1 and sorted(each.shape)[-2] > 1 for each in crowd):
        beside = [each for each in beside if each.field != "B"]
    named = [each for each in beside if RIGHT_SIDE.fullmatch(each.field)]
    choices = named + [each for each in beside if each not in named and _could_be_b(each, rows)]
    # If another matrix is called A, the b next to it may well be that one's.
    if not any(each.field == "A" for each in beside):
        choices = [each for each in named if each.field == "b"] or named or choices
    if len(choices) == 1 and (named or LIKELY.fullmatch(choices[0].field)):
        return choices[0]

    if not choices:
        taken = {each.group for each in arrays if each.field == "A"}
        loose = [each for each in arrays if each.group not in taken and each is not A]
        choices = [
            each for each in loose if RIGHT_SIDE.fullmatch(each.field) and _could_be_b(each, rows)
        ]
    if choices:
        raise ValueError(
            f"the b of {A.name or 'the matrix'} may be {_listing(choices)}; "
            f"choose with --b-name, or pass --b-name {RANDOM}"
        )
    return None


def unused(arrays: list[Stored], A: Stored, rows: int) -> list[str]:
    """Return a note on the arrays that were passed over in making up a b, if any would fit."""
    fitting = [each for each in arrays if each is not A and each.shape[:1] == (rows,)]
    return [f"not taken as b: {_listing(fitting)}; --b-name picks one"] if fitting else []


def _could_be_b(array: Stored, rows: int) -> bool:
    if _UNKNOWNS.fullmatch(array.field) or rows not in array.shape:
        return False
    if math.prod(array.shape) == rows:
        return True
    suggestive = RIGHT_SIDE.fullmatch(array.field) or LIKELY.fullmatch(array.field)
    # A square B is more often the second matrix of an eigenproblem.
    return bool(suggestive) and array.shape[0] == rows != array.shape[-1]


def _called(arrays: list[Stored], name: str, option: str) -> list[Stored]:
    """Find a full name, or else a field's, a member's or a whole struct's."""
    if [each.name for each in arrays] == [""]:
        raise ValueError(f"it holds one array with no name, so {option} does not apply")
    found = [each for each in arrays if each.name == name] or [
        each
        for each in arrays
        if name in (each.field, PurePosixPath(each.name).name, PurePosixPath(each.name).stem)
        or each.name.startswith((f"{name}.", f"{name}/", f"{name}:"))
    ]
    if not found:
        raise ValueError(f"it has no {name!r}, but holds {_listing(arrays)}; choose with {option}")
    return found


def _outermost(arrays: list[Stored]) -> list[Stored]:
    """Leave out each array that lies in a struct or folder within the group of another."""
    groups = {each.group for each in arrays}
    return [
        each
        for each in arrays
        if not any(each.group[:depth] in groups for depth in range(len(each.group)))
    ]


def _only(choices: list[Stored], arrays: list[Stored], role: str, option: str) -> Stored:
    if len(choices) == 1:
        return choices[0]
    if not arrays:
        raise ValueError("it holds no array of numbers")
    if choices:
        raise ValueError(f"{role} may be {_listing(choices)}; choose with {option}")
    raise ValueError(f"it has no {role!r}, but holds {_listing(arrays)}; choose with {option}")


def _listing(arrays: Sequence[Stored]) -> str:
    shown = [
        f"{each.name} ({dimensions(each.shape)})" if each.shape else each.name
        for each in arrays[:_LISTED]
    ]
    more = f" and {len(arrays) - _LISTED} more" if len(arrays) > _LISTED else ""
    return ", ".join(shown) + more or "no array of numbers"
