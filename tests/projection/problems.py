"""The table of solvers, small systems that suit each, and the paper's update in plain NumPy."""

import functools

import numpy as np
from scipy import sparse

import randlin

DEFINITE = ["coordinate_descent", "randomized_newton", "gaussian_pd"]
LEAST_SQUARES = ["coordinate_descent_ls", "gaussian_ls", "extended_kaczmarz"]
CONSISTENT = ["kaczmarz", "gaussian_kaczmarz", "sketch_and_project"]
SOLVERS = CONSISTENT + DEFINITE + LEAST_SQUARES


def solver(name, **options):
    return functools.partial(getattr(randlin, name), **options)


def normal(rng, shape, dtype=np.float64):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def system(name, dtype=np.float64, n=8, seed=0):
    """Return a well-conditioned consistent ``(A, b, x)`` of the kind that the solver takes."""
    rng = np.random.default_rng(seed)
    A = normal(rng, (3 * n, n), dtype) * (rng.random((3 * n, n)) < 0.6)
    A += np.eye(3 * n, n, dtype=dtype)
    if name in DEFINITE:
        A = A.conj().T @ A
    x = normal(rng, n, dtype)
    return A, A @ x, x


def tridiagonal(n, singular=False):
    T = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    if singular:
        T[0, 0] = T[-1, -1] = 1
    return T.tocsr()


def update(A, b, x, S, B, relaxation=1.0):
    """Equation (2.7) of Gower and Richtárik."""
    D = np.linalg.solve(B, A.conj().T @ S)
    G = S.conj().T @ A @ D
    return x - relaxation * D @ np.linalg.pinv(G, 1e-12) @ S.conj().T @ (A @ x - b)


def iterates(solve, A, b, steps, **options):
    found = []
    solve(A, b, rtol=0, maxiter=steps, sweep=1, callback=found.append, **options)
    assert len(found) == steps
    return found


def relative_residual(A, b, x):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)
