"""Square systems that applications build."""

import time
from functools import partial

import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Kind, Peer, Race, Summary, applications, benchmark, direct_peers
from bench.case import relative_residual
from tests import matrices

BEST = "best of SciPy"
DEFINITE, OTHER, COLLECTED = "definite applications", "other applications", "more matrices"
KINDS = {DEFINITE: Kind.DEFINITE, OTHER: Kind.OTHER, COLLECTED: Kind.COLLECTED}
# For each group, without and with the direct extra: the floors of its mean and of its worst case.
FLOORS = {
    DEFINITE: [(2.5, 0.7), (3, 0.8)],
    OTHER: [(1.5, 0.7), (3, 0.8)],
    COLLECTED: [(1.5, 0.5), (1.5, 0.5)],
}
SUMMARIES = [
    Summary(group, BEST, floor=floor, worst=bool(worst), direct=bool(direct))
    for group, installs in FLOORS.items()
    for direct, floors in enumerate(installs)
    for worst, floor in enumerate(floors)
]
MORE = matrices.FOLDER.parent / "more-matrices"


def refined(factor, A, b, rtol):
    """Solve directly, and go on under those factors only if the answer needs it."""
    solve = factor(A)
    x = solve(b)
    if relative_residual(A, b)(x) <= rtol:
        return x
    M = sla.LinearOperator(A.shape, solve, dtype=A.dtype)
    return sla.gmres(A, b, x, rtol=rtol, M=M, maxiter=2)


def pyamg_cg(A, b, rtol):
    import pyamg

    return sla.cg(A, b, rtol=rtol, M=pyamg.smoothed_aggregation_solver(A).aspreconditioner())


def race(A, b, definite):
    """Solve to 1e-8, or to ten times the residual of `spsolve` where that is larger."""
    error, solver = relative_residual(A, b), "cg" if definite else "gmres"
    start = time.perf_counter()
    rtol = max(1e-8, 10 * error(sla.spsolve(A, b)))
    cap = time.perf_counter() - start + 0.05  # By then a peer has lost to `spsolve`.
    iterative = partial(getattr(sla, solver), A, b, rtol=rtol)
    peers = {
        f"SciPy {solver}": Peer(iterative, threads="one", cap=cap),
        "spsolve": Peer(partial(sla.spsolve, A, b), threads="one", cap=60),
    }
    best = {BEST: list(peers)}
    for name, factor in direct_peers.installed(definite).items():
        peers[name] = partial(refined, factor, A, b, rtol)
    if definite:
        peers["PyAMG"] = Peer(partial(pyamg_cg, A.copy(), b, rtol), threads="one", cap=cap)
    calls = applications.both_installs(partial(getattr(randlin, solver), A, b, rtol=rtol))
    return Race(**calls, peers=peers, error=error, tolerance=rtol, best=best)


@benchmark("{}", each=applications.names(applications.OTHER), groups=OTHER)
@benchmark("{}", each=applications.names(applications.DEFINITE), groups=DEFINITE)
def application(name):
    system = applications.build(name)
    return race(sp.csr_array(system.A), system.b, name in applications.DEFINITE)


@benchmark(
    "{}", each=matrices.names("spd", "indefinite", "nonsymmetric", folder=MORE), groups=COLLECTED
)
def collected(name):
    return race(*matrices.load(name, folder=MORE), name.startswith("spd"))
