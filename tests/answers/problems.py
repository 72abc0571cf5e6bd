"""Seeded problems on which a small residual and a right answer are not the same thing."""

import itertools
import math

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

from randlin import gallery
from tests.definite.problems import with_spectrum
from tests.least_squares.common import gaussian, graded
from tests.stencils import gradient


def diagonal(values):
    return sparse.diags_array(np.asarray(values, float), format="csr")


def with_noise(signal, share, seed=0):
    noise = gaussian(len(signal), seed=seed + 100, imaginary=np.iscomplexobj(signal))
    return signal + share * norm(signal) / norm(noise) * noise


# Directions that the residual cannot see.


def wide_ridge(samples, features, ridge, seed=0, least_scale=0.08):
    """Return X, A = X'X + ridge I, b = X'y, and the coefficients by the dual formula."""
    X = gaussian(samples, features, seed=seed) * np.geomspace(1, least_scale, features)
    y = gaussian(samples, seed=seed)
    dual = np.linalg.solve(X @ X.T + ridge * np.eye(samples), y)
    return X, X.T @ X + ridge * np.eye(features), X.T @ y, X.T @ dual


def collinear(m, n, gap, seed=0):
    """Return noisy data for a regression whose last feature is the mean of two others, to `gap`."""
    A = gaussian(m, n, seed=seed)
    A[:, -1] = A[:, :2].mean(axis=1) + gap * A[:, -1]
    return A, with_noise(A @ gaussian(n, seed=seed), 0.02, seed)


def singular_gram(n, rank, decades, seed=0):
    """Return a semidefinite matrix with an uneven diagonal, and a basis of its range."""
    factor = np.logspace(0, decades, n)[:, None] * gaussian(n, rank, seed=seed)
    return factor @ factor.T, np.linalg.qr(factor)[0]


def markov_chain(shape, drift, seed=0):
    """Return the transposed generator of a walk on a grid that drifts towards one corner."""
    edges = gradient(shape)
    tails, heads = edges.minimum(0), edges.maximum(0)
    rates = np.random.default_rng(seed).uniform(1, 2, edges.shape[0])
    flow = diagonal(drift * rates) @ tails + diagonal(rates) @ heads
    return sparse.csr_array(-edges.T @ flow)


def curl_curl(nodes, air, seed=0):
    """Return eddy currents in a box whose far end conducts only `air`, and a source in metal."""
    shapes = [tuple(size - (i == axis) for i, size in enumerate(nodes)) for axis in range(3)]

    def derivative(component, axis):
        factors = [sparse.eye_array(size) for size in shapes[component]]
        factors[axis] = gradient((shapes[component][axis],))
        return sparse.kron(factors[0], sparse.kron(*factors[1:]))

    blocks = [[None] * 3 for _ in range(3)]
    for row, (i, j) in zip(blocks, itertools.combinations(range(3), 2), strict=True):
        row[j], row[i] = derivative(j, i), -derivative(i, j)
    curl = sparse.block_array(blocks)
    depth = np.concatenate([np.indices(shape)[0].ravel() for shape in shapes]) / nodes[0]
    A = curl.T @ curl + diagonal(np.where(depth < 0.55, 0.15, air))
    return sparse.csr_array(A), gaussian(len(depth), seed=seed) * (depth < 0.3)


def blurred(n, width, noise, seed=0):
    """Return a Gaussian blur, noisy data, and the signal: a ramp, a jump and a wave."""
    offsets = np.arange(n)
    weights = np.exp(-0.5 * (offsets / width) ** 2) * (offsets <= 6 * width)
    A = toeplitz(weights / (2 * weights.sum() - 1))
    t = offsets / n
    signal = np.where(t < 0.45, 2 * t, np.sin(np.pi * t) * np.cos(9 * t))
    return A, with_noise(A @ signal, noise, seed), signal


def gravity(stations, side, depth, noise, seed=0):
    """Return the pull of a buried square plate at random stations, noisy data, and its density."""
    cells = np.indices((side, side)).reshape(2, -1).T
    places = (side - 1) * np.random.default_rng(seed).random((stations, 2))
    A = depth * (cdist(places, cells, "sqeuclidean") + depth**2) ** -1.5
    density = np.cos(5 * cells[:, 0] / side + seed) * np.sin(4 * cells[:, 1] / side)
    return A, with_noise(A @ density, noise, seed), density


def fixed_effects(m, groups, seed=0):
    """Return a weighted regression on pupils and schools. Each district adds a null vector."""
    rng = np.random.default_rng(seed)
    pupils, schools = 30, 8
    district = rng.integers(groups, size=m)
    dummies = [
        sparse.eye_array(groups * each, format="csr")[district * each + rng.integers(each, size=m)]
        for each in (pupils, schools)
    ]
    weights = 10 ** rng.uniform(0, 1, m)
    A = sparse.csr_array(diagonal(weights) @ sparse.hstack(dummies))
    return A, weights * rng.standard_normal(m)


# Boundaries and cell sizes.


def membrane(n, seed=0):
    """Return stiffness, load, a mask of the rim, and the nodes of linear elements on a disc."""
    on_rim = round(2 * math.sqrt(math.pi * n))
    inner = np.arange(n - on_rim)
    spiral = np.sqrt((inner + 0.5) / (n - on_rim / 2)) * np.exp(2.39996j * inner)
    spiral += 0.2 / math.sqrt(n) * gaussian(len(inner), seed=seed, imaginary=True)
    points = np.append(spiral, np.exp(2j * np.pi * np.arange(on_rim) / on_rim))
    nodes = np.column_stack([points.real, points.imag])
    K, load = sparse.csr_array((n, n)), np.zeros(n)
    triangles = Delaunay(nodes).simplices
    for turn in range(3):
        apex, left, right = np.roll(triangles, turn, axis=1).T
        corner = (points[left] - points[apex]).conj() * (points[right] - points[apex])
        edges = sparse.eye_array(n, format="csr")[left] - sparse.eye_array(n, format="csr")[right]
        K += edges.T @ diagonal(corner.real / abs(corner.imag) / 2) @ edges
        np.add.at(load, apex, abs(corner.imag) / 6)
    return sparse.csr_array(K), load, np.arange(n) >= len(inner), nodes


def identity_rows(K, load, fixed):
    """Fix some unknowns at zero by replacing their rows, but not their columns."""
    return sparse.csr_array(diagonal(~fixed) @ K + diagonal(fixed)), load * ~fixed


def penalised(n, penalty, seed=0):
    """Return a membrane whose rim is held by a penalty at the heights 2 + y."""
    K, load, rim, nodes = membrane(n, seed)
    return K + diagonal(penalty * rim), load + penalty * rim * (2 + nodes[:, 1])


def tied(shape, count, stiffness, seed=0):
    """Return Poisson's matrix with `count` stiff springs between random pairs of unknowns."""
    n = math.prod(shape)
    ends = np.random.default_rng(seed).choice(n, (2, count), replace=False)
    springs = sparse.eye_array(n, format="csr")[ends[0]] - sparse.eye_array(n).tocsr()[ends[1]]
    return sparse.csr_array(gallery.poisson(shape) + stiffness * springs.T @ springs)


def darcy(shape, contrast, seed=0):
    """Return fluxes and pressures in a closed box of rock with a few open cells, and two wells."""
    rng, G = np.random.default_rng(seed), gradient(shape)
    resistance = np.where(rng.random(G.shape[1]) < 0.15, 1, contrast)
    A = sparse.block_array([[diagonal(abs(G) @ resistance / 2), G], [G.T, None]], format="csr")
    b = np.zeros(A.shape[0])
    b[G.shape[0] + rng.choice(G.shape[1], 2, replace=False)] = 1, -1
    return A, b


def stretched_neumann(shape, stretch, seed=0):
    """Return finite volumes with each row divided by its cell's volume, a source, and the volumes.

    The cells grow by the factor `stretch` along the first axis. No flux leaves the box.
    """
    widths = np.geomspace(1, stretch, shape[0])
    across = np.repeat(2 / (widths[:-1] + widths[1:]), shape[1])
    edges = gradient(shape)
    conductance = np.append(across, np.repeat(widths, shape[1] - 1))
    volumes = np.repeat(widths, shape[1])
    source = gaussian(len(volumes), seed=seed)
    A = diagonal(1 / volumes) @ edges.T @ diagonal(conductance) @ edges
    return sparse.csr_array(A), source - volumes @ source / volumes.sum(), volumes


# Operators that are not exactly linear, or whose adjoint is not.


def differenced(shape, unit, step=1e-7, seed=0):
    """Return a Jacobian by differences with a fixed step, -F(u), and the exact Jacobian.

    F is reaction and diffusion, and the entries of u are of the size `unit`.
    """
    L = gallery.poisson(shape)
    u = unit * np.random.default_rng(seed).uniform(0.1, 1, L.shape[0])

    def F(v):
        return L @ v + unit * np.sinh(v / unit)

    at_u = F(u)
    J = LinearOperator(L.shape, lambda v: (F(u + step * v.ravel()) - at_u) / step, dtype=float)
    return J, -at_u, L + diagonal(np.cosh(u / unit))


def real_unknowns(m, n, condition, seed=0):
    """Return a map from real unknowns to complex data, the data, and both as a real problem."""
    stacked = math.sqrt(m) * graded(2 * m, n, condition, seed=seed)
    C = stacked[:m] + 1j * stacked[m:]
    b = with_noise(C @ gaussian(n, seed=seed), 0.05, seed)
    A = LinearOperator((m, n), C.dot, lambda y: (C.conj().T @ y).real, dtype=complex)
    return A, b, stacked, np.append(b.real, b.imag)


def tomography(side, views, seed=0):
    """Return a projector, a coarser back-projector, noisy data, and the image.

    The projector spreads each pixel over the detector by a hat, and the other by a box.
    """
    pixels = (np.indices((side, side)).reshape(2, -1).T - (side - 1) / 2) @ [1, 1j]
    turns = np.exp(1j * np.pi * np.arange(views) / views)
    detector = np.arange(-math.ceil(0.75 * side), math.ceil(0.75 * side)) + 0.5
    distance = abs((turns[:, None] * pixels).real[:, None] - detector[:, None])
    distance = distance.reshape(-1, side**2)
    forward = sparse.csr_array(np.maximum(1 - distance, 0))
    backward = sparse.csr_array(1.0 * (distance < 0.5).T)
    image = 1.0 * (abs(pixels) < 0.4 * side) + 0.5 * (abs(pixels + 2j) < 0.15 * side)
    return forward, backward, with_noise(forward @ image, 2e-3, seed), image


def combustion(n, heat):
    """Return F for Bratu's equation on n points, whose rounding grows as n squared."""

    def F(u):
        neighbours = np.convolve(u, [1, 0, 1], "same")
        return (neighbours - 2 * u) * (n + 1) ** 2 + heat * np.exp(u)

    return F


# Problems on which a set-up is tempting.


def few_eigenvalues(n, distinct, condition, seed=0):
    return with_spectrum(np.geomspace(1, condition, distinct)[np.arange(n) % distinct], seed=seed)


def kernel(n, bandwidth, ridge, seed=0):
    """Return a Gaussian kernel matrix on points in the unit cube, and noisy values at them."""
    points = np.random.default_rng(seed).random((n, 3))
    K = np.exp(-0.5 * cdist(points, points, "sqeuclidean") / bandwidth**2)
    return K + ridge * np.eye(n), with_noise(np.cos(3 * points.sum(axis=1)), 0.15, seed)


def with_singular_values(m, values, seed=0):
    U, V = (np.linalg.qr(gaussian(k, len(values), seed=seed))[0] for k in (m, len(values)))
    return U * values @ V.T


def complete_graph(n):
    """Return a dense Laplacian whose weights fall with the cube of the distance."""
    weights = toeplitz(np.append(0, np.arange(2.0, n + 1) ** -3))
    return np.diag(weights.sum(axis=1)) - weights


def tree(n, children, seed=0):
    """Return a symmetric indefinite matrix on a tree. Its factors need hardly any fill."""
    rng = np.random.default_rng(seed)
    nodes = np.arange(n)
    lower = sparse.csr_array((rng.standard_normal(n), (nodes, nodes // children)), shape=(n, n))
    return sparse.csr_array(lower + lower.T + diagonal(rng.standard_normal(n)))


def ring_with_a_hub(n, centre=0.0):
    """Return a ring in which each row reads its next neighbours, and every row reads one hub."""
    identity = sparse.eye_array(n, format="csr")
    ahead = [identity[np.roll(np.arange(n), -step)] for step in (1, 2)]
    hub = identity[np.full(n, n // 3)]
    return sparse.csr_array(centre * identity + ahead[0] - 0.4 * ahead[1] + 0.02 * hub)
