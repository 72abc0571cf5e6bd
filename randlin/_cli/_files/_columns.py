"""Find A or b in a table: set the rows' labels aside, or pick a column."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from randlin._cli._files import _header
from randlin._cli._files._labels import Label, counts, keys
from randlin._cli._files._numbers import is_missing, is_number
from randlin._cli._files._pairing import LIKELY, RANDOM, RIGHT_SIDE
from randlin._cli._files._table import Table
from randlin._typing import Array

_INDEX = re.compile(r"|unnamed: \d+|index|id", re.IGNORECASE)
# These name an index only above distinct whole numbers, and a letter only if they count the rows.
_COUNTER = re.compile(r"[#ikn]|idx|n[or]\.?|row|node|vertex|dof|.*[ _](?:id|#)", re.IGNORECASE)
# Fewer numbers than this count up by chance.
_TELLING = 3


def matrix(table: Table, b_name: str | None) -> tuple[Array, Array | None, Table]:
    """Return A, the column `b_name` if it is not `RANDOM`, and the table that they fill."""
    table = _labelled(_header.above_matrix(table), square_is_data=True)
    last = table.names[-1] if table.names and table.width > 1 else ""
    values = table.numbers()
    if b_name is None and (RIGHT_SIDE.fullmatch(last) or LIKELY.fullmatch(last)):
        raise ValueError(
            f"its column {last!r} may be b; pass --b-name {last}, "
            f"or --b-name {RANDOM} to keep it in A"
        )
    if b_name in (None, RANDOM):
        return values, None, table
    position = _position(table, b_name)
    return np.delete(values, position, axis=1), values[:, position], table


def right_side(
    table: Table, name: str | None, sizes: Sequence[int], known: Sequence[Label]
) -> tuple[Array, Table]:
    """Return b, which should have one of these `sizes`, and the table that it fills.

    A column that lists the `known` labels of A's rows labels those of b, whatever it is called.
    """
    table, needed = _header.above_right_side(table, sizes), set(keys(known))
    picked = None if name is None else table.only([_position(table, name)])

    def lists_rows(table: Table, column: int) -> bool:
        called = table.names[column] if table.names else ""
        if len(called) > 1 and _COUNTER.fullmatch(called) and counts(keys(table.column(column))):
            return called != name
        spare = table.width > 1 and called != name
        return bool(needed and spare and needed <= set(keys(table.column(column))))

    if named_index(table) or not lists_rows(table, 0):
        table = _labelled(table, square_is_data=False)
    if found := [k for k in range(table.width) if lists_rows(table, k)]:
        table = _set_aside(table, found[0])
    if not (picked or table).width:
        raise ValueError("it has the rows' labels, but no values")
    values = (picked or table).numbers()
    if len(values) == 1:  # The names of a row are its labels.
        return values[0], replace(table, labels=table.names if len(values[0]) > 1 else [])
    return values, table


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


def _labelled(table: Table, *, square_is_data: bool) -> Table:
    """Set the first column aside if it holds the rows' labels."""
    cells = table.column(0)
    if table.width == 1 or (len(cells) == 1 and not named_index(table)):
        return table
    name = table.names[0] if table.names else None
    whole, distinct = all(map(str.isdecimal, cells)), len(set(cells)) == len(cells)
    # Without a header, only the spelling of whole numbers hints at an index.
    numbers = keys(cells) if whole or name else []
    counting = bool(numbers) and counts(numbers)
    words = not any(is_number(cell) or is_missing(cell) for cell in cells)
    # A column of measurements may lack a name too, but they would not all be whole numbers.
    is_index = named_index(table) and (words or counting or whole)
    is_counter = (
        name and _COUNTER.fullmatch(name) and (counting or (name[1:] and whole and distinct))
    )
    if is_index or is_counter or (words and distinct):
        table = _set_aside(table, 0)
        # pandas may have put its index before the table's own.
        return _labelled(table, square_is_data=square_is_data) if name == "" else table
    rises = whole and distinct and numbers == sorted(numbers)
    if len(cells) < _TELLING or not (counting or (rises and name and not square_is_data)):
        return table
    if name is None:
        square = square_is_data and len(cells) == table.width
        fractions = _header.fractions_follow(table.without(0))
        if (rises and not square) or fractions:
            raise ValueError(
                f"{table.cite()} starts a column that numbers the rows, and may be an index or "
                "data; add a header, in which an index is called 'index'"
            )
    table.notes.append(f"{_called(table, 0)} is taken as data; if it is not, call it 'index'")
    return table


def _set_aside(table: Table, position: int) -> Table:
    table.notes.append(f"{_called(table, position)} is taken as the rows' labels")
    return replace(table.without(position), labels=table.column(position))


def _called(table: Table, position: int) -> str:
    name = table.names and table.names[position]
    if name:
        return f"the column {name!r}"
    return f"column {position + 1}" if position else "the first column"
