"""Numba loops: arrays in, arrays out, no policy.

Write ``_kernels.sparse.multiply(...)`` at the call. A module, and Numba with it, is imported when
it is first touched, which keeps ``import randlin`` light.

A loop whose first arguments are ``start, stop`` can be spread over threads by `randlin._threads`.
Sparse indices arrive unsigned, which spares Numba's test for a negative index. Mixing a 64-bit
unsigned integer with a signed one can give a float, so cast with ``np.int64`` before arithmetic.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from randlin._threads import interruptible


def __getattr__(name: str) -> Any:
    if name.startswith("_") or find_spec(f"{__name__}.{name}") is None:
        raise AttributeError(name)
    # An import of Numba that Ctrl-C cuts short cannot be repeated, nor finished by a forked child.
    return interruptible(lambda: import_module(f"{__name__}.{name}"))
