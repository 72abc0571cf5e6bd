"""Hot kernels beside the memory's bandwidth.

The bytes are those that a kernel cannot avoid: each array once per pass, and twice if it is both
read and written. A kernel that jumps about in memory moves more than it is credited with.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from bench import Figure, benchmark, seconds
from randlin import _kernels, gallery, preconditioners
from randlin._krylov._arnoldi import orthonormalize
from randlin._operators import Compressed, as_matrix
from randlin._operators._equations import fused_pass
from randlin._threads import over_range, thread_limit

# Doubles in a working set, which must be several times the last-level cache.
LENGTH = 2**25


def size_of(*arrays):
    return sum(array.nbytes for array in arrays)


def vectors(count, length):
    return np.random.default_rng(0).random((count, length))


@functools.cache
def bandwidth(threads):
    """Return the bytes per second of NumPy's own loops: to read, or to update in place."""
    parts = np.array_split(np.ones(LENGTH), threads)
    with ThreadPoolExecutor(threads) as pool, threadpool_limits(1):
        read = seconds(lambda: list(pool.map(np.dot, parts, parts)))
        update = seconds(lambda: list(pool.map(lambda part: np.negative(part, out=part), parts)))
    return {"read": size_of(*parts) / read, "update": 2 * size_of(*parts) / update}


def rate(name, moved, run, *, threaded, like="read"):
    threads = thread_limit() if threaded else 1
    speed = moved / seconds(run, repeats=3)
    share = 100 * speed / bandwidth(threads)[like]
    cores = "all cores" if threaded else "one core"
    return Figure(f"{name}, {cores}", speed / 1e9, f"GB/s ({share:.0f} % of {like})")


@benchmark("memory")
def memory():
    for cores, threads in [("one core", 1), ("all cores", thread_limit())]:
        for action, speed in bandwidth(threads).items():
            yield Figure(f"{action}, {cores}", speed / 1e9, "GB/s")


@benchmark("vectors")
def vector_kernels():
    p, q, x, r = block = vectors(4, LENGTH // 4)

    def threaded(kernel, *arguments):
        return lambda: over_range(kernel, p.size, 2 * p.size, *arguments)

    move, turn = threaded(_kernels.cg.move, 1e-3, p, q, x, r), threaded(_kernels.cg.turn, r, 0.5, p)
    yield rate("inner product", 2 * p.nbytes, threaded(_kernels.vector.inner, p, q), threaded=True)
    yield rate("CG's update of x and r", 6 * p.nbytes, move, threaded=True, like="update")
    yield rate("CG's new direction", 3 * p.nbytes, turn, threaded=True, like="update")

    V, h = block.reshape(32, -1), np.zeros(32)
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    yield rate(
        "Gram-Schmidt on 30 vectors",
        V.nbytes,
        lambda: orthonormalize(V, 30, V[31].copy(), h, 0.0),
        threaded=True,
    )


@benchmark("dense rows")
def dense_kernels():
    A = vectors(LENGTH // 512, 512)
    m, n = A.shape
    matrix, x, b, empty = as_matrix(A), np.zeros(n), A.sum(axis=1), np.empty(0)
    yield rate("A x", A.nbytes, lambda: matrix.matvec(x), threaded=True)
    yield rate("A' y", A.nbytes, lambda: matrix.rmatvec(b), threaded=True)
    u, z = np.empty(m), np.empty(n)
    yield rate(
        "LSQR's fused pass", A.nbytes, lambda: fused_pass(matrix, x, 1.0, b, u, z), threaded=True
    )
    order, weights = np.random.default_rng(0).permutation(m), 1 / matrix.row_squares()
    yield rate(
        "Kaczmarz in random order",
        A.nbytes,
        lambda: _kernels.sweeps.kaczmarz(A, order, order, weights, b, x, empty, empty),
        threaded=False,
    )


@benchmark("sparse rows")
def sparse_kernels():
    A = gallery.poisson((120, 120, 120))
    matrix, rows, empty = as_matrix(A), tuple(Compressed.of(A)), np.empty(0)
    x, b = vectors(2, A.shape[0])
    out = np.empty_like(x)
    yield rate("A x", size_of(*rows, x, out), lambda: matrix.matvec(x, out), threaded=True)
    u = np.empty_like(x)
    moved = size_of(*rows, x, b, u, out, out)
    yield rate(
        "LSQR's fused pass", moved, lambda: fused_pass(matrix, x, 1.0, b, u, out), threaded=True
    )
    order, weights = np.arange(len(x)), 1 / A.diagonal()
    yield rate(
        "coordinate descent in stored order",
        size_of(*rows, order, weights, b, x, x),
        lambda: _kernels.sweeps.descend(rows, order, order, weights, b, x, empty),
        threaded=False,
    )


@benchmark("approximate Cholesky")
def triangular_solves():
    M = preconditioners.ApproximateCholesky(gallery.weighted_grid((1000, 1000)))
    r, out = vectors(2, M.shape[0])
    factor = M._factor
    # Two passes over the factor; the work vector is written, then updated twice.
    moved = 2 * size_of(*factor) - factor.inverse_pivots.nbytes + 7 * r.nbytes
    yield rate("both triangular solves", moved, lambda: M._apply(r, out), threaded=False)


@benchmark("multigrid on {}", each=["a square", "a cube", "a flow"])
def cycle(kind):
    shape = (100, 100, 100) if kind == "a cube" else (1000, 1000)
    A = gallery.convection_diffusion(shape, peclet=0.3 * (kind == "a flow"))
    M, (r, out), moved = preconditioners.Multigrid(A, method=None), vectors(2, A.shape[0]), 0
    for L, U, weights, slack, _, P, R in M._levels:
        # Two sweeps and two transfers, which between them pass over a vector 15 times.
        sweep = size_of(*L, *(() if U is L else U), weights, slack)
        moved += 2 * sweep + size_of(*(P or ()), *(R or ())) + 15 * weights.nbytes
    figure = rate("one cycle", moved, lambda: M._apply(r, out), threaded=True)
    share = 100 * 1e9 * figure.value / bandwidth(thread_limit())["read"]
    return figure, Figure("a multigrid cycle's share of the bandwidth", share, "%")
