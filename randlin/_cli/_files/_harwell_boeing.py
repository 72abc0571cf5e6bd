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

_HEADER = re.compile(
    rb".*\n(?P<counts>(?:[ \t]*\d+\b){3,5})[ \t]*\n"
    rb" *(?P<kind>[RCPIQ][SUHZR][AE])(?P<sizes>(?:[ \t]+\d+){3,4})[ \t]*\n"
    rb"(?P<formats> *\(.*)\n",
    re.IGNORECASE,
)
_BRACKETED = re.compile(r"\((?:[^()]|\([^()]*\))*\)")
_SCALE = re.compile(r"([-+]?\d+)P,?")
_DESCRIPTOR = re.compile(
    r"\((?:(\d*)\()?(?:(\d+)X,)?(\d*)(?:I|E[SN]?|[DFG])(\d+)(?:\.(\d+))?(?:E\d+)?\)+"
)
# Fortran leaves the letter out of an exponent of three digits.
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[EDQ]([-+]?\d+)|([-+]\d+))?")
_TOUCHING = re.compile(r"(E[-+]\d+)-")
_USUAL_REALS = re.compile(r"(?:[-+]?+\d*+\.\d++E[-+]?+\d++ )*+")

_Lines = Iterator[tuple[int, str]]


@dataclass
class _Format:
    per_line: int
    width: int
    decimals: int
    scale: int


def matches(text: bytes) -> bool:
    """Tell whether the text opens with the formats' header."""
    return _HEADER.match(text) is not None


def read(text: bytes) -> list[Stored]:
    """Return the matrix, and the right-hand sides if the file has any."""
    header = _HEADER.match(text)
    assert header is not None
    kind = header["kind"].decode().upper()
    if kind[2] == "E":
        raise ValueError(f"its type {kind} means unassembled elements; assemble the matrix first")
    if kind[0] == "Q":
        raise ValueError(f"its type {kind} means that the values are in another file")
    m, n, entries, *_ = map(int, header["sizes"].split())
    require_modest((m, n))
    has_b = any(map(int, header["counts"].split()[4:]))
    has_values = kind[0] != "P"
    formats = _BRACKETED.findall(header["formats"].decode())
    if len(formats) < 2 + has_values + has_b:
        raise unexpected(4, f"{2 + has_values + has_b} formats", header["formats"].decode())
    lines = enumerate(text[header.end() :].decode().upper().splitlines(), 5)
    b_header = next(lines, (5, ""))[1] if has_b else ""

    def values(count: int, spec: str) -> Array:
        if kind[0] == "C":
            return _reals(lines, 2 * count, _format(spec)).view(complex)
        return _reals(lines, count, _format(spec))

    def sparse(shape: tuple[int, int], count: int, spec: str | None) -> Sparse:
        starts = _integers(lines, shape[1] + 1, _format(formats[0])) - 1
        if starts[0] != 0 or starts[-1] != count or (np.diff(starts) < 0).any():
            raise ValueError(f"its column pointers must rise from 1 to {count + 1}")
        rows = _integers(lines, count, _format(formats[1])) - 1
        if count and not 0 <= rows.min() <= rows.max() < shape[0]:
            raise ValueError(f"its row indices must lie between 1 and {shape[0]}")
        columns = np.repeat(np.arange(shape[1]), np.diff(starts))
        data = values(count, spec) if spec else np.ones(count)
        return coo_array((data, (rows, columns)), shape=shape)

    A = _mirrored(sparse((m, n), entries, formats[2] if has_values else None), kind[1])
    if not has_b:
        return [loaded(A)]
    described = re.match(r" *([FM])[A-Z ]{0,2}\s*(\d+)\s*(\d*)", b_header)
    if described is None:
        raise unexpected(5, "the type and number of right-hand sides", b_header)
    k = int(described[2])
    if described[1] == "M":
        b = sparse((m, k), int(described[3] or 0), formats[-1])
    else:
        b = values(m * k, formats[-1]).reshape(k, m).T
    return [loaded(A, "A", "A"), loaded(b, "b", "b")] if k else [loaded(A)]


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


def _format(spec: str) -> _Format:
    plain = spec.upper().replace(" ", "")
    scale, parts = _SCALE.search(plain), _DESCRIPTOR.fullmatch(_SCALE.sub("", plain))
    if parts is None or not int(parts[4]):
        raise unexpected(4, "a Fortran format such as (10I8) or (1P,4D20.12)", spec)
    groups, skipped, repeats, width, decimals = (int(part or 0) for part in parts.groups())
    per_line = (groups or 1) * (repeats or 1)
    return _Format(per_line, width + skipped, decimals, int(scale[1]) if scale else 0)


def _fields(lines: _Lines, count: int, form: _Format) -> tuple[list[str], list[int]]:
    """Return the next `count` fields, and the line of each."""
    fields: list[str] = []
    numbers: list[int] = []
    while len(fields) < count:
        number, line = next(lines, (0, ""))
        if not number:
            raise ValueError(f"it is cut short: {count - len(fields)} more numbers should follow")
        # Some writers, SciPy among them, miss the declared widths. So spaces decide, unless
        # fields touch, an exponent has a blank for its sign, or a card number follows.
        found = _TOUCHING.sub(r"\1 -", line).split()
        odd = len(found) > form.per_line or "E " in line or "D " in line
        if odd or max(map(len, found), default=0) > form.width:
            line = line[: form.per_line * form.width].rstrip()
            cuts = range(0, len(line), form.width)
            found = [line[cut : cut + form.width].replace(" ", "") for cut in cuts]
        if len(fields) + len(found) > count:
            raise unexpected(number, f"the last {count - len(fields)} of {count} numbers", line)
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
