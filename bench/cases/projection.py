"""The paper's solvers."""

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, peak_megabytes, relative_residual
from randlin import _kernels, gallery
from randlin._operators import Compressed
from randlin.sketches._sampling import IndexStream
from tests import matrices

KINDS = {"": Kind.SWEEPS, "tall": Kind.PLAIN}
SPARSE = {
    "Poisson 100^2": lambda: gallery.poisson((100, 100)),
    "Poisson 700^2": lambda: gallery.poisson((700, 700)),
    "Poisson 60^3": lambda: gallery.poisson((60, 60, 60)),
    **{
        name: lambda name=name: matrices.load(name)[0]
        for name in matrices.names("spd")
        if "bcsstk18" in name
    },
}


def consistent_gaussian(m, n):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((m, n))
    return A, A @ rng.standard_normal(n)


def normal_equations(A, b):
    return scipy.linalg.solve(A.T @ A, A.T @ b, assume_a="pos")


@benchmark("20,000 Kaczmarz steps at 500 columns")
def kaczmarz_steps():
    import kaczmarz

    A, b = consistent_gaussian(2_000, 500)
    return Race(
        ours=lambda: randlin.kaczmarz(A, b, rtol=0, maxiter=40, probabilities="uniform"),
        peers={
            "kaczmarz-algorithms": Peer(
                lambda: kaczmarz.UniformRandom.solve(A, b, tol=None, maxiter=20_000), threads="one"
            ),
        },
        error=relative_residual(A, b),
        tolerance=1e-3,
        floors={"kaczmarz-algorithms": 50},
    )


@benchmark("Kaczmarz, consistent Gaussian {:,} x 500", each=[200_000, 1_000], groups="tall")
def tall(m):
    A, b = consistent_gaussian(m, 500)

    def ours():
        return randlin.kaczmarz(A, b, rtol=1e-8)

    very_tall = m > 100_000
    yield Race(
        ours=ours,
        peers={
            "SciPy lsqr": lambda: sla.lsqr(A, b, atol=0, btol=1e-8)[0],
            "normal equations": lambda: normal_equations(A, b),
        },
        error=relative_residual(A, b),
        floors={"SciPy lsqr": 5} if very_tall else {},
    )
    if very_tall:
        yield Figure("extra memory", 100 * peak_megabytes(ours) * 1e6 / A.nbytes, "%", at_most=5)


@benchmark("coordinate descent sweep, {}", each=list(SPARSE))
def sweep(name):
    from pyamg.relaxation.relaxation import gauss_seidel_indexed

    A = SPARSE[name]()
    n = A.shape[0]
    b, rows, weights = A @ np.ones(n), tuple(Compressed.of(A)), 1 / A.diagonal()
    orders = {"random": IndexStream(n, np.random.default_rng(0)).take(n), "natural": np.arange(n)}
    for label, order in orders.items():

        def ours(order=order, seen=np.empty(n)):  # noqa: B008
            x = np.zeros(n)
            _kernels.sweeps.descend(rows, order, order, weights, b, x, seen)
            return x

        def theirs(order=order.astype(np.intc)):  # noqa: B008
            x = np.zeros(n)
            gauss_seidel_indexed(A, x, b, order)
            return x

        yield Race(
            ours=ours,
            peers={"PyAMG": Peer(theirs, threads="one")},
            error=lambda x, expected=theirs(): abs(x - expected).max() / abs(expected).max(),  # noqa: B008
            floors={"PyAMG": 1},
            label=f"{label} order",
        )
