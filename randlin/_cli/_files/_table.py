"""Split text into cells: leave out the comments, and find the separator."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import dropwhile
from typing import TypeVar

from randlin._cli._files import _numbers
from randlin._cli._files._decoding import quoted
from randlin._cli._files._numbers import ERROR, is_missing, is_number
from randlin._typing import Array

T = TypeVar("T")

LETTER = re.compile(r"[^\W\d_]")
# In order of trust: a comma or a space may also be part of a number. A space stands for any run.
_SEPARATORS = ";\t|, "
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_COMMENT_LINE = re.compile(rf"\s*(?:%|#(?!{ERROR}))")
# Outside quotes, a mark that stands apart from what precedes it, and is no unit as in "5 %".
_MARK = re.compile(
    r'"[^"]*"|((?<=\s)|(?<=[\d,;|])(?=# ))'
    rf"(?:#(?!{ERROR})|%(?! *[,;|\t])(?=.*{LETTER.pattern}))"
)
# Lines that vote on the separator and on the width. A wrong vote ends in an error.
_VOTERS = 100
_VOTING_CELLS = 50


@dataclass
class Table:
    """Rows of cells."""

    rows: list[list[str]]
    lines: list[int]
    separator: str
    # One name for each column, and one label for each row, or none.
    names: list[str] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    # The lines around the rows: the comments, or once those are checked, the header and footer.
    skipped: dict[int, list[str]] = field(default_factory=dict)
    # What was left out or assumed, for the user to see.
    notes: list[str] = field(default_factory=list)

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

    def without(self, column: int) -> "Table":
        """Return all columns but one."""
        return self.only([k for k in range(self.width) if k != column])

    def numbers(self) -> Array:
        """Return the cells as a matrix."""
        values = _numbers.convert(
            [cell for row in self.rows for cell in row],
            lambda position: self.lines[position // self.width],
            semicolons=self.separator == ";" and len(self.rows) > 1,
        )
        return values.reshape(len(self.rows), -1)

    def cite(self, line: int | None = None) -> str:
        """Return the start of a message about a line, by default the first of the rows."""
        line = line or self.lines[0]
        row = self.skipped.get(line) or self.rows[self.lines.index(line)]
        return f"line {line}: {quoted((self.separator or ' ').join(row))}"


class Text:
    """The lines of a table, whose reading depends on what it is meant to hold."""

    def __init__(self, text: str) -> None:
        self.source = text
        lines, self._comments = dict(enumerate(text.split("\n"), 1)), dict[int, str]()
        for number, line in lines.items() if "#" in text or "%" in text else ():
            if _COMMENT_LINE.match(line):
                self._comments[number], lines[number] = line, ""
            elif (data := _before_marks(line)) and _only_numbers(data[0]):
                lines[number] = data[0]
        self._lines = {number: line for number, line in lines.items() if line.strip(" \t,;")}
        first = next(iter(self._lines), 0)
        declaration = _DECLARATION.fullmatch(self._lines.get(first, ""))
        self.declared = declaration[1] if declaration else None
        if declaration:
            del self._lines[first]
        if not self._lines:
            raise ValueError("it holds no numbers")

    def line(self, number: int) -> str:
        """Return a line as it is written."""
        return self._lines[number]

    def split(self, *, narrow: bool, nodes: bool) -> Table:
        """Return the cells of all lines, however many each has.

        `narrow` says that a single column is likely, and `nodes` that the first two may be names.
        """
        lines = _without_margins(self._lines) if narrow and not self.declared else self._lines
        numbers, texts = list(lines), list(lines.values())
        separator = self.declared or _separator(numbers, texts, narrow, nodes)
        rows = [_split(text, separator, nodes) for text in texts]
        comments = {k: _split(text, separator, nodes) for k, text in self._comments.items()}
        return Table(rows, numbers, separator, skipped=comments)


def _before_marks(line: str) -> list[str]:
    """Return what precedes each mark that may start a comment."""
    if "#" not in line and "%" not in line:
        return []
    return [line[: mark.start()] for mark in _MARK.finditer(line) if mark[1] is not None]


def _only_numbers(text: str) -> bool:
    return all(map(is_number, re.findall(r'[^;|,\s"]+', text)))


def _without_margins(lines: dict[int, str]) -> dict[int, str]:
    """Drop stray separators around a single row or a single column, where they mean nothing."""
    bare = {number: line.strip(" \t,;") for number, line in lines.items()}
    if len(bare) == 1:
        ((number, line),) = bare.items()
        line = line if '"' in line.strip('"') else line.strip('"')
        return {number: line.replace("\t", " ")}
    cells = (line.strip(' \t"') for line in bare.values())
    return lines if any(re.search(r"[,;\s]", cell) for cell in cells) else bare


def _split(line: str, separator: str, nodes: bool) -> list[str]:
    """Return the cells before any comment. Where a name may go on, a mark is part of it."""
    for data in _before_marks(line):
        cells = _cells(data, separator)
        closed = data.rstrip().endswith('"') or (
            nodes and separator in data[len(data.rstrip()) - 1 :]
        )
        after_number = len(cells) > 1 + nodes and is_number(cells[-1])
        if len(cells) > 1 and (separator == " " or closed or after_number):
            return cells
    return _cells(line, separator)


def _cells(line: str, separator: str) -> list[str]:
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


def voters(lines: list[T]) -> list[T]:
    """Return a sample of the lines, from the last one up."""
    return lines[:: -max(len(lines) // _VOTERS, 1)]


def pattern(row: list[str], nodes: bool) -> tuple[int, bool] | None:
    """Return the width of what could be a row of data, and whether a name leads it."""
    cells = list(dropwhile(lambda cell: not cell, row))[:_VOTING_CELLS]  # After any margin.
    numeric = [is_number(cell) or is_missing(cell) for cell in cells]
    names = 2 if nodes else 1
    # An edge may have attributes in words.
    if len(row) < (2 if nodes or not all(numeric) else 1) or not (nodes or all(numeric[1:])):
        return None
    for cell, is_numeric in zip(cells[:names], numeric, strict=False):
        # Numbers that another separator would part are no name.
        if not is_numeric and (_only_numbers(cell) or re.search(r"[;\t]-?\d+$", cell)):
            return None
    return len(row), not nodes and not numeric[0]


def vote(rows: list[list[str]], nodes: bool) -> tuple[int, int, bool]:
    """Return how many rows share the commonest pattern, and that pattern."""
    patterns = Counter(filter(None, (pattern(row, nodes) for row in rows)))
    # A title such as "Case 7" must not outvote a short column.
    ranked = [(count, width, named) for (width, named), count in patterns.items()]
    return max(ranked, key=lambda each: (each[0], not each[2]), default=(0, 0, False))


def _separator(numbers: list[int], texts: list[str], narrow: bool, nodes: bool) -> str:
    """Return the separator under which most lines look alike."""
    sample = voters(texts)
    votes = {mark: vote([_split(t, mark, nodes) for t in sample], nodes) for mark in _SEPARATORS}
    most = max(count for count, _, _ in votes.values())
    if not most:
        return next((mark for mark in _SEPARATORS if mark in texts[-1].strip()), " ")
    best = [mark for mark in votes if votes[mark][0] == most]
    best = [mark for mark in best if not votes[mark][2]] or best
    parting = [mark for mark in best if votes[mark][1] > 1]
    whole = [mark for mark in best if mark not in parting]
    if not parting or not whole or most == 1:
        return (parting or whole)[0]
    # A matrix seldom has one column, so there only a tall pair of columns raises a doubt.
    if not narrow and (nodes or most == 2 or (parting[0], votes[parting[0]][1]) != (",", 2)):
        return parting[0]

    # Each line is both one number and several, as "1,5" is. Only a header can tell.
    first = next(k for k, text in enumerate(texts) if pattern(_cells(text, whole[0]), False))
    if first and parting[0] == ",":
        if "," not in texts[first - 1]:
            return whole[0]
        if ", " not in texts[first - 1]:
            return ","
    raise ValueError(
        f"line {numbers[first]}: {quoted(texts[first])} may be one number or several; "
        f"add the first line 'sep=;' for one, or 'sep={parting[0]}' for several"
    )
