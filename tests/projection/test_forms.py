"""Every solver against every form of input."""

import tracemalloc
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import newton_krylov
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randlin
from tests.projection.problems import (
    DEFINITE,
    SOLVERS,
    normal,
    relative_residual,
    solver,
    system,
    tridiagonal,
)


def wide_indices(A):
    A = sparse.csr_array(A)
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


def untidy(A):
    """Read-only CSR with every entry split in two, and rows in reverse order."""
    m, n = A.shape
    data = np.hstack([A[:, ::-1] / 4, 3 * A / 4]).ravel()
    indices = np.tile(np.r_[np.arange(n)[::-1], np.arange(n)], m).astype(np.int32)
    A = sparse.csr_array((data, indices, np.arange(m + 1, dtype=np.int32) * 2 * n), shape=(m, n))
    for part in (A.data, A.indices, A.indptr):
        part.flags.writeable = False
    return A


def frozen(values):
    values.flags.writeable = False
    return values


FORMS = {
    "c": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    **{
        kind: lambda A, kind=kind: sparse.csr_array(A).asformat(kind)
        for kind in ("csr", "csc", "coo", "bsr", "dia", "lil", "dok")
    },
    "int64": wide_indices,
    "untidy": untidy,
    "products": lambda A: LinearOperator(
        A.shape, lambda v: frozen(A @ v), lambda v: frozen(A.conj().T @ v), dtype=A.dtype
    ),
    "rows": lambda A: SimpleNamespace(shape=A.shape, rows=lambda i: frozen(A[i])),
    "columns": lambda A: randlin.Operator(A.shape, columns=lambda j: A[:, j], dtype=A.dtype),
    "sparse rows": lambda A: randlin.Operator(
        A.shape, rows=sparse.csr_array(A).__getitem__, dtype=A.dtype
    ),
}
DISCRETE = [name for name in SOLVERS if "gaussian" not in name and "sketch" not in name]
quiet = pytest.mark.filterwarnings("ignore:A has no")


@quiet
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_form_is_solved(name, form):
    A, b, x = system(name)
    result = solver(name)(FORMS[form](A), b, rtol=1e-9)
    assert result.info == 0
    assert_allclose(result.x, x, atol=1e-7)
    assert result.residual_norm == pytest.approx(np.linalg.norm(b - A @ result.x), rel=1e-4)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "form"),
    [
        (np.float32, "c"),
        (np.complex64, "fortran"),
        (np.complex128, "csc"),
        (np.complex128, "products"),
        (np.complex128, "rows"),
    ],
)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_dtype_is_kept(name, dtype, form):
    A, b, x = system(name, dtype)
    result = solver(name)(FORMS[form](A), b)
    assert (result.info, result.x.dtype) == (0, dtype)
    assert_allclose(result.x, x, atol=2e-3)


@pytest.mark.parametrize("name", SOLVERS)
def test_forms_of_b_and_x0(name):
    A, b, _ = system(name)
    expected = solver(name)(A, b, np.ones(8)).x
    for form in (b[:, None], b.tolist(), sparse.csr_array(b[:, None])):
        assert_array_equal(solver(name)(A, form, np.ones(8, int)).x, expected)


@quiet
@pytest.mark.parametrize("dtype", [None, np.int8])
@pytest.mark.parametrize("name", SOLVERS)
def test_an_operator_that_returns_its_argument(name, dtype):
    A = SimpleNamespace(shape=(5, 5), dtype=dtype, matvec=lambda v: v, rmatvec=lambda v: v)
    x, info = solver(name)(A, np.arange(5), rtol=1e-9)
    assert (info, x.dtype) == (0, np.float64)
    assert_allclose(x, np.arange(5), atol=1e-7)


@pytest.mark.parametrize("name", DISCRETE)
def test_paying_by_products_warns_once(name):
    A, b, _ = system(name)
    with pytest.warns(UserWarning, match="one product for each") as caught:
        result = solver(name)(aslinearoperator(A), b)
    assert result.converged
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", DISCRETE)
def test_a_stencil_is_probed(name):
    A = tridiagonal(500) + 4 * sparse.eye_array(500)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = solver(name)(aslinearoperator(A), np.ones(500))
    assert relative_residual(A, np.ones(500), result.x) < 1e-4
    assert result.converged
    assert result.products < 100


@quiet
@pytest.mark.parametrize("name", SOLVERS)
def test_without_an_adjoint(name):
    A, b, _ = system(name)
    operator = LinearOperator(A.shape, lambda v: A @ v, dtype=float)
    if name in DEFINITE or name.endswith("_ls"):
        x, info = solver(name)(operator, b + 1, rtol=1e-9)
        assert info == 0
        assert_allclose(x, np.linalg.lstsq(A, b + 1)[0], atol=1e-7)
    else:
        with pytest.raises(TypeError, match=r"rmatvec.*gaussian_ls"):
            solver(name)(operator, b)


@pytest.mark.parametrize("probabilities", ["convenient", "uniform", "shuffle"])
def test_a_tall_system_is_read_in_few_calls(probabilities):
    A = normal(np.random.default_rng(0), (20_000, 20))
    calls = []
    operator = randlin.Operator(A.shape, rows=lambda i: calls.append(len(i)) or A[i])
    result = randlin.kaczmarz(operator, A @ np.ones(20), rtol=1e-8, probabilities=probabilities)
    assert (result.info, result.products) == (0, 1)
    assert len(calls) < 10
    assert sum(calls) < (2.2 if probabilities == "convenient" else 1.2) * len(A)


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("kaczmarz", "C"),
        ("coordinate_descent", "C"),
        ("coordinate_descent", "F"),
        ("coordinate_descent_ls", "F"),
    ],
)
def test_a_usable_layout_is_not_copied(name, order):
    A = np.asarray(np.eye(1000) + 1e-4, order=order)
    solver(name)(A, np.ones(1000))
    tracemalloc.start()
    try:
        assert solver(name)(A, np.ones(1000)).converged
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes / 5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [1, 4])
def test_gaussian_pd_inside_newton_krylov(size, sign):
    T = tridiagonal(30)

    def F(u):
        return sign * (T @ u + u + u**3 - 1)

    u = newton_krylov(F, np.zeros(30), method=randlin.gaussian_pd, inner_block_size=size)
    assert abs(F(u)).max() < 1e-5


@pytest.mark.matrices("spd", "least-squares")
def test_real_matrices_give_an_honest_answer(real_system):
    A, b = real_system
    definite = A.shape[0] == A.shape[1]
    result = (randlin.randomized_newton if definite else randlin.coordinate_descent_ls)(
        A, b, rtol=1e-3, maxiter=40, accelerate=True
    )
    r = b - A @ result.x
    met = np.linalg.norm(r) <= 1e-3 * np.linalg.norm(b)
    if not definite:
        met |= np.linalg.norm(A.T @ r) <= 1e-3 * np.linalg.norm(A.T @ b)
    assert result.converged == met
    assert np.linalg.norm(r) < np.linalg.norm(b)


@pytest.mark.parametrize(
    ("name", "matrix"),
    [
        ("coordinate_descent", "spd/gr_30_30"),
        ("randomized_newton", "spd/Trefethen_500"),
        ("randomized_newton", "spd/nos5"),
        ("kaczmarz", "nonsymmetric/cage9"),
        ("gaussian_pd", "spd/mesh3e1"),
        ("coordinate_descent_ls", "least-squares/ash219"),
        ("extended_kaczmarz", "least-squares/ash219"),
    ],
)
def test_real_matrices_are_solved_with_the_defaults(load_matrix, name, matrix):
    A, b = load_matrix(matrix)
    x, info = solver(name)(A, b)
    assert info == 0
    assert relative_residual(A.T @ A, A.T @ b, x) < 1e-4
