"""Read Matrix Market with SciPy, adding the checks and repairs that it lacks.

SciPy ignores whatever follows the last number that it expects on a line, so it takes "1,5",
"1D5" and "1 5" for 1.
"""

import inspect
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
import scipy.io

from randlin._cli._files import _opening
from randlin._cli._files._decoding import decode, unexpected
from randlin._cli._files._line_check import count_lines
from randlin._cli._files._stored import Stored
from randlin._typing import Block, Sparse

_FIELDS: dict[str, tuple[type, ...]] = {
    "real": (float,),
    "double": (float,),
    "integer": (int,),
    "unsigned-integer": (int,),
    "complex": (float, float),
    "pattern": (),
}
_BANNER = re.compile(rb"(?:\s*[%#].*\n)*?\s*%%?MatrixMarket(.*)", re.IGNORECASE)
# With a slip in its banner, the file would pass for a table under a comment.
_LOOSE_BANNER = re.compile(
    rb"\s*[%\w]+\s+(?:matrix|vector)\s+(?:coordinate|array)(?:[ \t]+\S+){2}\s*\n", re.IGNORECASE
)
_SIZE_LINE = re.compile(rb"^[ \t]*[^%\s].*\n", re.MULTILINE)
_COMMENT = re.compile(rb"^[ \t]*%.*", re.MULTILINE)
_ROW_INDEX = re.compile(rb"^[ \t]*\S+", re.MULTILINE)
_PLUS = re.compile(rb"\+(?<!\S\+)(?=[\d.])")
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")


@dataclass
class _Header:
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    # On the line of each entry. A vector has one index less than a matrix.
    indices: int
    # As SciPy accepts it, on as many lines as in the file.
    clean: bytes


def matches(text: bytes) -> bool:
    """Tell whether the text opens with the format's banner."""
    return bool(_BANNER.match(text) or _LOOSE_BANNER.match(text))


def read(source: Path | bytes) -> list[Stored]:
    """Return the matrix, having read only its header."""
    header, _ = _parts(source)
    return [Stored(partial(_matrix, source, header), header.shape)]


def _parts(source: Path | bytes) -> tuple[_Header, Iterator[bytes]]:
    """Return the header, and the lines after it in pieces, which may not be decoded yet."""
    pieces, text = _opening.pieces(source), b""
    for piece in map(decode, pieces):
        text += piece
        if _SIZE_LINE.search(piece):
            break
    header, end = _header(text)
    return header, chain([text[end:]], pieces)


def _header(text: bytes) -> tuple[_Header, int]:
    banner = _BANNER.match(text)
    words = banner[1].decode().lower().split() if banner else []
    if banner is None or len(words) != 4 or words[2] not in _FIELDS:
        raise ValueError("the banner must read like %%MatrixMarket matrix coordinate real general")
    kind, layout, field, symmetry = words
    if layout != "coordinate" and field == "pattern":
        raise ValueError(f"with the layout {layout!r}, the field cannot be pattern")
    line = _SIZE_LINE.search(text, banner.end())
    if line is None:
        raise ValueError("the line with the matrix's size is missing")
    number, count = text.count(b"\n", 0, line.end()), 3 if layout == "coordinate" else 2
    sizes = line[0].split()
    indices = 2 if layout == "coordinate" else 0
    if kind == "vector" and len(sizes) == count - 1:  # SciPy reads it only as a matrix.
        sizes.insert(1, b"1")
        indices //= 2
    if len(sizes) != count or not all(re.fullmatch(rb"[-+]?\d+", size) for size in sizes):
        raise unexpected(number, f"{count - (kind == 'vector')} sizes", line[0].decode())
    m, n, *stored = map(int, sizes)
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
    if min(m, n) < 1:
        raise ValueError(f"a matrix needs rows and columns, but its size is {m} x {n}")
    _opening.require_modest((m, n))
    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    entries = stored[0] if stored else m * n if symmetry == "general" else triangle

    first = f"%%MatrixMarket {kind.replace('vector', 'matrix')} {' '.join(words[1:])}\n".encode()
    last = " ".join(map(str, [m, n, *stored])).encode() + b"\n"
    clean = first + b"%\n" * (number - 2) + last
    return _Header(layout, field, symmetry, (m, n), entries, indices, clean), line.end()


def _matrix(source: Path | bytes, header: _Header) -> Block:
    stream = _Stream(_checked(source))
    has_arrays = "spmatrix" in inspect.signature(scipy.io.mmread).parameters
    try:
        # It reserves the declared entries, but touches only the pages of those that it reads.
        A = scipy.io.mmread(stream, **({"spmatrix": False} if has_arrays else {}))
    except (OverflowError, ValueError) as error:
        raise ValueError(re.sub("^Line", "line", str(error))) from error
    finally:
        stream.finish()
    if header.layout == "coordinate" and header.symmetry != "general":
        _require_one_triangle(A, header)
    return A


class _Stream:
    """Feeds SciPy, whose threads parse one piece while the next is checked."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece = pieces, io.BytesIO()
        self._error: BaseException | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            if text := self._piece.read(size):
                return text
            self._piece = io.BytesIO(next(self._pieces, b""))
            return self._piece.read(size)
        except BaseException as error:  # The C++ stream would swallow it, and Ctrl-C too.
            self._error = error
            return b""

    def finish(self) -> None:
        """Check what SciPy left, and raise any error, which says more than SciPy's own."""
        while self.read():
            pass
        if self._error is not None:
            raise self._error


def _checked(source: Path | bytes) -> Iterator[bytes]:
    """Yield text that SciPy reads rightly. Repairs keep the lines' numbers."""
    header, pieces = _parts(source)
    fields, found = (int,) * header.indices + _FIELDS[header.field], 0
    yield header.clean
    tidy = True
    for position, original in enumerate(pieces):
        piece = original
        # A piece that passes is plain text. After one that does not, others are likely to follow.
        count = count_lines(piece, fields) if tidy else None
        if count is None:
            tidy, piece = False, _repaired(decode(piece))
            count = count_lines(piece, fields)
        if count is None:
            within = [count_lines(line, fields) for line in piece.splitlines(True)].index(None)
            earlier = chain([header.clean], islice(_parts(source)[1], position))
            number = sum(decode(each).count(b"\n") for each in earlier if each) + within + 1
            raise _fault(number, decode(original).split(b"\n")[within].decode(), header)
        found += count
        if piece and found <= header.entries:
            yield _ROW_INDEX.sub(rb"\g<0> 1", piece) if header.indices == 1 else piece
    if found != header.entries:
        raise ValueError(f"its size line promises {header.entries} entries, but it has {found}")


def _repaired(piece: bytes) -> bytes:
    if b"%" in piece:
        piece = _COMMENT.sub(b"", piece)
    if b"d" in piece or b"D" in piece:
        piece = piece.translate(_FORTRAN_EXPONENTS)
    return _PLUS.sub(b"", piece) if b"+" in piece else piece


def _fault(number: int, line: str, header: _Header) -> ValueError:
    expected = f"a finite {header.field} value" if _FIELDS[header.field] else "no value"
    expected = ["", "row and ", "row, column and "][header.indices] + expected
    fix = "use a decimal point, and no commas" if re.search(r"\d,\d", line) else ""
    return unexpected(number, expected, line, fix)


def _require_one_triangle(A: Sparse, header: _Header) -> None:
    """Refuse an entry that is listed twice, or with its mirror image: SciPy would add them."""
    rows, columns = A.row[: header.entries], A.col[: header.entries]
    # Most files hold one triangle in order, which spares a sort.
    if np.all(rows >= columns) or np.all(rows <= columns):
        for major, minor in [(columns, rows), (rows, columns)]:
            ties = (major[1:] == major[:-1]) & (minor[1:] > minor[:-1])
            if np.all(ties | (major[1:] > major[:-1])):
                return
    if A.tocsr().nnz < A.nnz:
        raise ValueError(f"a {header.symmetry} file must list each entry once, in one triangle")
