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
    "cg": "test_iterative",
    "gmres": "test_iterative",
    "lsqr": "test_lsqr",
    "lsmr": "test_lsmr",
}


def run_scipy_tests(solver, *, exceptions=None, **keywords):
    """Fail unless SciPy's own tests of `solver` pass with randlin's function in its place.

    `keywords` are added to every call. `exceptions` maps a test's name, such as
    "TestGMRES::test_basic" or "test_maxiter[rand-gmres]", to the reason why it must fail.
    A name without brackets covers all of its parameters.
    """
    import scipy.sparse.linalg._isolve as package

    module = Path(package.__file__).parent / "tests" / f"{SCIPY_MODULES[solver]}.py"
    if not module.exists():
        pytest.skip("this build of SciPy was installed without its tests")
    request = {"solver": solver, "keywords": keywords, "exceptions": exceptions or {}}
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")
    }
    environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"

    # A process of its own keeps the patched SciPy and our warning filters apart.
    with tempfile.TemporaryDirectory() as folder:
        settings = Path(folder, "pytest.ini")
        settings.write_text("[pytest]\n")
        command = [sys.executable, "-m", "pytest", str(module), "-c", str(settings), "-q"]
        command += ["--noconftest", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
        command += ["-p", "tests.conformance.plugin", f"--substitute={json.dumps(request)}"]
        run = subprocess.run(
            command, cwd=REPOSITORY, env=environment, capture_output=True, text=True, check=False
        )
    if run.returncode != 0:
        pytest.fail(run.stdout + run.stderr, pytrace=False)
    print(run.stdout)
