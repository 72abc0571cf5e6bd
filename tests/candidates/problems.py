"""Small seeded problems of the kinds that the iterative candidates are for."""

import numpy as np
import scipy.sparse as sp

from randlin import gallery


def dense(M):
    return M @ np.eye(M.shape[0])


def gaussian(shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def permuted(A, order):
    return sp.csr_array(A)[order][:, order]


def shuffled(A, seed=0):
    return permuted(A, np.random.default_rng(seed).permutation(A.shape[0]))


def with_phases(A, seed=0):
    """A complex matrix that is unitarily similar to A."""
    D = sp.diags_array(np.exp(1j * gaussian(A.shape[0], seed)))
    return sp.csr_array(D @ A @ D.conj())


def steps(A, M, limit=100):
    """Count the steps of full GMRES to 1e-8, with M on the right."""
    b = A @ gaussian(A.shape[0], 1)
    V, H = [b / np.linalg.norm(b)], np.zeros((limit + 1, limit), b.dtype)
    for k in range(limit):
        w = A @ (M @ V[k])
        for j, v in enumerate(V):
            H[j, k] = np.vdot(v, w)
            w = w - H[j, k] * v
        H[k + 1, k] = np.linalg.norm(w)
        if abs(np.linalg.qr(H[: k + 2, : k + 1], "complete")[0][0, -1]) < 1e-8:
            return k + 1
        V.append(w / H[k + 1, k])
    return limit


def beam(*cells):
    """Multilinear elasticity on a clamped box, and its rigid-body modes."""
    d = len(cells)

    def line(n):
        one = np.ones(n)
        ends = np.r_[1, 2 * one[1:], 1]
        mass = sp.diags_array([one, 2 * ends, one], offsets=[-1, 0, 1]) / 6
        stiffness = sp.diags_array([-one, ends, -one], offsets=[-1, 0, 1])
        mixed = sp.diags_array([one, np.r_[-1, 0 * one[1:], 1], -one], offsets=[-1, 0, 1]) / 2
        return [[mass, mixed.T], [mixed, stiffness]]

    def derivatives(a, b):
        result = sp.eye_array(1)
        for axis, n in enumerate(cells):
            result = sp.kron(result, line(n)[axis == a][axis == b], "csr")
        return result

    K, unit = 0, np.eye(d)
    for a in range(d):
        for b in range(d):
            block = 1.5 * np.outer(unit[a], unit[b]) + np.outer(unit[b], unit[a]) + (a == b) * unit
            K = K + sp.kron(derivatives(a, b), block, "csr")
    x = np.indices([n + 1 for n in cells]).reshape(d, -1).T
    modes = [np.tile(e, len(x)) for e in unit]
    for a in range(d):
        modes += [
            (np.outer(x[:, a], unit[b]) - np.outer(x[:, b], unit[a])).ravel() for b in range(a)
        ]
    free = np.flatnonzero(np.repeat(x[:, 0] > 0, d))
    return permuted(K, free), np.array(modes).T[free]


def flow(n, viscosity=1.0, mass=0.0, pinned=True):
    """Stokes flow on a staggered grid, velocities first. Without viscosity it is Darcy's."""
    D, one = sp.eye_array(n, n - 1) - sp.eye_array(n, n - 1, k=-1), sp.eye_array(n)
    B = sp.hstack([sp.kron(D, one), sp.kron(one, D)], "csr")[int(pinned) :]
    K = sp.block_diag([gallery.poisson((n - 1, n)), gallery.poisson((n, n - 1))])
    F = viscosity * K + mass * sp.eye_array(K.shape[0])
    A = sp.block_array([[F, B.T], [B, None]], format="csr")
    A.eliminate_zeros()
    return A
