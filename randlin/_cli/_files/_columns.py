"""Find A or b in a table: leave out row numbers and a header of numbers, or pick a column."""

import re
from collections.abc import Sequence

import numpy as np

from randlin._cli._files._numbers import is_missing, is_number, value
from randlin._cli._files._pairing import LIKELY, RANDOM, RIGHT_SIDE
from randlin._cli._files._table import Table
from randlin._typing import Array

_INDEX = re.compile(r"|unnamed: \d+|index|id", re.IGNORECASE)
# These name an index only above whole numbers that rise, and a letter only if they count up.
_COUNTER = re.compile(r"[#ikn]|idx|n[or]\.?|row|node|dof|.*[ _]id", re.IGNORECASE)
# Fewer numbers than this count up by chance.
_TELLING = 3


def matrix(table: Table, b_name: str | None) -> tuple[Array, Array | None, list[str]]:
    """Return A, the column `b_name` if it is not `RANDOM`, and notes."""
    if not table.names and _numbers_its_columns(table):
        square, fractions = len(table.rows) == table.width, _fractions_follow(table)
        if square == fractions:  # A square shape speaks for data, and fractions for a header.
            raise _header_or_data(table)
        table = table if square else table.headed()
    table = _without_index(table, square_is_data=True)
    values = table.numbers()
    last = table.names[-1] if table.names and table.width > 1 else ""
    if b_name is None and (RIGHT_SIDE.fullmatch(last) or LIKELY.fullmatch(last)):
        raise ValueError(
            f"its column {last!r} may be b; pass --b-name {last}, "
            f"or --b-name {RANDOM} to keep it in A"
        )
    if b_name in (None, RANDOM):
        return values, None, table.notes
    position = _position(table, b_name)
    return np.delete(values, position, axis=1), values[:, position], table.notes


def right_side(table: Table, name: str | None, sizes: Sequence[int]) -> tuple[Array, list[str]]:
    """Return b, which should have one of these `sizes`, and notes."""
    rows = len(table.rows)
    fits_below = rows - 1 in sizes or (rows == 2 and table.width in sizes)
    if not table.names and rows not in sizes and fits_below and _numbers_its_columns(table):
        if table.width == 1 and not _fractions_follow(table):
            raise _header_or_data(table)
        table = table.headed()
    if name is not None:
        return table.only([_position(table, name)]).numbers(), table.notes
    table = _without_index(table, square_is_data=False)
    values = table.numbers()
    return values[0] if len(values) == 1 else values, table.notes


def named_index(table: Table) -> bool:
    """Tell whether the header marks the first column as an index."""
    return table.width > 1 and bool(table.names) and bool(_INDEX.fullmatch(table.names[0]))


def _position(table: Table, name: str) -> int:
    if not table.names:
        raise ValueError("its columns have no names, so --b-name does not apply")
    if table.names.count(name) != 1:
        raise ValueError(
            f"it has no single column {name!r}, but holds {', '.join(filter(None, table.names))}; "
            "choose with --b-name"
        )
    return table.names.index(name)


def _numbers_its_columns(table: Table) -> bool:
    """Tell whether the first row is the header that pandas writes for unnamed columns."""
    return len(table.rows) > 1 and table.rows[0] == [str(k) for k in range(table.width)]


def _fractions_follow(table: Table) -> bool:
    return not any(cell.lstrip("-").isdecimal() for row in table.rows[1:] for cell in row)


def _header_or_data(table: Table) -> ValueError:
    return ValueError(
        f"{table.first_line()} may be a header or data; "
        "start it with # if it is a header, or else write 0.0 for its 0"
    )


def _without_index(table: Table, *, square_is_data: bool) -> Table:
    cells = table.column(0)
    if table.width == 1 or (len(cells) == 1 and not named_index(table)):
        return table
    name = table.names[0] if table.names else None
    # Without a header, only the spelling of whole numbers hints at an index.
    counts = any(
        all(
            cell == str(k) or (name and value(cell, ".") == k)
            for k, cell in enumerate(cells, first)
        )
        for first in (0, 1)
    )
    labels = not any(is_number(cell) or is_missing(cell) for cell in cells)
    whole, distinct = all(map(str.isdecimal, cells)), len(set(cells)) == len(cells)
    rises = counts or (whole and distinct and cells == sorted(cells, key=int))
    # A column of measurements may lack a name too, but they would not all be whole numbers.
    is_index = named_index(table) and (labels or counts or whole)
    is_counter = name and _COUNTER.fullmatch(name) and (counts if len(name) == 1 else rises)
    if is_index or is_counter or (labels and distinct):
        table = table.rest()
        table.notes.append(f"{_first_column(name)} is taken as the rows' labels")
        # pandas may have put its index before the table's own.
        return _without_index(table, square_is_data=square_is_data) if name == "" else table
    if len(cells) < _TELLING or not (counts or (rises and name and not square_is_data)):
        return table
    square = square_is_data and len(cells) == table.width and not _fractions_follow(table.rest())
    if name is None and not square:
        raise ValueError(
            f"{table.first_line()} starts a column that counts up, and may be an index or "
            "data; add a header, in which an index is called 'index'"
        )
    table.notes.append(f"{_first_column(name)} is taken as data; if it is not, call it 'index'")
    return table


def _first_column(name: str | None) -> str:
    return f"the column {name!r}" if name else "the first column"
