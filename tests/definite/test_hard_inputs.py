"""Inputs that trouble users of CG."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import randlin
from randlin import Status, gallery
from tests.definite.problems import Counted, T, gaussian, residual, with_spectrum


@pytest.fixture(params=["auto", None])
def cg(request):
    return lambda *args, **options: randlin.cg(*args, precondition=request.param, **options)


def test_single_precision_floor_is_reported(cg):
    A, b = T(200).astype("f"), gaussian(200).astype("f")
    result = cg(A, b, rtol=1e-6)
    assert result.status is Status.STAGNATED
    assert "precision" in result.message
    assert 1e-6 < residual(T(200), result.x, b) < 1e-3


def test_limit_is_judged_by_the_residual(cg):
    assert cg(T(50), gaussian(50), maxiter=0).info > 0
    assert cg(T(50), gaussian(50), maxiter=50).info == 0
    assert cg(T(50), gaussian(50), maxiter=3).info == 3


def test_identity_at_zero_tolerance(cg):
    x, info = cg(np.eye(7), gaussian(7), rtol=0)
    assert info == 0
    assert_array_equal(x, gaussian(7))


@pytest.mark.parametrize("n", [10, 200])
def test_nonsymmetric_matrix_is_named(cg, n):
    A, b = np.eye(n) + np.triu(np.ones((n, n)), 1), gaussian(n)
    for matrix in (A, np.eye(n) + np.eye(n, k=1)):
        result = cg(matrix, b)
        assert result.info > 0
        assert "symmetric" in result.message
        assert residual(matrix, result.x, b) <= 1


def test_indefinite_breakdown_is_named(cg):
    result = cg(np.diag([1.0, -1.0]), np.ones(2))
    assert result.info > 0
    assert "indefinite" in result.message
    assert np.isfinite(result.x).all()


def test_indefinite_system_that_scipy_solves_is_solved(cg):
    A = gallery.poisson((20, 20)) - 0.3 * sp.eye_array(400)
    assert residual(A, cg(A, gaussian(400), rtol=1e-8).x, gaussian(400)) <= 1e-8


@pytest.mark.parametrize("form", [lambda A: A, lambda A: A.toarray(), Counted])
@pytest.mark.parametrize("scale", [1e-170, 1e-12, 1e40, 1e170])
def test_units_do_not_matter(form, scale):
    A, b = gallery.diffusion((20, 20), decades=3), gaussian(400)
    plain, scaled = (
        randlin.cg(form(A), b, rtol=1e-10),
        randlin.cg(form(scale * A), scale * b, rtol=1e-10),
    )
    assert (scaled.info, scaled.method) == (0, plain.method)
    assert_allclose(scaled.x, plain.x, atol=1e-7 * abs(plain.x).max())


def test_solution_out_of_range_is_no_success():
    result = randlin.cg(1e-200 * T(5), np.full(5, 1e200))
    assert result.info > 0
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("b", [np.eye(6)[0], np.zeros(6)])
def test_nonfinite_input_is_named(cg, bad, b):
    A = T(6).toarray()
    spoilt = np.r_[np.ones(5), bad]
    with pytest.raises(ValueError, match="b contains"):
        cg(A, spoilt)
    with pytest.raises(ValueError, match="x0 contains"):
        cg(A, b, spoilt)
    A[5, 5] = bad
    for form in (A, sp.csr_array(A), sp.csc_array(A)):
        with pytest.raises(ValueError, match="A contains"):
            cg(form, b)


@pytest.mark.parametrize("after", [0, 3, 9])
def test_operator_that_returns_nan(cg, after):
    calls = []

    def matvec(x):
        calls.append(1)
        return T(300) @ x * (np.nan if len(calls) > after else 1)

    result = cg(LinearOperator((300, 300), matvec, dtype=float), gaussian(300))
    assert (result.info, result.status) == (-1, Status.NONFINITE)
    assert np.isfinite(result.x).all()


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "form",
    [list, lambda b: b[:, None], lambda b: np.matrix(b).T, lambda b: sp.csr_array(b[:, None])],
)
def test_forms_of_b(form):
    x, info = randlin.cg(T(8), form(gaussian(8)), rtol=1e-10)
    assert (type(x), x.shape, info) == (np.ndarray, (8,), 0)
    assert_allclose(T(8) @ x, gaussian(8))


def test_untidy_csr_is_solved_and_left_alone():
    A = gallery.diffusion((30, 30), decades=4).tocoo()
    rows, columns = np.r_[A.row, A.row], np.r_[A.col, A.col]
    order = np.lexsort((gaussian(len(rows)), rows))
    arrays = np.r_[3 * A.data, -2 * A.data][order], columns[order], 2 * A.tocsr().indptr
    untidy = sp.csr_array(tuple(part.copy() for part in arrays), shape=A.shape)
    for part in (untidy.data, untidy.indices, untidy.indptr):
        part.flags.writeable = False
    for precondition in ("auto", "approximate_cholesky", "multigrid", "symmetric_sweep"):
        result = randlin.cg(untidy, gaussian(900), rtol=1e-8, precondition=precondition)
        assert residual(A, result.x, gaussian(900)) <= 1.01e-8
        assert result.iterations < 100
    for part, before in zip((untidy.data, untidy.indices, untidy.indptr), arrays, strict=True):
        assert_array_equal(part, before)


def test_operator_that_returns_its_argument_or_a_read_only_array(cg):
    def frozen(x):
        y = T(9) @ x
        y.flags.writeable = False
        return y

    b = gaussian(9)
    same = LinearOperator((9, 9), lambda x: x, dtype=float)
    assert_allclose(cg(same, b).x, b)
    assert_allclose(T(9) @ cg(LinearOperator((9, 9), frozen, dtype=float), b, M=same).x, b)


@pytest.mark.parametrize("dtype", [np.int8, None])
def test_operator_without_a_floating_type(cg, dtype):
    A = LinearOperator((9, 9), lambda x: T(9) @ x, dtype=np.int8)
    A.dtype = dtype
    x, info = cg(A, gaussian(9))
    assert (x.dtype, info) == (np.float64, 0)


def test_M_that_itself_calls_cg():
    A, b = gallery.diffusion((20, 20)), gaussian(400)
    M = LinearOperator(A.shape, lambda r: randlin.cg(A, r, rtol=1e-12).x, dtype=float)
    result = randlin.cg(A, b, rtol=1e-9, M=M)
    assert (result.info, result.iterations) == (0, 1)


@pytest.mark.parametrize("factor", [1, 1 + 1j])
def test_single_precision_pyamg_hierarchy_as_M(factor):
    A, b = gallery.poisson((30, 30)), factor * gaussian(900)
    M = pyamg.ruge_stuben_solver(A.astype("f")).aspreconditioner()
    result = randlin.cg(A, b, rtol=1e-10, M=M)
    assert residual(A, result.x, b) <= 1e-10
    assert result.iterations < 20


@pytest.mark.parametrize("seed", range(120))
def test_no_false_success_on_random_systems(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([0, 1, 2, 7, 40, 150]))
    dtype = np.dtype(rng.choice(list("fdFD")))
    values = np.logspace(0, -rng.choice([0, 2, 6, 18]), n) * rng.choice([1, -1])
    values[rng.random(n) < rng.choice([0, 0, 0.3, 1])] *= rng.choice([0, -1])
    scale = 10.0 ** rng.integers(-12, 12)
    dense = (scale * with_spectrum(values, dtype.kind == "c", seed)).astype(dtype)
    A = [dense, np.asfortranarray(dense), sp.csr_array(dense), Counted(dense)][seed % 4]
    b = (dense @ gaussian(n) if rng.random() < 0.5 else gaussian(n)).astype(dtype)
    x0 = gaussian(n, seed=1).astype(dtype) if rng.random() < 0.3 else None
    rtol = rng.choice([0, 1e-12, 1e-4])
    before = dense.copy(), b.copy()
    result = randlin.cg(A, b, x0, rtol=rtol)
    assert np.isfinite(result.x).all()
    assert result.x.dtype == dtype
    true = np.linalg.norm((b - A @ result.x).astype("D"))
    assert result.info >= 0
    if result.info == 0:
        assert true <= rtol * np.linalg.norm(b.astype("D")) * (1 + 1e-9)
    assert_array_equal(dense, before[0])
    assert_array_equal(b, before[1])


@pytest.mark.parametrize("penalty", [1e18, 1e20])
def test_penalty_boundary_conditions_are_no_singularity(cg, penalty):
    A = gallery.poisson((30, 30)) + sp.diags_array(penalty * (np.arange(900) < 30))
    assert residual(A, cg(A, np.ones(900)).x, np.ones(900)) <= 1e-5


@pytest.mark.parametrize("decades", [8, 14])
def test_single_precision_laplacian_that_rounding_made_indefinite(decades):
    A = gallery.weighted_grid((40, 40), decades=decades).astype("f")
    result = randlin.cg(A, A @ gaussian(1600).astype("f"))
    assert result.converged
    assert result.iterations < 100


def low_rank_plus_ridge():
    X = gaussian(30, 600) * np.exp(2 * gaussian(600, seed=1))
    yield randlin.GramOperator(X, ridge=1e-2)
    points = gaussian(500, 2)
    yield (1 + points @ points.T) ** 3 + 1e-2 * np.eye(500)
    Z = sp.random_array((100, 3000), density=0.01, random_state=0)
    yield sp.csr_array(Z.T @ Z + 1e-3 * sp.eye_array(3000))


@pytest.mark.parametrize("A", list(low_rank_plus_ridge()), ids=["Gram", "kernel", "sparse"])
def test_scaling_does_not_cost_the_cluster_at_a_ridge(A):
    b = A @ gaussian(A.shape[0])
    result, plain = (randlin.cg(A, b, rtol=1e-8, precondition=name) for name in ("auto", None))
    assert result.converged
    assert result.iterations <= plain.iterations + 60
