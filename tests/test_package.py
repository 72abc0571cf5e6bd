"""The package as a whole: its layers, the weight of its import, and a read-only install."""

import ast
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import randlin

PACKAGE = Path(randlin.__file__).parent
# A module may import from its own entry, and from any entry further down or to the right.
LAYERS = [
    ["__main__", "_cli", "patch"],
    ["__init__", "linalg", "distributed", "_patch"],
    ["_solvers"],
    ["_distributed"],
    ["_driver"],
    ["_stopping", "_safeguards"],
    ["theory", "gallery"],
    ["_krylov"],
    ["preconditioners"],
    ["_projection"],
    ["sketches"],
    ["_convergence"],
    ["_problem"],
    ["_system"],
    ["_operators"],
    ["_positions", "_fill", "_checks", "_indices", "_vectors"],
    ["_kernels"],
    ["_threads", "_result", "_stored", "_typing", "_costs", "_lazy", "_memory"],
    ["_cgroups", "_unpatched"],
]
DEPTH = {name: depth for depth, name in enumerate(name for layer in LAYERS for name in layer)}
# These map SciPy's names to the public ones, which the top level imports only on first use.
DEPTH["linalg"] = DEPTH["_patch"] = DEPTH["__init__"]
HEAVY = {"cvxpy", "dask", "distributed", "llvmlite", "matplotlib", "numba", "pyamg", "tqdm"}
HEAVY |= {"mpi4py", "petsc4py"}


def imported_parts(path):
    """Yield the part of randlin that each import in a file names, those in functions too."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{source}.{alias.name}" for alias in node.names]
        for top, part, *_ in (f"{name}.".split(".") for name in names):
            if top == "randlin":
                yield part if part in DEPTH else "__init__"


def run_python(code, **options):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout


def test_imports_point_downward():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        assert home in DEPTH, f"give {home} a place in LAYERS"
        upward += [(path, part) for part in imported_parts(path) if DEPTH[part] < DEPTH[home]]
    assert upward == []


@pytest.mark.slow
def test_no_public_name_loads_a_heavy_module():
    code = """
import sys, randlin
from randlin import *
from randlin import cg, gmres, lsqr, kaczmarz, solve, gallery, preconditioners, sketches, theory
print(*sys.modules)
"""
    assert HEAVY.isdisjoint(run_python(code).split())


@pytest.mark.slow
def test_a_read_only_install_works(tmp_path):
    # Permissions do not bind root, so a plain file stands wherever a cache folder would go.
    copy = tmp_path / "randlin"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(copy.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    blocked = tmp_path / "blocked"
    blocked.touch()
    homes = ["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"]
    environment = os.environ | dict.fromkeys(homes, str(blocked)) | {"PYTHONPATH": str(tmp_path)}
    before = set(tmp_path.rglob("*"))

    code = """
import numpy as np, randlin
x, info = randlin.kaczmarz(np.array([[2.0, 1.0], [1.0, -3.0]]), [4.0, -5.0], rtol=1e-9, maxiter=99)
assert info == 0 and np.allclose(x, [1, 2])
print(randlin.__file__)
"""
    assert Path(run_python(code, cwd=tmp_path, env=environment).strip()).parent.samefile(copy)
    assert set(tmp_path.rglob("*")) == before
