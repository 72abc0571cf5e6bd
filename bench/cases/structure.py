"""Operators that are not sparse."""

import importlib.util
import inspect
from functools import partial
from timeit import repeat
from types import SimpleNamespace

import numpy as np
import scipy.sparse.linalg as sla
from scipy import sparse
from scipy.special import expit

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, relative_residual
from randlin import gallery
from tests import matrices, meshes
from tests import structured as s

KINDS = {"": Kind.STRUCTURED, "hessian": Kind.NEWTON_CG}
GAIN, ALTERNATIVE = "SciPy's products over ours", "randlin, with one more line"
SIDE = 174
N, LAGS = SIDE * SIDE, np.arange(20_000.0)
# The products after which SciPy is stopped.
LIMIT = 3000
PROGRAMS = matrices.FOLDER.parent / "programs.py"


def gaussian(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def with_rank(S, rank):
    return s.plus_low_rank(S, gaussian(S.shape[0], rank) / S.shape[0] ** 0.5)


def with_mean(S):
    return s.plus_low_rank(S, np.full((S.shape[0], 1), S.shape[0] ** -0.5))


def with_border(S):
    return s.bordered(S, gaussian(S.shape[0], 1), gaussian(1, S.shape[0])[:, ::-1], [[1.0]])


OPERATORS = {
    "-Laplace + V, spectral, 128^2": ("cg", partial(s.schroedinger, (128, 128))),
    "-Laplace + V, spectral, 64^3": ("cg", partial(s.schroedinger, (64, 64, 64))),
    "div a grad, spectral, 120 x 150": ("cg", partial(s.spectral_diffusion, (120, 150))),
    "div a grad, spectral, 48^3": ("cg", partial(s.spectral_diffusion, (48, 48, 48))),
    "advection, spectral, 128^2": ("gmres", partial(s.advection, (128, 128))),
    "sines, 100^2": ("cg", partial(s.walled, (100, 100), "dst", 1)),
    "Toeplitz, algebraic decay": ("cg", lambda: s.toeplitz((1 + LAGS) ** -0.5)),
    "Toeplitz, exponential decay": ("cg", lambda: s.toeplitz(np.exp(-LAGS / 50))),
    "stencil plus a mean": (
        "cg",
        lambda: with_mean(gallery.weighted_grid((SIDE, SIDE), decades=2)),
    ),
    "stencil plus rank 10": ("cg", lambda: with_rank(gallery.poisson((SIDE, SIDE)), 10)),
    "mesh plus rank 1": ("cg", lambda: with_rank(meshes.mesh(N, decades=1), 1)),
    "mesh plus rank 10": ("cg", lambda: with_rank(meshes.mesh(N, decades=1), 10)),
    "bordered convection": (
        "gmres",
        lambda: with_border(gallery.convection_diffusion((SIDE, SIDE))),
    ),
}


@benchmark("{}", each=list(OPERATORS))
def products(case):
    name, A = OPERATORS[case][0], OPERATORS[case][1]()
    b, limit = gaussian(A.shape[0]), LIMIT // 20 if name == "gmres" else LIMIT
    theirs = partial(getattr(sla, name), A, b, rtol=1e-8, maxiter=limit)

    def figures(outputs):
        A.count = 0
        theirs()
        yield Figure(GAIN, A.count / outputs["randlin"].products, at_least=5, shown=True)

    return Race(
        ours=lambda: getattr(randlin, name)(A, b, rtol=1e-8),
        peers={f"SciPy {name}": Peer(theirs, threads="one")},
        error=relative_residual(A, b),
        figures=figures,
    )


def newton_cg(cg, X, y, poisson):
    """Fit a regression by plain calls. Return the relative gradient, and the Hessian products."""
    w, count, Xt = np.zeros(X.shape[1]), 0, X.T.tocsr()

    def loss(w):
        return (
            (np.exp(X @ w) if poisson else np.logaddexp(0, X @ w)).sum() - y @ (X @ w) + w @ w / 20
        )

    first = np.linalg.norm(Xt @ (1 - 0.5 * (not poisson) - y))
    for _ in range(50):
        mean = np.exp(X @ w) if poisson else expit(X @ w)
        gradient, curvature = Xt @ (mean - y) + w / 10, mean if poisson else mean * (1 - mean)
        if (left := np.linalg.norm(gradient) / first) < 1e-8:
            break
        H = s.Counted(len(w), lambda v, c=curvature: Xt @ (c * (X @ v)) + v / 10)
        d = cg(H, gradient, rtol=min(0.1, left**0.5))[0]
        with np.errstate(over="ignore"):
            while not loss(w - d) <= loss(w) + 1e-9:
                d = d / 2
        w, count = w - d, count + H.count
    return left, count


@benchmark("Newton-CG on word counts, {}", each=["logistic", "Poisson"], groups="hessian")
def regression(family):
    X, rng = s.word_counts(40_000, 12_000), np.random.default_rng(1)
    z = X @ rng.standard_normal(X.shape[1])
    y = rng.poisson(np.exp(0.1 * z)) if family == "Poisson" else rng.random(len(z)) < expit(0.3 * z)
    fit = partial(newton_cg, X=X, y=y, poisson=family == "Poisson")

    def figures(outputs):
        if outputs.get("SciPy cg"):
            gain = outputs["SciPy cg"][1] / outputs["randlin"][1]
            yield Figure(GAIN, gain, at_least=3, shown=True)

    peers = {"SciPy cg": Peer(partial(fit, sla.cg), threads="one", cap=30)}
    return Race(partial(fit, randlin.cg), peers, lambda output: output[0], figures=figures)


@benchmark("2 K + D")
def kernel_sum():
    points, b = gaussian(3000, 3), gaussian(3000)
    noise = sla.aslinearoperator(sparse.diags_array(0.02 + 0.02 * np.linspace(0, 1, 3000)))
    A, ridged = (
        2 * randlin.KernelOperator(points) + noise,
        randlin.KernelOperator(points, ridge=0.015),
    )
    ours, theirs = (randlin.cg(each, b, rtol=1e-6).products for each in (A, ridged))
    return Figure("products with a ridge over those of the sum", theirs / ours, at_least=0.7)


def with_diagonal(A, b, **options):
    """Pass the diagonal of the Hessian as M, from the variables of `logistic_newton`."""
    X, p, ridge = map(inspect.currentframe().f_back.f_locals.get, ("X", "p", "ridge"))
    return randlin.cg(
        A, b, M=sparse.diags_array(1 / (X.power(2).T @ (p * (1 - p)) + ridge)), **options
    )


def without_mean(A, b, **options):
    return randlin.cg(s.Counted(len(b), lambda x: A @ x - x.mean()), b, **options)


ALTERNATIVES = {
    "logistic_newton": SimpleNamespace(cg=with_diagonal),
    "pinned_pressure": SimpleNamespace(cg=without_mean),
}


def load_programs():
    spec = importlib.util.spec_from_file_location("programs", PROGRAMS)
    spec.loader.exec_module(programs := importlib.util.module_from_spec(spec))
    return programs


@benchmark("{}", each=["pinned_pressure"] * PROGRAMS.exists())
@benchmark("{}", each=["logistic_newton"] * PROGRAMS.exists(), groups="hessian")
def program(name):
    run = getattr(programs := load_programs(), name)
    expected = run(sla).answer
    alternative = Peer(partial(run, ALTERNATIVES[name]), threads="all")
    return Race(
        ours=partial(run, randlin),
        peers={"SciPy cg": Peer(partial(run, sla), threads="one"), ALTERNATIVE: alternative},
        error=lambda outcome: np.linalg.norm(outcome.answer - expected) / np.linalg.norm(expected),
        tolerance=programs.AGREEMENT,
        floors={ALTERNATIVE: 1 / 1.5},
    )


def with_one_noise(A, b, **options):
    points = inspect.currentframe().f_back.f_locals["points"]
    return randlin.cg(randlin.KernelOperator(points, ridge=0.015), b / 2, **options)


@benchmark("{}", each=["gaussian_process"] * PROGRAMS.exists())
def kernel_program(name):
    """Compare with one ridge for all points. Its answer differs, so only the times count."""
    run = getattr(load_programs(), name)
    simpler = SimpleNamespace(cg=with_one_noise, KernelOperator=randlin.KernelOperator)
    ours, theirs = (min(repeat(partial(run, lib), number=1)) for lib in (randlin, simpler))
    return Figure("time with a ridge over that of the sum", theirs / ours, at_least=1 / 1.5)
