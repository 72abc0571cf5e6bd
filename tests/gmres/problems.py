"""Small members of the families that gmres is meant for."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from randlin import gallery
from randlin._driver import _candidates


def without_factors(monkeypatch):
    """Leave the candidates that serve a matrix too large to factor, even in part."""
    others = [candidate for candidate in _candidates.CANDIDATES if candidate.gives != "exact"]
    others = [
        candidate for candidate in others if not candidate.name.startswith(("incomplete", "saddle"))
    ]
    monkeypatch.setattr(_candidates, "CANDIDATES", others)


def gaussian(shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


def residual(A, x, b):
    return np.linalg.norm(b - A @ x.astype(np.result_type(x, float))) / np.linalg.norm(b)


def tridiagonal(n, lower=-1.0, centre=2.0, upper=-1.0):
    return sparse.diags_array([lower, centre, upper], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def neumann(n, lower=-1.0, upper=-1.0):
    """A singular matrix whose rows sum to zero."""
    A = tridiagonal(n, lower, 0.0, upper)
    return (A - sparse.diags_array(A.sum(axis=1))).tocsr()


def shift(n):
    return sparse.csr_array((np.ones(n), (np.roll(np.arange(n), -1), np.arange(n))))


def renumbered(A, seed=0):
    order = np.random.default_rng(seed).permutation(A.shape[0])
    return A[order][:, order]


def rescaled(A, decades=2, seed=0):
    rows, columns = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, A.shape[0]))
    return sparse.diags_array(rows) @ A @ sparse.diags_array(columns)


def helmholtz(width, shift=0.5):
    return (gallery.poisson((width, width)) - shift * sparse.eye_array(width**2)).tocsr()


def oseen(width, peclet):
    """Flow on a staggered grid, with one pressure fixed."""
    difference = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(width, width - 1))
    I = sparse.eye_array(width)
    B = sparse.hstack([sparse.kron(I, difference), sparse.kron(difference, I)]).tocsr()[1:]
    shapes = (width, width - 1), (width - 1, width)
    F = sparse.block_diag([gallery.convection_diffusion(s, peclet=peclet) for s in shapes])
    return sparse.block_array([[F, B.T], [B, None]], format="csr")


def scattered(n, per_row, seed=0, m=None):
    rng = np.random.default_rng(seed)
    m = n if m is None else m
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    return sparse.csr_array((rng.standard_normal(m * per_row), places), shape=(m, n))


def kkt(n, m):
    J = scattered(n, 3, m=m) + sparse.eye_array(m, n)
    H = sparse.diags_array(10 ** np.random.default_rng(1).uniform(-4, 4, n))
    return sparse.block_array([[H, J.T], [J, None]], format="csr")


def process(n):
    """Badly scaled, with the equations in another order than the unknowns."""
    A = rescaled(scattered(n, 2) + 2 * sparse.eye_array(n), decades=4).tocsr()
    return A[np.random.default_rng(2).permutation(n)]


class Counted(LinearOperator):
    """Products with one-dimensional vectors and nothing else, counted."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.count = A, 0

    def _matvec(self, x):
        assert x.ndim == 1
        self.count += 1
        return self.A @ x
