"""The rules that every solver follows."""

import _thread
import multiprocessing
import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from randlin import Status
from tests.projection.problems import (
    DEFINITE,
    LEAST_SQUARES,
    SOLVERS,
    normal,
    solver,
    system,
    tridiagonal,
)

pytestmark = [pytest.mark.parametrize("name", SOLVERS), pytest.mark.filterwarnings("ignore:A has")]


def test_the_result_tells_the_story(name, capsys):
    A, b, _ = system(name)
    found = []
    result = pickle.loads(pickle.dumps(solver(name)(A, b, callback=found.append, progress=True)))
    assert "randlin" in capsys.readouterr().err
    assert (result.info, result.status) == (0, Status.CONVERGED)
    assert result.method.startswith(name)
    assert len(found) == result.iterations == len(result.history) - 1
    assert_array_equal(found[-1], result.x)
    assert not np.array_equal(found[0], found[-1])
    truth = [np.linalg.norm(b - A @ x) for x in found]
    assert 0.3 < np.median(result.history[1:] / truth) < 5


@pytest.mark.parametrize("options", [{}, {"block_size": 3}, {"accelerate": True}])
def test_the_draws_depend_on_the_seed_alone(name, options):
    A, b, _ = system(name)
    solve = solver(name, rtol=0, **options)
    x = solve(A, b, sweep=6, maxiter=5).x
    assert_array_equal(solve(A, b, sweep=6, maxiter=5, callback=id).x, x)
    assert_array_equal(solve(A, b, sweep=6, maxiter=5, rng=np.random.default_rng(0)).x, x)
    assert not np.array_equal(solve(A, b, sweep=6, maxiter=5, rng=1).x, x)
    if not options.get("accelerate"):
        assert_allclose(solve(A, b, sweep=1, maxiter=30).x, x, atol=1e-12)


def test_limits_and_trivial_cases(name):
    A, b, x = system(name)
    solve = solver(name)
    assert solve(A, b, maxiter=0).info > 0
    assert solve(A, b, maxiter=2)[1:] == (2,)
    assert solve(A, b, maxiter=solve(A, b).iterations).info == 0
    assert (solve(A, b, x).iterations, solve(A, b, x).info) == (0, 0)
    assert solve(A, b, rtol=0, atol=1e-3).info == 0
    assert not solve(A, 0 * b, x).x.any()
    assert solve(np.zeros((0, 0)), []).info == 0
    assert solve(np.array([[2.0]]), [1.0]).x == pytest.approx([0.5])
    assert solve(np.zeros((3, 3)), np.ones(3)).converged == (name in LEAST_SQUARES)
    if name not in DEFINITE:
        assert solve(np.zeros((3, 0)), np.ones(3)).converged == (name in LEAST_SQUARES)
        assert solve(np.zeros((0, 3)), []).x.shape == (3,)


def test_the_callback_can_stop_the_run(name):
    def stop(x):
        raise StopIteration

    result = solver(name)(*system(name)[:2], callback=stop)
    assert (result.status, result.iterations, result.info) == (Status.CALLBACK, 1, 1)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.linalg.aslinearoperator])
def test_units_do_not_matter(name, form):
    A, b, _ = system(name)
    expected = solver(name)(form(A), b)
    for s in (1e-170, 1e-12, 1e170):
        result = solver(name)(form(s * A), s * b)
        assert (result.info, result.iterations) == (0, expected.iterations)
        assert_allclose(result.x, expected.x, rtol=1e-9)


@pytest.mark.parametrize(
    "bad",
    [
        {"block_size": 0},
        {"block_size": 1.5},
        {"sweep": 0},
        {"relaxation": 0},
        {"relaxation": 2},
        {"relaxation": np.nan},
        {"accelerate": "yes"},
        {"maxiter": -1},
        {"rtol": -1},
        {"atol": None},
        {"callback": 3},
        {"rng": "seed"},
        {"M": np.eye(2)},
        {"x0": np.full(8, np.inf)},
        {"tol": 1e-3},
        {"probabilities": "even"},
        {"probabilities": [0.5, 0.5]},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(name, bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        solver(name)(*system(name)[:2], **bad)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_stored_entries_must_be_finite(name, value, form):
    A, b, _ = system(name)
    with pytest.raises(ValueError, match="b contains"):
        solver(name)(form(A), np.r_[value, b[1:]])
    A[5, 2] = value
    for options in ({}, {"block_size": 2}, {"maxiter": 1, "sweep": 1}):
        with pytest.raises(ValueError, match="A contains"):
            solver(name)(form(A), b, **options)


@pytest.mark.parametrize("healthy", [0, 3, 9])
def test_an_operator_that_goes_bad(name, healthy):
    A, b, _ = system(name)
    calls = iter(range(10**9))

    def spoil(values):
        return values if next(calls) < healthy else values * np.nan

    operator = LinearOperator(
        A.shape, lambda v: spoil(A @ v), lambda v: spoil(A.T @ v), dtype=float
    )
    result = solver(name)(operator, b)
    assert (result.info, result.status) == (-1, Status.NONFINITE)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("as_operator", [False, True])
def test_a_preconditioner_speeds_up(name, as_operator):
    A = tridiagonal(30)
    b, M = np.ones(30), np.linalg.inv(A.toarray() + 1e-3 * np.eye(30))
    M = LinearOperator(M.shape, M.dot, dtype=float) if as_operator else M
    assert not solver(name)(A, b, maxiter=60).converged
    assert solver(name)(A, b, maxiter=60, M=M).converged


def test_momentum_speeds_up(name):
    A = tridiagonal(30 if name in DEFINITE else 8)
    b = np.ones(A.shape[0])
    plain, fast = (solver(name)(A, b, accelerate=flag) for flag in (False, True))
    assert plain.converged
    assert fast.converged
    assert fast.iterations < plain.iterations / 2


def test_random_problems_never_give_a_false_success(name):
    rng = np.random.default_rng(0)
    for _ in range(25):
        m, n = rng.integers(1, 12, size=2)
        rank = rng.integers(1, min(m, n) + 1)
        A = normal(rng, (m, rank)) * 10.0 ** rng.uniform(-2, 0, rank) @ normal(rng, (rank, n))
        A[rng.random(m) < 0.1] = 0
        A = (A @ A.T if name in DEFINITE else A) * 10.0 ** rng.integers(-30, 30)
        b = A @ normal(rng, A.shape[1]) if rng.random() < 0.6 else normal(rng, m)
        before = A.copy(), b.copy()
        x, info = solver(name)(
            sparse.csr_array(A) if rng.random() < 0.5 else A,
            b,
            maxiter=60,
            block_size=int(rng.integers(1, 6)),
            accelerate=bool(rng.integers(2)),
        )
        r = b - A @ x
        met = np.linalg.norm(r) <= 1e-5 * np.linalg.norm(b)
        if name in LEAST_SQUARES:
            met |= np.linalg.norm(A.T @ r) <= 1e-5 * np.linalg.norm(A.T @ b)
        assert np.isfinite(x).all()
        assert info >= 0
        assert (info == 0) == met
        assert_array_equal(A, before[0])
        assert_array_equal(b, before[1])


def answer(name, seed=0):
    return solver(name)(*system(name)[:2], rng=seed).x


def test_threads_and_nesting(name):
    alone = [answer(name, seed) for seed in range(8)]
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(list(pool.map(answer, [name] * 8, range(8))), alone)
    nested = solver(name)(*system(name)[:2], callback=lambda x: answer("kaczmarz"))
    assert_array_equal(nested.x, alone[0])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_child_can_solve(name):
    expected = answer(name)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.apply_async(answer, [name]).get(60), expected)


@pytest.mark.slow
def test_ctrl_c_gets_through_a_huge_sweep(name):
    A, b = tridiagonal(300), np.ones(300)
    solver(name)(A, b, maxiter=1)
    threading.Timer(0.05, _thread.interrupt_main).start()
    start = time.thread_time()
    with pytest.raises(KeyboardInterrupt):
        solver(name)(A, b, sweep=10**12, maxiter=1)
    assert time.thread_time() - start < 5
