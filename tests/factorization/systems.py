"""Small matrices of the kinds that a factorization meets, numbered so that none is banded."""

import numpy as np
from scipy import sparse


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return sparse.csr_array(sparse.csr_array(A)[order][:, order])


def gradient(*sides):
    """The differences along the edges of a grid."""
    blocks = []
    for axis, side in enumerate(sides):
        before, after = (
            sparse.eye_array(int(np.prod(s))) for s in (sides[:axis], sides[axis + 1 :])
        )
        step = sparse.eye_array(side - 1, side, k=1) - sparse.eye_array(side - 1, side)
        blocks.append(sparse.kron(sparse.kron(before, step), after))
    G = sparse.csr_array(sparse.vstack(blocks))
    G.eliminate_zeros()
    return G


def laplacian(*sides):
    G = gradient(*sides)
    weights = np.random.default_rng(1).uniform(0.5, 2, G.shape[0])
    return shuffled(G.T @ sparse.diags_array(weights) @ G)


def plus(A, shift):
    return sparse.csr_array(A + shift * sparse.eye_array(A.shape[0]))


def saddle(pinned=True, sign=1):
    B = gradient(15, 15)[:, int(pinned) :]
    mass = sparse.diags_array(np.random.default_rng(2).uniform(0.1, 10, B.shape[0]))
    return shuffled(sparse.block_array([[mass, B], [sign * B.T, None]]))


def generator(side=24):
    """That of a Markov chain on a grid: its columns sum to zero."""
    rates = abs(laplacian(side, side))
    rates.data *= np.random.default_rng(3).uniform(0.5, 2, rates.nnz)
    return sparse.csr_array(rates - sparse.diags_array(rates.sum(axis=0)))


def twisted(A):
    """A complex Hermitian matrix with the eigenvalues of the symmetric A."""
    phases = sparse.diags_array(np.exp(1j * np.arange(A.shape[0])))
    return sparse.csr_array(phases @ A @ phases.conj())


def gram():
    B = sparse.random_array((400, 600), density=0.008, random_state=np.random.default_rng(4))
    B = B + sparse.eye_array(400, 600)
    return sparse.csr_array(B.T @ B)


def bordered():
    A = plus(laplacian(25, 25), 0.1)
    ones = sparse.csr_array(np.ones((1, 625)))
    return shuffled(sparse.block_array([[A, ones.T], [ones, None]]))


def weak_diagonal():
    """One whose diagonal is there, but useless as pivots."""
    rng = np.random.default_rng(5)
    A = sparse.csr_array(generator()[rng.permutation(576)])
    return plus(A + 0.5 * sparse.eye_array(576, format="csr")[rng.permutation(576)], 1e-11)


def skew():
    upper = sparse.triu(laplacian(25, 25), 1)
    return sparse.csr_array(upper - upper.T)


def band(n=300):
    diagonals = np.random.default_rng(6).standard_normal((4, n))
    diagonals[2] += 5
    return sparse.csr_array(sparse.dia_array((diagonals, [-2, -1, 0, 1]), shape=(n, n)))


def triangle():
    return sparse.csr_array(sparse.tril(plus(generator(), -1)))[::-1]


def summed(side=30, count=1):
    """A Neumann problem whose last equations are weighted sums, with its rows in any order."""
    rng, n = np.random.default_rng(8), side**2
    A = sparse.vstack([laplacian(side, side)[:-count], rng.random((count, n))], format="csr")
    return sparse.csr_array(A)[rng.permutation(n)]


REGULAR = {
    "definite": lambda: plus(laplacian(25, 25), 0.01),
    "negative": lambda: -plus(laplacian(8, 8, 8), 0.01),
    "hermitian": lambda: twisted(plus(laplacian(25, 25), 0.01)),
    "indefinite": lambda: plus(laplacian(25, 25), -0.7),
    "complex symmetric": lambda: plus(laplacian(25, 25), -1 + 0.1j),
    "general": lambda: plus(generator(), -0.01),
    "complex general": lambda: plus(generator(), 0.1j),
    "saddle": saddle,
    "skew saddle": lambda: saddle(sign=-1),
    "complex saddle": lambda: twisted(saddle()),
    "bordered": bordered,
    "no diagonal": lambda: plus(generator(), -0.1)[np.random.default_rng(7).permutation(576)],
    "weak diagonal": weak_diagonal,
    "triangle": triangle,
    "complex triangle": lambda: twisted(triangle()),
    "dense rows": lambda: summed(count=3),
    "band": band,
    "complex band": lambda: plus(band(), 1j),
}
SINGULAR = {
    "laplacian": lambda: laplacian(25, 25),
    "negative laplacian": lambda: -laplacian(25, 25),
    "twisted laplacian": lambda: twisted(laplacian(25, 25)),
    "plate": lambda: laplacian(20, 20) @ laplacian(20, 20),
    "generator": generator,
    "gram": gram,
    "saddle": lambda: saddle(pinned=False),
    "empty row": lambda: shuffled(sparse.block_diag([plus(generator(), -1), [[0.0]]])),
    "skew": skew,
    "path": lambda: sparse.csr_array(gradient(50).T @ gradient(50)),
    "ones": lambda: sparse.csr_array(np.ones((2, 2))),
}
