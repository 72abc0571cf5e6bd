"""Turn the cells of a table into numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from randlin._cli._files._decoding import quoted, unexpected
from randlin._typing import Array

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
REAL = rf"[-+]?{_UNSIGNED}"
# NumPy puts a complex number in brackets. Around a real one they may stand for a minus sign.
_COMPLEX = rf"(?:{REAL}(?=[-+]))?{REAL}[ij]"
_PLAIN = re.compile(rf"{REAL}|{_COMPLEX}|\({_COMPLEX}\)")
_FORTRAN_EXPONENTS = str.maketrans("dD", "ee")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9][0-9]{0,2}([, '])(?:[0-9]{2,3}\1)*[0-9]{3}(?:\.[0-9]*)?"),
    ",": re.compile(r"[-+]?[1-9][0-9]{0,2}([. '])(?:[0-9]{3}\1)*[0-9]{3}(?:,[0-9]+)?"),
}
# What follows the # of a spreadsheet's error, such as #N/A, #NV or #DIV/0!.
ERROR = r"(?-i:N/[ABD]|NV\b|[A-ZÀ-Ý/0¡¿]+[!?])"
_MISSING = re.compile(rf"|[-?.#]+|[-+]?(?:nan|inf(?:inity)?)|#?n/?a|null|none|#{ERROR}", re.I)
_ORDINARY = str.maketrans("", "", "0123456789+-.eE")


def value(cell: str, mark: str) -> complex | None:
    """Return the number in a cell whose decimal mark is `mark`, or None."""
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
        if grouped[1] != "," and re.search(r"[ '][0-9]{2}[ ']", grouped[0]):
            return None  # Only commas group by twos, as they do in India.
    if mark == ",":
        if "." in cell or cell != cell.strip(","):
            return None
        cell = cell.replace(",", ".")
    cell = cell.translate(_FORTRAN_EXPONENTS)
    if not _PLAIN.fullmatch(cell):
        return None
    return complex(cell.replace("i", "j")) if cell[-1] in "ij)" else float(cell)


def whole(cell: str) -> int | None:
    """Return the whole number in a cell, or None. In floating point it must be exact."""
    if cell.removeprefix("-").isdecimal():
        return int(cell)
    number = value(cell, ".")
    exact = isinstance(number, float) and number.is_integer() and abs(number) <= 2**53
    return int(number.real) if number is not None and exact else None


def is_number(cell: str) -> bool:
    """Tell whether a cell holds a number under either convention."""
    return value(cell, ".") is not None or value(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Tell whether a cell stands where a number is lacking, or is not finite."""
    return _MISSING.fullmatch(cell) is not None


def convert(cells: Sequence[str], line_of: Callable[[int], int], *, semicolons: bool) -> Array:
    """Return the cells' numbers under the one convention that suits them all.

    `semicolons` between the columns suggest a country where 1.234 is over a thousand.
    """
    joined = "".join(cells)
    if not semicolons and not joined.translate(_ORDINARY):
        with suppress(ValueError):
            return np.array(cells, float)

    points, commas = (_leading_values(cells, mark) for mark in ".,")
    if len(points) == len(commas) == len(cells) and (semicolons or "," in joined):
        for position, (one, other) in enumerate(zip(points, commas, strict=True)):
            if one != other:
                raise ValueError(
                    f"line {line_of(position)}: {quoted(cells[position])} may be {one:g} or "
                    f"{other:g}; remove thousands separators, or add a 0 to the decimals"
                )
    values = max(points, commas, key=len)
    if len(values) == len(cells):
        return np.array(values)
    cell, fix = cells[len(values)], ""
    if is_number(cell):
        fix = "use either decimal points or decimal commas throughout"
    elif is_missing(cell):
        fix = "fill in missing values with finite numbers, or remove their rows"
    raise unexpected(line_of(len(values)), "a number", cell, fix)


def _leading_values(cells: Sequence[str], mark: str) -> list[complex]:
    values = []
    for cell in cells:
        if (number := value(cell, mark)) is None:
            break
        values.append(number)
    return values
