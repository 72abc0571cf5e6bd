"""Read Matrix Market with SciPy, adding the checks and repairs that it lacks.

SciPy ignores whatever follows the last number that it expects on a line, so it takes "1,5",
"1D5" and "1 5" for 1. It also allocates as many entries as the size line declares.
"""

import inspect
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import BinaryIO

import numpy as np
import scipy.io

from randlin._cli._files._decoding import decode, unexpected
from randlin._cli._files._line_check import check_lines
from randlin._cli._files._opening import require_modest
from randlin._cli._files._stored import Stored
from randlin._typing import Block, Sparse

_FIELDS: dict[str, list[type]] = {
    "real": [float],
    "double": [float],
    "integer": [int],
    "unsigned-integer": [int],
    "complex": [float, float],
    "pattern": [],
}
_BANNER = re.compile(rb"(?:\s*[%#].*\n)*?\s*%%?MatrixMarket(.*)", re.IGNORECASE)
# With a slip in its banner, the file would pass for a table under a comment.
_LOOSE_BANNER = re.compile(rb"\s*[%\w]+\s+matrix\s+(?:coordinate|array)(?:[ \t]+\S+){2}\s*\n", re.I)
_SIZE_LINE = re.compile(rb"^[ \t]*[^%\s].*\n", re.MULTILINE)
_COMMENT = re.compile(rb"^[ \t]*%.*", re.MULTILINE)
_PLUS = re.compile(rb"\+(?<!\S\+)(?=[\d.])")
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
# Bytes checked at once. More would leave the cache, and fewer would spend the time in Python.
_PIECE = 2**19

_Opener = Callable[[], BinaryIO]


@dataclass
class _Header:
    layout: str
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    # As SciPy accepts it, on as many lines as in the file.
    clean: bytes


def matches(text: bytes) -> bool:
    """Tell whether the text opens with the format's banner."""
    return bool(_BANNER.match(text) or _LOOSE_BANNER.match(text))


def read(opener: _Opener) -> list[Stored]:
    """Return the matrix, having read only its header. `opener` opens the text anew."""
    header, _ = _parts(opener)
    return [Stored(partial(_matrix, opener), header.shape)]


def _pieces(opener: _Opener) -> Iterator[bytes]:
    with opener() as stream:
        while piece := stream.read(_PIECE):
            yield decode(piece + stream.readline())


def _parts(opener: _Opener) -> tuple[_Header, Iterator[bytes]]:
    """Return the header, and the lines after it in pieces."""
    pieces, text = _pieces(opener), b""
    for piece in pieces:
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
    _, layout, field, symmetry = words
    line = _SIZE_LINE.search(text, banner.end())
    if line is None:
        raise ValueError("the line with the matrix's size is missing")
    number, count = text.count(b"\n", 0, line.end()), 3 if layout == "coordinate" else 2
    sizes = line[0].split()
    if len(sizes) != count or not all(re.fullmatch(rb"[-+]?\d+", size) for size in sizes):
        raise unexpected(number, f"{count} sizes", line[0].decode())
    m, n, *stored = map(int, sizes)
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
    if min(m, n) < 1:
        raise ValueError(f"a matrix needs rows and columns, but its size is {m} x {n}")
    require_modest((m, n))
    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    entries = stored[0] if stored else m * n if symmetry == "general" else triangle

    first = f"%%MatrixMarket {' '.join(words)}\n".encode()
    last = " ".join(map(str, [m, n, *stored])).encode() + b"\n"
    clean = first + b"%\n" * (number - 2) + last
    return _Header(layout, field, symmetry, (m, n), entries, clean), line.end()


def _matrix(opener: _Opener) -> Block:
    header, _ = _parts(opener)
    with opener() as file:
        size = file.seek(0, io.SEEK_END)
    stream = _Stream(_checked(opener))
    has_arrays = "spmatrix" in inspect.signature(scipy.io.mmread).parameters
    try:
        if 2 * header.entries <= size + 1:  # Otherwise the count is wrong, and may be huge.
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
        self._pieces = pieces
        self._error: BaseException | None = None

    def read(self, size: int = -1) -> bytes:
        # SciPy asks for a kilobyte at a time, which is slow, but takes any amount.
        try:
            return next(self._pieces, b"")
        except BaseException as error:  # The C++ stream would swallow it, and Ctrl-C too.
            self._error = error
            return b""

    def finish(self) -> None:
        """Check what SciPy left, and raise any error, which says more than SciPy's own."""
        while self.read():
            pass
        if self._error is not None:
            raise self._error


def _checked(opener: _Opener) -> Iterator[bytes]:
    """Yield text that SciPy reads rightly. Repairs keep the lines' numbers."""
    header, pieces = _parts(opener)
    indices: list[type] = [int, int] if header.layout == "coordinate" else []
    fields, found = indices + _FIELDS[header.field], 0
    yield header.clean
    for position, original in enumerate(pieces):
        piece = original
        count, fault = check_lines(piece, fields)
        if fault is not None:
            piece = _repaired(piece)
            count, fault = check_lines(piece, fields)
        if fault is not None:
            earlier = chain([header.clean], islice(_parts(opener)[1], position))
            within = piece.count(b"\n", 0, fault)
            number = sum(each.count(b"\n") for each in earlier) + within + 1
            raise _fault(number, original.split(b"\n")[within].decode(), header)
        found += count
        if piece and found <= header.entries:
            yield piece
    if found != header.entries:
        raise ValueError(f"its size line promises {header.entries} entries, but it has {found}")


def _repaired(piece: bytes) -> bytes:
    if b"%" in piece:
        piece = _COMMENT.sub(b"", piece)
    return _PLUS.sub(b"", piece).translate(_FORTRAN_EXPONENTS)


def _fault(number: int, line: str, header: _Header) -> ValueError:
    expected = f"a finite {header.field} value" if _FIELDS[header.field] else "no value"
    if header.layout == "coordinate":
        expected = f"row, column and {expected}"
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
