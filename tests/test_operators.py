"""Every way of reading A agrees with the dense matrix, and bad matrices are refused."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import randlin
from randlin._operators import as_matrix

FORMS = {
    "C": np.array,
    "Fortran": np.asfortranarray,
    "strided": lambda D: np.repeat(D, 2, axis=1)[:, ::2],
    "byte-swapped": lambda D: D.astype(D.dtype.newbyteorder()),
    "CSR": sp.csr_array,
    "CSC": sp.csc_array,
    "COO": sp.coo_array,
    "products": aslinearoperator,
    "rows": lambda D: randlin.Operator(D.shape, rows=lambda i: D[i], dtype=D.dtype),
    "sparse columns": lambda D: SimpleNamespace(
        shape=D.shape, columns=lambda j: sp.coo_array(D[:, j])
    ),
}


def dense(block):
    return block.toarray() if sp.issparse(block) else block


@pytest.mark.parametrize("dtype", ["f", "D"])
@pytest.mark.parametrize("form", FORMS)
def test_access_agrees_with_the_dense_matrix(form, dtype):
    rng = np.random.default_rng(0)
    D = rng.standard_normal((7, 10)).view("D") if dtype == "D" else rng.standard_normal((7, 5), "f")
    A, x, y = as_matrix(FORMS[form](D)), rng.standard_normal(5), rng.standard_normal(7)
    indices = np.array([4, 0, 4])
    for ours, expected in [
        (A.matvec(x), D @ x),
        (A.rmatvec(y), D.conj().T @ y),
        (A.matmat(np.eye(5)), D),
        (dense(A.rows(indices)), D[indices]),
        (dense(A.columns(indices)), D[:, indices]),
        (A.diagonal(), D.diagonal()),
        (A.row_squares(), np.linalg.norm(D, axis=1) ** 2),
        (A.column_squares(), np.linalg.norm(D, axis=0) ** 2),
    ]:
        assert_allclose(ours, expected, rtol=1e-5)


@pytest.mark.parametrize("form", ["C", "Fortran", "CSR", "CSC"])
def test_usable_layouts_are_not_copied(form):
    given = FORMS[form](np.ones((6, 4)))
    A = as_matrix(given)
    if sp.issparse(given):
        assert np.shares_memory(A.arrays.data, given.data)
        assert np.shares_memory(A.arrays.indices, given.indices)
    else:
        assert np.shares_memory(A.array, given)


@pytest.mark.parametrize("value", [-1, 99])
@pytest.mark.parametrize(
    ("form", "part"),
    [("csr", "indices"), ("csr", "indptr"), ("csc", "indices"), ("bsr", "indices"), ("coo", "row")],
)
def test_corrupt_indices_are_refused(form, part, value):
    A = sp.csr_array(np.eye(5) + np.eye(5, k=2)).asformat(form)
    getattr(A, part)[1] = value
    with pytest.raises(ValueError, match="A has corrupt sparse indices"):
        randlin.cg(A, np.ones(5))


@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        ([[1.0, 0.0], [0.0, 1.0]], TypeError, "A must be an array"),
        (np.array([["a", "b"], ["c", "d"]]), TypeError, "A must hold numbers"),
        (np.ones((2, 2, 2)), ValueError, "2-D"),
        (np.ones((2, 3)), ValueError, "square"),
        (np.ma.masked_equal(np.eye(2), 0), ValueError, "masked"),
        (
            SimpleNamespace(shape=(2, 2), dtype=float, matvec=lambda x: np.ones(3)),
            ValueError,
            "matvec",
        ),
        (SimpleNamespace(shape=(2, 2), dtype=float, rows=lambda i: np.ones(2)), ValueError, "rows"),
        (LinearOperator((2, 2), lambda x: 1j * x, dtype=float), TypeError, "dtype"),
    ],
)
def test_bad_matrices_are_named(A, error, words):
    with pytest.raises(error, match=words):
        randlin.cg(A, np.ones(2))


def test_operator_is_a_scipy_operator():
    D = np.arange(6.0).reshape(2, 3)
    A = randlin.Operator(D.shape, columns=lambda j: D[:, j], diagonal=D.diagonal())
    assert_allclose(A @ np.eye(3), D)
    assert_allclose(A.H @ np.eye(2), D.T)
    assert_allclose(A.diagonal(), [0, 4])
    with pytest.raises(NotImplementedError):
        randlin.Operator(D.shape, matvec=lambda x: D @ x).rmatvec(np.ones(2))
    with pytest.raises(TypeError, match="at least one"):
        randlin.Operator((2, 2))


def test_every_public_name_exists():
    assert all(getattr(randlin, name).__doc__ for name in randlin.__all__)
    assert set(randlin.__all__) <= set(dir(randlin))


@pytest.mark.parametrize("spoilt", [0, 40, 20_000])
def test_repeated_rows_give_the_same_products(spoilt):
    rng = np.random.default_rng(0)
    D = sp.block_diag([randlin.gallery.poisson((70, 60)), randlin.gallery.poisson(3000)], "csr")
    D.data[rng.integers(D.nnz, size=spoilt)] = 3
    A, p, out = as_matrix(D), rng.standard_normal(7200), np.empty(7200)
    for _ in range(20):
        assert A.curvature(p, out) == pytest.approx(p @ (D @ p))
        assert_allclose(out, D @ p, atol=1e-13)


PROFILES = {
    "rbf": lambda r: np.exp(-r * r / 2),
    "laplace": lambda r: np.exp(-r),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r * r / 3) * np.exp(-(5**0.5) * r),
}


@pytest.mark.parametrize(("dtype", "far"), [("f", 8e6), ("d", 1e15)])
@pytest.mark.parametrize("bandwidth", [0.7, 4, np.float32(11)])
@pytest.mark.parametrize("kernel", PROFILES)
def test_a_kernel_loses_nothing_far_from_zero(kernel, bandwidth, dtype, far):
    rng = np.random.default_rng(0)
    points = rng.integers(12, size=(40, 2)) + far * rng.integers(-1, 2, size=(40, 1))
    order = 1 if kernel == "laplace" else 2
    distances = np.linalg.norm(points[:, None] - points, order, axis=2)
    exact = PROFILES[kernel](distances / float(bandwidth)) + 0.5 * np.eye(40)
    K = randlin.KernelOperator(points.astype(dtype), kernel, bandwidth=bandwidth, ridge=0.5)
    everything = np.arange(40)
    for ours, expected in [
        (K.rows(everything), exact),
        (K.columns(everything), exact),
        (K @ np.eye(40, dtype=dtype), exact),
        (K @ np.ones(40, dtype), exact.sum(axis=1)),
        (pickle.loads(pickle.dumps(K)).rows(everything), exact),
        (K.diagonal(), exact.diagonal()),
    ]:
        assert ours.dtype == dtype
        assert_allclose(ours, expected, rtol=10 * np.finfo(dtype).eps, atol=1e-15)


def test_a_kernel_function_gets_points_that_have_kept_their_digits():
    points = np.arange(20) + 8e6
    K = randlin.KernelOperator(points.astype("f"), lambda X, Y: np.exp(-abs(X - Y.T)), bandwidth=3)
    assert K.dtype == "f"
    assert_allclose(K.rows(np.arange(20)), np.exp(-abs(points[:, None] - points) / 3), rtol=1e-6)


@pytest.mark.parametrize(
    ("product", "cause"),
    [(lambda x: 1.0, "returned shape"), (lambda x: np.ma.masked_less(x, np.inf), "masked")],
    ids=["a number", "masked"],
)
def test_a_product_that_is_no_plain_vector_is_refused(product, cause):
    with pytest.raises(ValueError, match=cause):
        randlin.gmres(SimpleNamespace(shape=(9, 9), matvec=product), np.ones(9))
