"""Read text files: Matrix Market, and a plain list of numbers."""

import codecs
import inspect
import io
import re

import numpy as np
import scipy.io

from randlin._typing import Array, Block

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What editors put in for a minus sign or a space, and the marks that they leave unseen.
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\t": " ", "\N{MINUS SIGN}": "-", "\xa0": " "}
_LOOKALIKES |= {"\ufeff": "", "\u200b": "", "\x1a": ""}

_INTEGER = r"[-+]?[0-9]+"
_UNSIGNED = r"(?:(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?|(?i:nan|inf(?:inity)?))"
_REAL = rf"[-+]?{_UNSIGNED}"
_COMPLEX = rf"(?:{_REAL}(?=[-+]))?{_REAL}[ij]"
_FORTRAN_EXPONENTS = str.maketrans("dD", "ee")
_FIELDS = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [_INTEGER],
    "unsigned-integer": [_INTEGER],
    "complex": [_REAL, _REAL],
    "pattern": [],
}
_BANNER = re.compile(r"\s*%%?MatrixMarket(.*)", re.IGNORECASE)
_SKIPPED = r" *(?:%.*)?"
# A percentage, or a spreadsheet's error such as #N/A or #DIV/0!, starts no comment.
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|(?<!\S)%).*")


def decode(data: bytes) -> str:
    """Return the text with plain spaces and line ends, in whichever encoding its mark names."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    # Numbers are ASCII in every code page, so only comments can suffer from a wrong guess.
    text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("it is binary, or UTF-16 without a byte-order mark; save text as UTF-8")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text


def is_matrix_market(text: str) -> bool:
    """Tell whether the text opens with the format's banner."""
    return _BANNER.match(text) is not None


def read_matrix_market(text: str) -> Block:
    """Check every line, then call SciPy's reader, which would take "1,5" or "1D5" for 1."""
    banner = _BANNER.match(text)
    words = banner[1].lower().split() if banner else []
    if banner is None or len(words) != 4 or words[2] not in _FIELDS:
        raise ValueError("the banner must read like %%MatrixMarket matrix coordinate real general")
    _, layout, field, symmetry = words
    indices = [_INTEGER] * 2 if layout == "coordinate" else []
    sizes = re.compile(rf"^(?!{_SKIPPED}$).+", re.MULTILINE).search(text, banner.end())
    if sizes is None:
        raise ValueError("the line with the matrix's size is missing")
    counts = [_INTEGER] * (3 if indices else 2)
    _require_lines(text, sizes.start(), sizes.end(), counts, f"{len(counts)} sizes")
    entry = f"{'row, column and ' if indices else ''}{field} value"
    _require_lines(text, sizes.end(), len(text), indices + _FIELDS[field], entry)

    body = re.sub(rf"\n{_SKIPPED}(?=\n)", "", f"\n{text[sizes.start() :]}\n")
    body = re.sub(r"(?<=\s)\+", "", body).translate(_FORTRAN_EXPONENTS)
    _require_count(sizes[0], body.count("\n") - 2, symmetry)
    stream = io.BytesIO(f"%%MatrixMarket {' '.join(words)}{body}".encode())
    options = (
        {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}
    )
    try:
        A = scipy.io.mmread(stream, **options)
    except (OverflowError, ValueError) as error:
        # SciPy counts the lines of the cleaned text, which has two before the entries.
        located = re.sub(r"^Line (\d+)", lambda line: f"entry {int(line[1]) - 2}", str(error))
        raise ValueError(re.sub(r"^entry (-1|0): ", "", located)) from error
    if indices and symmetry != "general" and A.tocsr().nnz < A.nnz:
        raise ValueError(f"a {symmetry} file must list each entry once, in one triangle")
    return A


def _require_lines(text: str, start: int, stop: int, tokens: list[str], what: str) -> None:
    good = rf" *{' +'.join(tokens)} *"
    bad = re.compile(rf"^(?!{good}$|{_SKIPPED}$).+", re.MULTILINE).search(text, start, stop)
    if bad:
        raise _at_line(text.count("\n", 0, bad.start()) + 1, what, bad[0])


def _require_count(size_line: str, found: int, symmetry: str) -> None:
    """Catch a cut file, and a size that the reader would allocate before finding it wrong."""
    m, n, *stored = map(int, size_line.split())
    if symmetry != "general" and m != n:
        raise ValueError(f"a {symmetry} matrix must be square, not {m} x {n}")
    if min(m, n) < 1:
        raise ValueError(f"a matrix needs rows and columns, but its size is {m} x {n}")
    triangle = n * (n - 1 if symmetry == "skew-symmetric" else n + 1) // 2
    expected = stored[0] if stored else m * n if symmetry == "general" else triangle
    if found != expected:
        raise ValueError(f"its size line promises {expected} entries, but it has {found}")


def read_numbers(text: str) -> Array:
    """Read one number a line, or one line of numbers. ``#`` and ``%`` start comments."""
    rows = {}
    for number, line in enumerate(text.split("\n"), 1):
        if content := _COMMENT.sub("", line).strip(" ,;"):
            rows[number] = content
    values = []
    for number, content in rows.items():
        # With semicolons or bare spaces between the numbers, a comma is part of one.
        separator = ";" if ";" in content else " +" if re.search(r"[^, ] +[^, ]", content) else ","
        tokens = [token.strip(' "') for token in re.split(separator, content)]
        if len(rows) > 1 and len(tokens) > 1:
            raise _at_line(number, "one number", content)
        values += [_number(token, number) for token in tokens]
    return np.array(values)


def _number(token: str, line: int) -> complex:
    if re.fullmatch(_REAL, token):
        return float(token.translate(_FORTRAN_EXPONENTS))
    # NumPy puts a complex number in brackets. Around a real one they may stand for a minus sign.
    bare = token[1:-1] if token.startswith("(") and token.endswith(")") else token
    if re.fullmatch(_COMPLEX, bare):
        return complex(bare[:-1].translate(_FORTRAN_EXPONENTS) + "j")
    raise _at_line(line, "a number", token)


def _at_line(number: int, expected: str, found: str) -> ValueError:
    found = found.strip()
    hint = "; use a decimal point, and no commas" if re.search(r"\d,\d", found) else ""
    shown = found if len(found) < 50 else f"{found[:50]}..."
    return ValueError(f"line {number}: expected {expected}, found {shown!r}{hint}")
