"""How every kernel is compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba

# Enough freedom to vectorise a sum. Full fastmath would also assume that NaN never occurs.
_VECTORISE = {"reassoc", "contract", "nsz"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable place for its cache.
        return numba.njit(**options)(function)
    with suppress(AttributeError):
        cache = dispatcher._cache
        cache.load_overload = partial(_load_quickly, cache, cache.load_overload)
    return dispatcher


def _load_quickly(cache: Any, load: Callable[..., Any], signature: Any, context: Any) -> Any:
    """Load cached machine code without setting up the whole compiler, which would double start-up.

    Plain loops need only Numba's runtime; a kernel must not use sets, dicts or BLAS. This reaches
    into Numba, so any surprise falls back to its own `load`.
    """
    try:
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return cache._load_overload(signature, context)
    except (AttributeError, ImportError, OSError, TypeError):
        return load(signature, context)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use, with sums free to be reordered."""
    return _compile(function, fastmath=_VECTORISE)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that rounds exactly as written."""
    return _compile(function, fastmath=False)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as `kernel` without reference counts, which cost a loop that unpacks tuples dearly."""
    return _compile(function, fastmath=_VECTORISE, _nrt=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a small function that only kernels call, to be expanded in place."""
    return numba.njit(inline="always", error_model="numpy")(function)


@inline
def real_dot(a: complex, b: complex) -> float:
    """Return the real part of ``conj(a) * b``."""
    return a.real * b.real + a.imag * b.imag


@inline
def abs2(a: complex) -> float:
    """Return ``abs(a) ** 2`` in double precision."""
    return numba.float64(a.real) * a.real + numba.float64(a.imag) * a.imag
