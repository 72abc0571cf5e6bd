"""Small definite problems, and the residual as a caller would compute it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator


def T(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def N(n):
    A = T(n).tolil()
    A[0, 0] = A[-1, -1] = 1
    return A.tocsr()


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def residual(A, x, b):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def with_spectrum(values, complex_=False, seed=0):
    n = len(values)
    G = gaussian(n, n, seed=seed) + (1j * gaussian(n, n, seed=seed + 1) if complex_ else 0)
    Q = np.linalg.qr(G)[0]
    A = Q * values @ Q.conj().T
    return (A + A.conj().T) / 2


def shuffled(A, seed=0):
    order = np.random.default_rng(seed).permutation(A.shape[0])
    return A[order][:, order]


class Counted(LinearOperator):
    """Products alone, on 1-D vectors, counted."""

    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self._A, self.calls = A, 0

    def _matvec(self, x):
        assert x.ndim == 1
        self.calls += 1
        return self._A @ x
