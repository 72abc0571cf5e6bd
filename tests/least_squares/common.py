"""Problems and independent truth for the least-squares tests."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randlin

TIGHT = {"atol": 1e-12, "btol": 1e-12}
LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "operator": aslinearoperator,
}

both = pytest.mark.parametrize("solve", [randlin.lsqr, randlin.lsmr], ids=["lsqr", "lsmr"])


def gaussian(*shape, seed=0, imaginary=False):
    rng = np.random.default_rng([seed, *shape])
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if imaginary else 0)


def graded(m, n, condition, rank=None, seed=0, imaginary=False):
    rank = min(m, n) if rank is None else rank
    if rank == 0:
        return np.zeros((m, n))
    U = np.linalg.qr(gaussian(m, rank, seed=seed, imaginary=imaginary))[0]
    V = np.linalg.qr(gaussian(n, rank, seed=seed + 1, imaginary=imaginary))[0]
    return (U * np.geomspace(1, 1 / condition, rank)) @ V.conj().T


def laplacian(n):
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def dense(A):
    return A.toarray() if sparse.issparse(A) else np.asarray(A)


def truth(A, b, damp=0.0, x0=None):
    A = dense(A)
    n = A.shape[1]
    x0 = np.zeros(n) if x0 is None else x0
    rows = n if damp else 0
    stacked, right = np.vstack([A, damp * np.eye(rows, n)]), np.append(b - A @ x0, np.zeros(rows))
    return x0 + np.linalg.lstsq(stacked, right, rcond=1e-12)[0]


def error(x, expected):
    return norm(x - expected) / (norm(expected) or 1)


def counting(A):
    def product(M):
        def apply(x):
            operator.count += 1
            return M @ x

        return apply

    operator = LinearOperator(A.shape, product(A), product(A.conj().T), dtype=A.dtype)
    operator.count = 0
    return operator
