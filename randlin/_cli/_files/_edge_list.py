"""Find the edges of a graph in a table: two nodes on each line, and perhaps a weight."""

import re
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from randlin._cli._files import _header
from randlin._cli._files._columns import named_index
from randlin._cli._files._decoding import quoted, unexpected
from randlin._cli._files._graph import Edges
from randlin._cli._files._header import WEIGHT, ends, names_ends
from randlin._cli._files._numbers import is_missing, is_number, value, whole
from randlin._cli._files._table import Table, Text
from randlin._typing import Array

_HINT = "for an edge list, pass --laplacian"
_NAME_THE_ENDS = "call the ends 'source' and 'target'"
_TRIPLETS = re.compile(r"i j|rows? col(?:umn)?s?", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"|id|key|type|label", re.IGNORECASE)
_TIME = re.compile(
    r"time(?:set)?|year|.*(?:time.?stamp|date.?time).*|(?:unix|epoch(?!s$)).*"
    r"|(?:.*[\W_])?(?:date|ts)|.+(?:ed|nt)_at",
    re.IGNORECASE,
)
# Unix time from 1985 to 2065 in seconds or their thousandths, or a date such as 20240131.
_INSTANT = re.compile(
    r"(?:[5-9]|[12]\d)\d{8}(?:\d{3}){0,3}|(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:\d\d){0,3}"
)
_DIGITS_OF_A_DATE = 8
_MARK = re.compile(r"\s+[#%]( ?)")
# NetworkX ends each line with a dict of the edge's attributes.
_ATTRIBUTES = re.compile(
    r"([ \t,;|])\{(?:.*'weight': (?:np\.\w+\()?([^,)}]+))?.*\}[ \t]*$", re.MULTILINE
)


def read(text: Text) -> tuple[Edges, list[str]] | None:
    """Return the edges and notes, or None if the table is rather an adjacency matrix."""
    if text.source.startswith("% bip "):
        raise ValueError("line 1 says that each side numbers its own nodes; number them apart")
    if "{" in text.source:
        text = Text(_ATTRIBUTES.sub(lambda found: found[1] + (found[2] or "1"), text.source))
    table = _header.body(text, nodes=True)
    if _is_adjacency(table):
        return None
    table = _ends_and_weights(table)
    if table.width not in (2, 3):
        raise ValueError(f"{table.cite()} is not two nodes, or two nodes and a weight")
    table = _header.around_edges(table)
    nodes, positions = _nodes(table)
    weights = _weights(table) if table.width == 3 else np.ones(len(table.rows))
    return Edges(nodes, positions[::2], positions[1::2], weights), table.notes


def refuse_as_matrix(table: Table, *, with_b: bool) -> list[str]:
    """Refuse a table that is probably an edge list, and return a note on one that might be."""
    table = table.without(0) if named_index(table) and table.width > 2 else table
    if table.width not in (2, 3) or len(table.rows) <= table.width:
        return []
    cells = table.column(0) + table.column(1)
    digits = all(map(str.isdecimal, cells))
    # A b with a number for each line, rather than for each node, speaks for a matrix.
    unsettled = digits and not table.names and (not with_b or len(set(cells)) == len(table.rows))
    if table.width == 3 and _TRIPLETS.fullmatch(" ".join(table.names[:2])):
        raise ValueError(f"it lists a sparse matrix's entries; save them as Matrix Market; {_HINT}")
    if unsettled or names_ends(table.names):
        raise ValueError(
            f"{table.cite()} may be an edge or a row of A; pass --laplacian for a graph, "
            "or name the columns of A in a header"
        )
    whole_numbers = digits or all(whole(cell) is not None for cell in cells)
    return [f"it is read as a dense matrix; {_HINT}"] * whole_numbers


@contextmanager
def hinting(text: Text) -> Iterator[None]:
    """Add the hint to an error about a text that would read as an edge list."""
    try:
        yield
    except ValueError as error:
        graph = None
        with suppress(ValueError):
            graph = read(text)
        if graph is None:
            raise
        raise ValueError(f"{error}; {_HINT}") from error


def _ends_and_weights(table: Table) -> Table:
    """Keep the two ends and the weights, in this order, as far as the header tells them apart."""
    names = table.names
    if not names:
        return table
    weights = [k for k, name in enumerate(names) if WEIGHT.fullmatch(name)]
    others = [k for k, name in enumerate(names) if k not in weights and not _TIME.fullmatch(name)]
    pair = [k for k, name in enumerate(names) if name.lower() in ("source", "target")]
    pair = pair if len(pair) == 2 else ends(names)
    if len(pair) != 2:
        indexed = named_index(table) and len(others) > 2
        if indexed and len(set(table.column(0))) < len(table.rows):
            raise ValueError(f"its first column may be an index or nodes; {_NAME_THE_ENDS}")
        others = others[indexed:]
        pair = others[:2]
        if weights and not all(_NO_WEIGHT.fullmatch(names[k]) for k in others[2:]):
            raise ValueError(f"more than two of its columns may hold the nodes; {_NAME_THE_ENDS}")
    if len(pair) != 2:
        raise ValueError("its header leaves no two columns for the nodes")
    weights = weights or [k for k in others if k not in pair and not _NO_WEIGHT.fullmatch(names[k])]
    # A "time" may also be how long an edge takes, which `_weights` will not guess.
    times = [k for k, name in enumerate(names) if name.lower() == "time"]
    spans = [k for k in times if is_number(table.rows[0][k]) and not _are_instants(table, k)]
    kept = pair + (weights or spans)
    if dropped := [repr(name) for k, name in enumerate(names) if k not in kept]:
        table.notes.append(f"of its columns, these are left out: {', '.join(dropped)}")
    return table.only(kept)


def _is_adjacency(table: Table) -> bool:
    if named_index(table) and table.width <= 4:
        return table.names[1:] == table.column(0)
    if table.width > 3:  # It may have an index or a header.
        of_edges = any(WEIGHT.fullmatch(name) or _TIME.fullmatch(name) for name in table.names)
        return (
            abs(len(table.rows) - table.width) <= 1 and len(ends(table.names)) != 2 and not of_edges
        )
    # As an edge list, such a table would end in an edge of no weight, or have only two nodes.
    with suppress(ValueError):
        if len(table.rows) == table.width:
            values = table.numbers()
            plain = not values.diagonal().any() or np.isin(values, (0, 1)).all()
            return np.array_equal(values, values.T) and bool(plain)
    return False


def _are_instants(table: Table, column: int) -> bool:
    return all(
        len(cell) >= _DIGITS_OF_A_DATE and _INSTANT.fullmatch(f"{value(cell, '.') or 0:.0f}")
        for cell in table.column(column)
    )


def _weights(table: Table) -> Array:
    weights, name = table.only([2]).numbers().ravel(), table.names[2] if table.names else 3
    if not WEIGHT.fullmatch(str(name)) and (_TIME.fullmatch(str(name)) or _are_instants(table, 2)):
        raise ValueError(
            f"column {name!r} may hold weights or timestamps, such as {quoted(table.rows[0][2])}; "
            "call it 'weight' or 'timestamp' in a header such as 'source target weight'"
        )
    table.notes.append(f"column {name!r} is taken as the weights")
    return weights


def _nodes(table: Table) -> tuple[list[int] | list[str], Array]:
    """Return the nodes in their order, and the position among them of each end."""
    cells = [cell for row in table.rows for cell in row[:2]]
    with suppress(ValueError, OverflowError):  # The usual case, at twice the speed.
        numbered, where = np.unique(np.array(cells, np.int64), return_inverse=True)
        return numbered.tolist(), where
    spellings = dict.fromkeys(cells)

    def line(cell: str) -> int:
        return table.lines[cells.index(cell) // 2]

    if "" in spellings:
        raise unexpected(line(""), "a node", "")
    numbers = {cell: whole(cell) for cell in spellings}
    words = [cell for cell in spellings if numbers[cell] is None and not is_number(cell)]
    # Among numbered nodes, a word on the last line alone is a footer, and "n/a" is a gap.
    if not all(map(is_missing, words)) and cells.index(words[0]) < max(len(cells) - 2, 2):
        nodes: dict[str, Any] = {cell: _name(cell, spellings, line) for cell in spellings}
        order = list(dict.fromkeys(nodes.values()))
        if len(words) < len(spellings):
            table.notes.append(
                f"the nodes' numbers are taken as names, since one node is {quoted(words[0])}"
            )
    else:
        for cell in spellings:
            if numbers[cell] is None:
                raise unexpected(line(cell), "a node's whole number, with all its digits", cell)
        nodes = numbers
        order = sorted(set(nodes.values()))
    positions = {node: k for k, node in enumerate(order)}
    return order, np.array([positions[nodes[cell]] for cell in cells])


def _name(cell: str, cells: Container[str], line: Callable[[str], int]) -> str:
    """Return a node's name. It goes on past a mark, unless what precedes that is a node too."""
    mark = next((each for each in _MARK.finditer(cell) if cell[: each.start()] in cells), None)
    if mark and not mark[1]:
        raise ValueError(
            f"line {line(cell)}: {quoted(cell)} may be a name or end in a comment; "
            "remove the space before the mark, or put one after it for a comment"
        )
    return cell[: mark.start()] if mark else cell
