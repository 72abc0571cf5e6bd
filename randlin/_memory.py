"""The default for ``memory=``. It goes by what is installed, so a call always chooses alike."""

import ctypes
import os
import sys
from contextlib import suppress
from pathlib import Path

from randlin._cgroups import memory_limit

# What a small machine grants, as long as that is no more than half.
USUAL = 2**31


def default_cap() -> int:
    """Return a quarter of the memory of the machine, the container or the address space.

    Where that is below `USUAL`, it is raised towards it, up to half.
    """
    limits = [_installed(), memory_limit(Path("/proc/self")), _address_space()]
    total = min((limit for limit in limits if limit and limit > 0), default=4 * USUAL)
    return max(total // 4, min(USUAL, total // 2))


def _installed() -> int | None:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX starts with its size, then the total.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    with suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None


def _address_space() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrlimit(resource.RLIMIT_AS)[0]
