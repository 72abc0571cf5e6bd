"""Unedited programs under ``python -m randlin.patch``, each in a new process."""

import compileall
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

import randlin
from bench import Peer, Race, applications, benchmark

KINDS = {
    "large": "unedited 3-D programs under the patch",
    "small": "small and banded programs under the patch",
}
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


def race(words, floor):
    compileall.compile_dir(randlin.__path__[0], quiet=1)  # An install comes with bytecode.

    def run(*prefix):
        return float(subprocess.check_output([sys.executable, *prefix, *words]))

    expected = cache(run)
    return Race(
        ours=partial(run, "-m", "randlin.patch"),
        peers={"SciPy": Peer(run, threads="all", cap=60)},
        error=lambda answer: abs(answer / expected() - 1),
        tolerance=1e-4,
        floors={"SciPy": floor},
    )


@benchmark("{}", each=SMALL, groups="small")
@benchmark("{}", each=LARGE, groups="large")
def program(name):
    script, *arguments = (LARGE | SMALL)[name].split()
    return race([FOLDER / script, *arguments], 2 if name in LARGE else 0.9)


@benchmark("{}", each=["stiff_reaction"] * SHARED.exists(), groups="large")
def shared(name):
    return race([FOLDER / "shared.py", SHARED, name], 2)
