"""The forms in which a caller hands over a matrix, each of which opens other candidates."""

import numpy as np
import pytest
from scipy import sparse

import randlin
from tests.least_squares.common import counting, dense

# "capped" is the matrix as it was built, with too little memory for a factorization.
STORED = ("sparse", "dense", "capped")
FORMS = (*STORED, "matvec")

every_form = pytest.mark.parametrize("form", FORMS)
stored_forms = pytest.mark.parametrize("form", STORED)


def forms(*names):
    return pytest.mark.parametrize("form", names)


def solvers(*names):
    return pytest.mark.parametrize("name", names)


def size(A):
    """Return the bytes that a dense or compressed matrix holds."""
    return A.data.nbytes + A.indices.nbytes + A.indptr.nbytes if sparse.issparse(A) else A.nbytes


def in_form(A, form):
    convert = {"sparse": sparse.csr_array, "dense": dense, "matvec": counting}
    return A if form == "capped" else convert[form](A)


def cap(A, form):
    """Return the keywords that go with a form: room for a light preconditioner, if it is capped."""
    if form != "capped":
        return {}
    if sparse.issparse(A):
        return {"memory": 3 * size(A)}
    return {"memory": min(A.shape) ** 2 * np.dtype(A.dtype).itemsize // 3}


def run(name, form, A, b, **options):
    """Call one of randlin's solvers on one form of A."""
    return getattr(randlin, name)(in_form(A, form), b, **cap(A, form), **options)
