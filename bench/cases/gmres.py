"""Nonsymmetric and indefinite systems."""

import numpy as np
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Kind, Peer, Race, Summary, benchmark, relative_residual
from randlin import gallery
from tests import matrices

RTOL = 1e-8
KRYLOV = {
    f"SciPy {name}": getattr(sla, name) for name in ("gmres", "lgmres", "gcrotmk", "bicgstab")
}
UNSOLVED = ("bayer10", "sherman5", "west0479", "tuma1")
BEST = "best SciPy Krylov"

KINDS = {"": Kind.GRIDS, "real": Kind.SMALL_SQUARE, "hidden": Kind.HIDDEN}
SUMMARIES = [
    Summary("real", "SciPy gmres", floor=5, solved_only=True),
    Summary("real", "SciPy gmres", floor=0.9, worst=True, solved_only=True),
    Summary("real", BEST, floor=1.5, solved_only=True),
    Summary("real", "splu"),
]


def direct_peers(A, b):
    def with_spilu():
        M = sla.LinearOperator(A.shape, sla.spilu(A.tocsc()).solve, dtype=A.dtype)
        return sla.gmres(A, b, M=M, rtol=RTOL, maxiter=20)

    def or_nothing(call):
        try:
            return call()
        except RuntimeError:  # SuperLU met a zero pivot, which shows as no convergence.
            return np.zeros_like(b)

    return {
        "SciPy gmres + spilu": Peer(lambda: or_nothing(with_spilu), threads="one"),
        "splu": Peer(lambda: sla.splu(A.tocsc()).solve(b), threads="one"),
    }


def krylov_peers(A, b, names=KRYLOV, **options):
    return {name: Peer(lambda f=KRYLOV[name]: f(A, b, rtol=RTOL), **options) for name in names}


def steps(outputs):
    return [Figure("steps", outputs["randlin"].iterations)]


@benchmark("{}", each=matrices.names("nonsymmetric", "indefinite"), groups="real")
def real(name):
    A, b = matrices.load(name)
    # SciPy's gmres needs a few seconds for the slowest that it solves, and never solves these.
    cap = 1.5 if name.split("/")[1] in UNSOLVED else 6
    return Race(
        ours=lambda: randlin.gmres(A, b, rtol=RTOL),
        # Vectors this short gain nothing from a second BLAS thread.
        peers=krylov_peers(A, b, threads="one", cap=cap) | direct_peers(A, b),
        error=relative_residual(A, b),
        best={BEST: list(KRYLOV)},
        within=5,
        figures=steps,
    )


def with_solution(A):
    return A, A @ np.random.default_rng(0).standard_normal(A.shape[0])


@benchmark("convection-diffusion 300², renumbered, products only", groups="hidden")
def products_only():
    order = np.random.default_rng(0).permutation(300**2)
    A, b = with_solution(gallery.convection_diffusion((300, 300))[order][:, order])
    operator = sla.LinearOperator(A.shape, A.dot, dtype=A.dtype)
    peers = krylov_peers(operator, b, ["SciPy gmres", "SciPy bicgstab"])
    return Race(
        ours=lambda: randlin.gmres(operator, b, rtol=RTOL),
        peers=peers | {"splu, given the entries": direct_peers(A, b)["splu"]},
        error=relative_residual(A, b),
        floors={"SciPy gmres": 3},
        cap=10,
        figures=lambda outputs: [Figure("products", outputs["randlin"].products)],
    )


@benchmark("convection-diffusion {}", each=["300²", "30³"])
def convection(size):
    A, b = with_solution(gallery.convection_diffusion((300,) * 2 if "²" in size else (30,) * 3))
    return Race(
        ours=lambda: randlin.gmres(A, b, rtol=RTOL),
        peers=krylov_peers(A, b, ["SciPy gmres", "SciPy bicgstab"]) | direct_peers(A, b),
        error=relative_residual(A, b),
        figures=steps,
    )


@benchmark("dense 1500 x 1500, Gaussian plus {} I", each=[0, 40])
def dense(shift):
    A, b = with_solution(
        np.random.default_rng(1).standard_normal((1500, 1500)) + shift * np.eye(1500)
    )
    peers = krylov_peers(A, b, ["SciPy gmres"], cap=2.5)
    return Race(
        ours=lambda: randlin.gmres(A, b, rtol=RTOL),
        peers=peers | {"numpy.linalg.solve": lambda: np.linalg.solve(A, b)},
        error=relative_residual(A, b),
        figures=steps,
    )
