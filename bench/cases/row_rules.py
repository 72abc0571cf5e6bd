"""Bounds, corrupted equations and greedy choice."""

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear, nnls

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, relative_residual
from randlin import gallery

KINDS = {"": Kind.RULES}


def scattered(m, n):
    """Return a sparse Gaussian matrix with about ten entries in a row, and none empty."""
    rng = np.random.default_rng(0)
    A = sparse.random_array((m, n), density=10 / n, rng=rng, data_sampler=rng.standard_normal)
    A = A.tocsr()
    lone = np.flatnonzero(np.diff(A.indptr) == 0)
    A[lone, lone % n] = 1
    return A


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def distance_from(x):
    def error(output):
        found = output[0] if isinstance(output, tuple) else output
        return float(np.linalg.norm(found - x) / np.linalg.norm(x))

    return error


def alone(run):
    return Peer(run, threads="one")


@benchmark("greedy Kaczmarz, sparse 4,000 x 400")
def greedy():
    import kaczmarz

    A = scattered(4_000, 400)
    b = A @ gaussian(400)

    def solve(rule, **options):
        return randlin.kaczmarz(A, b, rtol=1e-8, probabilities=rule, **options)

    steps = {rule: 10 * solve(rule, sweep=10).iterations for rule in ("greedy", "convenient")}
    yield Race(
        ours=lambda: solve("greedy"),
        peers={
            # It is told how many steps it needs, which spares it a test after each.
            "kaczmarz-algorithms": alone(
                lambda: kaczmarz.MaxDistance.solve(A, b, tol=None, maxiter=steps["greedy"])
            ),
            "sampling": alone(lambda: solve("convenient")),
        },
        error=relative_residual(A, b),
        floors={"kaczmarz-algorithms": 20},
    )
    yield Figure("share of sampling's steps", steps["greedy"] / steps["convenient"], at_most=1 / 3)


@benchmark("greedy coordinate descent, a point source on a 300^2 grid")
def local():
    A = (gallery.poisson((300, 300)) + sparse.eye_array(300**2)).tocsr()
    b = np.zeros(300**2)
    b[150 * 301] = 1
    return Race(
        ours=lambda: randlin.coordinate_descent(A, b, rtol=1e-8, probabilities="greedy", sweep=999),
        peers={"sampling": alone(lambda: randlin.coordinate_descent(A, b, rtol=1e-8))},
        error=relative_residual(A, b),
    )


@benchmark("quantile Kaczmarz, 30,000 x 150 with 15 % of b corrupted")
def quantile():
    import kaczmarz

    rng = np.random.default_rng(1)
    A, x = gaussian(30_000, 150) * 10 ** rng.uniform(-1, 1, (30_000, 1)), gaussian(150, seed=2)
    b = A @ x
    b[rng.choice(30_000, 4_500, replace=False)] += 100 * rng.standard_normal(4_500)

    def ours():
        return randlin.kaczmarz(A, b, rtol=1e-8, quantile=0.7)

    options = {"quantile": 0.7, "window_size": 400, "tol": None, "maxiter": 150 * ours().iterations}
    return Race(
        ours=ours,
        peers={
            "kaczmarz-algorithms": alone(lambda: kaczmarz.WindowedQuantile.solve(A, b, **options))
        },
        error=distance_from(x),
        tolerance=1e-7,
        floors={"kaczmarz-algorithms": 20},
    )


STEPS = {
    "kaczmarz, dense": lambda: (randlin.kaczmarz, gaussian(2_000, 500)),
    "kaczmarz, sparse": lambda: (randlin.kaczmarz, scattered(20_000, 5_000)),
    "coordinate_descent, sparse": lambda: (randlin.coordinate_descent, gallery.poisson((100, 100))),
    "coordinate_descent_ls, sparse": lambda: (
        randlin.coordinate_descent_ls,
        scattered(20_000, 5_000),
    ),
}


@benchmark("40 sweeps within bounds, {}", each=list(STEPS))
def bounded_steps(name):
    solver, A = STEPS[name]()
    n = A.shape[1]
    b = A @ np.clip(gaussian(n, seed=1), 0, 1)
    for label, bounds in {"numbers": (0, 1), "arrays": (np.zeros(n), np.ones(n))}.items():
        yield Race(
            ours=lambda bounds=bounds: solver(A, b, rtol=0, maxiter=40, bounds=bounds),
            peers={"plain steps": alone(lambda: solver(A, b, rtol=0, maxiter=40))},
            error=relative_residual(A, b),
            tolerance=0.1,
            floors={"plain steps": 1 / 1.5},
            label=label,
        )


@benchmark("nonnegative least squares, {} 4,000 x 400", each=["sparse", "dense"])
def bounded_least_squares(kind):
    A = scattered(4_000, 400) if kind == "sparse" else gaussian(4_000, 400)
    array, b = A.toarray() if kind == "sparse" else A, gaussian(4_000, seed=1)
    return Race(
        ours=lambda: randlin.coordinate_descent_ls(A, b, rtol=1e-8, bounds=(0, None)),
        peers={
            "SciPy lsq_linear": lambda: lsq_linear(A, b, (0, np.inf), tol=1e-13).x,
            "SciPy nnls": alone(lambda: nnls(array, b)),
        },
        error=distance_from(nnls(array, b)[0]),
        tolerance=1e-6,
        cap=3,
    )
