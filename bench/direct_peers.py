"""Sparse direct solvers from outside SciPy. Each returns the function that solves with `A`."""

from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp


def _suitesparse(library, A, factor):
    from cvxopt import matrix, spmatrix

    A = sp.coo_array(A)
    rows, columns = (matrix(index.astype(int)) for index in (A.row, A.col))
    stored = spmatrix(matrix(A.data), rows, columns, A.shape)
    factors = factor(stored, library.symbolic(stored))

    def solve(b):
        x = matrix(np.asarray(b, A.dtype))
        library.solve(*factors, x)
        return np.ravel(x)

    return solve


def cholmod(A):
    from cvxopt import cholmod

    def factor(stored, factors):
        cholmod.numeric(stored, factors)
        return [factors]

    return _suitesparse(cholmod, sp.tril(A), factor)


def umfpack(A):
    from cvxopt import umfpack

    return _suitesparse(umfpack, A, lambda stored, plan: [stored, umfpack.numeric(stored, plan)])


def rslab_ldl(A):
    import rslab

    return rslab.ldlt(A.tocsc()).solve


def rslab_lu(A):
    import rslab

    return rslab.lu(A.tocsc()).solve


def installed(definite):
    """Map the name of each solver that is installed, and suits the matrix, to its function."""
    found = {"rslab": rslab_ldl if definite else rslab_lu} if find_spec("rslab") else {}
    if find_spec("cvxopt"):
        found |= {"CHOLMOD": cholmod} if definite else {"UMFPACK": umfpack}
    return found
