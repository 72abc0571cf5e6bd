"""Read NumPy's .npy and .npz, and the sparse matrices that SciPy saves as .npz."""

import io
import math
from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from randlin._cli._files._opening import dimensions
from randlin._cli._files._stored import Stored, loaded
from randlin._typing import Array

_SPARSE_KEYS = {"format", "shape", "data"}
_INDEX_KEYS = {"indices", "indptr", "offsets", "row", "col", "coords", "_is_array"}


def matches(data: bytes) -> bool:
    """Tell whether this is a .npy file."""
    return data.startswith(npy.MAGIC_PREFIX)


def read(data: bytes) -> Stored:
    """Return the array of a .npy file."""
    stream = io.BytesIO(data)
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)

    def load() -> Array:
        if dtype.hasobject:
            raise ValueError(
                "it holds Python objects, which are never unpickled; "
                "save a sparse matrix with scipy.sparse.save_npz"
            )
        if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
            raise ValueError(f"it declares {dimensions(shape)} numbers, but is cut short")
        return np.load(io.BytesIO(data), allow_pickle=False)

    return Stored(load, shape if dtype.kind in "biufc" else ())


def read_npz(data: bytes, members: dict[str, bytes]) -> list[Stored]:
    """List the arrays of a .npz file, given also as its members."""
    keys = {name.removesuffix(".npy"): name for name in members if name.endswith(".npy")}
    arrays = {key: replace(read(members[name]), name=key, field=key) for key, name in keys.items()}
    if not arrays.keys() >= _SPARSE_KEYS:
        return list(arrays.values())
    for key in arrays.keys() & (_SPARSE_KEYS | _INDEX_KEYS):
        arrays.pop(key).load()  # SciPy would allocate whatever a header declares.
    name = "A" if arrays else ""
    return [loaded(scipy.sparse.load_npz(io.BytesIO(data)), name, name), *arrays.values()]
