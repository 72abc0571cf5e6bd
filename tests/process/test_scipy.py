"""What passes between SciPy and randlin: the shapes given to operators, and BLAS's integers."""

import ctypes

import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from threadpoolctl import threadpool_info

import randlin
from randlin import gallery, preconditioners
from randlin._operators import as_matrix
from randlin.preconditioners._direct import _supernodal

rng = np.random.default_rng(0)
TALL, GRID = rng.standard_normal((40, 9)), gallery.poisson((6, 6))
SADDLE = scipy.sparse.block_array([[GRID, GRID[:, :5]], [GRID[:5], None]])


def preconditioner(name):
    A = {"SparseSignSketch": TALL, "SaddlePoint": SADDLE}.get(name, GRID)
    return lambda: getattr(preconditioners, name)(A)


OPERATORS = {
    "products": lambda: randlin.Operator(TALL.shape, matvec=TALL.dot, rmatvec=TALL.T.dot),
    "rows": lambda: randlin.Operator(TALL.shape, rows=TALL.__getitem__),
    "Gram": lambda: randlin.GramOperator(TALL, ridge=0.5),
    "kernel": lambda: randlin.KernelOperator(TALL),
} | {name: preconditioner(name) for name in preconditioners.__all__}


@pytest.mark.skipif(
    np.lib.NumpyVersion(scipy.__version__) < "1.18.0", reason="batches came with SciPy 1.18"
)
@pytest.mark.parametrize("batch", [(1,), (3,), (2, 3), (0,)], ids=str)
@pytest.mark.parametrize("name", OPERATORS)
def test_each_vector_of_a_batch_gets_what_it_would_alone(name, batch):
    A = OPERATORS[name]()
    sides = [(A.matvec, A.matmat, A.shape)]
    if name != "SaddlePoint":  # It refuses an adjoint.
        sides.append((A.rmatvec, A.rmatmat, A.shape[::-1]))
    for vectors, matrices, (m, n) in sides:
        entries = np.column_stack([vectors(unit) for unit in np.eye(n)])
        x, X = rng.standard_normal((*batch, n)), rng.standard_normal((*batch, n, 2))
        assert vectors(x).shape == (*batch, m)
        assert_allclose(vectors(x), x @ entries.T, atol=1e-9)
        assert_allclose(matrices(X), entries @ X, atol=1e-9)


@pytest.mark.parametrize("name", OPERATORS)
def test_each_column_of_a_matrix_gets_what_it_would_alone(name):
    A = OPERATORS[name]()
    for count in (1, 3):
        X = rng.standard_normal((A.shape[1], count))
        assert_allclose(A @ X, np.column_stack([A @ x for x in X.T]), atol=1e-9)


WRAPPERS = {
    "bare": lambda A: A,
    "scaled": lambda A: 1.0 * A,
    "product": lambda A: A @ aslinearoperator(np.eye(9)),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("has_matmat", [False, True])
def test_a_block_goes_to_matmat_only_if_the_caller_wrote_one(has_matmat, wrapper):
    shapes = []

    def product(x):
        shapes.append(x.shape)
        return TALL @ x

    A = LinearOperator(TALL.shape, product, matmat=product if has_matmat else None, dtype=float)
    X = rng.standard_normal((9, 3))
    assert_allclose(as_matrix(WRAPPERS[wrapper](A)).matmat(X), TALL @ X)
    assert shapes == ([(9, 0), (9, 3)] if has_matmat else [(9,)] * 3)


@pytest.mark.parametrize("factor", [1, 1 + 1j], ids=["real", "complex"])
def test_factors_with_a_blas_that_takes_64_bit_sizes(factor, monkeypatch):
    # NumPy's wheels hold such a BLAS.
    paths = [found["filepath"] for found in threadpool_info() if "openblas64_" in found["filepath"]]
    if not paths:
        pytest.skip("no BLAS with 64-bit integers is loaded")
    prototype, asked = type(_supernodal._gemm("dgemm")), []

    def wide(name):
        asked.append(name)
        return prototype((f"scipy_{name}_64_", ctypes.CDLL(paths[0])))

    monkeypatch.setattr(_supernodal, "_gemm", wide)
    monkeypatch.setenv("RANDLIN_DIRECT", "0")
    A = factor * gallery.random_graph(600) + scipy.sparse.eye_array(600)
    x = rng.standard_normal(600)
    assert_allclose(preconditioners.Factorization(A) @ (A @ x), x, atol=1e-10)
    assert asked


class Standard:
    """An array that offers its data only as the array API standard demands."""

    def __init__(self, values):
        self.shape, self.dtype, self.ndim = values.shape, "its own type", values.ndim
        self._values = values

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()


class Convertible:
    def __init__(self, values):
        self.shape, self._values = values.shape, values

    def __array_namespace__(self, api_version=None):
        return np

    def __array__(self, dtype=None, copy=None):
        if self._values.dtype == np.float16:
            raise TypeError("copy it from the device first")
        return self._values


@pytest.mark.parametrize("foreign", [Standard, Convertible])
def test_arrays_of_other_libraries(foreign):
    A, x = GRID.toarray(), np.arange(36.0)
    arguments = foreign(A), foreign(A @ x), foreign(x + 1)
    assert_allclose(randlin.cg(*arguments, M=foreign(np.linalg.inv(A)), maxiter=1).x, x, atol=1e-9)
    assert_allclose(randlin.solve(*arguments, rtol=1e-12).x, x, atol=1e-8)
    fit = randlin.lsqr(foreign(TALL), foreign(TALL @ x[:9]), atol=1e-12, btol=1e-12)
    assert_allclose(fit.x, x[:9], atol=1e-8)


def test_an_array_that_numpy_cannot_read_is_named():
    with pytest.raises(TypeError, match=r"M cannot be read .* from the device"):
        randlin.cg(GRID, np.ones(36), M=Convertible(np.eye(36, dtype=np.float16)))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
def test_a_sparse_vector_with_corrupt_indices_is_refused(form):
    b = scipy.sparse.coo_array(np.ones((36, 1))).asformat(form)
    assert randlin.cg(GRID, b).converged
    (b.row if form == "coo" else b.indices)[-1] = 10**8
    with pytest.raises(ValueError, match="b has corrupt sparse indices"):
        randlin.cg(GRID, b)
