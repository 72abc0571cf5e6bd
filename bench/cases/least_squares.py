"""Least squares."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Kind, Peer, Race, Summary, benchmark, peak_megabytes
from randlin import gallery
from tests import matrices

KINDS = {"": Kind.TALL, "real": Kind.SMALL_TALL, "well conditioned": Kind.EASY}
SUMMARIES = [
    Summary("real", "SciPy lsqr", floor=4),
    Summary("well conditioned", "SciPy lsqr", floor=0.9, worst=True, slower_than=1e-3),
]

TIGHT = {"atol": 1e-10, "btol": 1e-10}


def distance_from(expected):
    """Return an `error` function. If `expected` is a function, it is called on first use."""
    solution = cache(expected) if callable(expected) else lambda: expected

    def error(output):
        x = output[0] if isinstance(output, tuple) else output
        return float(np.linalg.norm(x - solution()) / np.linalg.norm(solution()))

    return error


def noisy(A, share=0.01):
    rng = np.random.default_rng(1)
    b, noise = A @ rng.standard_normal(A.shape[1]), rng.standard_normal(A.shape[0])
    return b + share * np.linalg.norm(b) / np.linalg.norm(noise) * noise


def gram(A):
    G = A.T @ A
    return G.toarray() if scipy.sparse.issparse(G) else G


def normal_equations(A, b):
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram(A)), A.T @ b)
    except np.linalg.LinAlgError:
        return scipy.linalg.pinvh(gram(A)) @ (A.T @ b)


def reference(A, b):
    """Refine the normal equations, which is accurate for a condition number up to 1e6."""
    factor, x = scipy.linalg.cho_factor(gram(A)), np.zeros(A.shape[1])
    for _ in range(4):
        x += scipy.linalg.cho_solve(factor, A.T @ (b - A @ x))
    return x


def by_lstsq(A, b):
    return np.linalg.lstsq(A.toarray() if scipy.sparse.issparse(A) else A, b)[0]


def race(A, b, expected, *, direct=True, threads=None, tolerances=TIGHT, **options):
    peers = {
        "SciPy lsqr": Peer(lambda: sla.lsqr(A, b, iter_lim=10**6, **tolerances), threads=threads)
    }
    if direct:
        D = A.toarray() if scipy.sparse.issparse(A) else A
        peers["NumPy lstsq"] = Peer(lambda: np.linalg.lstsq(D, b), threads=threads, cap=20)
    if A.shape[0] >= A.shape[1]:
        peers["normal equations"] = Peer(lambda: normal_equations(A, b), threads=threads)
    return Race(
        ours=lambda: randlin.lsqr(A, b, **tolerances),
        peers=peers,
        error=distance_from(expected),
        **{"tolerance": 1e-6, **options},
    )


@benchmark("dense 100,000 x 500, condition 1e4")
def dense():
    A = gallery.tall_dense(100_000, 500)
    b = noisy(A)
    yield race(
        A,
        b,
        partial(reference, A, b),
        threads="all",
        tolerance=1e-8,
        floors={"SciPy lsqr": 20, "NumPy lstsq": 3},
        figures=lambda outputs: [Figure("passes", outputs["randlin"].products // 2 + 2)],
    )
    extra = peak_megabytes(lambda: randlin.lsqr(A, b, **TIGHT))
    yield Figure("extra memory", 100 * extra * 1e6 / A.nbytes, "% of A", at_most=25)


@benchmark("sparse 1,000,000 x 1,000, condition 1e4")
def sparse():
    A = gallery.tall_sparse(1_000_000, 1000)
    b = noisy(A)
    return race(
        A,
        b,
        partial(reference, A, b),
        direct=False,
        threads="one",
        tolerance=1e-8,
        floors={"SciPy lsqr": 10},
    )


@benchmark("dense 20,000 x 100, condition 1e7")
def nearly_singular():
    A = gallery.tall_dense(20_000, 100, condition=1e7)
    b = noisy(A, 1e-8)
    exact = {"atol": 0, "btol": 0, "conlim": 0}
    return race(A, b, partial(by_lstsq, A, b), tolerances=exact, tolerance=1e-8, cap=1)


@benchmark("{}", each=matrices.names("least-squares", "regression"), groups="real")
def real(name):
    A, b = matrices.load(name)
    contest = race(A, b, partial(by_lstsq, A, b), threads="one")

    def peers():
        # SciPy counts as converged only at randlin's accuracy, so it gets the tolerance for that.
        for tolerance in (1e-10, 1e-11, 1e-12, 1e-13, 1e-14):
            call = partial(sla.lsqr, A, b, atol=tolerance, btol=tolerance, iter_lim=10**6)
            if contest.error(call()) <= 1e-6:
                break
        return contest.peers | {"SciPy lsqr": Peer(call, threads="one")}

    return replace(contest, peers=peers)


def _gaussian(m, n):
    return np.random.default_rng(0).standard_normal((m, n))


EASY = {
    "Gaussian 2,000 x 200": lambda: _gaussian(2000, 200),
    "Gaussian 50,000 x 200": lambda: _gaussian(50_000, 200),
    "Gaussian 50,000 x 200, Fortran order": lambda: _gaussian(200, 50_000).T,
    "Gaussian 300 x 10,000": lambda: _gaussian(300, 10_000),
    "orthonormal 50,000 x 200": lambda: gallery.tall_dense(50_000, 200, condition=1),
    "dense 20,000 x 300, condition 5": lambda: gallery.tall_dense(20_000, 300, condition=5),
    "sparse 200,000 x 2,000, condition 2": lambda: gallery.tall_sparse(200_000, 2000, condition=2),
    "CSC 200,000 x 500": lambda: gallery.tall_sparse(200_000, 500, condition=1).tocsc(),
}


@benchmark("{}", each=list(EASY), groups="well conditioned")
def easy(name):
    A = EASY[name]()
    b = noisy(A, 0.5)
    tall = A.shape[0] > A.shape[1]
    return race(A, b, partial(reference if tall else by_lstsq, A, b), direct=not tall)


@benchmark("consistent Gaussian 200,000 x 200")
def consistent():
    A, x = _gaussian(200_000, 200), _gaussian(200, 1)[:, 0]
    return race(A, A @ x, x, direct=False, threads="all", tolerance=1e-8)
