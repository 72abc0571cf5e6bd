"""The systems that live outside the repository, beside the folder of real matrices.

The other benchmarks have long been run on these matrices and applications, so none is held out.
"""

import itertools
import math
import runpy
import sys
from functools import partial

from bench import applications
from bench.regret.system import System
from tests import matrices

FOLDERS = {"matrices": matrices.FOLDER, "more matrices": matrices.FOLDER.parent / "more-matrices"}
CLIFFS = matrices.FOLDER.parent / "cliffs.py"
SOLVERS = {
    "graph": "cg",
    "spd": "cg",
    "indefinite": "gmres",
    "nonsymmetric": "gmres",
    "least-squares": "lsqr",
    "regression": "lsmr",
}
# The applications have this share of their usual unknowns, which keeps a run short.
SCALE = 0.25


def call(solver, A, b, tight, damp=0.0):
    if solver in ("cg", "gmres"):
        return System(solver, A, b, rtol=1e-8 if tight else 1e-5)
    tolerance = 1e-10 if tight else 1e-6
    return System(solver, A, b, damp=damp, atol=tolerance, btol=tolerance)


def collected(name, folder, tight):
    return call(SOLVERS[name.partition("/")[0]], *matrices.load(name, folder=folder), tight)


def application(name, tight):
    built = applications.build(name, SCALE)
    return call(SOLVERS.get(built.kind, "gmres"), built.A, built.b, tight, built.damp)


def systems():
    """Return a builder for each system that is present. Tight and loose tolerances take turns."""
    builders = {}
    for family, folder in FOLDERS.items():
        names = matrices.names(*SOLVERS, folder=folder)
        if not names:
            print(f"The family '{family}' is left out: {folder} has none.", file=sys.stderr)
        builders |= {f"{family}: {name}": partial(collected, name, folder) for name in names}
    wanted = [*applications.DEFINITE, *applications.OTHER, *applications.LEAST_SQUARES]
    for name in applications.names(wanted):
        builders[f"applications: {name}"] = partial(application, name)
    return {
        f"{key}, {'tight' if tight else 'loose'}": partial(builders[key], tight)
        for key, tight in zip(builders, itertools.cycle([True, False]))
    }


def cliff(build):
    solver, A, b, options = build()
    system = System(solver, A, b, **options)
    system.tolerance = math.inf  # Some have no accurate answer, so errors are shown and not judged.
    return system


def cliffs():
    """Return a builder for each call on which an earlier release was far slower than SciPy."""
    if not CLIFFS.exists():
        print(f"The cliffs are left out: they need {CLIFFS}.", file=sys.stderr)
        return {}
    builders = runpy.run_path(str(CLIFFS))["CLIFFS"]
    return {f"cliffs: {name}": partial(cliff, build) for name, build in builders.items()}
