"""Split text into cells, and tell the rows of data from the titles, header and footer."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from randlin._cli._files import _numbers
from randlin._cli._files._decoding import quoted, unexpected
from randlin._cli._files._numbers import is_missing, is_number
from randlin._typing import Array

# In order of trust: a comma or a space may also be part of a number. A space stands for any run.
_SEPARATORS = ";\t|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
# A percentage, or a spreadsheet's error such as #N/A or #DIV/0!, starts no comment.
_COMMENT = re.compile(r'("[^"]*")|(?:#(?!N/A|[A-Z/0]+[!?])|(?<!\S)%).*')
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|gesamt|mean|average)\b", re.IGNORECASE)
_LETTER = re.compile(r"[^\W\d_]")
# Words, a unit without letters such as [-], or a date.
_PROSE = re.compile(rf"{_LETTER.pattern}|^\D+$|^\d{{4}}-\d\d-\d\d|^\d\d?[./]\d\d?[./]\d{{4}}")
# Lines that vote on the separator and on the width. A wrong vote ends in an error.
_VOTERS = 100
_VOTING_CELLS = 50


@dataclass
class Table:
    """Rows of equally many cells."""

    rows: list[list[str]]
    lines: list[int]
    # One name for each column, or none.
    names: list[str]
    separator: str
    # What was left out or assumed, for the user to see.
    notes: list[str]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.rows[0])

    def column(self, index: int) -> list[str]:
        """Return the cells of one column."""
        return [row[index] for row in self.rows]

    def only(self, columns: Sequence[int]) -> "Table":
        """Return some of the columns."""
        rows = [[row[k] for k in columns] for row in self.rows]
        return replace(self, rows=rows, names=self.names and [self.names[k] for k in columns])

    def rest(self) -> "Table":
        """Return all columns but the first."""
        return replace(self, rows=[row[1:] for row in self.rows], names=self.names[1:])

    def headed(self) -> "Table":
        """Return the table with its first row as the header."""
        notes = [*self.notes, f"line {self.lines[0]} is taken as the header"]
        return Table(self.rows[1:], self.lines[1:], self.rows[0], self.separator, notes)

    def numbers(self) -> Array:
        """Return the cells as a matrix."""
        values = _numbers.convert(
            [cell for row in self.rows for cell in row],
            lambda position: self.lines[position // self.width],
            semicolons=self.separator == ";" and len(self.rows) > 1,
        )
        return values.reshape(len(self.rows), -1)

    def first_line(self) -> str:
        """Return the start of a message about the first row."""
        return f"line {self.lines[0]}: {quoted((self.separator or ' ').join(self.rows[0]))}"


class Text:
    """The lines of a table, whose reading depends on what it is meant to hold."""

    def __init__(self, text: str) -> None:
        self.source = text
        lines = text.split("\n")
        if "#" in text or "%" in text:
            lines = [
                _COMMENT.sub(r"\1", line) if "#" in line or "%" in line else line for line in lines
            ]
        self._lines = {k: line for k, line in enumerate(lines, 1) if line.strip(" \t,;")}
        first = next(iter(self._lines), 0)
        declaration = _DECLARATION.fullmatch(self._lines.get(first, ""))
        self._declared = declaration[1] if declaration else None
        if declaration:
            del self._lines[first]
        if not self._lines:
            raise ValueError("it holds no numbers")

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of data."""
        table = self.table()
        return len(table.rows), table.width

    def table(self, *, narrow: bool = False, nodes: bool = False) -> Table:
        """Split the lines.

        `narrow` says that a single column is likely, and `nodes` that the first two may be names.
        """
        lines = self._lines
        if narrow and not self._declared:
            lines = _without_margins(lines)
        numbers, texts = list(lines), list(lines.values())
        separator = self._declared or _separator(numbers, texts, narrow, nodes)
        rows = [_split(text, separator) for text in texts]
        start, stop = _extent(rows, nodes)
        if start == stop:
            raise unexpected(numbers[0], "a table of numbers or a known format", texts[0])

        body, header = rows[start:stop], rows[:start]
        width = Counter(map(len, body)).most_common(1)[0][0]
        for number, row in zip(numbers[start:stop], body, strict=True):
            if len(row) != width:
                fix = "fill in missing values, and start a line that is not data with #"
                raise unexpected(number, f"{width} column{'s' * (width > 1)}", lines[number], fix)
        notes = [
            f"{_span(numbers[part])} taken as {role}"
            for part, role in [(slice(start), "the header"), (slice(stop, None), "a footer")]
            if numbers[part]
        ]
        # Of several lines that could name the columns, the later ones give units.
        names = next((row for row in header if len(row) == width), [])
        if header and not names:
            if len(header[-1]) == width - 1 and texts[start].startswith('"'):
                names = ["", *header[-1]]  # R quotes its row names, and gives them no header.
            elif separator != " " and width < len(header[-1]) <= texts[start].count(separator) + 1:
                names = header[-1][:width]
                notes.append(f"the empty columns from {header[-1][width]!r} on are left out")
        if not any(separator in text for text in texts[start:stop]) and not self._declared:
            separator = ""
        table = Table(body, numbers[start:stop], names, separator, notes)
        while table.width > 1 and not any(row[0] for row in table.rows):
            table = table.rest()
        return table


def _span(numbers: list[int]) -> str:
    first, last = numbers[0], numbers[-1]
    return f"line {first} is" if first == last else f"lines {first} to {last} are"


def _without_margins(lines: dict[int, str]) -> dict[int, str]:
    """Drop stray separators around a single row or a single column, where they mean nothing."""
    bare = {number: line.strip(" \t,;") for number, line in lines.items()}
    if len(bare) == 1:
        ((number, line),) = bare.items()
        line = line if '"' in line.strip('"') else line.strip('"')
        return {number: line.replace("\t", " ")}
    cells = (line.strip(' \t"') for line in bare.values())
    return lines if any(re.search(r"[,;\s]", cell) for cell in cells) else bare


def _split(line: str, separator: str) -> list[str]:
    """Return the cells, without the empty ones at the end."""
    if '"' in line and line.count('"') % 2 == 0:
        line = line.replace("\t", " ").strip() if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    elif separator == " ":
        return line.replace('"', "").split()
    else:
        cells = line.split(separator)
    cells = [cell.strip(' \t"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _voters(count: int) -> range:
    return range(count - 1, -1, -max(count // _VOTERS, 1))


def _pattern(row: list[str], nodes: bool) -> tuple[int, bool] | None:
    """Return the width of what could be a row of data, and whether a name leads it."""
    numeric = [is_number(cell) or is_missing(cell) for cell in row[:_VOTING_CELLS]]
    names = 2 if nodes else 1
    # An edge may have attributes in words.
    if len(row) < (2 if nodes or not all(numeric) else 1) or not (nodes or all(numeric[1:])):
        return None
    for cell, is_numeric in zip(row[:names], numeric, strict=False):
        # Numbers that another separator would part are no name.
        if not is_numeric and all(map(is_number, re.split(r"[;|,\s]+", cell.strip(";|, ")))):
            return None
    return len(row), not nodes and not numeric[0]


def _vote(rows: list[list[str]], nodes: bool) -> tuple[int, int, bool]:
    """Return how many rows share the commonest pattern, and that pattern."""
    patterns = Counter(filter(None, (_pattern(row, nodes) for row in rows)))
    # A title such as "Case 7" must not outvote a short column.
    ranked = [(count, width, named) for (width, named), count in patterns.items()]
    return max(ranked, key=lambda vote: (vote[0], not vote[2]), default=(0, 0, False))


def _separator(numbers: list[int], texts: list[str], narrow: bool, nodes: bool) -> str:
    """Return the separator under which most lines look alike."""
    sample = [texts[k] for k in _voters(len(texts))]
    votes = {mark: _vote([_split(text, mark) for text in sample], nodes) for mark in _SEPARATORS}
    most = max(count for count, _, _ in votes.values())
    if not most:
        return next((mark for mark in _SEPARATORS if mark in texts[-1].strip()), " ")
    best = [mark for mark, vote in votes.items() if vote[0] == most]
    best = [mark for mark in best if not votes[mark][2]] or best
    parting = [mark for mark in best if votes[mark][1] > 1]
    whole = [mark for mark in best if mark not in parting]
    if not parting or not whole or most == 1:
        return (parting or whole)[0]
    # A matrix seldom has one column, so there only a tall pair of columns raises a doubt.
    if not narrow and (nodes or most == 2 or (parting[0], votes[parting[0]][1]) != (",", 2)):
        return parting[0]

    # Each line is both one number and several, as "1,5" is. Only a header can tell.
    first = next(k for k, text in enumerate(texts) if _pattern(_split(text, whole[0]), False))
    if first and parting[0] == ",":
        if "," not in texts[first - 1]:
            return whole[0]
        if ", " not in texts[first - 1]:
            return ","
    raise ValueError(
        f"line {numbers[first]}: {quoted(texts[first])} may be one number or several; "
        f"add the first line 'sep=;' for one, or 'sep={parting[0]}' for several"
    )


def _extent(rows: list[list[str]], nodes: bool) -> tuple[int, int]:
    """Return where the data starts and stops. A row that may be damaged data counts as data."""
    _, width, named = _vote([rows[k] for k in _voters(len(rows))], nodes)

    def is_prose(row: list[str]) -> bool:
        cells = [cell for cell in row if cell]
        if nodes and len(row) == width == 2:  # Two words may be an edge.
            return False
        if not any(map(is_number, cells)):
            return not cells or any(_PROSE.search(c) and not is_missing(c) for c in cells)
        worded = _LETTER.match(cells[0]) and not is_missing(cells[0])
        return bool(worded and width and len(row) != width and not named and not nodes)

    start, stop = 0, len(rows)
    while start < stop and is_prose(rows[start]):
        start += 1
    if start + 1 < stop and _heads_an_index(rows[start]) and any(rows[start + 1][:1]):
        start += 1
    while start < stop and (is_prose(rows[stop - 1]) or _is_total(rows[stop - 1], nodes)):
        stop -= 1
    return start, stop


def _heads_an_index(row: list[str]) -> bool:
    """Tell whether this is pandas' gap above the index, and then the numbers of the columns."""
    if row[0] or not all(map(str.isdecimal, row[1:])):
        return False
    numbers = [int(cell) for cell in row[1:]]
    return numbers == [0] or (len(numbers) > 1 and numbers == sorted(set(numbers)))


def _is_total(row: list[str], nodes: bool) -> bool:
    return not nodes and _TOTAL.match(next(filter(None, row), "")) is not None
