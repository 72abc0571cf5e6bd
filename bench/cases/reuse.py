"""Matrix-free operators, Newton loops and many right-hand sides."""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.optimize import newton_krylov
from scipy.special import expit

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, relative_residual
from bench.cases.definite import RTOL, consistent, direct
from randlin import gallery
from tests import matrices

KINDS = {
    "": Kind.HIDDEN,
    "newton": Kind.NEWTON_KRYLOV,
    "hessian": Kind.NEWTON_CG,
    "columns": Kind.COLUMNS,
}


def products_only(A, calls):
    def matvec(x):
        calls.append(1)
        return A @ x

    return sla.LinearOperator(A.shape, matvec, dtype=A.dtype)


@benchmark("matrix-free 500^2 diffusion, coefficients over two decades")
def diffusion():
    A = gallery.diffusion((500, 500), decades=2)
    b, operator = consistent(A), products_only(A, [])
    return Race(
        ours=partial(randlin.cg, operator, b, rtol=RTOL),
        peers={
            "SciPy cg": partial(sla.cg, operator, b, rtol=RTOL),
            "splu, given the entries": Peer(partial(direct, A, b), threads="one"),
        },
        error=relative_residual(A, b),
        floors={"SciPy cg": 8},
        figures=lambda outputs: [Figure("products", outputs["randlin"].products, at_most=150)],
        cap=15,
    )


@benchmark("Bratu on 256^2 by newton_krylov", groups="newton")
def bratu():
    side = 256
    h2 = 1 / (side + 1) ** 2
    calls = []

    def F(u):
        calls.append(1)
        padded = np.pad(u, 1)
        around = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
        return (around - 4 * u) / h2 + 6 * np.exp(u)

    def run(method):
        calls.clear()
        return newton_krylov(F, np.zeros((side, side)), method=method(), f_tol=1e-6), len(calls)

    def newton_splu():
        u, A = np.zeros((side, side)), gallery.poisson((side, side)) / h2
        while abs(f := F(u)).max() > 1e-6:
            u += direct(A - sp.diags_array(6 * np.exp(u).ravel()), f.ravel()).reshape(u.shape)
        return u, None

    def figures(outputs):
        ours = outputs["randlin"][1]
        yield Figure("calls of F", ours)
        if outputs.get("lgmres"):
            yield Figure(
                "calls of F, lgmres over randlin", outputs["lgmres"][1] / ours, at_least=10
            )

    return Race(
        ours=partial(run, randlin.InnerSolver),
        peers={
            "lgmres": partial(run, lambda: "lgmres"),
            "Newton with splu, given the Jacobian": Peer(newton_splu, threads="one"),
        },
        error=lambda output: abs(F(output[0])).max(),
        tolerance=1e-6,
        floors={"lgmres": 3},
        figures=lambda outputs: list(figures(outputs)),
        cap=15,
    )


@benchmark(
    "logistic regression by Newton on {}",
    each=[n for n in matrices.names("regression") if "a9a" in n],
    groups="hessian",
)
def logistic(name):
    X, y = matrices.load(name)
    m, n = X.shape
    ridge = 1e-3

    def gradient(w):
        p = expit(-y * (X @ w))
        return ridge * w - X.T @ (y * p) / m, p * (1 - p) / m

    def newton(step):
        w = np.zeros(n)
        while np.linalg.norm((state := gradient(w))[0]) > RTOL:
            w -= step(*state)
        return w

    def by_randlin(g, weights):
        return randlin.cg(randlin.GramOperator(X, weights=weights, ridge=ridge), g, rtol=RTOL).x

    def by_scipy(g, weights):
        H = sla.LinearOperator((n, n), lambda v: X.T @ (weights * (X @ v)) + ridge * v, dtype=float)
        return sla.cg(H, g, rtol=RTOL)[0]

    def by_cholesky(g, weights):
        H = (X.T @ (X * weights[:, None])).toarray() + ridge * np.eye(n)
        return scipy.linalg.solve(H, g, assume_a="pos")

    return Race(
        ours=partial(newton, by_randlin),
        peers={"SciPy cg": partial(newton, by_scipy), "Cholesky": partial(newton, by_cholesky)},
        error=lambda w: np.linalg.norm(gradient(w)[0]),
        floors={"SciPy cg": 3},
    )


@benchmark("32 right-hand sides on the 500^2 weighted grid", groups="columns")
def many():
    A = gallery.weighted_grid((500, 500), decades=6)
    B = A @ np.random.default_rng(0).standard_normal((A.shape[0], 32))

    def separately():
        return np.array([randlin.cg(A, b, rtol=RTOL).x for b in B.T]).T

    return Race(
        ours=lambda: randlin.solve(A, B, rtol=RTOL).x,
        peers={
            "32 calls of randlin.cg": Peer(separately, threads="all", cap=40),
            "splu": Peer(partial(direct, A, B), threads="one"),
        },
        error=lambda X: (np.linalg.norm(B - A @ X, axis=0) / np.linalg.norm(B, axis=0)).max(),
        floors={"32 calls of randlin.cg": 3},
    )


@benchmark("operators that probing cannot recover")
def unrecoverable():
    for name, A in {
        "Poisson 100^2": gallery.poisson((100, 100)),
        "Poisson 100^2 plus I / 4": gallery.poisson((100, 100)) + sp.eye_array(10_000) / 4,
    }.items():
        order = np.random.default_rng(0).permutation(A.shape[0])
        A, ours, theirs = sp.csr_array(A)[order][:, order], [], []
        assert randlin.cg(products_only(A, ours), consistent(A), rtol=RTOL).converged
        sla.cg(products_only(A, theirs), consistent(A), rtol=RTOL)
        label = f"{name}, renumbered: products, where SciPy takes {len(theirs)}"
        yield Figure(label, len(ours), at_most=1.25 * len(theirs) + 20)
