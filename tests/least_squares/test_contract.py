"""What lsqr and lsmr share with SciPy's, and the inputs on which those stumble."""

import copy
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

import randlin
from randlin import Status
from tests.least_squares.common import TIGHT, both, error, gaussian, graded, laplacian, truth


def limit(solve, steps):
    return {"iter_lim" if solve is randlin.lsqr else "maxiter": steps}


@both
def test_signature_starts_with_scipys(solve):
    theirs = list(inspect.signature(getattr(sla, solve.__name__)).parameters.values())
    ours = list(inspect.signature(solve).parameters.values())[: len(theirs)]
    assert [(p.name, p.default, p.kind) for p in ours] == [
        (p.name, p.default, p.kind) for p in theirs
    ]


@both
@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("steps", [1, 7, 100])
def test_a_short_limit_gives_scipys_tuple(solve, damp, layout, steps):
    A, b, x0 = layout(graded(400, 90, 3)), gaussian(400), gaussian(90)
    ours = solve(A, b, damp, x0=x0, **limit(solve, steps))
    theirs = getattr(sla, solve.__name__)(A, b, damp, x0=x0, **limit(solve, steps))
    assert ours[1:3] == theirs[1:3]
    assert type(ours[1]) is type(ours[2]) is int
    for k, (mine, expected) in enumerate(zip(ours, theirs, strict=True)):
        # SciPy's condA depends on the units, and its damped r1norm is only an estimate.
        if k != (6 if solve is randlin.lsmr else 3 if damp else None):
            assert_allclose(mine, expected, rtol=1e-6, atol=1e-12)


@both
def test_a_short_limit_builds_nothing(solve):
    result = solve(graded(3000, 200, 1e6), gaussian(3000), **limit(solve, 100), **TIGHT)
    assert (result.method, result.istop, result.itn) == (solve.__name__, 7, 100)
    assert result.status is Status.MAX_ITERATIONS
    assert len(result.history) == 101


@both
def test_units_change_nothing(solve):
    A, b = laplacian(10) + sparse.eye_array(10), gaussian(10)
    expected = solve(A, b)
    for s in (1e-170, 1e-12, 1e12, 1e170):
        for scaled in (s * A, s * A.toarray(), sla.aslinearoperator(s * A)):
            result = solve(scaled, s * b)
            assert result.istop == expected.istop == 1
            assert_allclose(result.x, expected.x, rtol=1e-6)


@both
@pytest.mark.parametrize("decades", [6, 12])
@pytest.mark.parametrize("wrap", [np.array, sla.aslinearoperator])
def test_uneven_columns(solve, decades, wrap):
    units = np.logspace(0, decades, 14)
    A, b = gaussian(100, 14), gaussian(100)
    result = solve(wrap(A * units), b)
    assert result.converged
    assert error(result.x, truth(A, b) / units) < 1e-5
    plain = solve(wrap(A * units), b, precondition=None)
    assert not plain.converged or error(plain.x, result.x) < 1e-4


@both
def test_square_system_at_the_defaults(solve):
    A, b = laplacian(100), gaussian(100)
    result = solve(A, b)
    assert result.istop == 1
    assert norm(b - A @ result.x) < 1e-6 * norm(b)


@both
def test_zero_right_hand_side(solve):
    result = solve(laplacian(6), np.zeros(6))
    assert (result.istop, result.itn, result.converged, result.x.any()) == (0, 0, True, False)
    result = solve(laplacian(6), np.zeros(6), x0=np.ones(6))
    assert result.converged
    assert not result.x.any()
    for A, damp in [(graded(9, 6, 5, rank=4), 0.0), (laplacian(6), 2.0)]:
        b = np.zeros(A.shape[0])
        result = solve(A, b, damp, x0=np.ones(6), **TIGHT)
        assert error(result.x, truth(A, b, damp, np.ones(6))) < 1e-10


@both
def test_exact_start_and_no_steps(solve):
    x0 = np.ones(4)
    result = solve(np.eye(4), x0, x0=x0)
    assert result[1:3] == (0, 0)
    assert result.x is not x0
    assert solve(np.eye(4), x0, **limit(solve, 0))[1:3] == (7, 0)


def test_returned_norms_are_the_callers():
    A, b, x0 = 1e60 * graded(2000, 40, 1e5), 1e-20 * gaussian(2000), 1e-80 * gaussian(40)
    damp = 1e56
    result = randlin.lsqr(A, b, damp, x0=x0, calc_var=True, precondition="sketch")
    r, step = b - A @ result.x, result.x - x0
    stacked = np.vstack([A, damp * np.eye(40)])
    assert_allclose([result.r1norm, result.residual_norm], norm(r))
    assert_allclose(result.r2norm, np.hypot(norm(r), damp * norm(step)))
    assert_allclose(result.arnorm, norm(A.T @ r - damp**2 * step), rtol=1e-3)
    assert_allclose([result.xnorm, result.anorm], [norm(step), norm(stacked)])
    assert_allclose(result.acond, norm(stacked) * norm(np.linalg.pinv(stacked)), rtol=0.3)
    assert_allclose(result.var, np.diag(np.linalg.inv(stacked.T @ stacked)), rtol=1e-6)
    assert 0.2 < randlin.lsmr(A, b, damp).condA / np.linalg.cond(stacked) < 2


def test_variance_is_real():
    A = gaussian(30, 5, imaginary=True)
    var = randlin.lsqr(A, gaussian(30), calc_var=True, **TIGHT).var
    assert var.dtype == np.float64
    assert_allclose(var, np.diag(np.linalg.inv(A.conj().T @ A)).real)
    var = randlin.lsqr(graded(30, 5, 1), gaussian(30), calc_var=True).var
    assert ((var >= 0) & (var <= 1)).all()


@both
@pytest.mark.parametrize("shape", [(3000, 60), (60, 3000), (60, 60)])
def test_conlim_regularises(solve, shape):
    A, b = graded(*shape, 1e10), gaussian(shape[0])
    result = solve(A, b, conlim=1e4, **TIGHT)
    assert (result.istop, result.status) == (3, Status.ILL_CONDITIONED)
    assert norm(result.x) < 1e6
    assert result.residual_norm < norm(b)


@both
def test_directions_left_out_are_no_success_unless_negligible(solve):
    A, b = graded(3000, 60, 1e10), gaussian(3000)
    assert solve(A, b, atol=1e-10, btol=1e-10).istop == 3
    A = graded(3000, 60, 1e4, rank=50)
    result = solve(A + 1e-13 * gaussian(3000, 60), b, atol=1e-10, btol=1e-10)
    assert result.istop == 2
    assert error(result.x, truth(A, b)) < 1e-4


@both
def test_a_good_start_takes_few_steps(solve):
    A, b = graded(1000, 50, 1e4), gaussian(1000)
    assert solve(A, b, x0=truth(A, b)).itn <= 2


@both
def test_types(solve):
    A, b = gaussian(20, 4), gaussian(20)
    single = A.astype(np.float32), b.astype(np.float32)
    assert solve(*single).x.dtype == np.float64
    result = solve(*single, x0=np.zeros(4, np.float32), atol=0, btol=0)
    assert (result.x.dtype, result.istop) == (np.float32, 5)
    Z = gaussian(20, 4, imaginary=True)
    assert error(solve(Z, b, x0=[1, 2, 3, 4]).x, truth(Z, b)) < 1e-6
    whole = np.round(9 * A).astype(np.int8)
    for form in (whole, sla.aslinearoperator(whole), sparse.lil_array(whole)):
        assert error(solve(form, b).x, truth(whole, b)) < 1e-6
    for form in (b[:, None], b[None], b.tolist(), sparse.csr_array(b[:, None])):
        assert_array_equal(solve(A, form).x, solve(A, b).x)


@both
def test_duplicate_unsorted_read_only_entries(solve):
    rng = np.random.default_rng(0)
    arrays = rng.standard_normal(3000), rng.integers(8, size=3000), np.arange(0, 3001, 10)
    A, b = sparse.csr_array(arrays, shape=(300, 8)), gaussian(300)
    before = copy.deepcopy(A)
    for part in (A.data, A.indices, A.indptr, b):
        part.flags.writeable = False
    for precondition in (None, "sketch", "scaling", "sweeps"):
        result = solve(A, b, precondition=precondition, **TIGHT)
        assert error(result.x, truth(before.toarray(), b)) < 1e-9
    assert_allclose(result[5], norm(before.toarray()))
    assert_array_equal(A.indices, before.indices)


@both
def test_operator_that_returns_its_argument(solve):
    A = sla.LinearOperator((30, 30), lambda x: x, lambda y: y, dtype=float)
    assert_allclose(solve(A, gaussian(30)).x, gaussian(30))


@both
@pytest.mark.parametrize("good_products", [0, 9, 20])
def test_operator_that_turns_to_nan(solve, good_products):
    A, calls = graded(80, 30, 100), iter(range(10**6))

    def product(M):
        return lambda x: M @ x * (1 if next(calls) < good_products else np.nan)

    result = solve(sla.LinearOperator(A.shape, product(A), product(A.T), dtype=float), gaussian(80))
    assert (result.status, result.istop, result.info) == (Status.NONFINITE, 7, -1)
    assert np.isfinite(result.x).all()


@both
def test_noisy_operator_is_no_success(solve):
    A, rng = graded(200, 20, 10), np.random.default_rng(0)

    def product(M):
        return lambda x: M @ x * (1 + 1e-5 * rng.standard_normal(len(M)))

    noisy = sla.LinearOperator(A.shape, product(A), product(A.T), dtype=float)
    result = solve(noisy, gaussian(200), **TIGHT)
    assert not result.converged
    assert error(result.x, truth(A, gaussian(200))) < 1e-2


@both
@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"b": [1.0, np.nan, 0.0]}, "b"),
        ({"b": [1.0, 2.0]}, "b"),
        ({"A": np.diag([1.0, np.inf, 1.0])}, "A"),
        ({"A": sparse.csr_array(np.diag([1.0, np.nan, 1.0]))}, "A"),
        ({"A": sla.LinearOperator((3, 3), lambda x: x, dtype=float)}, "rmatvec"),
        ({"x0": "Mb"}, "x0"),
        ({"damp": np.nan}, "damp"),
        ({"damp": 1e200}, "damp"),
        ({"atol": -1}, "atol"),
        ({"btol": None}, "btol"),
        ({"conlim": -1}, "conlim"),
        ({"precondition": "magic"}, "precondition"),
        ({"precondition": "sketch"}, "precondition"),
        ({"precondition": "sweeps"}, "precondition"),
        ({"callback": 3}, "callback"),
        ({"rtol": 1e-3}, "rtol"),
    ],
)
def test_bad_arguments(solve, arguments, name):
    with pytest.raises((ValueError, TypeError), match=name):
        solve(**{"A": np.eye(3), "b": np.ones(3), **arguments})


@both
def test_callback_show_and_pickle(solve, capsys):
    A, b, iterates = graded(1000, 30, 1e4), gaussian(1000), []
    result = solve(A, b, show=True, callback=iterates.append, progress=True)
    assert_array_equal(result.x, solve(A, b).x)
    assert len({id(x) for x in iterates}) == result.itn == len(result.history) - 1
    assert_array_equal(iterates[-1], result.x)
    assert f"istop = {result.istop}" in capsys.readouterr().out
    assert pickle.loads(pickle.dumps(result)).istop == result.istop

    def stop(x):
        raise StopIteration

    result = solve(A, b, callback=stop)
    assert (result.status, result.itn, result.istop) == (Status.CALLBACK, 1, 7)


def test_threads_change_no_bit():
    A, b = randlin.gallery.tall_sparse(60_000, 40), gaussian(60_000)
    alone = randlin.lsqr(A, b).x
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(lambda _: randlin.lsqr(A, b).x, range(4)):
            assert_array_equal(x, alone)
    plain = randlin.lsqr(A, b, iter_lim=20).x
    with threadpool_limits(1):
        assert_array_equal(randlin.lsqr(A, b, iter_lim=20).x, plain)
