"""The limits that Linux's control groups put on a process, as a container's do."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

# For each version's file system, the files that hold the quota and then its period.
_FILES = {"cgroup2": ["cpu.max"], "cgroup": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
_MEMORY_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}


def cpu_quota(process: Path) -> int | None:
    """Return the cores' worth of time, rounded up, for the process with this folder in /proc."""
    quotas = []
    with suppress(OSError, ValueError):  # Not Linux, or not as documented.
        for folder, kind in _groups(process, "cpu"):
            with suppress(OSError, ValueError):  # No quota is "max", -1, or no file.
                text = " ".join(_read(folder / name) for name in _FILES[kind])
                quota, period = map(int, text.split())
                if quota > 0 and period > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def memory_limit(process: Path) -> int | None:
    """Return the bytes that the process with this folder in /proc may hold."""
    limits = []
    with suppress(OSError, ValueError):
        for folder, kind in _groups(process, "memory"):
            with suppress(OSError, ValueError):
                limits.append(int(_read(folder / _MEMORY_FILES[kind])))
    return min(limits, default=None)


def _groups(process: Path, controller: str) -> Iterator[tuple[Path, str]]:
    """Yield the folder and file system of the process's group and of each visible one above it."""
    paths = {}
    for line in _read(process / "cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(name)
    for line in _read(process / "mountinfo").splitlines():
        mount, _, source = (part.split() for part in line.partition(" - "))
        kind = source[0] if source else ""
        if kind in paths and (kind == "cgroup2" or controller in source[-1].split(",")):
            root, folder = map(_unescaped, mount[3:5])
            # A container's mount starts at its own group, however the path to that is spelt.
            path = paths[kind]
            below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            for group in below, *below.parents:
                yield Path(folder, group), kind


def _read(path: Path) -> str:
    return os.fsdecode(path.read_bytes())


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
