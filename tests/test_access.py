"""An operator that offers more is solved with no more work."""

import pickle
import tracemalloc
from collections import Counter

import numpy as np
import pytest
from scipy import sparse

import randlin
from randlin import gallery


def offering(A, *names):
    """Return an operator with these methods, and the count of its calls and of the lines read."""
    A = sparse.csr_array(A) if sparse.issparse(A) else A
    calls, adjoint = Counter(), A.T.conj()
    squares = abs(A) ** 2
    methods = {
        "matvec": A.dot,
        "matmat": A.dot,
        "rmatvec": adjoint.dot,
        "rmatmat": adjoint.dot,
        "rows": lambda i: calls.update(lines=len(i)) or A[i],
        "columns": lambda j: calls.update(lines=len(j)) or A[:, j],
        "row_norms": lambda: np.sqrt(squares.sum(axis=1)),
        "column_norms": lambda: np.sqrt(squares.sum(axis=0)),
    }

    def counted(name):
        return lambda *arguments: calls.update([name]) or methods[name](*arguments)

    return randlin.Operator(A.shape, dtype=A.dtype, **{n: counted(n) for n in names}), calls


def gaussian(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape)


def smoothing(n):
    """Return weighted second differences over a few observations, as in a spline fit."""
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    weights = sparse.diags_array(np.exp(gaussian(n - 2)))
    return sparse.vstack([weights @ bends, sparse.eye_array(n, format="csr")[::20]], format="csr")


def peak_bytes(call):
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("more", ["rows", "columns", "matmat", "column_norms"])
@pytest.mark.parametrize("name", ["lsqr", "lsmr", "solve"])
def test_more_than_products_costs_least_squares_nothing(name, more):
    A, products = smoothing(1500), []
    b = gaussian(A.shape[0])
    options = {"rtol": 1e-10} if name == "solve" else {"atol": 1e-10, "btol": 1e-10}
    for extra in ((), (more,)):
        result = getattr(randlin, name)(offering(A, "matvec", "rmatvec", *extra)[0], b, **options)
        assert result.converged and abs(A.T @ (b - A @ result.x)).max() < 1e-4
        products.append(result.products)
    assert products[1] <= 1.5 * products[0] + 20


@pytest.mark.parametrize("access", ["rows", "columns"])
@pytest.mark.parametrize("name", ["cg", "gmres", "lsqr"])
def test_sparse_lines_are_read_a_few_times_in_a_few_calls(name, access):
    A = gallery.diffusion((120, 120))
    operator, calls = offering(A, access)
    assert getattr(randlin, name)(operator, A @ gaussian(14_400)).converged
    assert calls["lines"] <= 60 * 14_400 and calls[access] <= 80


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_step_reads_streamed_rows_once(name, dtype):
    A = gaussian(500, 200) + (1j * gaussian(501, 200)[1:] if dtype is complex else 0)
    (operator, calls), b = offering(A, "rows"), gaussian(500)
    result = getattr(randlin, name)(operator, b, 0.5, 1e-10, 1e-10, precondition=None, memory=1e4)
    assert np.allclose(result.x, np.linalg.solve(A.conj().T @ A + np.eye(200) / 4, A.conj().T @ b))
    assert calls["lines"] <= 500 * (result.iterations + 8)


@pytest.mark.parametrize("name", ["gaussian_kaczmarz", "gaussian_ls", "gaussian_pd"])
@pytest.mark.parametrize("offered", [("rows",), ("matvec", "rmatvec", "matmat", "rmatmat")])
def test_a_gaussian_block_is_one_call(name, offered):
    A = gaussian(80, 80) + 40 * np.eye(80)
    operator, calls = offering(A + A.T, *offered)
    result = getattr(randlin, name)(operator, np.ones(80), block_size=20, sweep=1)
    assert result.converged and np.allclose((A + A.T) @ result.x, 1, atol=1e-3)
    assert sum(calls[method] for method in offered) <= 2 * result.iterations + 25


def test_many_right_hand_sides_are_multiplied_together():
    A, B = gaussian(300, 300), gaussian(300, 16)
    operator, calls = offering(A @ A.T + 30 * np.eye(300), "matvec", "matmat")
    result = randlin.solve(operator, B, assume="pos", rtol=1e-9)
    assert np.allclose(result.x, np.linalg.solve(A @ A.T + 30 * np.eye(300), B))
    assert calls["matvec"] + calls["matmat"] < result.products / 3


def test_norms_save_a_pass():
    A, lines = gaussian(20_000, 10), []
    for extra in ((), ("row_norms",)):
        operator, calls = offering(A, "matvec", "rows", *extra)
        assert np.allclose(randlin.kaczmarz(operator, A @ np.ones(10), rtol=1e-8).x, 1)
        lines.append(calls["lines"])
    assert lines[1] <= lines[0] - 20_000


def test_block_products_alone_make_an_operator_that_pickles():
    A = gaussian(5, 3)
    norms = {"row_norms": np.linalg.norm(A, axis=1), "column_norms": np.linalg.norm(A, axis=0)}
    given = randlin.Operator(A.shape, matmat=A.dot, rmatmat=A.T.dot, **norms)
    for operator in (given, pickle.loads(pickle.dumps(given))):
        assert np.allclose(operator @ np.ones(3), A.sum(axis=1))
        assert np.allclose(operator.H @ np.eye(5), A.T)
        assert np.array_equal(operator.column_norms(), norms["column_norms"])


@pytest.mark.parametrize("keyword", ["matmat", "rmatmat", "row_norms", "column_norms"])
def test_a_bad_keyword_is_named(keyword):
    with pytest.raises((TypeError, ValueError), match=keyword):
        randlin.Operator((5, 3), matvec=np.ones((5, 3)).dot, **{keyword: np.ones(4)})


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("B", [None, np.linspace(1, 2, 4900)], ids=["identity", "diagonal"])
def test_a_partition_of_a_sparse_matrix_stays_sparse(layout, B):
    A, options = layout(gallery.poisson((70, 70))), {"sketch": "partition", "block_size": 20}
    size = peak_bytes(
        lambda: randlin.sketch_and_project(A, np.ones(4900), B=B, maxiter=1, **options)
    )
    assert size < 4900**2


def test_a_sparse_gram_operator_is_formed():
    X = smoothing(3000)
    weights, b = np.exp(3 * gaussian(X.shape[0])), gaussian(3000)
    result = randlin.cg(randlin.GramOperator(X, weights=weights, ridge=1e-3), b, rtol=1e-8)
    residual = b - X.T @ (weights * (X @ result.x)) - 1e-3 * result.x
    assert np.linalg.norm(residual) <= 1.01e-8 * np.linalg.norm(b) and result.products < 200


@pytest.mark.parametrize("offered", [("rows",), ("matvec", "rmatvec")])
@pytest.mark.parametrize("name", ["kaczmarz", "coordinate_descent", "extended_kaczmarz"])
def test_jacobi_as_m_costs_an_operator_no_product_for_each_row(name, offered):
    A = gallery.poisson((40, 40)) + sparse.eye_array(1600)
    M = randlin.preconditioners.Jacobi(A)
    result = getattr(randlin, name)(offering(A, *offered)[0], np.ones(1600), M=M, accelerate=True)
    assert result.converged and result.products < 60


def test_dense_rows_of_a_sparse_operator_are_not_fetched_again_and_again():
    operator, calls = offering(gallery.poisson((30, 30)).toarray(), "matvec", "rmatvec", "rows")
    randlin.kaczmarz(operator, np.ones(900), maxiter=20)
    assert calls["lines"] < 900
