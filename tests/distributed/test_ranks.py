"""`randlin.distributed` on real MPI ranks.

``RANDLIN_PETSC`` names an environment that ``environment.yml`` describes. The ranks run there.
"""

import importlib.util
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import randlin
from bench import applications
from tests.matrices import REPOSITORY
from tests.ranks import on_loopback

HERE = Path(__file__).parent


def run(ranks, *program):
    if not (environment := os.environ.get("RANDLIN_PETSC")):
        pytest.skip("the tests on MPI ranks need PETSc: set RANDLIN_PETSC to its environment")
    folder = Path(environment, "bin")
    command = on_loopback(folder / "mpiexec", ranks, folder / "python", *program)
    variables = {"PYTHONPATH": str(REPOSITORY), "OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "240"}
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_checks_on_ranks(ranks):
    run(ranks, HERE / "on_ranks.py")


@pytest.mark.slow
def test_the_example():
    assert run(2, REPOSITORY / "examples/two_ranks.py").startswith("converged: True")


@pytest.mark.slow
@pytest.mark.skipif(not os.environ.get("RANDLIN_PETSC"), reason="it needs PETSc")
def test_the_real_applications_are_solved(tmp_path):
    if not applications.available():
        pytest.skip("it needs the builders of the applications, and scikit-fem")
    for name in applications.names():
        if (system := applications.build(name, 0.1)).b.dtype.kind != "c":
            sparse.save_npz(tmp_path / f"{name}.npz", system.A)
            np.save(tmp_path / f"{name}.npz.npy", system.b)
    solved = run(2, HERE / "applications_on_ranks.py", *tmp_path.glob("*.npz"))
    assert len(solved.splitlines()) == 13


@pytest.mark.skipif(bool(importlib.util.find_spec("petsc4py")), reason="petsc4py is installed")
def test_without_petsc_the_first_use_says_how_to_install_it():
    with pytest.raises(ImportError, match=r"environment\.yml"):
        randlin.distributed.from_rows(np.eye(2))
