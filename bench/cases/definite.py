"""Positive definite systems: `cg`."""

import multiprocessing
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import (
    Figure,
    Kind,
    Peer,
    Race,
    Summary,
    benchmark,
    peak_megabytes,
    relative_residual,
    seconds,
)
from randlin import gallery
from tests import matrices

RTOL = 1e-8
PYAMG = ["Ruge-Stuben", "smoothed aggregation"]
KINDS = {"": Kind.GRIDS, "real": Kind.SMALL_SQUARE, "easy": Kind.EASY}
SUMMARIES = [
    Summary("real", "SciPy cg", floor=6),
    Summary("real", "best preconditioned", floor=1.2),
    Summary("real", "SciPy cg", floor=0.9, worst=True, slower_than=1e-3),
    Summary("easy", "SciPy cg", floor=0.9, worst=True, slower_than=1e-3),
]


def consistent(A):
    return A @ np.random.default_rng(0).standard_normal(A.shape[0])


def jacobi_cg(A, b):
    diagonal = A.diagonal()
    inverse = 1 / np.where(diagonal == 0, 1, diagonal)
    M = sla.LinearOperator(A.shape, lambda r: inverse * r, dtype=A.dtype)
    return sla.cg(A, b, rtol=RTOL, M=M)


def approx_chol_cg(A, b):
    import approx_chol

    return sla.cg(A, b, rtol=RTOL, M=approx_chol.factorize(A))


def pyamg_cg(setup, A, b):
    import pyamg

    return sla.cg(A, b, rtol=RTOL, M=getattr(pyamg, setup)(A).aspreconditioner())


def direct(A, b):
    """SuperLU in its symmetric mode, with one vertex of each singular component grounded."""
    _, label = sp.csgraph.connected_components(abs(A), directed=False)
    anchored = np.bincount(label, abs(A.sum(axis=1))) > 1e-12 * np.bincount(
        label, abs(A.diagonal())
    )
    ground = np.zeros(A.shape[0])
    ground[np.unique(label, return_index=True)[1][~anchored]] = 1
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    grounded = (A + sp.diags_array(ground)).tocsc()
    return sla.splu(grounded, options={"SymmetricMode": True}, **options).solve(b)


def stoppable(call):
    """Run in a child, because the time cap cannot interrupt SuperLU, which may need hours."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(call)


def sparse_race(A, b, names, *, precondition="auto", **options):
    calls = {
        "SciPy cg": partial(sla.cg, A, b, rtol=RTOL),
        "Jacobi": partial(jacobi_cg, A, b),
        "approx-chol": partial(approx_chol_cg, A, b),
        "Ruge-Stuben": partial(pyamg_cg, "ruge_stuben_solver", A.copy(), b),
        "smoothed aggregation": partial(pyamg_cg, "smoothed_aggregation_solver", A.copy(), b),
        "splu": partial(direct, A, b),
    }
    if A.shape[0] > 500_000:
        calls["splu"] = partial(stoppable, calls["splu"])
    return Race(
        ours=partial(randlin.cg, A, b, rtol=RTOL, precondition=precondition),
        peers={
            name: Peer(calls[name], threads="one") if name == "splu" else calls[name]
            for name in names
        },
        error=relative_residual(A, b),
        **options,
    )


@benchmark("Poisson 80^3, precondition=None")
def plain():
    A = gallery.poisson((80, 80, 80))
    names = ["SciPy cg", "splu"]
    return sparse_race(A, consistent(A), names, precondition=None, floors={"SciPy cg": 2})


@benchmark("500^2 grid Laplacian, weights over six decades")
def weighted_grid():
    A = gallery.weighted_grid((500, 500), decades=6)
    return sparse_race(
        A,
        consistent(A),
        ["SciPy cg", "approx-chol", *PYAMG, "splu"],
        best={"best of PyAMG": PYAMG},
        floors={"SciPy cg": 20, "best of PyAMG": 10, "approx-chol": 1.2},
    )


@benchmark("Poisson 1000^2")
def poisson():
    A = gallery.poisson((1000, 1000))
    best = {"best of PyAMG": PYAMG}
    floors = {"best of PyAMG": 1 / 1.1}
    return sparse_race(A, consistent(A), [*PYAMG, "splu"], best=best, floors=floors)


@benchmark("{}", each=matrices.names("spd") + matrices.names("graph"), groups="real")
def real(name):
    preconditioned = ["Jacobi", "approx-chol", *PYAMG]
    names = ["SciPy cg", *preconditioned, "splu"]
    return sparse_race(*matrices.load(name), names, best={"best preconditioned": preconditioned})


def dense_race(A, b, **options):
    return Race(
        ours=partial(randlin.cg, A, b, rtol=RTOL),
        peers={
            "SciPy cg": partial(sla.cg, A, b, rtol=RTOL),
            "Cholesky": lambda: scipy.linalg.cho_solve(
                scipy.linalg.cho_factor(A.T, lower=True, check_finite=False), b, check_finite=False
            ),
        },
        error=relative_residual(A, b),
        **options,
    )


@benchmark("RBF kernel, 10,000 points")
def kernel():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((10_000, 6))
    A = randlin.KernelOperator(points, bandwidth=3.0, ridge=1e-3).rows(np.arange(10_000))
    floors = {"SciPy cg": 8, "Cholesky": 1.5}
    return dense_race(A, rng.standard_normal(10_000), floors=floors, cap=8)


@benchmark("easy: 2-D Poisson plus {} I", each=[0.1, 10, 1e5], groups="easy")
def easy_sparse(shift):
    A = (gallery.poisson((300, 300)) + shift * sp.eye_array(90_000)).tocsr()
    return sparse_race(A, consistent(A), ["SciPy cg", "splu"])


@benchmark("easy: a random graph's Laplacian plus {} I", each=[0.01, 1e-6], groups="easy")
def easy_graph(shift):
    """Its factors are dense, so no direct solver is among the peers."""
    A = (gallery.random_graph(50_000) + shift * sp.eye_array(50_000)).tocsr()
    b = np.random.default_rng(0).standard_normal(50_000)
    return sparse_race(A, b, ["SciPy cg", "Jacobi"])


@benchmark("easy: dense Wishart plus {} I", each=[0.01, 1, 100], groups="easy")
def easy_dense(shift):
    X = np.random.default_rng(0).standard_normal((2000, 2000))
    A = X @ X.T / 2000 + shift * np.eye(2000)
    return dense_race(A, consistent(A))


@benchmark("scaling on Laplacians")
def scaling():
    previous = None
    for nonzeros in (1e5, 1e6, 1e7):
        side = round((nonzeros / 5) ** 0.5)
        A = gallery.weighted_grid((side, side))
        call = partial(randlin.cg, A, consistent(A), rtol=RTOL)
        assert call().converged
        each = seconds(call) / A.nnz * 1e9
        yield Figure(f"{nonzeros:.0e} nonzeros: time for each", each, "ns")
        if previous:
            yield Figure(f"{nonzeros:.0e} nonzeros: growth of that", each / previous, at_most=2)
        matrix = (A.data.nbytes + A.indices.nbytes + A.indptr.nbytes) / 1e6
        peak = peak_megabytes(call) / matrix
        yield Figure(f"{nonzeros:.0e} nonzeros: peak memory over the matrix", peak, at_most=10)
        previous = each
