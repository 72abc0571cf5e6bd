"""The adjoint of a preconditioner, which solvers such as bicg and qmr use, is true or refused."""

import numpy as np
import pytest
from scipy import sparse

from randlin import gallery, preconditioners
from tests.answers import problems
from tests.least_squares.common import error, gaussian, graded

N = 130
MATRICES = {
    "definite": lambda: gallery.diffusion((10, 13)) + sparse.eye_array(N),
    "nonsymmetric": lambda: gallery.convection_diffusion((10, 13), peclet=0.7),
    "nonsymmetric, dense": lambda: gallery.convection_diffusion((10, 13), peclet=0.7).toarray(),
    "identity rows": lambda: problems.identity_rows(*problems.membrane(N)[:3])[0],
    "complex symmetric": lambda: gallery.poisson((10, 13)) + 0.4j * sparse.eye_array(N),
}
VARIANTS = [(name, {}) for name in preconditioners.__all__]
VARIANTS += [("SymmetricSweep", {"block_size": 5}), ("KaczmarzSweep", {"block_size": 5})]


def by_columns(product, n, dtype):
    return np.column_stack([product(unit) for unit in np.eye(n, dtype=dtype)])


def assert_true_adjoint(M):
    m, n = M.shape
    expected = by_columns(M.matvec, n, M.dtype).conj().T
    assert error(by_columns(M.rmatvec, m, M.dtype), expected) < 1e-10
    assert error(M.H @ np.eye(m, dtype=M.dtype), expected) < 1e-10
    assert error(M.T @ np.eye(m, dtype=M.dtype), expected.conj()) < 1e-10


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize(("name", "options"), VARIANTS, ids=str)
def test_an_adjoint_is_true_or_refused(name, options, matrix):
    try:
        M = getattr(preconditioners, name)(MATRICES[matrix](), **options)
    except (TypeError, ValueError):
        assert matrix != "definite" or name == "SaddlePoint"
        return
    v = gaussian(M.shape[0]).astype(M.dtype)
    try:
        M.rmatvec(v)
    except (NotImplementedError, ValueError):
        with pytest.raises((NotImplementedError, ValueError)):
            M.H @ v
    else:
        assert_true_adjoint(M)


@pytest.mark.parametrize(
    "name",
    ["ApproximateCholesky", "Jacobi", "Multigrid", "Nystrom", "PivotedCholesky", "SymmetricSweep"],
)
def test_a_preconditioner_for_cg_is_its_own_adjoint(name):
    M = getattr(preconditioners, name)(MATRICES["definite"]())
    entries = M @ np.eye(N)
    assert error(entries.T, entries) < 1e-10
    assert_true_adjoint(M)


@pytest.mark.parametrize("imaginary", [False, True], ids=["real", "complex"])
def test_the_sketch_of_a_tall_matrix_has_its_adjoint(imaginary):
    A = graded(400, 20, condition=100, imaginary=imaginary)
    assert_true_adjoint(preconditioners.SparseSignSketch(A))
