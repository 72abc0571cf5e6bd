"""Decompress files and archives in memory, within the limits on size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

# A few bytes can declare any size, and a solver keeps dozens of vectors of this length.
MAX_DIMENSION = 100_000_000
# What one file may grow to in memory. A file that is stored plainly has no limit.
MAX_UNPACKED = 4 * 2**30

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# Browsers sometimes compress a download again. Without a bound, a file could unpack to itself.
_MAX_LAYERS = 3
# Bytes read at once. More would leave the cache, and fewer would spend the time in Python.
_PIECE = 2**19
_HEAD = 4096
_BEYOND = "load it in Python and call randlin.solve"


class Allowance:
    """The bytes that one file may still unpack to, over all its layers and members."""

    def __init__(self) -> None:
        self._left = MAX_UNPACKED

    def spend(self, size: int) -> None:
        """Call this before making `size` bytes."""
        self._left -= size
        if self._left < 0:
            limit = f"{MAX_UNPACKED / 2**30:g} GiB"
            raise ValueError(f"it unpacks to more than the limit of {limit}; {_BEYOND}")


def require_modest(shape: Sequence[int]) -> None:
    """Refuse a declared shape past the limit."""
    if max(shape, default=0) > MAX_DIMENSION:
        raise ValueError(
            f"it declares a size of {dimensions(shape)}, past the limit of {MAX_DIMENSION:,} "
            f"rows or columns; if that is right, {_BEYOND}"
        )


def dimensions(shape: Sequence[int]) -> str:
    """Spell a shape for a message."""
    return " x ".join(f"{length:,}" for length in shape)


def _decompressor(data: bytes) -> Callable[[Any], Any] | None:
    return next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, data)), None)


def head(path: Path) -> bytes:
    """Return the first bytes under a file's compression, or none of a pipe, which reads once."""
    if not path.is_file():
        return b""
    with path.open("rb") as file, (_decompressor(file.peek()) or nullcontext)(file) as stream:
        return stream.read(_HEAD)


def pieces(source: Path | bytes) -> Iterator[bytes]:
    """Yield a file, from under its compression, or a text in memory, some lines at a time."""
    with source.open("rb") if isinstance(source, Path) else io.BytesIO(source) as file:
        opener, allowance = _decompressor(file.read(_HEAD)), Allowance()
        file.seek(0)
        with (opener or nullcontext)(file) as stream:
            while piece := stream.read(_PIECE):
                piece += stream.readline(MAX_UNPACKED if opener else -1)
                allowance.spend(len(piece) if opener else 0)
                yield piece


def decompress(data: bytes, allowance: Allowance) -> bytes:
    """Remove any gzip, bzip2 or xz compression."""
    for _ in range(_MAX_LAYERS):
        opener = _decompressor(data)
        if opener is None:
            break
        plain = io.BytesIO()
        with opener(io.BytesIO(data)) as stream:
            while piece := stream.read(_PIECE):
                allowance.spend(len(piece))
                plain.write(piece)
        data = plain.getvalue()
    return data


def members(data: bytes, allowance: Allowance) -> dict[str, bytes] | None:
    """Return the regular files of a tar or zip archive by path, or None if this is neither."""
    if data.startswith((b"PK\3\4", b"PK\5\6")):
        with zipfile.ZipFile(io.BytesIO(data)) as zipped:
            entries = [entry for entry in zipped.infolist() if not entry.is_dir()]
            if any(entry.flag_bits & 1 for entry in entries):
                raise ValueError("this zip archive is encrypted; unpack it first")
            allowance.spend(sum(entry.file_size for entry in entries))
            return {entry.filename: zipped.read(entry) for entry in entries}
    if data[257:262] == b"ustar" and b"\0" in data[:257]:
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tar:
            files = [member for member in tar if member.isfile()]
            # Only members with holes are larger than the archive, which is counted already.
            allowance.spend(sum(member.size for member in files if member.issparse()))
            streams = {member.name: tar.extractfile(member) for member in files}
            return {name: stream.read() for name, stream in streams.items() if stream}
    return None
