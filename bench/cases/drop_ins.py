"""spsolve, factorized and the other Krylov methods."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Kind, Peer, Race, Summary, applications, benchmark, relative_residual
from bench.applications import installed
from bench.cases.easy import FLOOR, dense_matrix, sparse_matrix
from randlin import gallery
from tests import matrices

SPSOLVE, FACTORIZED, NAMESAKE = "SciPy spsolve", "SciPy factorized", "SciPy's namesake"
GMRES = "randlin gmres"
KRYLOV = ["bicgstab", "minres", "lgmres", "gcrotmk"]
RTOL = 1e-8

KINDS = {
    "spsolve": Kind.DIRECT,
    "small": Kind.SMALL_DIRECT,
    "factorized": Kind.COLUMNS,
    "easy": Kind.EASY,
    "hard": Kind.SMALL_SQUARE,
    "": Kind.CLIENTS,
}
SUMMARIES = [
    Summary("spsolve", SPSOLVE, floor=2),
    Summary("spsolve", SPSOLVE, floor=0.7, worst=True),
    Summary("hard", GMRES, floor=0.7),
    Summary("hard", NAMESAKE),
]


def backward_error(A, b):
    size = sla.norm(A, np.inf)
    return lambda x: float(abs(b - A @ x).max() / (size * abs(x).max() + abs(b).max()))


def superlu(call):
    return Peer(call, threads="one", cap=20)


@benchmark("spsolve, {}", each=applications.names(), groups="spsolve")
def application(name):
    problem = applications.build(name)
    A, b = sp.csc_array(problem.A), problem.b
    return Race(
        **applications.both_installs(partial(randlin.spsolve, A, b)),
        peers={SPSOLVE: superlu(partial(sla.spsolve, A, b))},
        error=backward_error(A, b),
        tolerance=1e-14,
    )


@benchmark("spsolve", groups="small")
def small():
    scattered = sp.random_array((100, 100), density=0.03, rng=0) + 4 * sp.eye_array(100)
    for label, matrix in {
        "grid, 100": gallery.poisson((10, 10)),
        "scattered, 100": scattered,
        "tridiagonal, 100": gallery.poisson((100,)),
        "tridiagonal, 100,000": gallery.poisson((100_000,)),
    }.items():
        A = sp.csc_array(matrix)
        b = np.random.default_rng(0).standard_normal(A.shape[0])
        yield Race(
            partial(randlin.spsolve, A, b),
            {SPSOLVE: superlu(partial(sla.spsolve, A, b))},
            backward_error(A, b),
            tolerance=1e-14,
            floors={SPSOLVE: 0.7},
            label=label,
        )


@benchmark(
    "factorized, 100 solves, {}",
    each=applications.names(["heat_3d_tets", "elasticity_2d", "stokes_taylor_hood"]),
    groups="factorized",
)
def in_turn(name):
    A = sp.csc_array(applications.build(name, scale=0.5).A)
    B = np.random.default_rng(0).standard_normal((100, A.shape[0]))

    def run(library):
        solve = library.factorized(A)
        return [solve(b) for b in B][-1]

    return Race(
        installed(partial(run, randlin)),
        {FACTORIZED: superlu(partial(run, sla))},
        backward_error(A, B[-1]),
        tolerance=1e-14,
        floors={FACTORIZED: 1},
    )


def namesake(name, A, b):
    """Return SciPy's call. Its minres gets the loosest tolerance that yields the same residual."""
    solver, error, rtol = getattr(sla, name), relative_residual(A, b), RTOL
    while name == "minres" and rtol > 1e-16 and error(solver(A, b, rtol=rtol)) > RTOL:
        rtol /= 3
    return partial(solver, A, b, rtol=rtol)


@benchmark("{}, easy", each=KRYLOV, groups="easy")
def easy(name):
    like = "cg" if name == "minres" else "gmres"
    for label, A in {
        "sparse, 64": sparse_matrix(like, 8),
        "sparse, 40,000": sparse_matrix(like, 200),
        "dense, 1,000": dense_matrix(like, 1000),
    }.items():
        b = np.random.default_rng(1).standard_normal(A.shape[0])
        yield Race(
            partial(getattr(randlin, name), A, b, rtol=RTOL),
            {NAMESAKE: namesake(name, A, b)},
            relative_residual(A, b),
            floors={NAMESAKE: FLOOR},
            label=label,
        )


@benchmark("{}, hard", each=KRYLOV, groups="hard")
def hard(name):
    wanted = ("1138_bus", "tuma1") if name == "minres" else ("orsirr_1", "sherman5")
    for path in matrices.names("spd", "indefinite", "nonsymmetric"):
        if (label := path.split("/")[1]) in wanted:
            A, b = matrices.load(path)
            rtol = 1e-12 if name == "minres" else RTOL
            theirs = partial(getattr(sla, name), A, b, rtol=rtol)
            yield Race(
                installed(partial(getattr(randlin, name), A, b, rtol=RTOL)),
                {
                    NAMESAKE: Peer(theirs, threads="one", cap=0.5),
                    "splu": superlu(lambda A=A, b=b: sla.splu(A.tocsc()).solve(b)),
                    GMRES: Peer(installed(partial(randlin.gmres, A, b, rtol=RTOL)), threads="all"),
                },
                relative_residual(A, b),
                label=label,
            )


def distance_from(reference):
    return lambda x: float(abs(x - reference).max() / abs(reference).max())


@benchmark("clients")
def clients():
    A, sigma = sp.csc_array(gallery.poisson((150, 151))), 0.01
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    eigenvalues = partial(sla.eigsh, A, 6, sigma=sigma, v0=start, return_eigenvectors=False)

    def shift_invert():
        solve = randlin.factorized(A - sigma * sp.eye_array(A.shape[0]))
        return eigenvalues(OPinv=sla.LinearOperator(A.shape, solve, dtype=A.dtype))

    calls = {"eigsh, shift-invert": (shift_invert, eigenvalues)}
    if find_spec("skfem"):
        calls["scikit-fem, spsolve"] = finite_elements()
    if find_spec("fipy"):
        calls["FiPy, bicgstab"] = finite_volumes()
    for label, (ours, theirs) in calls.items():
        peers, error = {"with SciPy": superlu(theirs)}, distance_from(theirs())
        yield Race(installed(ours), peers, error, tolerance=1e-6, label=label)


def finite_elements():
    import skfem
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP2())
    system = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    return partial(skfem.solve, *system, solver=randlin.spsolve), partial(skfem.solve, *system)


def finite_volumes():
    import fipy
    from fipy.solvers.scipy import LinearBicgstabSolver

    class Ours(LinearBicgstabSolver):
        solveFnc = staticmethod(randlin.bicgstab)

    mesh = fipy.Grid2D(nx=200, ny=200)

    def potential(Solver):
        phi = fipy.CellVariable(mesh=mesh)
        phi.constrain(1.0, mesh.facesLeft)
        (fipy.DiffusionTerm() + 0.01).solve(phi, solver=Solver(tolerance=1e-9, iterations=5000))
        return phi.value

    return partial(potential, Ours), partial(potential, LinearBicgstabSolver)
