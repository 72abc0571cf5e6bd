"""Where no preconditioner pays."""

from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, relative_residual
from bench.cases.least_squares import distance_from, noisy, normal_equations, reference
from randlin import gallery

KINDS = {"": Kind.EASY}
FLOOR = 0.9
SOLVERS = ["cg", "gmres", "lsqr", "lsmr"]


def sparse_matrix(solver, side):
    if solver in ("lsqr", "lsmr"):
        return gallery.tall_sparse(max(side**2, 640), max(side**2 // 100, 64), condition=2)
    shape = side, side
    A = (
        gallery.poisson(shape)
        if solver == "cg"
        else gallery.convection_diffusion(shape, peclet=0.3)
    )
    return (A + 1.5 * sp.eye_array(side**2)).tocsr()


def dense_matrix(solver, n):
    rng = np.random.default_rng(0)
    if solver in ("lsqr", "lsmr"):
        return rng.standard_normal((8 * n, n))
    G = rng.standard_normal((n, n)) / np.sqrt(n)
    return (G + G.T if solver == "cg" else 2 * G) + 4 * np.eye(n)


def race(solver, A, label, *, warm=False, operator=False):
    """Race the same call in both libraries. A warm start is two digits short of the tolerance."""
    ours, theirs = getattr(randlin, solver), getattr(sla, solver)
    if solver in ("lsqr", "lsmr"):
        b, names, tolerance = noisy(A, 0.5), ("atol", "btol"), 1e-10
        judge = {"error": distance_from(partial(reference, A, b)), "tolerance": 1e-6}
        direct = {"normal equations": partial(normal_equations, A, b)}
    else:
        b, names, tolerance = np.random.default_rng(1).standard_normal(A.shape[0]), ("rtol",), 1e-8
        judge = {"error": relative_residual(A, b)}
        direct = {"numpy.linalg.solve": partial(np.linalg.solve, A, b)}
        if sp.issparse(A):
            direct = {"splu": Peer(lambda: sla.splu(A.tocsc()).solve(b), threads="one")}

    options = dict.fromkeys(names, tolerance)
    if warm:
        options["x0"] = theirs(A, b, **dict.fromkeys(names, 100 * tolerance))[0]
    operand = sla.LinearOperator(A.shape, A.dot, A.T.dot, dtype=A.dtype) if operator else A
    return Race(
        ours=partial(ours, operand, b, **options),
        peers={f"SciPy {solver}": partial(theirs, operand, b, **options)} | direct,
        floors={f"SciPy {solver}": FLOOR},
        figures=lambda outputs: [Figure(f"steps, {label}", outputs["randlin"].iterations)],
        label=label,
        **judge,
    )


def races(solver, *, small=False, **options):
    n = 64 if small else 500 if solver in ("lsqr", "lsmr") else 1500
    sparse, dense = sparse_matrix(solver, 8 if small else 200), dense_matrix(solver, n)
    for storage, A in {"sparse": sparse, "dense": dense}.items():
        yield race(solver, A, f"{storage} {A.shape[0]:,} x {A.shape[1]:,}", **options)


@benchmark("{}, well conditioned", each=SOLVERS)
def well_conditioned(solver):
    return races(solver)


@benchmark("{}, 64 unknowns", each=SOLVERS)
def small(solver):
    return races(solver, small=True)


@benchmark("{}, warm start", each=SOLVERS)
def warm_start(solver):
    return races(solver, warm=True)


@benchmark("lsqr on a LinearOperator")
def products_only():
    yield from races("lsqr", operator=True)
    yield from races("lsqr", operator=True, small=True)
