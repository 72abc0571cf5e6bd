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
# What tells the systems of one file apart: the ending of A2, rhs_2, b{2} or K_fine.
_TAG = re.compile(r"[A-Za-z]+?(?:_|(?=[\d{]))(.+)")
_LISTED = 12


def matrix(arrays: list[Stored], name: str | None) -> Stored:
    """Return the array called `name`; by default the one called A, or else the only matrix."""
    if name is not None:
        arrays = _called(arrays, name, "--a-name")
    choices = _outermost([each for each in arrays if each.field == "A"])
    choices = choices or (arrays if len(arrays) == 1 else [])
    # Beside a matrix, a number or a vector called A may well be an area.
    if all(1 in (each.declared or ()) for each in choices):
        choices = choices + [each for each in arrays if _could_be_matrix(each)]
    return _only(choices, arrays, "A", "--a-name")


def right_side(arrays: list[Stored], name: str | None, rows: int) -> Stored:
    """Return b from a file that was given for it."""
    if name is not None:
        arrays = _called(arrays, name, "--b-name")
    readable = [each for each in arrays if not each.fault]
    choices = (
        _outermost([each for each in arrays if each.field == "b"])
        or [each for each in arrays if RIGHT_SIDE.fullmatch(each.field)]
        or (arrays if len(arrays) == 1 else readable if len(readable) == 1 else [])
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
    rivals = [each for each in beside if each not in choices and _could_be_matrix(each)]
    if own := _own(choices, A, rivals, rows):
        return own

    if not choices:
        taken = {A.group} | {each.group for each in arrays if each.field == "A"}
        # What SuiteSparse keeps under aux, such as the labels of nodes, describes the matrix.
        choices = [
            each
            for each in arrays
            if each.group not in taken
            and (RIGHT_SIDE.fullmatch if "aux" in each.group else _suggests_b)(each.field)
            and _could_be_b(each, rows)
        ]
    if choices:
        raise ValueError(
            f"the b of {A.name or 'the matrix'} may be {_listing(choices)}; "
            f"choose with --b-name, or pass --b-name {RANDOM}"
        )
    return None


def _own(choices: list[Stored], A: Stored, rivals: list[Stored], rows: int) -> Stored | None:
    """Return the choice whose name leaves no doubt that it is A's, rather than a rival's."""
    tag = _tag(A.field)
    alike = [each for each in choices if tag and _tag(each.field) == tag]
    best = (
        [each for each in choices if each.field == "b"]
        or [each for each in alike if _suggests_b(each.field.removesuffix(tag).rstrip("_"))]
        or [each for each in choices if RIGHT_SIDE.fullmatch(each.field)]
    )
    if len(best) == 1 and best == alike:
        return best[0]
    # A b that does not fit may be a width, and one among several matrices may be another's.
    best = [each for each in best if rows in each.shape]
    if best and all(each.field != "A" for each in rivals):
        shared = rivals and A.field != "A"
        choices = [each for each in choices if _suggests_b(each.field)] if shared else best
    if len(choices) != 1 or not _suggests_b(choices[0].field):
        return None
    if A.field == "A" and not best and any(each.shape == A.shape for each in rivals):
        return None  # An f beside both A and K is more likely K's.
    ending = _tag(choices[0].field)
    return None if ending and any(_tag(each.field) == ending for each in rivals) else choices[0]


def _tag(field: str) -> str:
    parts = _TAG.fullmatch(field)
    return parts[1] if parts else ""


def _suggests_b(field: str) -> bool:
    return bool(RIGHT_SIDE.fullmatch(field) or LIKELY.fullmatch(field))


def _could_be_matrix(array: Stored) -> bool:
    return not RIGHT_SIDE.fullmatch(array.field) and len(array.shape) == 2 and min(array.shape) > 1


def unused(arrays: list[Stored], A: Stored, rows: int) -> list[str]:
    """Return a note on the arrays that were passed over in making up a b, if any would fit."""
    fitting = [each for each in arrays if each is not A and rows in each.shape]
    return [f"not taken as b: {_listing(fitting)}; --b-name picks one"] if fitting else []


def _could_be_b(array: Stored, rows: int) -> bool:
    if _UNKNOWNS.fullmatch(array.field) or rows not in array.shape:
        return False
    if math.prod(array.shape) == rows:
        return True
    # A square B is more often the second matrix of an eigenproblem.
    return _suggests_b(array.field) and array.shape[0] == rows != array.shape[-1]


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
        f"{each.name} ({each.fault or dimensions(each.shape)})".removesuffix(" ()")
        for each in arrays[:_LISTED]
    ]
    more = f" and {len(arrays) - _LISTED} more" if len(arrays) > _LISTED else ""
    return ", ".join(shown) + more or "no array of numbers"
