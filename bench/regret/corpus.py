"""The generated systems, in families.

A system's key names its family and its parameters, and seeds its random numbers. So adding one
changes no other. After a change to a generator, the saved times of its family are out of date.
"""

import inspect
import math
import zlib
from functools import partial, reduce

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bench.regret.system import System
from randlin import gallery
from tests.meshes import laplacian, mesh, social_graph

# The function that builds each system, by its key.
TUNING, HELD_OUT = {}, {}


def family(part, *rows):
    """Add a system to `part` for each row of arguments, which follow the function's `rng`."""

    def register(generate):
        def build(key, row):
            return generate(np.random.default_rng(zlib.crc32(key.encode())), *row)

        parameters = list(inspect.signature(generate).parameters)[1:]
        for row in rows:
            words = (f"{name}={spell(value)}" for name, value in zip(parameters, row, strict=True))
            key = f"{generate.__name__.replace('_', ' ')}: {' '.join(words)}"
            part[key] = partial(build, key, row)
        return generate

    return register


def spell(value):
    if isinstance(value, tuple):
        return "x".join(map(spell, value))
    return value if isinstance(value, str) else f"{value:g}"


def identity(n):
    return sp.eye_array(n, format="csr")


def shifted(A, shift):
    return A + shift * identity(A.shape[0]) if shift else A


def undirected(n, tails, heads, weights):
    """Return the Laplacian of these edges."""
    W = sp.csr_array((weights * (tails != heads), (tails, heads)), shape=(n, n))
    W.eliminate_zeros()
    return laplacian(W + W.T)


def grid_edges(shape):
    """Return both ends of each edge of a grid, and the axis along which it lies."""
    nodes = np.arange(math.prod(shape)).reshape(shape)
    tails = [np.delete(nodes, -1, axis).ravel() for axis in range(len(shape))]
    heads = [np.delete(nodes, 0, axis).ravel() for axis in range(len(shape))]
    axes = np.repeat(np.arange(len(shape)), [len(each) for each in tails])
    return np.concatenate(tails), np.concatenate(heads), axes


def differences(shape):
    """Return the matrix that takes values on a grid to their differences along its edges."""
    tails, heads, _ = grid_edges(shape)
    nodes = identity(math.prod(shape))
    return nodes[heads] - nodes[tails]


def zipf(rng, n, size, exponent):
    """Draw from range(n), with odds that fall as a power of the rank."""
    odds = np.arange(1.0, n + 1) ** -exponent
    return rng.choice(n, size, p=odds / odds.sum())


def by_rows(columns, values, n):
    """Return the matrix of n columns whose row i has `values[i]` in `columns[i]`."""
    m, each = columns.shape
    entries = np.broadcast_to(values, columns.shape).ravel()
    return sp.csr_array((entries, (np.arange(m).repeat(each), columns.ravel())), shape=(m, n))


def units(rng, n, decades):
    return 10 ** (decades * (rng.random(n) - 0.5))


def loaded(rng, solver, A, rtol):
    """Return the call with a random right-hand side."""
    return System(solver, A, rng.standard_normal(A.shape[0]).astype(A.dtype), rtol=rtol)


def balanced(rng, L, rtol):
    """Return `cg` on a Laplacian, with sources that sum to zero over each component."""
    b, labels = rng.standard_normal(L.shape[0]), sp.csgraph.connected_components(L != 0)[1]
    return System("cg", L, b - (np.bincount(labels, b) / np.bincount(labels))[labels], rtol=rtol)


def fit(rng, solver, X, damp, tol):
    """Return the regression of noisy data on X."""
    y = X @ rng.standard_normal(X.shape[1])
    y += 0.1 * y.std() * rng.standard_normal(len(y))
    return System(solver, X, y, damp=damp, atol=tol, btol=tol)


# Graphs


@family(
    TUNING,
    (3000, 2, 0, 1e-10),
    (20_000, 3, 0, 1e-8),
    (30_000, 8, 0.01, 1e-6),
    (60_000, 2, 1, 1e-5),
    (50_000, 4, 100, 1e-8),
    (200_000, 3, 0, 1e-5),
)
def hub_graphs(rng, n, links, shift, rtol):
    return balanced(rng, shifted(social_graph(n, links, rng), shift), rtol)


@family(
    HELD_OUT,
    (4000, 20, 0.05, 0, 1e-10),
    (20_000, 50, 0.2, 0, 1e-5),
    (30_000, 300, 0.01, 0, 1e-8),
    (40_000, 2000, 0.002, 1e-3, 1e-6),
    (50_000, 100, 0.1, 5, 1e-8),
    (120_000, 30, 0.3, 1, 1e-4),
)
def community_graphs(rng, n, groups, mixing, shift, rtol):
    size, tails = n // groups, np.arange(n).repeat(5)
    inside = tails // size * size + zipf(rng, size, len(tails), 0.6)
    heads = np.where(rng.random(len(tails)) < mixing, rng.integers(n, size=len(tails)), inside)
    return balanced(rng, shifted(undirected(n, tails, heads, 1.0), shift), rtol)


@family(
    TUNING,
    (50, 0.7, 0, 1e-8),
    (150, 0.6, 0, 1e-5),
    (250, 0.8, 0, 1e-8),
    (200, 0.65, 0.01, 1e-10),
    (300, 0.7, 1, 1e-6),
    (500, 0.6, 5, 1e-4),
)
def road_graphs(rng, side, paved, shift, rtol):
    tails, heads, _ = grid_edges((side, side))
    weights = rng.lognormal(0, 0.8, len(tails)) * (rng.random(len(tails)) < paved)
    return balanced(rng, shifted(undirected(side**2, tails, heads, weights), shift), rtol)


@family(
    HELD_OUT,
    (2000, 2, 8, 0.01, 1e-10),
    (30_000, 2, 6, 0.001, 1e-8),
    (30_000, 3, 10, 0.01, 1e-5),
    (15_000, 6, 15, 0.01, 1e-8),
    (8000, 10, 10, 0.1, 1e-6),
    (80_000, 3, 6, 0.5, 1e-4),
)
def neighbour_graphs(rng, n, dimension, k, labelled, rtol):
    """Spread a few labels over a cloud of points."""
    points = rng.standard_normal((n, dimension))
    distances, near = KDTree(points).query(points, k + 1)
    weights = np.exp(-2 * (distances / distances[:, -1:]) ** 2).ravel()
    L = undirected(n, np.arange(n).repeat(k + 1), near.ravel(), weights)
    known = 1.0 * (rng.random(n) < labelled)
    return System("cg", L + sp.diags_array(known + 1e-8), known * np.sign(points[:, 0]), rtol=rtol)


@family(
    TUNING,
    ("gmres", 2000, 5, 0, 1.1, 1e-10),
    ("gmres", 50_000, 4, 0, 2, 1e-8),
    ("bicgstab", 30_000, 8, 0, 1.2, 1e-6),
    ("gmres", 10_000, 3, 1, 0.2, 1e-5),
    ("lgmres", 15_000, 4, 0.8, 0.7, 1e-8),
    ("gcrotmk", 100_000, 3, 0.5, 3, 1e-5),
)
def random_couplings(rng, solver, n, each, skew, shift, rtol):
    values = rng.standard_normal((n, each)) / each**0.5
    B = by_rows(rng.integers(n, size=(n, each)), values, n)
    return loaded(rng, solver, shifted(B - skew * B.T if skew else B, shift), rtol)


# Differential equations


@family(
    TUNING,
    ((40, 40), 2, 1e-12),
    ((200, 200), 0, 1e-8),
    ((200, 200), 3, 1e-8),
    ((400, 300), 1, 1e-5),
    ((28, 28, 28), 1.5, 1e-10),
    ((40, 40, 30), 0.5, 1e-6),
)
def mass_matrices(rng, shape, decades, rtol):
    """Multilinear elements whose widths span so many decades along each axis."""

    def line(n):
        h = np.logspace(0, -decades, n + 1)
        return sp.diags_array([h[1:-1], 2 * (h[:-1] + h[1:]), h[1:-1]], offsets=[-1, 0, 1]) / 6

    M = reduce(partial(sp.kron, format="csr"), map(line, shape))
    return System("cg", M, M @ rng.standard_normal(M.shape[0]), rtol=rtol)


@family(
    TUNING,
    ("cg", (700, 700), 0.25, 1e-6),
    ("cg", (250, 250), 5, 1e-8),
    ("cg", (200, 200), 1000, 1e-10),
    ("cg", (45, 45, 45), 1, 1e-5),
    ("cg", (40, 40, 40), 100, 1e-8),
    ("bicgstab", (150, 150), 2j, 1e-10),
)
def time_steps(rng, solver, shape, step, rtol):
    """Take an implicit step of the heat equation, or of Schroedinger's if `step` is imaginary."""
    return loaded(rng, solver, shifted(step * gallery.poisson(shape), 1), rtol)


@family(
    TUNING,
    ((60, 60), (1, 100), 1e-10),
    ((200, 200), (1, 1), 1e-3),
    ((220, 220), (1000, 1), 1e-8),
    ((50, 50, 12), (1, 1, 1000), 1e-6),
    ((36, 36, 36), (100, 100, 1), 1e-8),
    ((40, 44, 40), (1, 3, 200), 1e-5),
)
def anisotropy(rng, shape, strengths, rtol):
    lines = [k * gallery.poisson((n,)) for n, k in zip(shape, strengths, strict=True)]
    return loaded(rng, "cg", reduce(partial(sp.kronsum, format="csr"), lines), rtol)


@family(
    TUNING,
    ((48, 48), 6, 6, 1e-6),
    ((200, 200), 20, 4, 1e-6),
    ((160, 160), 1, 2, 1e-10),
    ((32, 32, 32), 4, 5, 1e-5),
    ((36, 36, 36), 1, 1, 1e-8),
    ((48, 48, 48), 12, 0.5, 1e-3),
)
def jumps(rng, shape, block, decades, rtol):
    """Diffusion through cubes of two materials, held at one face."""
    stiff = rng.random([n // block for n in shape]) < 0.3
    k = np.kron(10.0 ** (decades * stiff), np.ones([block] * len(shape))).ravel()
    tails, heads, _ = grid_edges(shape)
    L = undirected(len(k), tails, heads, 2 / (1 / k[tails] + 1 / k[heads]))
    held = np.arange(len(k)) < len(k) // shape[0]
    return loaded(rng, "cg", L + sp.diags_array(k * held), rtol)


@family(
    HELD_OUT,
    (2000, 2, 0, 0, 1e-10),
    (30_000, 2, 4, 0, 1e-8),
    (40_000, 2, 1, 1, 1e-6),
    (12_000, 3, 0, 0, 1e-5),
    (15_000, 3, 6, 0, 1e-8),
    (15_000, 3, 1, 10, 1e-10),
)
def unstructured_meshes(rng, n, dimension, decades, shift, rtol):
    return loaded(rng, "cg", shifted(mesh(n, dimension, decades, rng), shift), rtol)


@family(
    TUNING,
    ("gmres", (50, 50), 0.1, 0, 1e-10),
    ("gmres", (160, 160), 0.02, 0, 1e-8),
    ("gmres", (120, 120), 3, 0, 1e-5),
    ("bicgstab", (36, 36, 36), 0.3, 0, 1e-6),
    ("gmres", (300, 300), 0.5, 4, 1e-8),
    ("lgmres", (32, 32, 32), 1, 1, 1e-5),
)
def convection(rng, solver, shape, peclet, shift, rtol):
    A = gallery.convection_diffusion(shape, peclet=peclet)
    return loaded(rng, solver, shifted(A, shift), rtol)


@family(
    HELD_OUT,
    ("gmres", 50, 0.1, 1e-3, 1e-10),
    ("gmres", 150, 1e-3, 1e-3, 1e-8),
    ("bicgstab", 200, 0.05, 0.01, 1e-6),
    ("gmres", 250, 0, 0.5, 1e-5),
    ("gcrotmk", 120, 1, 1e-4, 1e-8),
    ("bicgstab", 400, 0.01, 2, 1e-8),
)
def upwind_transport(rng, solver, side, diffusivity, decay, rtol):
    """Carry a decaying tracer around a vortex."""
    tails, heads, axes = grid_edges((side, side))
    x, y = np.pi * np.array(np.divmod(tails, side)) / side
    wind = np.where(axes, -np.cos(x) * np.sin(y), np.sin(x) * np.cos(y))
    rates = diffusivity + np.append(wind, -wind).clip(0)
    W = sp.csr_array((rates, (np.append(tails, heads), np.append(heads, tails))))
    W.eliminate_zeros()
    return loaded(rng, solver, shifted(laplacian(W).T, decay), rtol)


@family(
    HELD_OUT,
    ("minres", (50, 50), 0.1, 1e-8),
    ("minres", (140, 140), 0.01, 1e-6),
    ("gmres", (120, 120), 0.3 + 0.01j, 1e-8),
    ("gmres", (180, 180), 1 + 1j, 1e-5),
    ("bicgstab", (28, 28, 28), 0.4 + 0.4j, 1e-6),
    ("minres", (22, 22, 22), 0.2, 1e-5),
)
def waves(rng, solver, shape, shift, rtol):
    return loaded(rng, solver, shifted(gallery.poisson(shape), -shift), rtol)


@family(
    TUNING,
    ("minres", (30, 30), 0, 1e-4, 1e-8),
    ("gmres", (90, 90), 2, 1e-8, 1e-8),
    ("minres", (120, 120), 0, 1, 1e-6),
    ("gmres", (140, 140), 0.5, 2, 1e-5),
    ("minres", (18, 18, 18), 1, 1e-6, 1e-5),
    ("gmres", (22, 22, 22), 1, 0.5, 1e-10),
)
def saddle_points(rng, solver, shape, decades, ridge, rtol):
    """Flows of least cost on a grid, with regularised balances."""
    D = differences(shape)[:, 1:]
    costs = sp.diags_array(units(rng, D.shape[0], decades))
    K = sp.block_array([[costs, D], [D.T, -ridge * identity(D.shape[1])]])
    return loaded(rng, solver, K, rtol)


@family(
    HELD_OUT,
    ((5000,), 2, 1600, 1, 1e-10),
    ((100_000,), 2, 1e5, 0.7, 1e-6),
    ((400_000,), 1, 1, 1, 1e-5),
    ((120, 120), 2, 10, 0.1, 1e-8),
    ((300, 300), 1, 2, 1, 1e-6),
    ((26, 26, 26), 2, 0.1, 0.8, 1e-5),
)
def smoothers(rng, shape, order, penalty, observed, rtol):
    """Smooth a signal or an image with gaps, under a penalty on its slope or its curvature."""
    D = differences(shape)
    L, seen = D.T @ D, 1.0 * (rng.random(D.shape[1]) < observed)
    A = sp.diags_array(seen) + penalty * (L @ L if order == 2 else L)
    return System("cg", A, seen * rng.standard_normal(len(seen)).cumsum(), rtol=rtol)


# Markov chains


@family(
    TUNING,
    ("gmres", 3000, 5, 0.85, 1e-10),
    ("gmres", 100_000, 6, 0.85, 1e-6),
    ("bicgstab", 50_000, 10, 0.95, 1e-8),
    ("gmres", 40_000, 2, 0.99, 1e-8),
    ("gmres", 60_000, 3, 0.999, 1e-7),
    ("bicgstab", 30_000, 4, 0.9999, 1e-5),
)
def pagerank(rng, solver, n, links, damping, rtol):
    P = by_rows(rng.permutation(n)[zipf(rng, n, (n, links), 0.6)], 1 / links, n)
    return System(solver, identity(n) - damping * P.T, rng.dirichlet(np.ones(n)), rtol=rtol)


@family(
    HELD_OUT,
    ("gmres", (40, 40), 0.9, 0.999, 1e-10),
    ("gmres", (20_000,), 0.95, 0.9999, 1e-8),
    ("bicgstab", (180, 180), 0.7, 0.99, 1e-6),
    ("gmres", (40, 40, 40), 0.5, 0.8, 1e-5),
    ("gmres", (13, 13, 13, 13), 0.8, 0.999, 1e-8),
    ("bicgstab", (5, 5, 5, 5, 5, 5, 5), 1, 0.9, 1e-6),
)
def queues(rng, solver, shape, load, discount, rtol):
    """Find the discounted cost of waiting in several queues, whose rates depend on the state."""
    tails, heads, _ = grid_edges(shape)
    rates = np.repeat([load, 1.0], len(tails)) * rng.uniform(0.5, 1.5, 2 * len(tails))
    W = sp.csr_array((rates, (np.append(tails, heads), np.append(heads, tails))))
    A = shifted(discount * sp.diags_array(1 / W.sum(axis=1)) @ laplacian(W), 1 - discount)
    return System(solver, A, np.indices(shape, float).sum(axis=0).ravel(), rtol=rtol)


# Gram, kernel and other dense matrices


@family(
    TUNING,
    (3000, 1000, 0, 0, 1, 1e-8),
    (3000, 1500, 0, 3, 1e-3, 1e-8),
    (500, 2000, 0, 1, 10, 1e-5),
    (30_000, 8000, 5, 3, 1e-4, 1e-8),
    (6000, 12_000, 5, 0, 0.03, 1e-5),
    (60_000, 20_000, 4, 0, 1, 1e-10),
)
def gram_matrices(rng, m, n, each, decades, ridge, rtol):
    """Ridge regression by X'X. X has `each` entries in a row, or with 0 is dense."""
    if each:
        X = by_rows(rng.integers(n, size=(m, each)), rng.standard_normal((m, each)), n)
    else:
        X = rng.standard_normal((m, n))
    X = X * units(rng, n, decades)
    return System("cg", shifted(X.T @ X, ridge), X.T @ rng.standard_normal(m), rtol=rtol)


@family(
    TUNING,
    ("gaussian", 1000, 2, 1, 1e-4, 1e-8),
    ("gaussian", 3000, 5, 3, 0.01, 1e-6),
    ("gaussian", 2000, 20, 2, 1, 1e-5),
    ("exponential", 1500, 2, 1, 1e-3, 1e-8),
    ("exponential", 2500, 8, 0.5, 0.1, 1e-10),
    ("exponential", 2500, 3, 3, 1, 1e-3),
)
def kernels(rng, kind, n, dimension, width, ridge, rtol):
    points = rng.standard_normal((n, dimension))
    distances = cdist(points, points) / width
    K = np.exp(-(distances**2) / 2 if kind == "gaussian" else -distances)
    y = np.sin(points.sum(axis=1)) + 0.1 * rng.standard_normal(n)
    return System("cg", shifted(K, ridge), y, rtol=rtol)


@family(
    HELD_OUT,
    ("covariance", 1000, 0.01, 1e-10),
    ("covariance", 2500, 1, 1e-6),
    ("economy", 2000, 0.05, 1e-10),
    ("scattering", 1200, 1, 1e-6),
    ("noise", 2500, 2, 1e-5),
    ("noise", 1200, 0.1, 1e-8),
)
def dense_models(rng, kind, n, shift, rtol):
    if kind == "covariance":  # Twenty factors, and a variance of its own for each asset.
        F = rng.standard_normal((n, 20))
        return loaded(rng, "cg", F @ F.T + np.diag(shift * rng.lognormal(0, 1, n)), rtol)
    if kind == "economy":  # Leontief's inputs and outputs.
        B = rng.lognormal(0, 2, (n, n))
        B = np.eye(n) - B / B.sum(axis=0)
    elif kind == "scattering":  # Point scatterers in a cube.
        points = rng.random((n, 3))
        distances = cdist(points, points)
        B = np.exp(15j * distances) / (distances + 0.02) * (20 / n)
    else:
        B = rng.standard_normal((n, n)) / n**0.5
    return loaded(rng, "gmres", shifted(B, shift), rtol)


# Least squares


@family(
    TUNING,
    ("lsqr", 5000, 1000, 20, 0, 1e-10),
    ("lsmr", 30_000, 8000, 10, 0, 1e-6),
    ("lsqr", 30_000, 8000, 10, 1, 1e-8),
    ("lsqr", 5000, 30_000, 30, 3, 1e-6),
    ("lsmr", 20_000, 12_000, 8, 0.1, 1e-6),
    ("lsmr", 60_000, 20_000, 8, 30, 1e-4),
)
def word_counts(rng, solver, m, n, words, damp, tol):
    return fit(rng, solver, by_rows(zipf(rng, n, (m, words), 1), 1.0, n), damp, tol)


@family(
    HELD_OUT,
    ("lsqr", 10_000, (1000, 20), 0, 0, 1e-10),
    ("lsmr", 60_000, (10_000, 1000), 0.8, 0, 1e-8),
    ("lsqr", 50_000, (3000, 500, 50, 7), 1, 0, 1e-6),
    ("lsmr", 80_000, (8000, 4000), 0.5, 2, 1e-6),
    ("lsqr", 40_000, (15_000, 5000, 12), 0.3, 0.1, 1e-8),
    ("lsmr", 150_000, (1000, 1000, 1000), 0, 0, 1e-4),
)
def dummies(rng, solver, m, levels, skew, damp, tol):
    """One set of indicator columns for each factor, and three covariates."""
    factors = [by_rows(zipf(rng, n, (m, 1), skew), 1.0, n) for n in levels]
    X = sp.hstack([*factors, sp.csr_array(rng.normal(1, 1, (m, 3)))], format="csr")
    return fit(rng, solver, X, damp, tol)


@family(
    TUNING,
    ("lsqr", 6000, 1000, 0, 0, 0, 1e-6),
    ("lsmr", 4000, 1000, 0, 3, 0, 1e-10),
    ("lsqr", 5000, 1000, 0.99, 0, 0, 1e-8),
    ("lsmr", 4000, 1000, 0.9, 1, 30, 1e-5),
    ("lsqr", 1300, 1000, 0.5, 0, 0, 1e-8),
    ("lsqr", 500, 5000, 0.5, 0, 1, 1e-6),
)
def dense_regressions(rng, solver, m, n, correlation, decades, damp, tol):
    """Features of which each is correlated with the one before."""
    X = rng.standard_normal((n, m))
    for j in range(1, n):
        X[j] = correlation * X[j - 1] + (1 - correlation**2) ** 0.5 * X[j]
    return fit(rng, solver, np.ascontiguousarray(X.T * units(rng, n, decades)), damp, tol)


@family(
    TUNING,
    ("lsqr", 100_000, 2000, 6, 0, 0, 1e-10),
    ("lsmr", 80_000, 25_000, 5, 0, 0, 1e-6),
    ("lsqr", 12_000, 10_000, 6, 0, 0, 1e-6),
    ("lsmr", 8000, 8000, 4, 0, 0.05, 1e-8),
    ("lsqr", 30_000, 5000, 5, 3, 0, 1e-10),
    ("lsqr", 10_000, 50_000, 12, 1, 0, 1e-8),
)
def sparse_fits(rng, solver, m, n, each, decades, damp, tol):
    X = by_rows(rng.integers(n, size=(m, each)), rng.standard_normal((m, each)), n)
    return fit(rng, solver, X * units(rng, n, decades), damp, tol)


@family(
    HELD_OUT,
    ("lsqr", "rays", 32, 0.1, 1e-8),
    ("lsmr", "rays", 72, 3, 1e-5),
    ("lsqr", "blur", 100, 0.01, 1e-8),
    ("lsmr", "blur", 200, 0.2, 1e-6),
    ("lsqr", "slopes", 150, 0, 1e-8),
    ("lsmr", "slopes", 300, 0.5, 1e-5),
)
def imaging(rng, solver, kind, side, damp, tol):
    """Recover an image from its noisy sums along rays, its blurred copy or its slopes."""
    if kind == "rays":
        A = gallery.tomography(side, side)
    elif kind == "blur":
        line = sp.diags_array([0.2, 0.6, 0.2], offsets=[-1, 0, 1], shape=(side, side))
        A = sp.kron(line @ line, line @ line, format="csr")
    else:
        A = differences((side, side))
    b = A @ gallery.phantom(side, rng=rng).ravel()
    b += 0.01 * b.std() * rng.standard_normal(len(b))
    return System(solver, A, b, damp=damp, atol=tol, btol=tol)


# Units and structure


@family(
    TUNING,
    ("both", (200, 200), 1, 4, 1e-8),
    ("both", (30, 30, 30), 0, 2, 1e-6),
    ("rows", (200, 200), 2, 6, 1e-8),
    ("rows", (100, 100), 0, 3, 1e-5),
    ("columns", (32, 32, 32), 1, 4, 1e-6),
    ("columns", (60, 60), 0, 8, 1e-10),
)
def odd_units(rng, scaled, shape, shift, decades, rtol):
    A = shifted(gallery.poisson(shape), shift)
    b, D = rng.standard_normal(A.shape[0]), sp.diags_array(units(rng, A.shape[0], decades))
    if scaled == "both":
        return System("cg", D @ A @ D, D @ b, rtol=rtol)
    A, b = (D @ A, D @ b) if scaled == "rows" else (A @ D, b)
    return System("gmres", A, b, rtol=rtol)


@family(
    TUNING,
    ("spsolve", "band", 200_000),
    ("spsolve", "triangle", 10_000),
    ("spsolve", "blocks", 60_000),
    ("spsolve", "grid", 22_500),
    ("factorized", "triangle", 5000),
    ("factorized", "grid", 10_000),
)
def direct_calls(rng, solver, kind, n):
    if kind == "band":
        A = sp.dia_array((rng.random((5, n)), range(-2, 3)), shape=(n, n))
        A = shifted(A, 2.5)
    elif kind == "triangle":  # A bill of materials, with its parts in any order.
        parts = (np.arange(n)[:, None] * rng.random((n, 2))).astype(int)
        order = rng.permutation(n)
        A = shifted(by_rows(parts, -0.45, n), 1)[order][:, order]
    elif kind == "blocks":
        columns = np.arange(n)[:, None] // 6 * 6 + np.arange(6)
        A = by_rows(columns, rng.standard_normal((n, 6)), n)[rng.permutation(n)]
    else:
        A = gallery.convection_diffusion((math.isqrt(n),) * 2, peclet=0.5)
    return System(solver, A, rng.standard_normal((n, 10) if solver == "factorized" else n))
