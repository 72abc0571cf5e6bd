"""Whole programs, each in a new process: with one import changed, or unedited under the patch."""

import compileall
import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

import randlin
from bench import Kind, Peer, Race, applications, benchmark
from bench.scoreboard import COLD, REUSING

KINDS = {"imported": Kind.IMPORTED, "": Kind.PATCHED}
FOLDER = Path(__file__).parents[1] / "programs"
LARGE = {
    "eigsh with sigma, 27,000": "modes.py 30",
    "BDF, 8,000": "front.py BDF 20 20 20",
    "Radau, 5,832": "front.py Radau 18 18 18",
    "scikit-fem, 32,768": "elements.py 34",
    "FiPy, 13,824": "volumes.py 24",
}
SMALL = {
    "eigsh with sigma, 1,000": "modes.py 10",
    "BDF, 30 x 30": "front.py BDF 30 30",
    "Radau, a line of 20,000": "front.py Radau 20000",
}
SHARED = applications.PATH.with_name("programs.py")
LOOPS = ["heat_steps", "cahn_hilliard", "logistic_newton", "social_resistances"]
OTHERS = ["stiff_reaction", "text_ridge", "pinned_pressure", "gaussian_process"]
PATCH = ["-m", "randlin.patch"]


def python(words, **variables):
    """Return the numbers that a program prints."""
    variables = os.environ | {"RANDLIN_DIRECT": "0"} | variables
    output = subprocess.check_output([sys.executable, *words], env=variables)
    return np.array(output.split(), float)


def with_empty_cache(words):
    with tempfile.TemporaryDirectory() as folder:
        return python(words, NUMBA_CACHE_DIR=folder)


def race(ours, theirs, *, reusing=None, floor=None):
    """Race command lines of Python."""
    compileall.compile_dir(randlin.__path__[0], quiet=1)  # An install comes with bytecode.
    calls = {
        "SciPy": partial(python, theirs),
        "SciPy on one thread": partial(python, theirs, OMP_NUM_THREADS="1"),
        COLD: partial(with_empty_cache, ours),
    }
    if reusing:
        calls[REUSING] = partial(python, reusing)
        python(reusing)  # Compiles.
    expected = cache(calls["SciPy"])
    return Race(
        ours=partial(python, ours),
        peers={name: Peer(call, threads="all", cap=120) for name, call in calls.items()},
        error=lambda answer: np.linalg.norm(answer - expected()) / np.linalg.norm(expected()),
        tolerance=1e-4,
        floors={"SciPy": floor} if floor else {},
    )


@benchmark("{}", each=(LOOPS + OTHERS) * SHARED.exists(), groups="imported")
def imported(name):
    words = [FOLDER / "shared.py", SHARED, name]
    reusing = [*words, "randlin", "reuse"] if name in LOOPS else None
    return race([*words, "randlin"], [*words, "scipy.sparse.linalg"], reusing=reusing)


@benchmark("{}", each=SMALL, groups="small")
@benchmark("{}", each=LARGE, groups="large")
def patched(name):
    script, *arguments = (LARGE | SMALL)[name].split()
    words = [FOLDER / script, *arguments]
    return race(PATCH + words, words, floor=2 if name in LARGE else 0.9)


@benchmark("{}, patched", each=["stiff_reaction"] * SHARED.exists(), groups="large")
def shared(name):
    words = [FOLDER / "shared.py", SHARED, name, "scipy.sparse.linalg"]
    return race(PATCH + words, words, floor=2)
