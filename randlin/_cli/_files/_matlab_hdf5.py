"""Read MATLAB 7.3, which is HDF5 with each array transposed."""

import io
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from randlin._cli._files._opening import Allowance
from randlin._cli._files._stored import Stored, unreadable
from randlin._typing import Array, Sparse

# A longer cell or struct array holds records rather than systems, and is slow to walk.
MAX_CELLS = 1000
TOO_LONG = unreadable(f"a cell or struct array of more than {MAX_CELLS:,} elements is not read")
_NUMERIC = {"double", "single", "logical"}
_NUMERIC |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def variables(data: bytes, allowance: Allowance) -> dict[str, Any]:
    """Return a dict for each struct, a list for each cell or struct array, and their arrays."""
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "MATLAB 7.3 files need h5py: install randlin's 'hdf5' extra, or save with -v7"
        ) from None
    file = h5py.File(io.BytesIO(data), "r")

    def children(group: Any) -> dict[str, Any]:
        # Other links may lead out of the file. "#refs#" holds what the cells refer to.
        hard = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in hard if not name.startswith("#")}

    def values(dataset: Any) -> Array:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{dataset.name} keeps its numbers in another file")
        allowance.spend(dataset.nbytes)
        array = dataset[()]
        return (array["real"] + 1j * array["imag"] if array.dtype.names else array).T

    def sparse(parts: dict[str, Any], shape: tuple[int, int]) -> Sparse:
        if "data" not in parts:
            return csc_array(shape)
        rows, starts = (values(parts[name]).ravel().astype(np.int64) for name in ("ir", "jc"))
        return csc_array((values(parts["data"]).ravel(), rows, starts), shape=shape)

    def referred(dataset: Any) -> list[Any]:
        return [node(file[link]) for link in dataset[()].ravel()]

    def node(item: Any) -> Any:
        kind = _class(item)
        if isinstance(item, h5py.Group):
            parts = children(item)
            if "MATLAB_sparse" in item.attrs:
                shape = int(item.attrs["MATLAB_sparse"].item()), parts["jc"].size - 1
                return Stored(partial(sparse, parts, shape), shape)
            if parts and all(_holds_links(part) and not _class(part) for part in parts.values()):
                if any(part.size > MAX_CELLS for part in parts.values()):
                    return TOO_LONG
                records = zip(*map(referred, parts.values()), strict=True)
                return [dict(zip(parts, record, strict=True)) for record in records]
            return {name: node(part) for name, part in parts.items()}
        if item.attrs.get("MATLAB_empty"):  # Its numbers are then its dimensions.
            return None
        if _holds_links(item):
            return TOO_LONG if item.size > MAX_CELLS else referred(item)
        return Stored(partial(values, item), item.shape[::-1]) if kind in _NUMERIC else None

    return {name: node(item) for name, item in children(file).items()}


def _class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _holds_links(item: Any) -> bool:
    return hasattr(item, "dtype") and item.dtype.hasobject
