"""Inputs that trouble iterative solvers, and seeded properties."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from scipy.sparse import linalg as sla

import randlin
from randlin import Status, gallery
from tests.gmres import problems
from tests.gmres.problems import Counted, gaussian, neumann, residual, tridiagonal

FORMS = [sparse.csr_array, sparse.csr_array.toarray, Counted]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [30, 400])
def test_cyclic_shift(form, n):
    A, b = problems.shift(n), np.eye(n)[0]
    x, info = randlin.gmres(form(A), b, rtol=1e-10)
    assert info == 0
    assert residual(A, x, b) <= 1e-10


def test_restarting_without_progress_ends_early():
    result = randlin.gmres(problems.shift(30), np.eye(30)[0], precondition=None)
    assert result.status is Status.STAGNATED
    assert result.iterations < 600


def singular_matrices():
    with_zero_row = problems.scattered(200, 3) + 3 * sparse.eye_array(200)
    return {
        "Neumann 17": neumann(17),
        "Neumann 20": neumann(20),
        "Neumann 300": neumann(300),
        "nonsymmetric": neumann(100, -1.02, -0.98),
        "zero row": (sparse.diags_array(np.arange(200.0).clip(0, 1)) @ with_zero_row).tocsr(),
        "low rank": sparse.csr_array(gaussian((60, 40)) @ gaussian((40, 60), 1)),
        "zero": sparse.csr_array((30, 30)),
    }


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", singular_matrices())
def test_inconsistent_systems_end_near_the_least_residual(name, form):
    A = singular_matrices()[name]
    b = gaussian(A.shape[0]) + 0.5
    least = np.linalg.lstsq(A.toarray(), b)[0]
    result = randlin.gmres(form(A), b, rtol=1e-8)
    assert result.info > 0
    assert "inconsistent" in result.message
    assert result.iterations < 12 * len(b)
    assert residual(A, result.x, b) <= 1.01 * residual(A, least, b)
    assert np.linalg.norm(result.x) <= 1e4 * (1 + np.linalg.norm(least))


@pytest.mark.parametrize("options", [{"precondition": None}, {"M": np.eye(20)}])
def test_plain_cycles_survive_an_inconsistent_system(options):
    b = gaussian(20) + 0.5
    result = randlin.gmres(neumann(20), b, **options)
    assert result.status is Status.INCONSISTENT
    assert_allclose(result.residual_norm, abs(b.sum()) / np.sqrt(20))
    assert np.linalg.norm(result.x) < 1e4


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", sorted(singular_matrices().keys() - {"zero"}))
def test_singular_consistent_systems(name, form):
    A = singular_matrices()[name]
    b = A @ gaussian(A.shape[0])
    x, info = randlin.gmres(form(A), b, rtol=1e-8)
    assert info == 0
    assert residual(A, x, b) <= 1e-8


@pytest.mark.parametrize("precondition", ["auto", None])
def test_the_floor_of_single_precision_is_named(precondition):
    A, b = tridiagonal(200, -1.01, 2, -0.99).astype(np.float32), gaussian(200, dtype=np.float32)
    result = randlin.gmres(A, b, rtol=1e-7, precondition=precondition)
    assert result.x.dtype == np.float32
    assert result.status is Status.STAGNATED
    assert "precision" in result.message
    assert residual(A, result.x, b) < 1e-3


def test_zero_tolerance():
    x, info = randlin.gmres(np.eye(5), np.arange(5.0), rtol=0)
    assert info == 0
    assert_array_equal(x, np.arange(5.0))
    A = problems.process(300)
    result = randlin.gmres(A, A @ gaussian(300), rtol=0)
    assert result.status is Status.STAGNATED
    assert result.iterations < 1000


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("precondition", ["auto", None])
@pytest.mark.parametrize("scale", [1e-170, 1e-12, 1e170])
def test_units_do_not_matter(form, precondition, scale):
    A, b = problems.oseen(4, 0.5), gaussian(39)
    options = {"rtol": 1e-10, "precondition": precondition, "restart": 10 if precondition else 39}
    x, info = randlin.gmres(form(scale * A), scale * b, **options)
    assert info == 0
    assert_allclose(x, np.linalg.solve(A.toarray(), b), atol=1e-7)


def test_a_nearly_singular_system_is_not_cut_short():
    x, info = randlin.gmres(np.diag([1.0, 1e-14]), [1.0, 1.0], precondition=None)
    assert info == 0
    assert_allclose(x, [1, 1e14], rtol=1e-4)


@pytest.mark.parametrize("after", [0, 5, 21, 70])
@pytest.mark.parametrize("faulty", ["A", "M"])
def test_an_operator_that_returns_nan(after, faulty):
    A, calls = gaussian((100, 100)), iter(range(10**6))

    def matvec(x):
        y = A @ x if faulty == "A" else x
        return y if next(calls) < after else y * np.nan

    operands = {"A": A, faulty: sla.LinearOperator(A.shape, matvec, dtype=float)}
    result = randlin.gmres(b=np.ones(100), **operands)
    assert (result.info, result.status) == (-1, Status.NONFINITE)
    assert residual(A, result.x, np.ones(100)) <= 1


def test_odd_operators_and_vectors():
    def frozen(x):
        y = 2 * x
        y.flags.writeable = False
        return y

    b = np.arange(1, 6)
    for matvec, dtype, factor in [(frozen, float, 2), (lambda x: x, np.int8, 1), (frozen, None, 2)]:
        A = sla.LinearOperator((5, 5), matvec, dtype=dtype)
        for form in (b, b[:, None], b.tolist(), sparse.csr_array(b[:, None])):
            x, info = randlin.gmres(A, form)
            assert (info, x.shape, x.dtype) == (0, (5,), np.float64)
            assert_allclose(x, b / factor)


@pytest.mark.parametrize("precondition", ["auto", "diagonal_ilu", "equilibration"])
def test_duplicate_unsorted_and_read_only_entries(precondition):
    A = problems.oseen(8, 0.5)
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    order = np.lexsort((gaussian(2 * A.nnz), np.tile(rows, 2)))
    arrays = np.concatenate([3 * A.data, -2 * A.data])[order], np.tile(A.indices, 2)[order]
    messy = sparse.csr_array((*arrays, 2 * A.indptr), shape=A.shape)
    before = messy.data.copy(), messy.indices.copy()
    messy.data.flags.writeable = messy.indices.flags.writeable = False
    b = gaussian(A.shape[0])
    assert residual(A, randlin.gmres(messy, b, precondition=precondition).x, b) <= 1e-5
    assert_array_equal(messy.data, before[0])
    assert_array_equal(messy.indices, before[1])


def test_solves_nest_and_share_threads():
    A = problems.process(400)
    sides = [A @ gaussian(400, seed) for seed in range(8)]
    alone = [randlin.gmres(A, b).x for b in sides]
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(lambda b: randlin.gmres(A, b).x, sides)), alone)
    T = tridiagonal(50, -1.1, 2, -0.9)
    M = sla.LinearOperator(T.shape, lambda r: randlin.gmres(T, r, rtol=1e-11).x, dtype=float)
    result = randlin.gmres(T, gaussian(50), M=M)
    assert result.converged
    assert result.iterations == 1


@pytest.mark.parametrize("seed", [*range(60), 274])
def test_random_systems_never_claim_a_false_success(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([0, 1, 2, 7, 25, 90])
    dtype = rng.choice([float, float, complex, np.float32])
    A = gaussian((n, n), seed, dtype) * (rng.random((n, n)) < rng.choice([0.05, 0.3, 1]))
    A = A + rng.choice([0, 1, 10]) * np.eye(n)
    if rng.random() < 0.3:
        A = A + A.conj().T
    A = (A * 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, n))).astype(dtype, order="F")
    b = gaussian(n, seed + 1, dtype)
    x0 = gaussian(n, seed + 2, dtype) if rng.random() < 0.3 else None
    operand = [A, sparse.csr_array(A), Counted(A)][rng.integers(3)]
    before = A.copy(), b.copy()
    rtol = 1e-3 if dtype is np.float32 else 1e-8
    x, info = result = randlin.gmres(operand, b, x0, rtol=rtol)
    assert (x.shape, x.dtype) == ((n,), dtype)
    assert np.isfinite(x).all()
    assert len(result.history) == result.iterations + 1
    assert_array_equal(A, before[0])
    assert_array_equal(b, before[1])
    if info == 0:
        assert n == 0 or residual(A, x, b) <= 1.1 * rtol
    else:
        assert np.linalg.cond(A.astype(complex)) > 0.01 * rtol / np.finfo(dtype).eps


@pytest.mark.parametrize("peclet", [0.0, 0.1])
def test_newton_krylov(peclet):
    A = gallery.convection_diffusion((48, 48), peclet=peclet)
    calls = []

    def F(u):
        calls.append(None)
        return A @ u - 6 / 49**2 * np.exp(u)

    u = optimize.newton_krylov(F, np.zeros(48**2), method=randlin.gmres, f_tol=1e-11)
    assert len(calls) < 250
    assert abs(F(u)).max() <= 1e-11


@pytest.mark.parametrize("noise", [1e-6, 1e-2, 3.0])
def test_noisy_products_give_a_useful_step_and_an_early_end(noise):
    A, b = gaussian((80, 80)) + 20 * np.eye(80), gaussian(80, 1)
    rng = np.random.default_rng(0)

    def matvec(x):
        y = A @ x
        return y + noise * np.linalg.norm(y) * rng.standard_normal(80) / 9

    result = randlin.gmres(
        sla.LinearOperator(A.shape, matvec, dtype=float), b, rtol=1e-12, maxiter=20
    )
    assert result.info > 0
    assert result.x.any()
    assert residual(A, result.x, b) < 5 * noise
    assert noise > 1 or result.products < 150


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_as_the_accelerator_of_pyamg(dtype):
    import pyamg

    A = gallery.convection_diffusion((30, 30)).astype(dtype)
    b = gaussian(900)
    hierarchy = pyamg.ruge_stuben_solver(A)
    x, info = hierarchy.solve(b, tol=1e-6, accel=randlin.gmres, return_info=True)
    assert info == 0
    assert residual(A, x, b) <= 1e-6
    history = []
    with pytest.warns(DeprecationWarning, match="callback_type"):
        hierarchy.solve(b, tol=1e-6, accel=randlin.gmres, residuals=history)
    assert 2 < len(history) < 20
