"""The paper's test problems, as far as they can be rebuilt."""

import numpy as np
import scipy.linalg
from scipy import sparse

from tests import matrices


def with_solution(A):
    """Return ``(A, b)`` for a solution that is uniform on [0, 1]."""
    return A, A @ np.random.default_rng(1).random(A.shape[1])


def uniform(m, n):
    return np.random.default_rng(0).random((m, n))


def rotated(m, n, density, reciprocal_condition, *, symmetric=False):
    """Imitate MATLAB's sprandn and sprandsym: rotate a geometric diagonal until it is this full."""
    rng = np.random.default_rng(0)
    A = np.eye(m, n) * np.geomspace(1, reciprocal_condition, n)
    while np.count_nonzero(A) < density * m * n:
        for _ in range(20):
            for side in (A, A.T):
                if side is A or not symmetric:
                    pair, angle = rng.choice(len(side), 2, replace=False), rng.uniform(0, 2 * np.pi)
                c, s = np.cos(angle), np.sin(angle)
                side[pair] = np.array([[c, s], [-s, c]]) @ side[pair]
    return sparse.csr_array(A)


def ridge(name):
    """Return the Newton system of ridge regression at zero, with the paper's penalty of 1."""
    X, y = matrices.load(f"regression/{name}")
    return (X.T @ X).toarray() + np.eye(X.shape[1]), X.T @ y


def real(problems):
    """Return these problems if the folder of real matrices is there."""
    return problems() if matrices.available() else {}


def overdetermined():
    synthetic = {
        "uniform 1000 x 500": with_solution(uniform(1000, 500)),
        "sparse 1000 x 500": with_solution(rotated(1000, 500, 1 / np.log(5e5), 5e5**-0.5)),
    }
    names = ("illc1033", "well1850")
    return synthetic | real(lambda: {n: matrices.load(f"least-squares/{n}") for n in names})


def regression():
    return real(lambda: {n: matrices.load(f"regression/{n}") for n in ("covtype-20k", "a9a")})


def liver():
    return real(
        lambda: {"liver-disorders": matrices.load("regression/liver-disorders")[0].toarray()}
    )


def definite():
    def stored(name):
        A = matrices.load(f"spd/{name}")[0]
        return A, np.random.default_rng(1).random(A.shape[0])

    synthetic = {
        "Hilbert 100": with_solution(scipy.linalg.hilbert(100)),
        "sparse 1000": with_solution(rotated(1000, 1000, 1 / np.log(1e6), 1e-3, symmetric=True)),
    }
    ridges = ("liver-disorders", "mushrooms", "a9a", "covtype-20k")
    return (
        synthetic
        | real(lambda: {name: stored(name) for name in ("gr_30_30", "bcsstk18")})
        | real(lambda: {f"{name} ridge": ridge(name) for name in ridges})
    )


def for_sampling():
    """Return ``{title: (method, A, b)}``."""
    X = uniform(50, 50)
    ridges = real(lambda: {n: ridge(n) for n in ("liver-disorders", "mushrooms", "covtype-20k")})
    square = {f"{name} ridge": pair for name, pair in ridges.items()}
    square["uniform 50 x 50, squared"] = with_solution(X.T @ X)
    tall = liver() | {"uniform 500 x 100": uniform(500, 100)}
    return {title: ("coordinate_descent", *pair) for title, pair in square.items()} | {
        title: ("kaczmarz", *with_solution(A)) for title, A in tall.items()
    }
