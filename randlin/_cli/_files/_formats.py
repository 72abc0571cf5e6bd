"""Tell a file's format from its content, and hand it to that format's reader."""

import re
from functools import partial
from pathlib import Path

from randlin._cli._files import (
    _archive,
    _harwell_boeing,
    _libsvm,
    _matlab,
    _matrix_market,
    _numpy,
    _opening,
)
from randlin._cli._files._decoding import decode
from randlin._cli._files._stored import Stored
from randlin._cli._files._table import Text

_SAVE_AS_CSV = "this is a spreadsheet's own format; save the sheet as CSV"
_UNREAD = {
    rb"\x80[\2-\5]": "this looks like a pickle, which is never loaded; save it as .npy or .npz",
    rb"\x89HDF": "of HDF5 files only MATLAB's are read; save the arrays with numpy.savez",
    rb"\xd0\xcf\x11\xe0": _SAVE_AS_CSV,
    rb"\x28\xb5\x2f\xfd": "this is compressed with Zstandard; unpack it first",
    rb"PAR1\x15": "this is a Parquet file; save the table as CSV",
}
# Its sizes and names are comments, so it would pass for one table.
_OCTAVE = re.compile(rb"(?:#.*\n)?# name: .*\n# type: (?:sparse|diagonal|(?s:.*)\n# name: )")


def contents(path: Path) -> list[Stored]:
    """List the arrays in a file."""
    # Matrix Market files are the largest, and read faster if they are never held whole.
    if _matrix_market.matches(_opening.head(path)):
        return _matrix_market.read(path)
    allowance = _opening.Allowance()
    data = _opening.decompress(path.read_bytes(), allowance)
    members = _opening.members(data, allowance)
    if members is None:
        return _single(data, allowance)
    if "xl/workbook.xml" in members or "content.xml" in members:
        raise ValueError(_SAVE_AS_CSV)
    if data.startswith(b"PK") and any(name.endswith(".npy") for name in members):
        return _numpy.read_npz(data, members)
    members = {name: _opening.decompress(each, allowance) for name, each in members.items()}
    return _archive.read(members, partial(_single, allowance=allowance))


def _single(data: bytes, allowance: _opening.Allowance) -> list[Stored]:
    if _numpy.matches(data):
        return [_numpy.read(data)]
    if _matlab.matches(data):
        return _matlab.read(data, allowance)
    for magic, reason in _UNREAD.items():
        if re.match(magic, data):
            raise ValueError(reason)
    text = decode(data)
    if text.isspace():
        raise ValueError("the file is empty")
    for module in (_matrix_market, _harwell_boeing, _libsvm):
        if module.matches(text):
            return module.read(text)
    if _OCTAVE.match(text):
        raise ValueError("this is Octave's text format; write it with save -v7")
    return [Stored(lambda: Text(text.decode()))]
