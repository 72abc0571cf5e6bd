"""Block steps, accelerated methods and row access."""

import bisect
from functools import partial

import numpy as np
import scipy.sparse.linalg as sla
from scipy import sparse
from scipy.spatial.distance import cdist

import randlin
from bench import Figure, Kind, Peer, Race, Summary, benchmark, relative_residual
from randlin import gallery
from tests import matrices

RTOL = 1e-6
ONE_THREAD, STORED = "itself on one BLAS thread", "randlin on the stored matrix"
# For each method, SciPy's counterpart and the real matrices of its kind.
REAL = {
    "kaczmarz": ("SciPy lsqr", matrices.names("least-squares", "nonsymmetric")),
    "coordinate_descent": ("SciPy cg", matrices.names("spd", "graph")),
    "coordinate_descent_ls": ("SciPy lsqr", matrices.names("least-squares", "regression")),
}
BLOCK_METHODS = ["kaczmarz", "coordinate_descent", "randomized_newton", "coordinate_descent_ls"]
BLOCK_METHODS += ["extended_kaczmarz", "gaussian_kaczmarz", "gaussian_pd", "gaussian_ls"]
# The steps that SciPy is allowed.
LIMIT = 20_000

KINDS = {"": Kind.BLOCKS} | dict.fromkeys(REAL, Kind.ACCELERATED)
SUMMARIES = [Summary(name, peer, floor=1.5, solved_only=True) for name, (peer, _) in REAL.items()]
SUMMARIES += [Summary("threads", ONE_THREAD, floor=0.9, worst=True)]


def with_outliers(m, n, count):
    """Return a Gaussian matrix plus `count` singular values from 1,000 to 10 times its largest."""
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((size, count)))[0] for size in (m, n))
    return rng.standard_normal((m, n)) / (m**0.5 + n**0.5) + U * np.geomspace(1e3, 10, count) @ V.T


def kernel_matrix(n, bandwidth=1.0):
    points = np.random.default_rng(0).standard_normal((n, 8))
    return np.exp(-cdist(points, points, "sqeuclidean") / (16 * bandwidth**2)) + 0.01 * np.eye(n)


def in_range(A):
    return A @ np.random.default_rng(1).standard_normal(A.shape[1])


@benchmark("plain blocks, {}", each=[*BLOCK_METHODS, "sketch_and_project"], groups="threads")
def threads(method):
    definite = method in ("coordinate_descent", "randomized_newton", "gaussian_pd")
    A = kernel_matrix(2048) if definite else with_outliers(4096, 1024, 60)
    b, sketch = in_range(A), {"sketch": "sparse_sign"} if method == "sketch_and_project" else {}
    for size in (32, 128, 512):
        options = {"block_size": size, "rtol": 0, "maxiter": 1 if "_and_" in method else 2}
        call = partial(getattr(randlin, method), A, b, **options, **sketch)
        peers = {ONE_THREAD: Peer(call, threads="one")}
        yield Race(call, peers, relative_residual(A, b), tolerance=1, label=f"{size}")


@benchmark(
    "block kaczmarz, {0[0]:,} x {0[1]:,} with {0[2]} outliers",
    each=[(4096, 1024, 60), (20_000, 500, 36)],
)
def outliers(shape):
    A = with_outliers(*shape)
    b = in_range(A)
    return Race(
        ours=lambda: randlin.kaczmarz(A, b, rtol=1e-8, block_size=128, accelerate=True),
        peers={
            "SciPy lsqr": lambda: sla.lsqr(A, b, atol=0, btol=1e-8, conlim=0, iter_lim=LIMIT),
            "NumPy lstsq": lambda: np.linalg.lstsq(A, b),
        },
        error=relative_residual(A, b),
        floors={"SciPy lsqr": 10},
    )


@benchmark("randomized_newton, kernel of order 4,000, bandwidth {}", each=[1.0, 0.6])
def kernel(bandwidth):
    A = kernel_matrix(4000, bandwidth)
    b = np.random.default_rng(1).standard_normal(len(A))
    return Race(
        ours=lambda: randlin.randomized_newton(A, b, rtol=RTOL, accelerate=True),
        peers={
            "SciPy cg": lambda: sla.cg(A, b, rtol=RTOL),
            "numpy.linalg.solve": lambda: np.linalg.solve(A, b),
        },
        error=relative_residual(A, b),
        tolerance=RTOL,
        floors={"SciPy cg": 3},
    )


class Lines:
    """A sparse matrix that offers its rows alone, or its columns. It counts the entries read."""

    def __init__(self, A, access):
        self.shape, self.dtype, self.entries = A.shape, A.dtype, 0
        self._lines = sparse.csr_array(A if access == "rows" else A.T)
        setattr(self, access, self._read if access == "rows" else lambda j: self._read(j).T)

    def _read(self, indices):
        block = self._lines[indices]
        self.entries += block.nnz
        return block


def least_squares_error(A, b):
    """Return the lesser quotient of the two tests that `coordinate_descent_ls` accepts."""
    residual, reference = relative_residual(A, b), np.linalg.norm(A.T.conj() @ b)
    return lambda out: min(residual(out), np.linalg.norm(A.T.conj() @ (b - A @ out[0])) / reference)


def scipys_call(method, A, b, error):
    """Return SciPy's call on a matrix. Where its test differs, it stops as soon as ours is met."""
    if method == "coordinate_descent":
        return lambda A: sla.cg(A, b, rtol=RTOL, maxiter=LIMIT)
    if method == "kaczmarz":
        return lambda A: sla.lsqr(A, b, atol=0, btol=RTOL, conlim=0, iter_lim=LIMIT)

    def run(A, steps):
        return sla.lsqr(A, b, atol=0, btol=0, conlim=0, iter_lim=steps)

    limits = np.unique(np.geomspace(1, LIMIT, 256).astype(int))
    enough = bisect.bisect(limits[:-1], False, key=lambda steps: error(run(A, steps)) <= RTOL)
    return partial(run, steps=limits[enough])


def entries_read(method, A, b, theirs, error):
    """Return the entries that SciPy's products read over those that we do, if it converges."""
    products = []

    def counted(matrix):
        return lambda v: products.append(1) or matrix @ v

    operator = sla.LinearOperator(A.shape, counted(A), counted(A.T.conj()), dtype=A.dtype)
    if error(theirs(operator)) <= 2 * RTOL:
        lines = Lines(A, "columns" if method == "coordinate_descent_ls" else "rows")
        solved = getattr(randlin, method)(lines, b, rtol=RTOL, accelerate=True).converged
        ratio = solved * len(products) * A.nnz / lines.entries
        yield Figure("SciPy's entries read over ours", ratio, at_least=1.5, shown=True)


def real(case):
    method, name = case
    A, b = matrices.load(name)
    A, fitted = sparse.csr_array(A), method == "coordinate_descent_ls"
    b = b if fitted else in_range(A)
    error = (least_squares_error if fitted else relative_residual)(A, b)
    theirs = scipys_call(method, A, b, error)
    return Race(
        ours=lambda: getattr(randlin, method)(A, b, rtol=RTOL, accelerate=True),
        peers={REAL[method][0]: Peer(partial(theirs, A), threads="one")},
        error=error,
        tolerance=RTOL,
        figures=lambda outputs: entries_read(method, A, b, theirs, error),
    )


for each, (_, names) in REAL.items():
    benchmark("{0[0]}, {0[1]}", each=[(each, name) for name in names], groups=each)(real)


@benchmark("{} on sparse rows", each=["cg", "lsqr"], groups="rows")
def by_rows(method):
    for side in (100, 350):
        if method == "cg":
            A, options = gallery.weighted_grid((side, side), decades=2), {"rtol": 1e-8}
        else:
            slope, same = (
                sparse.eye(side - 1, side, 1) - sparse.eye(side - 1, side),
                sparse.eye(side),
            )
            parts = (
                sparse.kron(slope, same),
                sparse.kron(same, slope),
                sparse.eye(side**2).tocsr()[::50],
            )
            A, options = sparse.csr_array(sparse.vstack(parts)), {"atol": 0, "btol": 1e-8}
        b, solve = in_range(A), getattr(randlin, method)
        yield Race(
            ours=partial(solve, Lines(A, "rows"), b, **options),
            peers={STORED: Peer(partial(solve, A, b, **options), threads="all")},
            error=relative_residual(A, b),
            floors={STORED: 0.5},
            label=f"{side**2:,} unknowns",
        )
