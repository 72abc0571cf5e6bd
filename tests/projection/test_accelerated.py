"""``accelerate=True``: the recurrence, its guarantees, and what it saves."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from scipy import sparse

import randlin
from randlin import Status, gallery, sketches
from randlin._operators import as_matrix
from randlin._projection import _access
from randlin._projection._conjugate import ConjugateSweeps
from randlin._projection._ordered import OrderedSweep
from randlin._projection._reader import RowReader
from tests.projection.problems import normal, relative_residual, solver, system, update

BY_LINES = ["kaczmarz", "coordinate_descent", "randomized_newton"]
BY_LINES += ["coordinate_descent_ls", "extended_kaczmarz"]
LAYOUTS = [np.array, np.asfortranarray, sparse.csr_array, sparse.csc_array]


def fast(name, **options):
    return solver(name, accelerate=True, **options)


def low_rank(m, n, rank, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    return normal(rng, (m, rank), dtype) @ normal(rng, (rank, n), dtype)


class Counted:
    """A sparse matrix with only rows, or only columns, that counts its passes over them."""

    def __init__(self, A, access):
        self.shape, self.dtype, self.passes = A.shape, A.dtype, 0.0
        lines = sparse.csr_array(A if access == "rows" else A.T)

        def read(indices):
            self.passes += len(indices) / lines.shape[0]
            return lines[indices] if access == "rows" else lines[indices].T

        setattr(self, access, read)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1, 3])
def test_the_iterates_are_those_of_cg_on_the_double_sweep(dtype, size):
    rng = np.random.default_rng(0)
    A, identity = normal(rng, (12, 9), dtype), np.eye(12)
    b, order = A @ normal(rng, 9, dtype), rng.permutation(12)
    blocks = order.reshape(-1, size)

    def out_and_back(x, b):
        for block in [*blocks, *blocks[::-1]]:
            x = update(A, b, x, identity[:, block], np.eye(9))
        return x

    K = np.column_stack([e - out_and_back(e, 0 * b) for e in np.eye(9)])
    expected, c = [], out_and_back(np.zeros(9), b)
    sla.cg(K, c, rtol=0, maxiter=4, callback=lambda x: expected.append(x.copy()))

    starts = None if size == 1 else np.arange(0, 13, size)
    weights = np.linalg.norm(A, axis=1) ** -2 if size == 1 else None
    sweep = OrderedSweep(RowReader(as_matrix(A), A.dtype), order, starts, weights=weights)
    recurrence, x = ConjugateSweeps(sweep.run, 12, 9, A.dtype), np.zeros(9, dtype)
    recurrence.restart(b[sweep.members], x)
    for wanted in expected:
        x = x + recurrence.step() * recurrence.direction
        assert np.allclose(x, wanted, atol=1e-6)


@pytest.mark.parametrize("name", BY_LINES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex64, np.complex128])
@pytest.mark.parametrize("size", [1, 7])
def test_every_type_is_solved(name, dtype, size):
    A, b, x = system(name, dtype, n=30)
    rtol = np.finfo(dtype).eps ** 0.6
    for layout in LAYOUTS if dtype is np.float64 else LAYOUTS[:1]:
        result = fast(name, block_size=size)(layout(A), b, rtol=rtol)
        assert result.converged and "conjugate sweeps" in result.method
        assert result.x.dtype == dtype and np.allclose(result.x, x, atol=300 * rtol)


@pytest.mark.parametrize("name", ["kaczmarz", "extended_kaczmarz"])
@pytest.mark.parametrize("shape", [(20, 50, 20), (60, 40, 11), (900, 30, 12)], ids=str)
@pytest.mark.parametrize("size", [1, 16])
def test_the_solution_is_the_one_nearest_x0(name, shape, size):
    A, rng = low_rank(*shape), np.random.default_rng(1)
    b, x0 = A @ rng.standard_normal(shape[1]), rng.standard_normal(shape[1])
    x, info = fast(name, block_size=size)(A, b, x0, rtol=1e-10)
    assert info == 0 and np.allclose(x, x0 + np.linalg.lstsq(A, b - A @ x0)[0], atol=1e-6)


@pytest.mark.parametrize("name", ["coordinate_descent_ls", "extended_kaczmarz"])
@pytest.mark.parametrize("size", [1, 8])
def test_least_squares_fits_an_inconsistent_system(name, size):
    A, b = low_rank(150, 40, 25), np.random.default_rng(1).standard_normal(150)
    x, info = fast(name, block_size=size)(A, b, rtol=1e-10)
    assert info == 0 and np.allclose(A @ x, A @ np.linalg.lstsq(A, b)[0], atol=1e-7)


@pytest.mark.parametrize("name", BY_LINES[:3])
@pytest.mark.parametrize("size", [1, 8, 60])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_inconsistent_system_is_named_and_x_stays_near(name, size, dtype):
    rng = np.random.default_rng(1)
    X, Y, b = normal(rng, (60, 30), dtype), normal(rng, (60, 30), dtype), normal(rng, 60, dtype)
    A = X @ (Y if name == "kaczmarz" else X).T
    result = fast(name, block_size=size)(A, b)
    assert result.status is Status.INCONSISTENT and result.info > 0
    assert np.isfinite(result.x).all() and relative_residual(A, b, result.x) < 100


@pytest.mark.parametrize("name", ["coordinate_descent", "randomized_newton"])
def test_an_indefinite_matrix_is_named(name):
    A = gallery.poisson((8, 8)) - 2 * sparse.eye_array(64)
    assert fast(name)(A, np.ones(64)).status is Status.BREAKDOWN


@pytest.mark.parametrize("name", BY_LINES)
@pytest.mark.parametrize("size", [1, 5])
def test_the_seed_decides_the_bits(name, size):
    A, b, _ = system(name, n=40)
    first, again, other = (fast(name, block_size=size)(A, b, rng=seed).x for seed in (3, 3, 4))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("name", ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"])
@pytest.mark.parametrize("size", [1, 16])
def test_an_operator_is_read_once_or_else_twice_in_an_iteration(name, size, monkeypatch):
    A = gallery.diffusion((14, 14))
    b, access = A @ np.ones(196), "columns" if name.endswith("_ls") else "rows"
    kept = fast(name, block_size=size)(operator := Counted(A, access), b, rtol=1e-8)
    assert kept.converged and operator.passes <= 2.1 + kept.products

    monkeypatch.setattr(_access, "_KEPT_BYTES", 0)
    streamed = fast(name, block_size=size)(operator := Counted(A, access), b, rtol=1e-8)
    assert streamed.converged and "kept" not in streamed.message
    assert operator.passes <= 2.2 * streamed.iterations + streamed.products + 10
    assert streamed.iterations <= 1.3 * kept.iterations + 5


def test_sweeps_take_fewer_passes_than_scipy_takes_products():
    A, steps = gallery.diffusion((30, 30)), []
    b = A @ np.random.default_rng(0).standard_normal(900)
    sla.cg(A, b, rtol=1e-8, callback=steps.append)
    assert 2 * fast("coordinate_descent")(A, b, rtol=1e-8).iterations < len(steps)
    theirs = sla.lsqr(A, b, atol=0, btol=1e-6, conlim=0, iter_lim=10**5)[2]
    assert 2 * fast("kaczmarz")(A, b, rtol=1e-6).iterations < theirs


def test_blocks_remove_a_few_large_singular_values():
    A = 30 * low_rank(600, 200, 12) + np.random.default_rng(1).standard_normal((600, 200))
    result = fast("kaczmarz", block_size=40)(A, A @ np.ones(200), rtol=1e-10)
    assert result.converged and result.iterations < 25


def test_fixed_blocks_are_swept():
    H, b, x = system("coordinate_descent", n=30)
    blocks = sketches.Partition([range(0, 12), range(10, 22), range(20, 30)])
    for B in (H, None):
        result = fast("sketch_and_project", sketch=blocks, B=B)(H, b, rtol=1e-10)
        assert "conjugate sweeps" in result.method and np.allclose(result.x, x)


def test_given_probabilities_are_still_drawn_from():
    A, b, x = system("kaczmarz")
    p = np.r_[np.zeros(4), np.full(20, 0.05)]
    result = fast("kaczmarz", probabilities=p)(A, b, rtol=1e-8)
    assert "momentum" in result.method and np.allclose(result.x, x)


@pytest.mark.parametrize("name", BY_LINES)
def test_a_diagonal_m_is_used(name):
    A, b, x = system("coordinate_descent", n=20)
    result = fast(name)(A, b, M=randlin.preconditioners.Jacobi(A), rtol=1e-11)
    assert result.converged and np.allclose(result.x, x) and result.products < 20


def test_a_slow_plain_run_points_to_it():
    A, b = gallery.poisson((20, 20)), np.ones(400)
    assert "accelerate=True" in randlin.kaczmarz(A, b, maxiter=5).message
    assert "accelerate=True" not in fast("kaczmarz")(A, b, maxiter=5).message


def test_single_precision_blocks_may_exceed_the_rank():
    X = normal(np.random.default_rng(1), (20, 40), np.float32)
    b = X.T @ X @ np.ones(40, np.float32)
    x, info = fast("randomized_newton", block_size=40)(X.T @ X, b)
    assert info == 0 and np.linalg.norm(x) < 3 * 40**0.5


def test_newton_blocks_keep_up_with_cg_on_a_hard_dense_matrix():
    rng, steps = np.random.default_rng(4), []
    X = rng.standard_normal((100, 100)) * 10 ** rng.uniform(-1, 1, (100, 1))
    A, b = X.T @ X, X.T @ X @ rng.standard_normal(100)
    sla.cg(A, b, rtol=1e-8, callback=steps.append)
    result = fast("randomized_newton")(A, b, rtol=1e-8)
    assert result.converged and result.iterations < len(steps)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_diagonal_b_is_swept_too(layout):
    A, weights = low_rank(30, 50, 30), np.linspace(1, 9, 50)
    b = A @ np.ones(50)
    result = fast("sketch_and_project", sketch="partition", block_size=6)(
        layout(A), b, B=weights, rtol=1e-10
    )
    assert "conjugate sweeps" in result.method
    assert np.allclose(result.x, A.T @ np.linalg.solve(A / weights @ A.T, b) / weights)
