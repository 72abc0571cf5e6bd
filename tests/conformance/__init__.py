"""Run the tests that ship inside the installed SciPy against randlin's drop-in solvers."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.matrices import REPOSITORY

SCIPY_MODULES = {
    "cg": ["_isolve/tests/test_iterative.py"],
    "gmres": ["_isolve/tests/test_iterative.py"],
    "bicgstab": ["_isolve/tests/test_iterative.py"],
    "minres": ["_isolve/tests/test_iterative.py", "_isolve/tests/test_minres.py"],
    "lgmres": ["_isolve/tests/test_iterative.py", "_isolve/tests/test_lgmres.py"],
    "gcrotmk": ["_isolve/tests/test_iterative.py", "_isolve/tests/test_gcrotmk.py"],
    "lsqr": ["_isolve/tests/test_lsqr.py"],
    "lsmr": ["_isolve/tests/test_lsmr.py"],
    "spsolve": ["_dsolve/tests/test_linsolve.py"],
    "factorized": ["_dsolve/tests/test_linsolve.py"],
}


def run_scipy_tests(*solvers, exceptions=None, **keywords):
    """Fail unless SciPy's own tests of `solvers` pass with randlin's functions in their place.

    `keywords` are added to every call. `exceptions` maps a test's name, such as
    "TestGMRES::test_basic" or "test_maxiter[rand-gmres]", to the reason why it must fail.
    A name without brackets covers all of its parameters.
    """
    import scipy.sparse.linalg as package

    names = sorted({name for solver in solvers for name in SCIPY_MODULES[solver]})
    modules = [str(Path(package.__file__).parent / name) for name in names]
    if not all(map(os.path.exists, modules)):
        pytest.skip("this build of SciPy was installed without its tests")
    request = {"solvers": solvers, "keywords": keywords, "exceptions": exceptions or {}}
    plugin = ["-p", "tests.conformance.plugin", f"--substitute={json.dumps(request)}"]
    run_elsewhere(*modules, "--noconftest", *plugin)


def run_elsewhere(*arguments):
    """Run pytest, fail if it does, and return its output."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")
    }
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"

    # A process of its own keeps the patched SciPy and our warning filters apart.
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "pytest.ini")
        settings.write_text("[pytest]\n")
        command = [sys.executable, "-m", "pytest", *arguments, "-c", str(settings), "-q"]
        command += ["--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
        run = subprocess.run(
            command, cwd=REPOSITORY, env=environment, capture_output=True, text=True, check=False
        )
    if run.returncode != 0:
        pytest.fail(run.stdout + run.stderr, pytrace=False)
    print(run.stdout)
    return run.stdout
