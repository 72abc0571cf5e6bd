"""Read A and b from files. The content decides the format, and nothing is ever unpickled."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from randlin import _checks
from randlin._cli import _text
from randlin._operators import as_matrix
from randlin._typing import Array, Block

_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_TAR_MARK = slice(257, 262)
_MATLAB_BYTE_ORDER = slice(126, 128)

# What a file holds, by name. The one array of a format without names is filed under "".
Contents = dict[str, Any]


def read_system(
    a_path: Path, b_path: Path | None, *, a_name: str | None, b_name: str | None, seed: int
) -> tuple[Block, Array, str]:
    """Return A and b in double precision, and a phrase on where b came from."""
    with _blaming(a_path):
        contents = _read(a_path, plain_text=False)
        A = _as_matrix(_pick(contents, a_name, "A", "--a-name"))
        if b_path is None and (b_name is not None or "b" in contents):
            b = _as_vector(_pick(contents, b_name, "b", "--b-name"), A.shape[0])
            return A, b, "b from the same file"
    if b_path is None:
        return A, A @ np.random.default_rng(seed).standard_normal(A.shape[1]), "b = A @ random x"
    with _blaming(b_path):
        b = _pick(_read(b_path, plain_text=True), b_name, "b", "--b-name")
        return A, _as_vector(b, A.shape[0]), f"b from {b_path}"


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Name the file in any error. On a damaged file the readers raise errors of every kind."""
    try:
        yield
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error)
        if not isinstance(error, OSError | TypeError | ValueError | MemoryError):
            reason = f"the file is damaged ({reason or type(error).__name__})"
        raise ValueError(f"{path}: {reason}") from error


def _read(path: Path, *, plain_text: bool) -> Contents:
    data = path.read_bytes()
    for magic, decompress in _DECOMPRESSORS.items():
        if data.startswith(magic):
            data = decompress(data)
    if data.startswith(b"\x93NUMPY"):
        return {"": _read_numpy(data)}
    if data.startswith(b"PK"):
        return _read_npz(data)
    if data[_TAR_MARK] == b"ustar":
        raise ValueError("this is a tar archive; unpack it and name the matrix's file")
    if data.startswith(b"\x80"):
        raise ValueError("this looks like a pickle, which is never loaded; save it as .npy or .npz")
    is_matlab = b"\0" in data[:128] and data[_MATLAB_BYTE_ORDER] in (b"IM", b"MI")
    if is_matlab or path.suffix.lower() == ".mat":
        return _read_matlab(data)

    text = _text.decode(data)
    if _text.is_matrix_market(text):
        return {"": _text.read_matrix_market(text)}
    if plain_text:
        return {"": _text.read_numbers(text)}
    raise ValueError("expected .npz, .npy, .mat, or text whose first line is %%MatrixMarket ...")


def _read_numpy(data: bytes) -> Array:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise ValueError(
            "it holds Python objects, which are never unpickled; "
            "save a sparse matrix with scipy.sparse.save_npz"
        ) from None


def _read_npz(data: bytes) -> Contents:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("this zip archive holds no NumPy arrays; unpack it first")
        if {"format.npy", "shape.npy", "data.npy"} <= set(members):
            return {"": scipy.sparse.load_npz(io.BytesIO(data))}
        return {name.removesuffix(".npy"): _read_numpy(archive.read(name)) for name in members}


def _read_matlab(data: bytes) -> Contents:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("SciPy cannot read MATLAB 7.3 files; save it again with -v7")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Any sparse class will do.
        variables = scipy.io.loadmat(io.BytesIO(data))
    contents: Contents = {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            # The SuiteSparse collection keeps A and b as the fields of one struct.
            fields = {field: value.flat[0][field] for field in value.dtype.names}
            contents = fields | contents
        elif not name.startswith("__"):
            contents[name] = value
    return contents


def _pick(contents: Contents, name: str | None, usual: str, option: str) -> Any:
    """Return the array of this name; by default the usual one, or else the only one."""
    if name is None and usual not in contents and len(contents) == 1:
        return next(iter(contents.values()))
    if "" in contents:
        raise ValueError(f"it holds one array with no name, so {option} does not apply")
    name = usual if name is None else name
    if name not in contents:
        held = ", ".join(contents) or "nothing"
        raise ValueError(f"it has no {name!r}, but holds {held}; choose with {option}")
    return contents[name]


def _double(values: Block) -> Block:
    return values.astype(np.promote_types(values.dtype, np.float64), copy=False)


def _as_matrix(A: Any) -> Block:
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with rows and columns, but its shape is {A.shape}")
    if not scipy.sparse.issparse(A):
        return _double(_checks.array(A, "A"))
    as_matrix(A).require_finite()  # This checks the indices before SciPy's loops trust them.
    return scipy.sparse.csr_array(_double(A))


def _as_vector(b: Any, size: int) -> Array:
    if scipy.sparse.issparse(b) and b.ndim == 2:
        b = _as_matrix(b)
    if sum(length != 1 for length in b.shape) > 1:
        raise ValueError(f"b must be one row or one column, but its shape is {b.shape}")
    b = _checks.array(b, "b").ravel()
    if b.size != size:
        raise ValueError(f"b has {b.size} numbers, but A has {size} rows")
    return _double(b)
