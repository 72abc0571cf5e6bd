"""Corrections to an approximate inverse for the dense rows and columns that it left out."""

from collections.abc import Callable

import numpy as np

from randlin._problem._normal_matrix import SHIFT
from randlin._typing import Array, Sparse

# Multiplies a vector by a Hermitian semidefinite matrix, into a new array.
Inverse = Callable[[Array], Array]


def with_columns(inverse: Inverse, N: Sparse, dense: Array) -> Inverse:
    """Eliminate the `dense` columns of `N` last. `inverse` is for the others, and zero on these.

    Their Schur complement is taken as ``W^H N W``, which is definite however rough `inverse` is.
    """
    W = -_each(inverse, N[dense].toarray().conj())
    W[dense, np.arange(dense.size)] = 1
    W /= np.sqrt(N.diagonal()[dense].real)
    values, vectors = np.linalg.eigh(W.conj().T @ (N @ W))
    F = (W @ (vectors / np.sqrt(np.maximum(values, SHIFT)))).conj().T.copy()
    return lambda r: inverse(r) + _adjoint_product(F, F @ r)


def with_rows(inverse: Inverse, U: Array) -> Inverse:
    """Turn the inverse of N into that of ``N + U^H U``.

    This is Woodbury's formula in Joseph's form, ``(I - G^H U) N^-1 (I - U^H G) + G^H G``, which
    stays definite where N alone is nearly singular.
    """
    Y = _each(inverse, U.conj())
    G = np.linalg.solve(np.eye(len(U)) + U @ Y, Y.conj().T)

    def corrected(r: Array) -> Array:
        weights = G @ r
        x = inverse(r - _adjoint_product(U, weights))
        return np.asarray(x + _adjoint_product(G, weights - U @ x))

    return corrected


def _each(inverse: Inverse, vectors: Array) -> Array:
    return np.column_stack([inverse(vector) for vector in vectors])


def _adjoint_product(F: Array, y: Array) -> Array:
    return np.asarray((y.conj() @ F).conj())
