"""Square systems that applications build."""

import sys
import time
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Peer, Race, Summary, applications, benchmark, relative_residual
from bench.measure import peak_megabytes
from tests import matrices

BEST = "best of SciPy"
DIRECT = find_spec("rslab") is not None
# For each group: the floors of its geometric mean and of its worst case.
FLOORS = {
    "definite applications": (2.5, 0.7),
    "definite applications, direct": (3, 0.8),
    "other applications": (1.5, 0.7),
    "other applications, direct": (3, 0.8),
    "more matrices": (1.5, 0.5),
    "more matrices, direct": (1.5, 0.5),
}
SUMMARIES = [
    Summary(group, BEST, floor=floor, worst=worst)
    for group, floors in FLOORS.items()
    for floor, worst in zip(floors, (False, True), strict=True)
] + [Summary("definite applications", "CHOLMOD")]
MORE = matrices.FOLDER.parent / "more-matrices"


def ours(solver, A, b, rtol, direct=False):
    return applications.installed(partial(getattr(randlin, solver), A, b, rtol=rtol), direct)()


def cholmod(A, b):
    from cvxopt import cholmod, matrix, spmatrix

    lower, x = sp.tril(A, format="coo"), matrix(b)
    rows, columns = (matrix(index.astype(int)) for index in (lower.row, lower.col))
    cholmod.linsolve(spmatrix(matrix(lower.data), rows, columns, A.shape), x)
    return np.ravel(x)


def rslab_by_hand(symmetric, A, b, rtol):
    import rslab

    factors = (rslab.ldlt if symmetric else rslab.lu)(A.tocsc())
    M = sla.LinearOperator(A.shape, factors.solve, dtype=A.dtype)
    return sla.gmres(A, b, rtol=rtol, M=M, maxiter=2)


def pyamg_cg(A, b, rtol):
    import pyamg

    return sla.cg(A, b, rtol=rtol, M=pyamg.smoothed_aggregation_solver(A).aspreconditioner())


# For each system: its tolerance, and the seconds after which a peer has lost to `spsolve`.
TERMS = {}


def race(name, A, b, definite, direct):
    """Solve to 1e-8, or to ten times the residual of `spsolve` where that is larger."""
    error, solver = relative_residual(A, b), "cg" if definite else "gmres"
    if name not in TERMS:
        start = time.perf_counter()
        rtol = max(1e-8, 10 * error(sla.spsolve(A, b)))
        TERMS[name] = rtol, time.perf_counter() - start + 0.05
    rtol, cap = TERMS[name]
    iterative = partial(getattr(sla, solver), A, b, rtol=rtol)
    peers = {
        "spsolve": Peer(partial(sla.spsolve, A, b), threads="one", cap=60),
        f"SciPy {solver}": Peer(iterative, threads="one", cap=cap),
    }
    best = {BEST: list(peers)}
    if direct:
        peers["rslab"] = Peer(partial(rslab_by_hand, definite, A, b, rtol), threads="one")
    elif definite:
        peers["PyAMG"] = Peer(partial(pyamg_cg, A.copy(), b, rtol), threads="one", cap=cap)
        if find_spec("cvxopt"):
            peers["CHOLMOD"] = Peer(partial(cholmod, A, b), threads="one")
    run = partial(ours, solver, A, b, rtol, direct)
    return Race(run, peers, error, tolerance=rtol, best=best)


def application(direct, name):
    system = applications.build(name)
    return race(name, sp.csr_array(system.A), system.b, name in applications.DEFINITE, direct)


def collected(direct, name):
    return race(name, *matrices.load(name, folder=MORE), name.startswith("spd"), direct)


def register(group, names, build):
    for direct in [False, True] if DIRECT else [False]:
        suffix = ", direct" * direct
        case = partial(build, direct)
        case.__module__ = __name__
        benchmark("{}" + suffix, each=names, groups=group + suffix)(case)


register("definite applications", applications.names(applications.DEFINITE), application)
register("other applications", applications.names(applications.OTHER), application)
register(
    "more matrices", matrices.names("spd", "indefinite", "nonsymmetric", folder=MORE), collected
)


@benchmark("{}, ten times the size", each=applications.names(), groups="scale 10")
def large(name):
    system = applications.build(name, scale=10)
    A, b, results = sp.csr_array(system.A), system.b, []
    del system
    run = partial(ours, "cg" if name in applications.DEFINITE else "gmres", A, b, 1e-8)
    start = time.perf_counter()
    peak = peak_megabytes(lambda: results.append(run()))
    yield Figure("time", time.perf_counter() - start, "s")
    yield Figure("peak memory", peak, "MB")
    yield Figure("residual", relative_residual(A, b)(results[0]))
    yield Figure("unknowns", A.shape[0])
    print(results[0].method, results[0].message, sep=": ", file=sys.stderr)
