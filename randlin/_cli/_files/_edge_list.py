"""Find the edges of a graph in a table: two nodes on each line, and perhaps a weight."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from randlin._cli._files._columns import named_index
from randlin._cli._files._decoding import quoted, unexpected
from randlin._cli._files._graph import Edges
from randlin._cli._files._numbers import is_missing, is_number, value
from randlin._cli._files._table import Table, Text
from randlin._typing import Array

_HINT = "for an edge list, pass --laplacian"
_END = re.compile(
    r"(?:source|target|src|dst|dest|from|to|head|tail|start|end|node|vertex|id|[\W_\d])+",
    re.IGNORECASE,
)
_TRIPLETS = re.compile(r"i j|rows? col(?:umn)?s?", re.IGNORECASE)
_WEIGHT = re.compile(r"(?:edge.?)?weights?", re.IGNORECASE)
_NO_WEIGHT = re.compile(r"|id|key|type|label|date|time(?:set|stamp)?", re.IGNORECASE)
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
    table = text.table(nodes=True)
    if _is_adjacency(table):
        return None
    table = _by_names(_without_index(table))
    if table.width not in (2, 3):
        raise ValueError(f"{table.first_line()} is not two nodes, or two nodes and a weight")
    table = _without_header(table)
    ends = [cell for row in table.rows for cell in row[:2]]
    if "" in ends:
        raise unexpected(table.lines[ends.index("") // 2], "a node", "")
    nodes, positions = _nodes(ends, table.lines)
    weights, notes = np.ones(len(table.rows)), table.notes
    if table.width == 3:
        weights = table.only([2]).numbers().ravel()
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
    if table.width == 3 and _TRIPLETS.fullmatch(" ".join(table.names[:2])):
        raise ValueError(f"it lists a sparse matrix's entries; save them as Matrix Market; {_HINT}")
    if unsettled or _names_ends(table.names):
        raise ValueError(
            f"{table.first_line()} may be an edge or a row of A; pass --laplacian for a graph, "
            "or name the columns of A in a header"
        )
    with suppress(ValueError):
        if whole or all(float(end).is_integer() for end in ends):
            return [f"it is read as a dense matrix; {_HINT}"]
    return []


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


def _without_index(table: Table) -> Table:
    return table.rest() if named_index(table) and table.width > 2 else table


def _ends(names: list[str]) -> list[int]:
    """Return the columns that are named like an end of an edge."""
    worded = (k for k, name in enumerate(names) if re.search("[a-zA-Z]", name))
    return [k for k in worded if _END.fullmatch(names[k]) and names[k].lower() != "id"]


def _names_ends(row: list[str]) -> bool:
    return _ends(row[:2]) == [0, 1]


def _by_names(table: Table) -> Table:
    """Keep the two ends and the weights, in this order, if the header tells which they are."""
    names, ends = table.names, _ends(table.names)
    if len(ends) != 2:
        return table
    others = [k for k, name in enumerate(names) if k not in ends and not _NO_WEIGHT.fullmatch(name)]
    kept = ends + ([k for k in others if _WEIGHT.fullmatch(names[k])] or others)
    if dropped := [repr(name) for k, name in enumerate(names) if k not in kept]:
        table.notes.append(f"of its columns, these are left out: {', '.join(dropped)}")
    return table.only(kept)


def _is_adjacency(table: Table) -> bool:
    if named_index(table) and table.width <= 4:
        return table.names[1:] == table.column(0)
    if table.width > 3:  # It may have an index or a header.
        return abs(len(table.rows) - table.width) <= 1 and len(_ends(table.names)) != 2
    # As an edge list, such a table would end in an edge of no weight, or have only two nodes.
    with suppress(ValueError):
        if len(table.rows) == table.width:
            values = table.numbers()
            plain = not values.diagonal().any() or np.isin(values, (0, 1)).all()
            return np.array_equal(values, values.T) and bool(plain)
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
