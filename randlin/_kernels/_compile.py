"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba

# Enough freedom to vectorise a sum. Full fastmath would also assume that NaN never occurs.
_VECTORISE = {"reassoc", "contract", "nsz"}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    options.update(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba found no writable place for its cache.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on first use, with sums free to be reordered."""
    return _compile(function, fastmath=_VECTORISE)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that rounds exactly as written."""
    return _compile(function, fastmath=False)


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
