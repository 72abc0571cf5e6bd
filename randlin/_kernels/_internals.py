"""What compiling and loading use of Numba's insides. If any of it is gone, kernels still run.

"Private interfaces" in ``docs/contribute/architecture.md`` says what each use gains.
"""

import gc
import hashlib
import logging
import pickle
import sys
from contextlib import nullcontext, suppress
from functools import cache, partial
from typing import Any

import llvmlite
import numba
import numpy as np

from randlin._kernels._store import Store
from randlin._threads import hold_during_fork, interruptible

_log = logging.getLogger("randlin")
# Numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")

store = Store(numba.config.CACHE_DIR)

try:
    from numba.core.compiler_lock import global_compiler_lock as _lock

    _compiling_here = _lock.is_locked
    hold_during_fork(_lock)  # The user's own threads may be compiling.
except (AttributeError, ImportError):
    _compiling_here, _lock = bool, nullcontext()


def known(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented options of ``njit`` that this Numba has."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def adopt(dispatcher: Any) -> None:
    """Make a dispatcher compile through `interruptible`, and keep its code in `store`."""
    with suppress(AttributeError):
        dispatcher.compile = partial(_compile_aside, dispatcher.compile)
    with suppress(AttributeError):
        if dispatcher.py_func.__qualname__.isidentifier():  # A closure's name does not identify it.
            dispatcher._cache = _Cache(dispatcher.py_func, dispatcher._cache)


def _compile_aside(compile: Any, signature: Any) -> Any:
    # Ctrl-C inside Numba can leave its tables half filled, or be lost in a callback from LLVM.
    if _compiling_here():
        return compile(signature)
    return interruptible(partial(_uncollected, compile, signature))


def _uncollected(compile: Any, signature: Any) -> Any:
    """Compile without the cycle collector, whose passes over Numba's objects add a tenth."""
    with _lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            return compile(signature)
        finally:
            if collecting:
                gc.enable()


@cache
def _announce() -> None:
    """Say once why the program waits, if someone is watching."""
    with suppress(AttributeError, OSError, ValueError):
        if sys.stderr.isatty():
            print("randlin: compiling for this machine, which happens once.", file=sys.stderr)


class _Cache:
    """What a dispatcher asks before and after it compiles. Numba's `idle` cache does the rest."""

    def __init__(self, function: Any, idle: Any) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}"
        self._idle = idle

    def __getattr__(self, name: str) -> Any:
        return getattr(self._idle, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load machine code without setting up the whole compiler, which would double start-up.

        Plain loops need only Numba's runtime; a kernel must not use sets, dicts or BLAS.
        """
        try:
            contents = store.load(self._file(signature, context.codegen()))
            if contents is None:
                _announce()
                return None
            from numba.core.compiler import CompileResult
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return CompileResult._rebuild(context, *pickle.loads(contents))
        except Exception as error:
            _log.info("Compiling %s, because loading it failed: %r", self._name, error)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            if compiled.library.has_dynamic_globals:
                raise ValueError("it holds addresses of this process")
            from numba.core.serialize import dumps

            contents = dumps(compiled._reduce())
            store.save(self._file(signature, compiled.codegen), contents)
        except Exception as error:
            store.failure = f"Numba {numba.__version__} cannot save {self._name}: {error!r}"
        if store.failure:
            _log.info("The next process may have to compile again: %s", store.failure)

    def _file(self, signature: Any, codegen: Any) -> str:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        key = repr((str(signature), codegen.magic_tuple(), versions, np.__version__, settings))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"
