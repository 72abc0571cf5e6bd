"""Systems as applications build them.

Their builders live outside the repository, in ``applications.py`` beside the folder of real
matrices, and need scikit-fem. Without either there are none.
"""

import functools
import importlib.util
import os
import sys

from tests import matrices

PATH = matrices.FOLDER.parent / "applications.py"
DEFINITE = [
    "poisson_p2_unstructured",
    "heat_3d_tets",
    "elasticity_2d",
    "elasticity_3d",
    "plate_bending",
    "maxwell_edge",
    "anisotropic_rotated",
    "image_matting",
]
OTHER = [
    "stokes_taylor_hood",
    "darcy_mixed",
    "interior_point_kkt",
    "helmholtz_2d",
    "convection_diffusion",
    "navier_stokes_newton",
    "lindblad_steady_state",
]

LEAST_SQUARES = [
    "phase_unwrapping",
    "fixed_effects",
    "bundle_adjustment",
    "tomography",
    "spline_smoothing",
]


@functools.cache
def available():
    found = PATH.exists() and importlib.util.find_spec("skfem") is not None
    if not found:
        print(f"The applications are left out: they need {PATH} and scikit-fem.", file=sys.stderr)
    return found


def names(wanted=(*DEFINITE, *OTHER)):
    return list(wanted) if available() else []


@functools.cache
def _module():
    spec = importlib.util.spec_from_file_location("application_builders", PATH)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def build(name, scale=1.0, seed=0):
    """Return an object with the attributes `kind`, `A` and `b`."""
    return _module().BUILDERS[name](scale, seed)


def installed(call, direct=False):
    """Return `call` as it runs on the default install, or with the direct extra."""

    def run():
        before = os.environ.get("RANDLIN_DIRECT", "1")
        os.environ["RANDLIN_DIRECT"] = str(int(direct))
        try:
            return call()
        finally:
            os.environ["RANDLIN_DIRECT"] = before

    return run


def both_installs(call):
    """Return the fields `ours` and `direct` of a `Race`."""
    direct = installed(call, direct=True) if importlib.util.find_spec("rslab") else None
    return {"ours": installed(call), "direct": direct}
