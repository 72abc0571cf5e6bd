"""Tell a table's rows of data from its titles, header and footer.

`body` skips the lines of words. What then remains in doubt depends on what the table holds, and
is settled or refused by `above_matrix`, `above_right_side` or `around_edges`.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from randlin._cli._files._decoding import unexpected
from randlin._cli._files._numbers import is_missing, is_number
from randlin._cli._files._table import LETTER, Table, Text, pattern, vote, voters

WEIGHT = re.compile(r"(?:edge.?)?weights?", re.IGNORECASE)
_END = re.compile(
    r"(?:source|target|sink|origin|destination|sender|receiver|src|dst|dest|from|to|head|tail"
    r"|start|end|node|vertex|id|[\W_\d])+",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
# Words, a unit without letters such as [-], or a date.
_PROSE = re.compile(rf"{LETTER.pattern}|^\D+$|^\d{{4}}-\d\d-\d\d|^\d\d?[./]\d\d?[./]\d{{4}}")
_MARKED_NAME = re.compile(r"[#%][^\s#%].*(?<!:)")


def body(text: Text, *, narrow: bool = False, nodes: bool = False) -> Table:
    """Return the rows of data, all of one width, and their names. `Text.split` has the options."""
    whole = text.split(narrow=narrow, nodes=nodes)
    rows, lines = whole.rows, whole.lines
    start, stop = _extent(rows, nodes)
    if start == stop:
        raise unexpected(lines[0], "a table of numbers or a known format", text.line(lines[0]))
    table = replace(whole, rows=rows[start:stop], lines=lines[start:stop])
    width = Counter(map(len, table.rows)).most_common(1)[0][0]
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) != width:
            fix = "fill in missing values, and start a line that is not data with #"
            raise unexpected(line, f"{width} column{'s' * (width > 1)}", text.line(line), fix)
    _require_comments(table, nodes)
    table.skipped = {lines[k]: rows[k] for k in (*range(start), *range(stop, len(rows)))}
    for part, role in (lines[:start], "the header"), (lines[stop:], "a footer"):
        if part:
            span = f"lines {part[0]} to {part[-1]} are" if part[1:] else f"line {part[0]} is"
            table.notes.append(f"{span} taken as {role}")

    # Of several lines that could name the columns, the later ones give units.
    first = text.line(lines[start])
    table.names = next((row for row in rows[:start] if len(row) == width), [])
    if start and not table.names:
        last, separator = rows[start - 1], table.separator
        if len(last) == width - 1 and first.startswith('"'):
            table.names = ["", *last]  # R quotes its row names, and gives them no header.
        elif separator != " " and width < len(last) <= first.count(separator) + 1:
            table.names = last[:width]
            table.notes.append(f"the empty columns from {last[width]!r} on are left out")
    if width == 1 and not text.declared and table.separator not in first:
        table.separator = ""
    while table.width > 1 and not any(row[0] for row in table.rows):
        if nodes and _lacks_sources(table):
            raise ValueError(
                f"{table.cite()} and the lines below start with an empty column, which may be "
                "meant for nodes; fill it in, or remove it"
            )
        table = table.without(0)
    return table


def _lacks_sources(table: Table) -> bool:
    """Tell whether an edge list's empty first column may be more than a margin."""
    if table.names and (not table.names[0] or len(ends(table.names)) == 2):
        return 0 in ends(table.names)
    return table.width == 3 and all(map(is_number, table.column(2)))


def _extent(rows: list[list[str]], nodes: bool) -> tuple[int, int]:
    """Return where the data starts and stops. A row that may be damaged data counts as data."""
    _, width, named = vote(voters(rows), nodes)
    filled = Counter(sum(map(bool, row)) for row in voters(rows) if len(row) == width)

    def is_prose(row: list[str]) -> bool:
        cells = [cell for cell in row if cell]
        if nodes and len(row) == width and len(cells) <= max(filled, key=filled.__getitem__) == 2:
            return False  # Two words may be an edge.
        if not any(map(is_number, cells)):
            return not cells or any(_PROSE.search(c) and not is_missing(c) for c in cells)
        worded = LETTER.match(cells[0]) and not is_missing(cells[0])
        return bool(worded and width and len(row) != width and not named and not nodes)

    def is_total(row: list[str]) -> bool:
        return not nodes and _TOTAL.match(next(filter(None, row), "")) is not None

    start, stop = 0, len(rows)
    while start < stop and is_prose(rows[start]):
        start += 1
    if nodes and start == stop:  # Edges may be all words, if a header says what they are.
        return next((k + 1 for k, row in enumerate(rows) if len(ends(row)) == 2), stop), stop
    if start + 1 < stop and _heads_an_index(rows[start]) and any(rows[start + 1][:1]):
        start += 1
    while start < stop and (is_prose(rows[stop - 1]) or is_total(rows[stop - 1])):
        stop -= 1
    return start, stop


def _heads_an_index(row: list[str]) -> bool:
    """Tell whether this is pandas' gap above the index, and then the numbers of the columns."""
    if row[0] or not all(map(str.isdecimal, row[1:])):
        return False
    numbers = [int(cell) for cell in row[1:]]
    return numbers == [0] or (len(numbers) > 1 and numbers == sorted(set(numbers)))


def _require_comments(table: Table, nodes: bool) -> None:
    """Refuse a comment that would be a row like the others, under a name such as #python."""
    for line, row in table.skipped.items():
        alike = (
            len(row) == table.width > 1 and _MARKED_NAME.fullmatch(row[0]) and pattern(row, nodes)
        )
        if not alike or names_ends(row) or (len(row) > 2 and not any(map(is_number, row))):
            continue
        if not all(is_number(each[0]) or not each[0] for each in voters(table.rows)):
            raise ValueError(
                f"{table.cite(line)} may be a comment or a row; "
                f"put a space after the {row[0][0]}, or else the name in double quotes"
            )


def _headed(table: Table) -> Table:
    """Return the table with its first row as the header."""
    table.notes.append(f"line {table.lines[0]} is taken as the header")
    return replace(table, rows=table.rows[1:], lines=table.lines[1:], names=table.rows[0])


def above_matrix(table: Table) -> Table:
    """Settle whether a first row 0, 1, 2 is the header that pandas gives to unnamed columns."""
    if not _numbers_its_columns(table):
        return table
    square = len(table.rows) == table.width
    if square == fractions_follow(table):  # A square speaks for data, and fractions for a header.
        raise _header_or_data(table)
    return table if square else _headed(table)


def above_right_side(table: Table, sizes: Sequence[int]) -> Table:
    """Settle the same for a b, which should have one of these `sizes`."""
    rows = len(table.rows)
    fits_below = rows - 1 in sizes or (rows == 2 and table.width in sizes)
    if rows in sizes or not fits_below or not _numbers_its_columns(table):
        return table
    if table.width == 1 and not fractions_follow(table):
        raise _header_or_data(table)
    return _headed(table)


def _numbers_its_columns(table: Table) -> bool:
    counts = table.rows[0] == [str(k) for k in range(table.width)]
    return counts and len(table.rows) > 1 and not table.names


def fractions_follow(table: Table) -> bool:
    """Tell whether no cell below the first row is spelled as a whole number."""
    return not any(cell.lstrip("-").isdecimal() for row in table.rows[1:] for cell in row)


def _header_or_data(table: Table) -> ValueError:
    return ValueError(
        f"{table.cite()} may be a header or data; "
        "start it with # if it is a header, or else write 0.0 for its 0"
    )


def ends(names: list[str]) -> list[int]:
    """Return the columns that are named like an end of an edge."""
    worded = (k for k, name in enumerate(names) if re.search("[a-zA-Z]", name))
    return [k for k in worded if _END.fullmatch(names[k]) and names[k].lower() != "id"]


def names_ends(row: list[str]) -> bool:
    """Tell whether the first two cells are named like the ends of an edge."""
    return ends(row[:2]) == [0, 1]


def around_edges(table: Table) -> Table:
    """Settle whether the first row is an edge, and refuse a skipped line that may be one."""
    if table.width == 2:
        table = _without_heading_pair(table)
    words = {cell for row in table.rows for cell in row[:3]} if table.skipped else set()
    words = {cell for cell in words if cell and not is_number(cell)}
    for line, row in reversed(table.skipped.items()):
        above = line < table.lines[0]
        if above and (len(ends(row)) == 2 or any(map(WEIGHT.fullmatch, row))):
            break  # This is the header, and only titles are above it.
        cells = [cell for cell in row if not is_missing(cell)]
        # pandas numbers its columns from 0.
        numbered = all(map(is_number, cells)) and cells != list(map(str, range(len(cells))))
        named = words and ((len(cells) == 2 and row[0]) or not words.isdisjoint(cells[:2]))
        if numbered or named:
            raise ValueError(
                f"{table.cite(line)} may be an edge that lacks a node or a weight; "
                "fill that in, or start the line with # if it is no edge"
            )
        if above and row == table.names:
            break
    return table


def _without_heading_pair(table: Table) -> Table:
    first, rest = table.rows[0], table.rows[1:]
    if not rest and names_ends(first):
        raise ValueError("it has a header, but no edges")
    others = {cell for row in rest for cell in row}
    if any(map(is_number, first)):
        doubtful = first == [str(len(others)), str(len(rest))]
        what = "the numbers of nodes and edges"
    else:
        doubtful, what = others.isdisjoint(first), "a header"
        if doubtful and rest and (names_ends(first) or all(map(is_number, others))):
            return _headed(table)
    if doubtful and rest:
        raise ValueError(
            f"{table.cite()} may be {what} or an edge; "
            "start it with #, or move it down if it is an edge"
        )
    return table
