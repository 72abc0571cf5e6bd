"""PETSc's preconditioners, from the cheapest to the surest."""

import itertools
from typing import Any, NamedTuple

from petsc4py import PETSc

from randlin._distributed._operator import Operator
from randlin._distributed._ranks import largest

# Rows with more entries than this, on average, are not those of a grid.
_STENCIL = 9.5
_prefixes = (f"randlin{number}_" for number in itertools.count())


class Rung(NamedTuple):
    """A preconditioner, with the ``precondition=`` names that ask for it.

    It is left once it is forecast to need more than `patience` further steps.
    """

    title: str
    names: tuple[str | None, ...]
    options: dict[str, Any]
    patience: float
    exact: bool = False


# Multigrid sets up and solves in the time of about 200 steps under a diagonal.
PLAIN = Rung("", (None,), {"pc_type": "none"}, 150)
JACOBI = Rung("Jacobi", ("jacobi",), {"pc_type": "jacobi"}, 150)


def ladder(A: Operator, fits: bool, definite: bool) -> list[Rung]:
    """List what this PETSc has for `A`, or for its normal matrix if the problem `fits`."""
    if not (A.has_normal if fits else A.stored):
        return [PLAIN if fits or A.diagonal is None else JACOBI]
    if not fits and A.components and not A.hermitian:
        return [PLAIN]  # No projection could undo a drift along its null space.
    rungs = [PLAIN, JACOBI] if fits else [JACOBI]
    whole_diagonal = fits or A.full_diagonal or A.components is not None
    if fits or A.signed:
        rungs.append(_multigrid(A, definite))
    if whole_diagonal:
        kind, names = "icc" if definite else "ilu", ("incomplete_cholesky", "incomplete_lu")
        options = {"pc_type": "bjacobi", "sub_pc_type": kind}
        rungs.append(Rung(f"block Jacobi with {kind.upper()}", names, options, 500))
    if PETSc.Sys.hasExternalPackage("mumps"):
        # Its Cholesky factors are garbage unless all of the diagonal is stored.
        kind = "cholesky" if definite and whole_diagonal else "lu"
        options = {"pc_type": kind, "pc_factor_mat_solver_type": "mumps"}
        options["mat_mumps_icntl_14"] = "100"  # Room for delayed pivots.
        rungs.append(Rung("MUMPS", ("factorization",), options, 50, exact=True))
    return rungs


def _multigrid(A: Operator, definite: bool) -> Rung:
    solid = A.given.getBlockSize() > 1 or A.given.getNearNullSpace().handle
    if solid or not PETSc.Sys.hasExternalPackage("hypre"):
        return Rung("GAMG", ("multigrid",), {"pc_type": "gamg"}, 450)
    grid = A.entries.getInfo()["nz_used"] <= _STENCIL * A.shape[0]
    settings = {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": 1,
        "agg_num_paths": 2 if grid else 1,
        "no_CF": True,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "strong_threshold": 0.25 if grid and definite else 0.5,
    }
    options = {f"pc_hypre_boomeramg_{name}": value for name, value in settings.items()}
    return Rung("BoomerAMG", ("multigrid",), {"pc_type": "hypre"} | options, 450)


def build(A: Operator, rung: Rung, method: str, restart: int) -> Any:
    """Return a KSP that is set up, or None if that has failed on any rank."""
    ksp = PETSc.KSP().create(A.given.comm)
    ksp.setOperators(*operators(A, rung, method))
    own = {"ksp_type": method, "ksp_norm_type": "unpreconditioned", "ksp_gmres_restart": restart}
    # There are only global options, and inner solvers read theirs as late as the set-up.
    ksp.setOptionsPrefix(prefix := next(_prefixes))
    database, options = PETSc.Options(prefix), own | rung.options
    try:
        for name, value in options.items():
            database[name] = value
        ksp.setFromOptions()
        ksp.setUp()
        ksp.setUpOnBlocks()
        failed = bool(ksp.pc.getFailedReason())
    except PETSc.Error:
        failed = True
    finally:
        for name in options:
            database.delValue(name)
    if largest(A.comm, failed):
        ksp.destroy()
        return None
    ksp.pc.setReusePreconditioner(True)
    return ksp


def operators(A: Operator, rung: Rung, method: str) -> tuple[Any, Any]:
    """Return the matrix to multiply by, and the one to precondition."""
    if method != "lsqr":
        return A.mat, A.mat if rung is PLAIN else A.regular
    return A.mat, PETSc.Mat().createNormal(A.mat) if rung is PLAIN else A.normal
