"""Read the Harwell-Boeing and Rutherford-Boeing formats.

`scipy.io.hb_read` takes only real unsymmetric matrices without right-hand sides.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array

from randlin._cli._files._decoding import unexpected
from randlin._cli._files._opening import require_modest
from randlin._cli._files._stored import Stored, loaded
from randlin._typing import Array, Sparse

_MATRIX = re.compile(
    rb".*\n(?P<counts>(?:[ \t]*\d+\b){3}.*)\n"
    rb" *(?P<kind>[RCPIQ][SUHZR][AE])(?P<sizes>(?:[ \t]+\d+){3}).*\n(?P<formats> *\(.*)\n",
    re.IGNORECASE,
)
# Rutherford-Boeing keeps right-hand sides, solutions, orderings and so on in files of their own.
_SUPPLEMENT = re.compile(
    rb".*\n *(?P<kind>[A-Z]{3}[ LRS][ DSE]).{0,10} (?P<field>[RCPIQ])(?P<sizes>(?:[ \t]+\d+){3}).*"
    rb"\n(?P<formats> *\(.*)\n",
    re.IGNORECASE,
)
# The columns of a card that its five counts take.
_COUNTS = 70
_BRACKETED = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SCALE = re.compile(r"([-+]?\d+)P,?")
_DESCRIPTOR = re.compile(
    r"\((?:(\d*)\()?(?:(\d+)X,)?(\d*)(?:I|E[SN]?|[DFG])(\d+)(?:\.(\d+))?(?:E\d+)?\)+"
)
# Fortran leaves the letter out of an exponent of three digits.
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([-+]?\d+)|([-+]\d+))?")
_BLANK_IN_EXPONENT = re.compile(r"(?<=[\d.][EDQ])[-+]? +(?=\d)")
_TOUCHING = re.compile(r"([EDQ][-+]?\d+)-")
_USUAL_REALS = re.compile(r"(?:[-+]?+\d*+\.\d++E[-+]?+\d++ )*+")

_Lines = Iterator[tuple[int, str]]


@dataclass
class _Format:
    per_line: int
    width: int
    decimals: int
    scale: int


def matches(text: bytes) -> bool:
    """Tell whether the text opens with one of the formats' headers."""
    return bool(_MATRIX.match(text) or _SUPPLEMENT.match(text))


def read(text: bytes) -> list[Stored]:
    """Return the matrix, the right-hand sides, or both."""
    header = _MATRIX.match(text) or _SUPPLEMENT.match(text)
    assert header is not None
    kind = header["kind"].decode().upper()
    m, n, entries = map(int, header["sizes"].split())
    require_modest((m, n))
    lines = enumerate(text[header.end() :].decode().upper().split("\n"), header[0].count(b"\n") + 1)
    if header.re is _SUPPLEMENT:
        field = header["field"].decode().upper()
        if kind not in ("RHSRD", "RHSRS", "RHS D", "RHS S") or field not in "RCI":
            raise ValueError(
                f"its Rutherford-Boeing type is {kind.lower().strip()!r}; of such files only "
                "right-hand sides with values are read, dense (rhsrd) or sparse (rhsrs)"
            )
        if kind[4] == "D":
            return [loaded(_dense(lines, (m, n), field, _formats(header, 1)[0]))]
        return [loaded(_sparse(lines, (m, n), entries, field, _formats(header, 3)))]

    if kind[2] == "E":
        raise ValueError(f"its type {kind} means unassembled elements; assemble the matrix first")
    if kind[0] == "Q":
        raise ValueError(f"its type {kind} means that the values are in another file")
    has_b = re.match(rb"(?:\s*\d+\b){4}\s+0*[1-9]", header["counts"][:_COUNTS]) is not None
    formats = _formats(header, 2 + (kind[0] != "P") + has_b)
    b_header = next(lines)[1] if has_b else ""
    A = _mirrored(_sparse(lines, (m, n), entries, kind[0], formats), kind[1])
    if not has_b:
        return [loaded(A)]
    described = re.match(r" *([FM])[A-Z ]{0,2}\s*(\d+)\s*(\d*)", b_header)
    if described is None:
        raise unexpected(5, "the type and number of right-hand sides", b_header)
    k, field = int(described[2]), kind[0].replace("P", "R")
    if described[1] == "M":
        b = _sparse(lines, (m, k), int(described[3] or 0), field, [*formats[:2], formats[-1]])
    else:
        b = _dense(lines, (m, k), field, formats[-1])
    return [loaded(A, "A", "A"), loaded(b, "b", "b")] if k else [loaded(A)]


def _dense(lines: _Lines, shape: tuple[int, int], field: str, form: _Format) -> Array:
    count = shape[0] * shape[1]
    values = (
        _reals(lines, 2 * count, form).view(complex) if field == "C" else _reals(lines, count, form)
    )
    return values.reshape(shape, order="F")


def _sparse(
    lines: _Lines, shape: tuple[int, int], count: int, field: str, formats: list[_Format]
) -> Sparse:
    starts = _integers(lines, shape[1] + 1, formats[0]) - 1
    if starts[0] != 0 or starts[-1] != count or (np.diff(starts) < 0).any():
        raise ValueError(f"its column pointers must rise from 1 to {count + 1}")
    rows = _integers(lines, count, formats[1]) - 1
    if count and not 0 <= rows.min() <= rows.max() < shape[0]:
        raise ValueError(f"its row indices must lie between 1 and {shape[0]}")
    columns = np.repeat(np.arange(shape[1]), np.diff(starts))
    data = np.ones(count) if field == "P" else _dense(lines, (count, 1), field, formats[2]).ravel()
    return coo_array((data, (rows, columns)), shape=shape)


def _mirrored(A: Sparse, symmetry: str) -> Sparse:
    if symmetry in "UR":
        return A
    if A.shape[0] != A.shape[1]:
        raise ValueError("its type says symmetric, but its size is not square")
    off = A.row != A.col
    images = {"S": A.data, "H": A.data.conj(), "Z": -A.data}[symmetry][off]
    where = np.r_[A.row, A.col[off]], np.r_[A.col, A.row[off]]
    whole = coo_array((np.r_[A.data, images], where), shape=A.shape).tocsr()
    if whole.nnz < A.nnz + len(images):
        raise ValueError("a symmetric file must list each entry once, in one triangle")
    return whole


def _formats(header: re.Match[bytes], count: int) -> list[_Format]:
    card, line = header["formats"].decode(), header[0].count(b"\n")
    specs = _BRACKETED.findall(card)
    if len(specs) < count:
        raise unexpected(line, f"{count} formats", card)
    return [_format(spec, line) for spec in specs[:count]]


def _format(spec: str, line: int) -> _Format:
    plain = spec.upper().replace(" ", "")
    scale, parts = _SCALE.search(plain), _DESCRIPTOR.fullmatch(_SCALE.sub("", plain))
    if parts is None or not int(parts[4]):
        raise unexpected(line, "a Fortran format such as (10I8) or (1P,4D20.12)", spec)
    groups, skipped, repeats, width, decimals = (int(part or 0) for part in parts.groups())
    per_line = (groups or 1) * (repeats or 1)
    return _Format(per_line, width + skipped, decimals, int(scale[1]) if scale else 0)


def _fields(lines: _Lines, count: int, form: _Format) -> tuple[list[str], list[int]]:
    """Return the next `count` fields, and the line of each."""
    fields: list[str] = []
    numbers: list[int] = []
    by_width = True
    while len(fields) < count:
        number, line = next(lines, (0, ""))
        left = count - len(fields)
        if not number:
            raise ValueError(f"it is cut short: {left} more numbers should follow")
        line = _BLANK_IN_EXPONENT.sub(lambda blank: blank[0].replace(" ", "0"), line).rstrip()
        # Fortran reads the fields that it needs, and never sees the rest of the card.
        needed = min(left, form.per_line)
        cuts = range(0, len(line), form.width)[:needed]
        found = [line[cut : cut + form.width].strip() for cut in cuts]
        # Some writers, SciPy among them, miss the declared widths. From then on spaces decide.
        fits = len(found) == needed or len(line) % form.width == 0
        by_width = by_width and fits and all(map(_REAL.fullmatch, found))
        if not by_width:
            found = _TOUCHING.sub(r"\1 -", line).split()
        if len(found) > left:
            raise unexpected(number, f"the last {left} of {count} numbers", line)
        fields += found
        numbers += [number] * len(found)
    return fields, numbers


def _integers(lines: _Lines, count: int, form: _Format) -> Array:
    fields, numbers = _fields(lines, count, form)
    for field, number in zip(fields, numbers, strict=True):
        if not field.isdecimal():
            raise unexpected(number, "an index", field)
    return np.array(fields, np.int64)


def _reals(lines: _Lines, count: int, form: _Format) -> Array:
    fields, numbers = _fields(lines, count, form)
    joined = " ".join([*fields, ""]).replace("D", "E")
    if _USUAL_REALS.fullmatch(joined):
        return np.array(joined.split(), float)
    return np.array([_real(*each, form) for each in zip(fields, numbers, strict=True)], float)


def _real(field: str, line: int, form: _Format) -> float:
    parts = _REAL.fullmatch(field)
    if parts is None:
        raise unexpected(line, "a number", field)
    if form.decimals and "." not in field and float(parts[1]):
        # Fortran would put a point before the last digits, and the usual C readers would not.
        raise unexpected(line, "a number with a decimal point", field)
    # A scale factor acts only on a number without an exponent.
    return float(f"{parts[1]}e{parts[2] or parts[3] or -form.scale}")
