"""Read MATLAB's files, of every version, as one tree of named arrays."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.io
from scipy.sparse import issparse

from randlin._cli._files import _matlab_hdf5
from randlin._cli._files._opening import Allowance
from randlin._cli._files._stored import Stored, loaded

_HEADER_SIZE = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# Types of data elements.
_BYTES, _ARRAY, _COMPRESSED, _UNICODE = 1, 14, 15, (16, 17, 18)
# Enough of a compressed variable to unpack the tag that declares its size.
_OPENING = 1024


def matches(data: bytes) -> bool:
    """Tell whether this is a .mat file."""
    return _byte_order(data) is not None or _is_version_4(data)


def _byte_order(data: bytes) -> str | None:
    return _BYTE_ORDERS.get(data[126:128]) if b"\0" in data[:_HEADER_SIZE] else None


def _is_version_4(data: bytes) -> bool:
    """Look for a variable's type, sizes and name, since this version has no signature."""
    for order in "<>" if len(data) > 20 else "":
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", data)
        if kind < 5000 and imaginary < 2 and length and data[19 + length : 20 + length] == b"\0":
            return True
    return False


def read(data: bytes, allowance: Allowance) -> list[Stored]:
    """List the numeric variables, with those inside structs and cells."""
    if data.startswith(b"MATLAB 7.3") or data[512:516] == b"\x89HDF":
        tree = _matlab_hdf5.variables(data, allowance)
    else:
        order = _byte_order(data)
        stream = _unpacked(data, order, allowance) if order else io.BytesIO(data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # Any sparse class will do.
            variables = scipy.io.loadmat(stream)
        tree = {name: _node(value) for name, value in variables.items() if name[:2] != "__"}
    return [array for name, node in tree.items() for array in _flatten(node, (), name)]


def _unpacked(data: bytes, order: str, allowance: Allowance) -> io.BytesIO:
    """Return a file of version 5 to 7 without compression, and with its text as plain bytes.

    MATLAB counts a character beyond U+FFFF twice. SciPy does not, and then fails for the file.
    """
    tag, plain, start = struct.Struct(f"{order}2I"), io.BytesIO(), _HEADER_SIZE
    plain.write(data[:start])
    while start + tag.size <= len(data):
        kind, size = tag.unpack_from(data, start)
        body, start = memoryview(data)[start + tag.size :][:size], start + tag.size + size
        if kind == _COMPRESSED:
            kind, size = tag.unpack(zlib.decompressobj().decompress(body[:_OPENING], tag.size))
            allowance.spend(size)
            body = memoryview(zlib.decompressobj().decompress(body, tag.size + size + 1))
            body = body[tag.size :]
            if len(body) > size:
                raise ValueError("the file is damaged (a variable is longer than it declares)")
        position = plain.tell()
        plain.writelines([tag.pack(kind, len(body)), body])
        with plain.getbuffer() as view:
            while position + tag.size <= len(view):
                word, size = tag.unpack_from(view, position)
                short, kind = divmod(word, 2**16)  # Up to four bytes lie within the tag.
                if kind in _UNICODE:
                    tag.pack_into(view, position, word - kind + _BYTES, size)
                position += tag.size + (0 if short or kind == _ARRAY else size + -size % 8)
    return plain


def _node(value: Any) -> Any:
    """Return a dict for a struct, a list for a cell or struct array, and None for text."""
    if issparse(value):
        return loaded(value)
    if not isinstance(value, np.ndarray) or value.dtype.kind in "SU":
        return None
    if value.dtype.kind in "biufc":
        return loaded(value)
    if value.size > _matlab_hdf5.MAX_CELLS:
        return _matlab_hdf5.TOO_LONG
    elements = value.ravel(order="F")
    if fields := value.dtype.names:
        structs = [{field: _node(each[field]) for field in fields} for each in elements]
        return structs[0] if len(structs) == 1 else structs
    return [_node(each) for each in elements] if value.dtype.hasobject else None


def _flatten(node: Any, group: tuple[str, ...], field: str) -> Iterator[Stored]:
    if isinstance(node, dict):
        for name, child in node.items():
            yield from _flatten(child, (*group, field), name)
    elif isinstance(node, list):
        for position, child in enumerate(node, 1):
            yield from _flatten(child, group, f"{field}{{{position}}}")
    elif node is not None and 0 not in node.shape:  # MATLAB's [] stands for "none".
        yield replace(node, name=".".join([*group, field]), group=group, field=field)
