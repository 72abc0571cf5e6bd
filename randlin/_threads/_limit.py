"""How many threads the machine, the container and the user allow."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from randlin._cgroups import cpu_quota
from randlin._threads._tasks import interruptible

# Pieces in a job. More of them use more cores, at a few microseconds of Python each.
MAX_PIECES = 16

_VARIABLES = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "PYTHON_CPU_COUNT")
# What sets the count of each BLAS, in order of precedence. FlexiBLAS is left out: it passes its
# count on to one of these, which is loaded beside it.
_BLAS_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS", "OPENBLAS_DEFAULT_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}


def thread_limit() -> int:
    """Return how many threads a job may use now."""
    limits = [MAX_PIECES, _affinity(), _granted(), *map(_setting, _VARIABLES)]
    # threadpoolctl, and joblib through it, impose a limit by changing BLAS's thread count.
    # The count that BLAS would have anyway is meant for BLAS alone.
    for library in _blas_libraries():
        if (threads := library.get_num_threads()) != _own_count(library.internal_api):
            limits.append(threads)
    return min(filter(None, limits))


def _setting(variable: str) -> int | None:
    value = os.environ.get(variable, "").partition(",")[0].strip()
    return max(int(value), 1) if value.isdecimal() else None


def _own_count(blas: str) -> int | None:
    default = 1 if blas == "blis" else None  # The others take all cores.
    return next(filter(None, map(_setting, _BLAS_VARIABLES[blas])), default)


def _affinity() -> int | None:
    """Return the number of cores on which this process may run, if the system tells."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if sys.platform == "win32":
        this_process, mask, system = ctypes.c_void_p(-1), ctypes.c_size_t(), ctypes.c_size_t()
        masks = ctypes.pointer(mask), ctypes.pointer(system)
        ctypes.windll.kernel32.GetProcessAffinityMask(this_process, *masks)
        return mask.value.bit_count()  # Zero if the process spans groups of 64 cores.
    return None


@cache
def _granted() -> int:
    """Return the cores that Python reports, which heeds ``-X cpu_count``, within any quota."""
    cores = os.cpu_count() or 1
    return min(cores, cpu_quota(Path("/proc/self")) or cores)


@cache
def _blas_libraries() -> list[Any]:
    """Return those whose thread count shows a limit, and not how another package was built."""
    import numpy as np
    from threadpoolctl import ThreadpoolController

    # The search may hold the lock of the dynamic loader, which a forked child would inherit.
    threaded = [
        library
        for library in interruptible(ThreadpoolController).lib_controllers
        if library.internal_api in _BLAS_VARIABLES
        and getattr(library, "threading_layer", None) not in ("disabled", "sequential")
    ]
    # A wheel keeps its own in ``numpy.libs`` or ``numpy/.dylibs``.
    folder = os.path.realpath(np.__path__[0])
    own = folder + ".libs", folder + os.sep
    return [library for library in threaded if library.filepath.startswith(own)] or threaded
