"""What lowers the number of threads, and what must not. The machines are stand-ins."""

import ctypes
import os
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import threadpoolctl

from randlin._cgroups import cpu_quota
from randlin._threads import _limit, thread_limit

NUMPY = os.path.realpath(np.__path__[0])


@pytest.fixture
def libraries(monkeypatch):
    """Pretend to have eight cores and no limits, and return the list of loaded libraries."""
    loaded = []
    for name in [*filter(lambda name: name.endswith("_THREADS"), os.environ), "PYTHON_CPU_COUNT"]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(_limit, "cpu_quota", lambda _: None)
    controller = SimpleNamespace(lib_controllers=loaded)
    monkeypatch.setattr(threadpoolctl, "ThreadpoolController", lambda: controller)
    for name in "_granted", "_blas_libraries":
        monkeypatch.setattr(_limit, name, getattr(_limit, name).__wrapped__)
    return loaded


def blas(api, threads, layer="pthreads", folder="/usr/lib"):
    known = {"internal_api": api, "threading_layer": layer, "filepath": f"{folder}/lib{api}.so"}
    return SimpleNamespace(get_num_threads=lambda: threads, **known)


CASES = {
    "no BLAS that can be asked": ([], {}, 8),
    "PYTHON_CPU_COUNT": ([], {"PYTHON_CPU_COUNT": "3"}, 3),
    "PYTHON_CPU_COUNT=default": ([], {"PYTHON_CPU_COUNT": "default"}, 8),
    "a limit": ([blas("openblas", 2)], {}, 2),
    "a limit set before the second was loaded": ([blas("mkl", 2), blas("openblas", 8)], {}, 2),
    "a limit below the variable": ([blas("mkl", 2)], {"MKL_NUM_THREADS": "4"}, 2),
    "a limit above the variable": ([blas("openblas", 2)], {"OPENBLAS_NUM_THREADS": "1"}, 2),
    "the variable": ([blas("openblas", 1)], {"OPENBLAS_NUM_THREADS": "1"}, 8),
    "its older name": ([blas("openblas", 1)], {"GOTO_NUM_THREADS": "1"}, 8),
    "a serial OpenBLAS": ([blas("openblas", 1, "disabled"), blas("openblas", 8)], {}, 8),
    "a serial MKL": ([blas("mkl", 1, "sequential")], {}, 8),
    "the default of BLIS": ([blas("blis", 1)], {}, 8),
    "another wheel's": ([blas("mkl", 1), blas("openblas", 4, folder=f"{NUMPY}.libs")], {}, 4),
    "FlexiBLAS": ([blas("flexiblas", 1), blas("openblas", 1)], {"OPENBLAS_NUM_THREADS": "1"}, 8),
    "FlexiBLAS with a limit": ([blas("flexiblas", 3), blas("openblas", 3)], {}, 3),
}


@pytest.mark.parametrize("case", CASES)
def test_libraries_and_variables(case, libraries, monkeypatch):
    libraries[:], variables, expected = CASES[case]
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert thread_limit() == expected


def test_a_quota_is_a_limit(libraries, monkeypatch):
    monkeypatch.setattr(_limit, "cpu_quota", lambda _: 3)
    assert thread_limit() == 3


@pytest.mark.parametrize(("mask", "expected"), [(0b10110, 3), (0, 8)])
def test_affinity_on_windows(mask, expected, libraries, monkeypatch):
    def ask(process, own, system):
        own[0], system[0] = mask, 0xFF

    windll = SimpleNamespace(kernel32=SimpleNamespace(GetProcessAffinityMask=ask))
    with monkeypatch.context() as patch:
        patch.delattr(os, "sched_getaffinity")
        patch.setattr(ctypes, "windll", windll, raising=False)
        patch.setattr(sys, "platform", "win32")
        assert thread_limit() == expected


V1, V2 = "cgroup cgroup rw,cpu,cpuacct", "cgroup2 cgroup2 rw"
# The file "cgroup", the root and type of the mount, the quota in each folder, and the cores.
GROUPS = {
    "a container": ("0::/", "/", V2, {"": 200}, 2),
    "a fraction": ("0::/", "/", V2, {"": 250}, 3),
    "less than a core": ("0::/", "/", V2, {"": 10}, 1),
    "no quota": ("0::/a", "/", V2, {"a": "max"}, None),
    "on a group above": ("0::/a/b/c", "/", V2, {"a": 300, "a/b": 500, "a/b/c": "max"}, 3),
    "on a group beside": ("0::/a/b", "/", V2, {"a/c": 100, "a/b": 400}, 4),
    "version 1": ("5:cpuset:/x\n4:cpu,cpuacct:/a/b\n0::/", "/", V1, {"a": 200, "a/b": -1}, 2),
    "version 1, no quota": ("4:cpu,cpuacct:/", "/", V1, {"": -1}, None),
    "mounted at its group": ("4:cpu,cpuacct:/pod/a", "/pod", V1, {"": 600, "a": 500}, 5),
    "mounted from outside": ("0::/", "/../..", V2, {"": 200}, 2),
    "another controller": ("4:cpu:/", "/", "cgroup cgroup rw,cpuset", {"": 200}, None),
    "nonsense": ("nonsense", "/", V2, {"": 200}, None),
}


@pytest.mark.skipif(sys.platform != "linux", reason="the paths are Linux's")
@pytest.mark.parametrize("case", GROUPS)
def test_control_groups(case, tmp_path):
    groups, root, kind, quotas, expected = GROUPS[case]
    mount = tmp_path / "a mount"
    for group, quota in quotas.items():
        (mount / group).mkdir(parents=True, exist_ok=True)
        files = {"cpu.cfs_quota_us": quota, "cpu.cfs_period_us": 100}
        for name, text in ({"cpu.max": f"{quota} 100"} if kind == V2 else files).items():
            (mount / group / name).write_text(f"{text}\n")
    assert cpu_quota(tmp_path) is None
    place = str(mount).replace(" ", r"\040")
    mounts = f"1 0 8:1 / / rw - ext4 /dev/sda1 rw\n2 1 0:3 {root} {place} rw shared:4 - {kind}\n"
    (tmp_path / "mountinfo").write_text(mounts)
    (tmp_path / "cgroup").write_text(groups + "\n")
    assert cpu_quota(tmp_path) == expected
