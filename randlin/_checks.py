"""Checks of single arguments. Each error names its argument."""

import math
import numbers
import sys
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import issparse

from randlin import _memory
from randlin._typing import Array, Seed, Sparse
from randlin._vectors import magnitude

# Bytes that any one piece of set-up may take by default: a factor, a sketch, a basis or a cache.
MEMORY_CAP = _memory.default_cap()
# Those that a method which takes no ``memory=`` may fill.
WORKSPACE = min(MEMORY_CAP, _memory.USUAL)
# A caller who allows no more steps than this may be stopping early on purpose, as to regularise.
EARLY_STOP = 100


class UnsuitableError(ValueError):
    """A method cannot serve this matrix. The automatic choice catches it and goes on without."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line, which is the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("randlin."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def floating(dtype: DTypeLike, name: str) -> np.dtype[Any]:
    """Return the one of the four supported types in which `dtype` is computed."""
    given = np.dtype(dtype)
    if given.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {given}")
    if given.char in "fdFD":
        return np.dtype(given.char)
    return np.dtype(np.complex128 if given.kind == "c" else np.float64)


def unmasked(value: Any, name: str) -> Array:
    """Return an array of any library as a plain one of NumPy's, unless some entry is masked."""
    if type(value) is np.ndarray:
        return value
    if hasattr(value, "__dask_graph__"):  # Its own conversion would drop the mask.
        value = value.compute()
    if hasattr(value, "to_scipy_sparse"):  # pydata/sparse
        value = value.todense()
    if issparse(value):
        return _filled(value, name)
    try:
        if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
            value = np.from_dlpack(value)
        elif not np.ma.is_masked(value):
            value = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    except (TypeError, BufferError) as error:  # It may lie on a GPU.
        raise TypeError(f"{name} cannot be read as a NumPy array: {error}") from error
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or drop them first")
    return np.asarray(value)


def _filled(matrix: Sparse, name: str) -> Array:
    """Return a sparse matrix as an array. SciPy's conversion writes wherever the indices point."""
    try:
        matrix = matrix.copy()  # This checks coordinates, and `check_format` changes its matrix.
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
    except ValueError as error:
        raise ValueError(f"{name} has corrupt sparse indices: {error}") from error
    return np.asarray(matrix.toarray())


def array(value: Any, name: str) -> Array:
    """Return `value` as a finite array of a supported type. It may share the caller's memory."""
    values = unmasked(value, name)
    values = values.astype(floating(values.dtype, name), copy=False)
    finite(values, name)
    return values


def finite(values: Array, name: str) -> None:
    """Refuse NaN and infinity, without a temporary array."""
    if not math.isfinite(magnitude(values)):
        raise UnsuitableError(f"{name} contains NaN or infinity")


def vector(value: Any, size: int, name: str) -> Array:
    """Return a finite 1-D array from anything that holds one row or column of `size` numbers."""
    values = array(value, name)
    if values.shape not in ((size,), (size, 1), (1, size)) and (values.ndim, size) != (0, 1):
        several = name == "b" and values.ndim == 2 and len(values) == size
        hint = "; randlin.solve takes several right-hand sides" if several else ""
        raise ValueError(
            f"{name} has shape {values.shape}, which is incompatible with A: "
            f"expected ({size},){hint}"
        )
    return values.reshape(size)


def shape(value: Any, name: str) -> tuple[int, int]:
    """Return a matrix's shape as two Python integers."""
    sizes = tuple(value) if isinstance(value, (tuple, Collection)) else ()
    whole = (int, numbers.Integral)  # The abstract classes are slow to ask.
    if len(sizes) != 2 or not all(isinstance(k, whole) and int(k) >= 0 for k in sizes):
        raise ValueError(f"{name} has shape {value!r}; expected 2-D, with known sizes")
    return int(sizes[0]), int(sizes[1])


def nonnegative(value: Any, name: str, *, finite: bool = False) -> float:
    """Return a real number that is at least zero, such as a tolerance."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise ValueError(f"{name} must be a real, non-negative number, got {value!r}")
    if finite and math.isinf(value):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return float(value)


def damping(damp: Any) -> float:
    """Check the argument ``damp``. Only its square counts, and SciPy takes either sign."""
    return nonnegative(abs(damp) if isinstance(damp, numbers.Real) else damp, "damp", finite=True)


def positive(value: Any, name: str) -> float:
    """Return a finite real number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}")
    return float(value)


def count(value: Any, name: str, *, least: int = 0) -> int:
    """Return an integer that is at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    return int(value)


def limit(value: Any, name: str) -> int | None:
    """Check an iteration limit, where SciPy lets it be a float."""
    if value is None:
        return None
    return math.ceil(min(nonnegative(value, name), sys.maxsize))


def flag(value: Any, name: str) -> bool:
    """Return a truth value, refusing strings and the like."""
    if not isinstance(value, (bool, np.bool_, numbers.Integral)):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(value: Any, options: Collection[str | None], name: str) -> Any:
    """Return `value` if it is one of `options`."""
    if not (value is None or isinstance(value, str)) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def transposition(trans: Any) -> str:
    """Check the argument ``trans``, which SciPy takes in either case."""
    return str(choice(trans.upper() if isinstance(trans, str) else trans, ("N", "T", "H"), "trans"))


def function(value: Any, name: str) -> Any:
    """Return `value` if it is callable or None."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be callable, got {type(value).__name__}")
    return value


def generator(rng: Seed) -> np.random.Generator:
    """Return the generator that `rng` stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed, a Generator or None: {error}") from error


def seed(rng: Seed) -> Seed:
    """Check `rng`, but leave a plain seed as it is. A generator adds a third to a small solve."""
    return rng if type(rng) is int and rng >= 0 else generator(rng)


def memory(value: Any) -> float:
    """Return the cap on set-up that the argument ``memory`` stands for, in bytes."""
    return MEMORY_CAP if value is None else min(nonnegative(value, "memory"), 2.0**62)


def enough(size: float) -> str:
    """Write a number of bytes, rounded up so that it does as ``memory=``."""
    unit = 10.0 ** (math.floor(math.log10(size)) - 1) if 0 < size < math.inf else 0
    return f"{math.ceil(size / unit) * unit if unit else size:.2g}"


def within_memory(size: float, what: str, cap: float | None = None) -> None:
    """Refuse a request for `size` bytes beyond the `cap`. `what` names the argument behind it."""
    if size > (cap := memory(cap)):
        raise UnsuitableError(
            f"{what} needs {enough(size)} bytes of memory, beyond the cap of {cap:.2g}"
        )
