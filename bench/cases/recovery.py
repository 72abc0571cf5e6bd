"""Operators with no pattern."""

import math
import statistics
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.optimize import newton_krylov

import randlin
from bench import Figure, Kind, Race, benchmark, peak_megabytes, relative_residual, seconds
from randlin import gallery
from tests import matrices
from tests.meshes import Hidden, masked_grid, mesh, social_graph

KINDS = {"": Kind.HIDDEN, "newton": Kind.NEWTON_KRYLOV}
MESHES = {
    "triangles, 30,000": partial(mesh, 30_000),
    "tetrahedra, 30,000": partial(mesh, 30_000, 3),
    "masked grid, 32,910": partial(masked_grid, 210),
}
GRAPHS = matrices.names("graph")
# SciPy is stopped after this many steps, which can only understate the gain.
LIMIT = 5000


def renumbered(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sp.csr_array(A[order][:, order])


def image(A):
    return A @ np.random.default_rng(0).standard_normal(A.shape[1])


@cache
def system(name):
    if name in MESHES:
        return (A := MESHES[name]()), image(A)
    return matrices.load(name)


def products(solver, A, b, **options):
    """Return the products of SciPy's solver and of randlin's, which must converge."""
    theirs, ours = Hidden(A), Hidden(A)
    getattr(sla, solver)(theirs, b, **options)
    result = getattr(randlin, solver)(ours, b, **options)
    return theirs.calls, ours.calls if result.converged else math.inf


@cache
def counts(name):
    return products("cg", *system(name), rtol=1e-8, maxiter=LIMIT)


def count_figures(name):
    theirs, ours = counts(name)
    yield Figure("products of SciPy cg", theirs)
    yield Figure("products", ours, at_most=1.2 * theirs + 10)


def mean_gain(names):
    return statistics.geometric_mean(theirs / ours for theirs, ours in map(counts, names))


@benchmark("{}", each=MESHES)
def one_mesh(name):
    A, b = system(name)
    yield Race(
        ours=lambda: randlin.cg(Hidden(A), b, rtol=1e-8),
        peers={"SciPy cg": lambda: sla.cg(Hidden(A), b, rtol=1e-8)},
        error=relative_residual(A, b),
        floors={"SciPy cg": 1},
    )
    yield from count_figures(name)


@benchmark("all meshes")
def meshes():
    yield Figure("SciPy's products over ours, meshes", mean_gain(MESHES), at_least=6, shown=True)


@benchmark("{}", each=GRAPHS)
def one_graph(name):
    yield from count_figures(name)


@benchmark("all {}", each=["graphs"] * bool(GRAPHS))
def graphs(_):
    yield Figure("SciPy's products over ours, graphs", mean_gain(GRAPHS), at_least=3, shown=True)


@benchmark("Bratu on a renumbered mesh, 50,176", groups="newton")
def newton():
    A = renumbered(gallery.poisson((224, 224))) * 225.0**2

    def calls(method):
        count = []

        def F(u):
            count.append(None)
            return A @ u - 6 * np.exp(u)

        newton_krylov(F, np.zeros(A.shape[0]), method=method, maxiter=200)
        return len(count)

    theirs, ours = calls("lgmres"), calls(randlin.InnerSolver())
    yield Figure("calls of F by lgmres", theirs)
    yield Figure("calls of F", ours)
    yield Figure("SciPy's calls of F over ours, on a mesh", theirs / ours, at_least=5, shown=True)


@benchmark("easy and dense operators")
def others():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((400, 400)))[0]
    definite = [Q * np.logspace(0, decades, 400) @ Q.T for decades in (1, 2, 3, 4)]
    for A in (mesh(5000, decades=1), social_graph(4000), social_graph(3000, 20)):
        definite += [sp.csr_array(A + s * sp.eye_array(A.shape[0])) for s in (0.01, 0.1, 1, 10)]
    pairs = [products("cg", A, image(A), rtol=1e-8) for A in definite]
    for A in definite:
        A = sp.diags_array(rng.uniform(1, 2, A.shape[0])) @ A
        pairs.append(products("gmres", A, image(A), rtol=1e-8, maxiter=100))
    for condition in (1, 30):
        tall = gallery.tall_sparse(6000, 1000, condition=condition)
        pairs += [products("lsqr", A, image(A), atol=1e-8, btol=1e-8) for A in (tall, tall.T)]
    worst = max(ours / (1.2 * theirs + 10) for theirs, ours in pairs)
    yield Figure(
        f"products over 1.2 times SciPy's plus 10, worst of {len(pairs)}", worst, at_most=1
    )


@benchmark("recovery of a renumbered {0} x {0} grid", each=[316, 1000])
def scaling(side):
    A = renumbered(gallery.weighted_grid((side, side), decades=4))
    operator, found = Hidden(A), []
    megabytes = peak_megabytes(lambda: found.append(randlin.probe(operator)))
    yield Figure("products", operator.calls, at_most=80)
    yield Figure("relative error", abs(found[0] - A).max() / abs(A).max(), at_most=1e-12)
    yield Figure("peak memory for each entry", 1e6 * megabytes / A.nnz, "bytes", at_most=200)
    time = seconds(lambda: randlin.probe(operator), repeats=1)
    yield Figure("time for each entry, products included", 1e9 * time / A.nnz, "ns")
