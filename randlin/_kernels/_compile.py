"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload

from randlin._kernels._internals import adopt, known

# Enough freedom to vectorise a sum. Full fastmath would also assume that NaN never occurs.
_VECTORISE = {"reassoc", "contract", "nsz"}
# Reference counts slow a loop that unpacks tuples, and the compilation of every loop. Without them
# a function cannot allocate.
_OPTIONS = {"error_model": "numpy", **known(_nrt=False, no_cfunc_wrapper=True)}
_PART = {"fastmath": _VECTORISE, **_OPTIONS, **known(no_cpython_wrapper=True)}


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)  # Compiled code does not warn either.
    dispatcher = numba.njit(nogil=True, **options, **_OPTIONS)(function)
    adopt(dispatcher)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that allocates nothing on first use, with sums free to be reordered."""
    return _compile(function, fastmath=_VECTORISE)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that rounds exactly as written."""
    return _compile(function, fastmath=False)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do as `kernel` for one that only kernels call. It needs no wrapper, and no file of its own.

    A literal argument would compile it once more, so pass variables.
    """
    if numba.config.DISABLE_JIT:
        return function
    return numba.njit(**_PART)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a small function that only kernels call, to be expanded in place."""
    return numba.njit(inline="always", error_model="numpy")(function)


def by_layout(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function for kernels that is `dense` or `sparse`, as its first argument is."""

    def either(*arguments: Any) -> Any:
        return (sparse if isinstance(arguments[0], tuple) else dense)(*arguments)

    def choose(*arguments: Any) -> Callable[..., Any]:
        return dense if isinstance(arguments[0], numba.types.Array) else sparse

    choose.__wrapped__ = dense  # type: ignore[attr-defined]  # Numba reads the signature here.
    overload(either, jit_options=_PART | known(forceinline=True), strict=False)(choose)
    return either


def in_llvm(plain: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a Numba intrinsic. The function `plain` stands in under ``NUMBA_DISABLE_JIT=1``."""
    return (lambda _: plain) if numba.config.DISABLE_JIT else intrinsic


@inline
def real_dot(a: complex, b: complex) -> float:
    """Return the real part of ``conj(a) * b``."""
    return a.real * b.real + a.imag * b.imag


@inline
def abs2(a: complex) -> float:
    """Return ``abs(a) ** 2`` in double precision."""
    return numba.float64(a.real) * a.real + numba.float64(a.imag) * a.imag
