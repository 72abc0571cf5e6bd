"""The automatic choice, the preconditioners and the reuse of set-up."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse

import randlin
from randlin import _checks
from randlin._operators import as_matrix
from randlin.preconditioners import SparseSignSketch
from tests.least_squares.common import (
    LAYOUTS,
    TIGHT,
    both,
    counting,
    error,
    gaussian,
    graded,
    laplacian,
    truth,
)


@pytest.fixture
def no_room(monkeypatch):
    """Make a small matrix count as too large for a dense factor."""
    monkeypatch.setattr(_checks, "MEMORY_CAP", 10_000)


def scattered(m, n):
    rng, count = np.random.default_rng(0), 6 * max(m, n)
    A = sparse.csr_array((rng.random(count), divmod(rng.choice(m * n, count, False), n)), (m, n))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    A.data -= 0.5
    return A


@both
def test_easy_problems_stay_plain(solve):
    A, b = gaussian(3000, 100), gaussian(3000)
    result = solve(A, b, **TIGHT)
    assert result.method == solve.__name__
    assert result.itn <= getattr(sla, solve.__name__)(A, b, **TIGHT)[2] + 1


@pytest.mark.parametrize("columns", [61, 64])
def test_single_precision_in_fortran_order(columns):
    A, b = gaussian(columns, 2501).astype(np.float32).T, gaussian(2501)
    assert error(randlin.lsqr(A, b, **TIGHT).x, truth(A, b)) < 1e-9


@both
def test_hard_problems_take_a_few_dozen_passes_and_little_memory(solve):
    A, b = randlin.gallery.tall_dense(40_000, 150), gaussian(40_000)
    solve(A[:3000], b[:3000])
    tracemalloc.start()
    result = solve(A, b, atol=1e-10, btol=1e-10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert result.products <= 2 * 36
    assert peak < A.nbytes / 4


@both
def test_very_tall_consistent_systems_go_to_kaczmarz(solve):
    A, x = gaussian(100_000, 60), gaussian(60)
    result = solve(A, A @ x, **TIGHT)
    assert (result.method, result.istop) == ("kaczmarz", 1)
    assert result.products <= 3
    assert error(result.x, x) < 1e-11
    for noise in (1e-4, 10):
        b = A @ x + noise * gaussian(100_000)
        result = solve(A, b, atol=1e-10, btol=1e-10)
        assert len(result.history) == result.itn + 1
        assert error(result.x, np.linalg.solve(A.T @ A, A.T @ b)) < 1e-8


@both
@pytest.mark.parametrize("repeated", [0, 3, 40])
@pytest.mark.usefixtures("no_room")
def test_scaling_keeps_the_solution_nearest_x0(solve, repeated):
    A = scattered(2000, 300) * np.logspace(0, 1.5 if repeated > 32 else 4, 300)
    A = sparse.hstack([A, 3 * A.tocsc()[:, :repeated], sparse.csr_array((2000, 2))], format="csr")
    b, x0 = gaussian(2000), gaussian(A.shape[1])
    result = solve(A, b, 0, 1e-11, 1e-11, 1e8, 5000, x0=x0)
    assert result.converged
    assert "Built scaling" in result.message
    assert result.itn < 200 or repeated > 32
    assert error(result.x, truth(A, b, x0=x0)) < 1e-6


@both
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.usefixtures("no_room")
def test_wide_matrices_scale_their_rows(solve, consistent):
    A = (scattered(2000, 300) * np.logspace(0, 1.5, 300)).T.tocsr()
    if not consistent:
        A = sparse.vstack([A, 5 * A[:4]], format="csr")
    b = gaussian(A.shape[0])
    result = solve(A, b, 0, 1e-11, 1e-11, 1e8, 5000)
    assert result.converged
    assert ("scaling" in result.method) == consistent
    assert error(result.x, truth(A, b)) < 1e-6


@both
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("damp", [0, 0.01])
def test_sweeps_cut_the_steps(solve, transpose, damp):
    A = sparse.vstack([laplacian(150), 0.02 * sparse.eye_array(150)], format="csr")
    A = A.T if transpose else A
    b = gaussian(A.shape[0])
    plain, swept = (
        solve(A, b, damp, 1e-10, 1e-10, 0, 9999, precondition=name) for name in (None, "sweeps")
    )
    assert swept.itn < 0.7 * plain.itn
    assert error(swept.x, truth(A, b, damp)) < 1e-6


@pytest.mark.usefixtures("no_room")
def test_sweeps_come_when_the_limit_is_in_danger():
    A = laplacian(300) + 0.002 * sparse.eye_array(300)
    assert "Kaczmarz sweeps" in randlin.lsqr(A, gaussian(300), **TIGHT).method


@both
@pytest.mark.parametrize("condition", [1, 3, 10, 30, 100, 1e4])
@pytest.mark.parametrize("shape", [(1500, 20), (1500, 150), (150, 1500), (200, 200)])
def test_matrix_free_products_stay_near_scipys(solve, condition, shape):
    A, b = graded(*shape, condition), gaussian(shape[0])
    theirs = counting(A)
    getattr(sla, solve.__name__)(theirs, b, 0, 1e-8, 1e-8, 1e8, 3000)
    ours = counting(A)
    result = solve(ours, b, 0, 1e-8, 1e-8, 1e8, 3000)
    assert result.converged
    assert result.products == ours.count <= 1.25 * theirs.count + 20


def test_a_hidden_stencil_is_probed():
    A = sparse.vstack([laplacian(400), 0.01 * sparse.eye_array(400)], format="csr")
    b, operator = gaussian(800), counting(A)
    result = randlin.lsqr(operator, b, atol=1e-10, btol=1e-10)
    assert "probed" in result.method
    assert operator.count < 250
    assert error(result.x, truth(A, b)) < 1e-6


@pytest.mark.parametrize("reader", ["rows", "columns"])
@pytest.mark.parametrize("shape", [(600, 20), (20, 600)])
@pytest.mark.parametrize("block", [np.array, sparse.csr_array])
def test_operators_with_rows_or_columns(reader, shape, block):
    A, b = graded(*shape, 1e4), gaussian(shape[0])
    read = {"rows": lambda i: block(A[i]), "columns": lambda j: block(A[:, j])}[reader]
    result = randlin.lsqr(
        randlin.Operator(shape, **{reader: read}), b, precondition="sketch", **TIGHT
    )
    assert_allclose(result.anorm, norm(A))
    assert error(result.x, truth(A, b)) < 1e-8


@pytest.mark.parametrize("layout", LAYOUTS)
def test_public_preconditioner(layout):
    A = 1e60 * graded(1500, 30, 1e5)
    for wide in (False, True):
        M = SparseSignSketch(LAYOUTS[layout](A.T if wide else A))
        P = M.factor @ np.eye(30)
        values = np.linalg.svd(A @ P, compute_uv=False)
        assert 0.6 < values[-1] < values[0] < 1.8
        assert_allclose(M @ np.eye(30), P @ P.T, atol=1e-9 * norm(P) ** 2)
    assert SparseSignSketch(graded(500, 30, 10, rank=12)).rank == 12
    with pytest.raises(ValueError, match="size"):
        SparseSignSketch(A, size=29)


def test_public_preconditioner_serves_scipys_cg():
    A, steps = graded(1500, 30, 1e4), []
    G = A.T @ A + 1e-6 * np.eye(30)
    M = SparseSignSketch(A, damp=1e-3)
    assert sla.cg(G, gaussian(30), M=M, rtol=1e-8, callback=steps.append)[1] == 0
    assert len(steps) < 30


@pytest.mark.parametrize("shape", [(3000, 40), (40, 3000), (41, 40)])
def test_a_plan_serves_many_right_hand_sides(shape):
    A = graded(*shape, 1e4, rank=35)
    plan = randlin.Solver(A)
    results = []
    for seed in range(3):
        b, x0 = gaussian(shape[0], seed=seed), gaussian(shape[1]) if seed == 1 else None
        results.append(plan.solve(b, x0, rtol=1e-10))
        x, info = results[-1]
        assert info == 0
        assert norm(A.T @ (b - A @ x)) <= 1e-10 * norm(A.T @ b)
        assert error(x, truth(A, b, x0=x0)) < 1e-4
    assert "Built" in results[0].message
    assert "Built" not in results[2].message
    other = graded(*shape, 1e3, rank=20, seed=5)
    plan.update(other)
    assert error(plan.solve(b, rtol=1e-10).x, truth(other, b)) < 1e-5
    assert plan.solve(b, rtol=0).info > 0
    assert not plan.solve(0 * b, x).x.any()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("weights", [None, gaussian(1103) ** 2, gaussian(1103)], ids="1+-")
def test_dense_gram(order, weights):
    X, v, out = gaussian(1103, 7).copy(order), gaussian(7), np.empty(7)
    G = X.T @ (X if weights is None else weights[:, None] * X)
    matrix = as_matrix(X)
    matrix.gram_matvec(v, weights, out)
    assert_allclose(out, G @ v)
    assert_allclose(matrix.gram(weights), G)
    assert_allclose(matrix.gram_diagonal(weights), G.diagonal())
