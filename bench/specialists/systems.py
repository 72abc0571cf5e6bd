"""The large systems, and the specialists that apply to each, with an expert's settings."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bench import applications
from randlin import gallery


class Contender(NamedTuple):
    """A function of contender.py with its settings, and the environment that it runs in."""

    name: str
    environment: str | None
    settings: dict
    ranks: int = 0
    slack: float = 2  # The factor by which a peer that stops on an estimate may miss.


def hypre(threshold=0.25, *, renumber=False, **changes):
    options = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": 1,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "strong_threshold": threshold,
    } | changes
    options = {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in options.items()}
    return Contender(
        "hypre", "petsc", {"solver": "petsc", "options": options, "renumber": renumber}, 2
    )


def gamg(*, renumber=False, **options):
    settings = {"solver": "petsc", "options": {"pc_type": "gamg"} | options, "renumber": renumber}
    return Contender("GAMG", "petsc", settings, 2)


def direct(name, **settings):
    return Contender(name, name.lower(), {"solver": name.lower()} | settings)


CHOLMOD, PARDISO, MUMPS = map(direct, ("CHOLMOD", "PARDISO", "MUMPS"))
DIRECT = [CHOLMOD, PARDISO, MUMPS]
DISSECTING = [PARDISO, direct("CHOLMOD", order="metis"), direct("MUMPS", order="metis")]
# The likeliest winner comes first, since the others are stopped at a multiple of the best time.
SQUARE = {
    "poisson_2d": [hypre(agg_num_paths=2), gamg()],
    "poisson_3d": [hypre(agg_num_paths=2), gamg()],
    "poisson_p2_unstructured": [hypre(renumber=True), gamg(renumber=True), CHOLMOD, PARDISO],
    "heat_3d_tets": [hypre(0.5, renumber=True), hypre(0.5), gamg(renumber=True)],
    "elasticity_2d": DIRECT,
    "elasticity_3d": [gamg(mg_levels_pc_type="pbjacobi"), PARDISO],
    "plate_bending": DIRECT,
    "maxwell_edge": DISSECTING,
    "anisotropic_rotated": [hypre(agg_num_paths=2), hypre(agg_nl=0), CHOLMOD, PARDISO],
    "image_matting": DIRECT,
    "stokes_taylor_hood": [MUMPS, PARDISO],
    "darcy_mixed": [PARDISO, MUMPS],
    "interior_point_kkt": [MUMPS, PARDISO],
    "helmholtz_2d": [MUMPS, PARDISO],
    "convection_diffusion": [hypre(0.5, renumber=True), PARDISO, MUMPS, gamg(renumber=True)],
    "navier_stokes_newton": [MUMPS, PARDISO],
    "lindblad_steady_state": [PARDISO, MUMPS],
}
# The normal matrix of tomography is dense, with 68 GB.
LEAST_SQUARES = {name: [CHOLMOD] * (name != "tomography") for name in applications.LEAST_SQUARES}
# Rounding keeps every solver from 1e-8 on these.
TOLERANCES = {"plate_bending": 1e-6}


def _rigid_modes(n):
    """Return those of the beam in `elasticity_3d`, which has `n` unknowns."""
    import skfem

    cells = next(k for k in range(2, 1000) if 18 * k * (k + 1) ** 2 == n)
    across = np.linspace(0, 1, cells + 1)
    points = skfem.MeshHex.init_tensor(np.linspace(0, 6, 6 * cells + 1), across, across).p.T
    points = points[points[:, 0] > 0]
    shifts = [np.tile(axis, len(points)) for axis in np.eye(3)]
    return np.column_stack([*shifts, *(np.cross(axis, points).ravel() for axis in np.eye(3))])


def stored(name, scale, folder):
    """Return the file that holds the system, which is built if it is not there."""
    path = folder / f"{name}-{scale:g}.npz"
    if path.exists():
        return path
    if name in ("poisson_2d", "poisson_3d", "convection_3d"):
        axes, flows = int(name[-2]), name == "convection_3d"
        shape = [round((1e5 * scale) ** (1 / axes))] * axes
        A = sp.csr_array(gallery.convection_diffusion(shape, peclet=0.2 * flows))
        fields = {
            "kind": "general" if flows else "spd",
            "b": np.random.default_rng(0).random(A.shape[0]),
            "damp": 0.0,
        }
    else:
        system = applications.build(name, scale)
        A, fields = system.A, {"kind": system.kind, "b": system.b, "damp": system.damp}
    if name == "elasticity_3d":
        fields["modes"] = _rigid_modes(A.shape[0])
    symmetric = fields["kind"] in ("spd", "symmetric") or name == "helmholtz_2d"
    arrays = {part: getattr(A, part) for part in ("data", "indices", "indptr", "shape")}
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays, **fields, symmetric=symmetric)
    return path
