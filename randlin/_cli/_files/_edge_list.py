"""Find the edges of a graph in a table: two nodes on each line, and perhaps a weight."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from randlin._cli._files._columns import named_index
from randlin._cli._files._decoding import quoted, unexpected
from randlin._cli._files._graph import Edges
from randlin._cli._files._numbers import is_missing, is_number, value
from randlin._cli._files._table import Table, Text
from randlin._typing import Array

HINT = "for an edge list, pass --laplacian"
_END = re.compile(
    r"(?:source|target|src|dst|dest|from|to|head|tail|start|end|node|vertex|id|[\W_\d])+",
    re.IGNORECASE,
)


def read(table: Table) -> tuple[Edges, list[str]] | None:
    """Return the edges and notes, or None if the table is rather an adjacency matrix."""
    if _is_adjacency(table):
        return None
    table = _without_index(table)
    if table.width not in (2, 3):
        raise ValueError(f"{table.first_line()} is not two nodes, or two nodes and a weight")
    table = _without_header(table)
    if table.names and not _names_ends(table.names) and _names_ends(table.names[1:]):
        rows = [[*row[1:], row[0]] for row in table.rows]  # The weights come first.
        table = replace(table, rows=rows, names=[*table.names[1:], table.names[0]])
    ends = [cell for row in table.rows for cell in row[:2]]
    if "" in ends:
        raise unexpected(table.lines[ends.index("") // 2], "a node", "")
    nodes, positions = _nodes(ends, table.lines)
    weights, notes = np.ones(len(table.rows)), table.notes
    if table.width == 3:
        weights = table.only(slice(2, 3)).numbers().ravel()
        notes.append(f"column {table.names[2] if table.names else 3!r} is taken as the weights")
    if nodes.dtype.hasobject and any(map(is_number, nodes)):
        word = next(node for node in nodes if not is_number(node))
        notes.append(f"the nodes' numbers are taken as names, since one node is {quoted(word)}")
    return Edges(nodes, positions[::2], positions[1::2], weights), notes


def refuse_as_matrix(table: Table, *, with_b: bool) -> list[str]:
    """Refuse a table that is probably an edge list, and return a note on one that might be."""
    table = _without_index(table)
    if table.width not in (2, 3) or len(table.rows) <= table.width:
        return []
    ends = table.column(0) + table.column(1)
    whole = all(map(str.isdecimal, ends))
    # A b with a number for each line, rather than for each node, speaks for a matrix.
    unsettled = whole and not table.names and (not with_b or len(set(ends)) == len(table.rows))
    if unsettled or (table.names and _names_ends(table.names)):
        raise ValueError(
            f"{table.first_line()} may be an edge or a row of A; pass --laplacian for a graph, "
            "or name the columns of A in a header"
        )
    with suppress(ValueError):
        if whole or all(float(end).is_integer() for end in ends):
            return [f"it is read as a dense matrix; {HINT}"]
    return []


def could_be(text: Text) -> bool:
    """Tell whether the text would read as an edge list."""
    try:
        return read(text.table(nodes=True)) is not None
    except ValueError:
        return False


def _without_index(table: Table) -> Table:
    return table.only(slice(1, None)) if named_index(table) and table.width > 2 else table


def _names_ends(row: list[str]) -> bool:
    ends = [cell for cell in row[:2] if _END.fullmatch(cell) and re.search("[a-zA-Z]", cell)]
    return len(ends) == 2


def _is_adjacency(table: Table) -> bool:
    if named_index(table) and table.width <= 4:
        return table.names[1:] == table.column(0)
    if table.width > 3:
        return abs(len(table.rows) - table.width) <= 1  # It may have an index or a header.
    # As an edge list, a symmetric table with a zero diagonal would end in an edge of no weight.
    with suppress(ValueError):
        if len(table.rows) == table.width:
            values = table.numbers()
            return np.array_equal(values, values.T) and not values.diagonal().any()
    return False


def _without_header(table: Table) -> Table:
    """Settle whether the first line is an edge, which the cells alone do not show."""
    first, rest = table.rows[0], table.rows[1:]
    if not rest and _names_ends(first):
        raise ValueError("it has a header, but no edges")
    if table.width == 3 or not rest:
        return table
    others = {cell for row in rest for cell in row}
    if any(map(is_number, first)):
        doubtful = first == [str(len(others)), str(len(rest))]
        what = "the numbers of nodes and edges"
    else:
        doubtful, what = others.isdisjoint(first), "a header"
        if doubtful and (_names_ends(first) or all(map(is_number, others))):
            return table.headed()
    if doubtful:
        raise ValueError(
            f"{table.first_line()} may be {what} or an edge; "
            "start it with #, or move it down if it is an edge"
        )
    return table


def _nodes(ends: list[str], lines: list[int]) -> tuple[Array, Array]:
    """Return the nodes in their order, and the position among them of each end."""
    with suppress(ValueError, OverflowError):
        return np.unique(np.array(ends, np.int64), return_inverse=True)
    order: dict[str, int] = {}
    positions = np.array([order.setdefault(end, len(order)) for end in ends])
    words = [node for node in order if not is_number(node)]
    # Among numbered nodes, a word on the last line alone is a footer, and "n/a" is a gap.
    if not all(map(is_missing, words)) and ends.index(words[0]) < max(len(ends) - 2, 2):
        return np.array(list(order), object), positions

    numbers = list[int]()
    for node in order:
        number = value(node, ".")
        # Past 2**53 distinct numbers would fall together.
        if not isinstance(number, float) or not number.is_integer() or abs(number) > 2**53:
            raise unexpected(lines[ends.index(node) // 2], "a node's whole number", node)
        numbers.append(int(number))
    return np.unique(np.take(numbers, positions), return_inverse=True)
