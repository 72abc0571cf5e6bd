"""The preconditioners for general matrices, against their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg as sla

from randlin import gallery
from randlin._operators import as_matrix
from randlin.preconditioners._relaxation._diagonal_ilu import DiagonalILU
from randlin.preconditioners._relaxation._equilibration import Equilibration, equilibrate
from randlin.preconditioners._relaxation._kaczmarz import KaczmarzSweep
from tests.gmres import problems
from tests.gmres.problems import Counted, gaussian, residual


def example(dtype):
    A = problems.process(40).astype(dtype)
    if A.dtype.kind == "c":
        A.data *= np.exp(1j * gaussian(A.nnz))
    return A


def dense(M):
    return M @ np.eye(M.shape[0])


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_equilibration_gives_unit_norms(form):
    A = example(complex)
    rows, columns = equilibrate(as_matrix(form(A)))
    scaled = rows[:, None] * A.toarray() * columns
    assert_allclose(np.linalg.norm(scaled, axis=1), 1)
    assert_allclose(np.linalg.norm(scaled, axis=0), 1, atol=0.15)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("block_size", [1, 6])
def test_the_sweep_is_a_product_of_projections(dtype, block_size):
    A = example(dtype)
    M = KaczmarzSweep(A, block_size=block_size, sweeps=1)
    blocks = np.split(M._order, M._arrays[0][1:-1])
    assert sorted(M._order) == list(range(40))
    assert max(map(len, blocks)) == block_size
    rows, columns = equilibrate(as_matrix(A))
    B, b = rows[:, None] * A.toarray() * columns, gaussian(40, dtype=dtype) / rows
    u = np.zeros(40, dtype)
    for block in blocks + blocks[::-1]:
        u += np.linalg.pinv(B[block]) @ ((rows * b)[block] - B[block] @ u)
    assert_allclose(M @ b / columns, u, atol=1e-8)
    values = np.linalg.eigvals(dense(M) @ A.toarray())
    assert_allclose(values.imag, 0, atol=1e-7)
    assert 0 < values.real.min() <= values.real.max() < 1 + 1e-7


@pytest.mark.parametrize("kind", [Equilibration, KaczmarzSweep])
@pytest.mark.parametrize("dtype", [float, complex])
def test_adjoint_units_and_forms(kind, dtype):
    A = example(dtype)
    M, v = dense(kind(A)), gaussian(40, dtype=complex)
    assert_allclose(kind(A).rmatvec(v), M.conj().T @ v, rtol=1e-7)
    assert_allclose(kind(2.0**500 * A) @ v * 2.0**500, M @ v, rtol=1e-7)
    for form in (A.toarray(), A.tolil(), Counted(A)):
        assert_allclose(kind(form) @ v, M @ v, rtol=1e-7)


@pytest.mark.parametrize("kind", [Equilibration, KaczmarzSweep])
@pytest.mark.parametrize("A", [np.zeros((0, 0)), np.zeros((3, 3)), np.ones((9, 9)), np.eye(5, k=1)])
def test_singular_matrices_give_finite_products(kind, A):
    assert np.isfinite(kind(A) @ np.ones(len(A))).all()


@pytest.mark.parametrize("solver", [sla.gmres, sla.lgmres, sla.gcrotmk, sla.bicgstab])
def test_the_sweep_serves_scipy(solver, load_matrix):
    A, b = load_matrix("nonsymmetric/west0479")
    x, info = solver(A, b, M=KaczmarzSweep(A), rtol=1e-8, maxiter=200)
    assert info == 0
    assert residual(A, x, b) <= 2e-8


def test_bad_arguments():
    with pytest.raises(ValueError, match="block_size"):
        KaczmarzSweep(np.eye(3), block_size=0)
    with pytest.raises(ValueError, match="block_size"):
        KaczmarzSweep(sparse.eye_array(10**5), block_size=10**5)
    for kind in (Equilibration, KaczmarzSweep):
        with pytest.raises(ValueError, match="square"):
            kind(np.ones((3, 2)))
        with pytest.raises(ValueError, match="NaN"):
            kind(np.diag([1, np.nan]))


def test_diagonal_ilu_keeps_the_diagonal():
    A = gallery.convection_diffusion((5, 5), peclet=0.3) + 0.1j * sparse.eye_array(25)
    product, A = np.linalg.inv(dense(DiagonalILU(as_matrix(A)))), A.toarray()
    assert_allclose(product[A != 0], A[A != 0])
