"""Complete factorization, against dense solves."""

import math
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from threadpoolctl import threadpool_limits

from randlin._checks import UnsuitableError
from randlin._operators import as_square
from randlin._problem import Problem, as_problem
from randlin._problem._budget import OverBudgetError
from randlin._problem._ordering import _ORDERINGS
from randlin.preconditioners import Factorization
from randlin.preconditioners._direct import _factor_methods, _factorization, _rslab, _superlu
from randlin.preconditioners._direct._factorization import FACTORIZATION, PivotedFactorization

from .systems import REGULAR, SINGULAR, band, laplacian, plus, summed


@pytest.fixture(autouse=True)
def default_install(monkeypatch):
    monkeypatch.setenv("RANDLIN_DIRECT", "0")


@pytest.fixture
def rslab(monkeypatch):
    """The extra, priced so that it serves small matrices too."""
    module = pytest.importorskip("rslab")
    monkeypatch.delenv("RANDLIN_DIRECT")
    priced = _rslab.supernodal

    def free(*arguments):
        method = priced(*arguments)
        return method._replace(cost=method.cost._replace(setup=0.0))

    monkeypatch.setattr(_rslab, "supernodal", free)
    return module


@pytest.fixture(params=["sparse", "rslab", "by rows", "by columns"])
def form(request):
    if request.param == "rslab":
        request.getfixturevalue("rslab")
    if request.param.startswith("by"):
        return lambda A: A.toarray("C" if request.param == "by rows" else "F")
    return lambda A: A


def vectors(*shape, dtype=complex):
    values = np.random.default_rng(1).standard_normal((*shape, 2)) @ [1, 1j]
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def refined(A, M, b, steps=3):
    x = M @ b
    for _ in range(steps - 1):
        x += M @ (b - A @ x)
    return x


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize("name", REGULAR)
def test_it_inverts_and_so_does_its_adjoint(name, form):
    A = REGULAR[name]()
    problem = as_problem(form(A))
    M, x = Factorization(problem), vectors(A.shape[0])
    assert problem.null_complete
    assert not M._singular
    assert error(M @ (A @ x), x) < 1e-4
    assert error(M.H @ (A.conj().T @ x), x) < 1e-4
    assert error(refined(A, M, A @ x), x) < 1e-10
    X = vectors(A.shape[0], 3, dtype=A.dtype)
    Z = np.empty_like(X)
    M._apply_panel(A @ X, Z)
    assert error(Z, X) < 1e-4


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_matrix_keeps_its_range(name, form):
    A = SINGULAR[name]()
    problem = as_problem(form(A))
    M = Factorization(problem)
    assert M._singular
    assert not problem.null_complete
    x = A @ vectors(A.shape[0], dtype=A.dtype)
    assert error(refined(A, M, A @ x), x) < 1e-5


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("symmetric", [False, True])
def test_wide_fronts_and_dense_rows(dtype, symmetric):
    rng, n = np.random.default_rng(3), 1200
    A = sparse.random_array((n, n), density=0.004, dtype=dtype, random_state=rng).tolil()
    A[5] = A[:, 9] = 0.01
    A = plus(A + A.T if symmetric else A, 20)
    M, x = Factorization(A), vectors(n)
    assert M._title.startswith("supernodal")
    assert error(M @ (A @ x), x) < 1e-14
    assert error(M.H @ (A.conj().T @ x), x) < 1e-14
    with threadpool_limits(1):
        assert np.array_equal(Factorization(A) @ x, M @ x)


def test_a_known_null_space_costs_one_factorization(monkeypatch):
    calls, take = [], Factorization._take
    monkeypatch.setattr(Factorization, "_take", lambda *given: calls.append(take(*given)))
    A = laplacian(25, 25)
    x = A @ vectors(625, dtype=float)
    assert error(Factorization(A) @ (A @ x), x) < 1e-10
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["definite", "general", "saddle", "no diagonal", "band"])
@pytest.mark.parametrize("scaled", ["rows", "columns", "both"])
def test_bad_scaling_is_not_singularity(name, scaled, form):
    A = REGULAR[name]()
    scales, ones = 10 ** np.random.default_rng(2).uniform(-7, 7, A.shape[0]), np.ones(A.shape[0])
    rows, columns = (ones if scaled == other else scales for other in ("columns", "rows"))
    A = sparse.csr_array(sparse.diags_array(rows) @ A @ sparse.diags_array(columns))
    M, x = Factorization(form(A)), vectors(A.shape[0], dtype=float)
    assert not M._singular
    assert error(columns * refined(A, M, A @ (x / columns), 5), x) < 1e-8


@pytest.mark.parametrize("name", ["definite", "general"])
def test_penalty_rows_are_not_singularity(name, form):
    A = REGULAR[name]()
    A = sparse.csr_array(A + sparse.diags_array(1e30 * (np.arange(A.shape[0]) % 20 == 0)))
    M, x = Factorization(form(A)), vectors(A.shape[0], dtype=float)
    assert not M._singular
    assert error(M @ (A @ x), x) < 1e-10


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_extreme_units(size, form):
    A = size * REGULAR["general"]()
    x = vectors(A.shape[0], dtype=float)
    assert error(Factorization(form(A)) @ (A @ x), x) < 1e-10


def test_an_ill_conditioned_matrix_is_not_singular(form):
    assert not Factorization(form(plus(laplacian(25, 25), 1e-11)))._singular


@pytest.mark.parametrize("name", ["definite", "complex general", "band"])
def test_single_precision_is_factored_in_double(name, form):
    A = REGULAR[name]()
    A = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32)
    M, x = Factorization(form(A)), vectors(A.shape[0])
    assert (M @ np.ones(A.shape[0], A.dtype)).dtype == A.dtype
    assert error(M @ (A @ x), x) < 1e-10


@pytest.mark.parametrize("name", ["generator", "gram", "laplacian"])
def test_rounding_to_single_precision_does_not_hide_singularity(name, form):
    assert Factorization(form(SINGULAR[name]().astype(np.float32)))._singular


def test_poor_factors_of_a_definite_matrix_lead_to_the_shift_without_pivoting(monkeypatch):
    trial = _factorization._trial
    monkeypatch.setattr(
        _factorization, "_trial", lambda S, *a, **k: trial(S, *a, **k) if S.shift.any() else "poor"
    )
    monkeypatch.setattr(_factor_methods, "pivoted_lu", lambda *_, **__: pytest.fail("it pivoted"))
    problem = Problem(as_square(REGULAR["definite"]()), np.random.default_rng(0), assume="pos")
    assert Factorization(problem)._singular


def test_the_method_suits_the_matrix():
    definite, general = REGULAR["definite"](), REGULAR["general"]()
    assert Factorization(definite)._title == "supernodal LDL"
    assert Factorization(REGULAR["complex symmetric"]())._title == "supernodal LDL"
    assert Factorization(general)._title == "supernodal LU"
    assert Factorization(REGULAR["no diagonal"]())._title == "LU (SuperLU)"
    assert Factorization(REGULAR["triangle"]())._title == "substitution"
    assert Factorization(definite.toarray())._title == "Cholesky (LAPACK)"
    assert Factorization(-definite.toarray())._title == "Cholesky (LAPACK)"
    assert Factorization(general.toarray())._title == "LU (LAPACK)"
    problem = as_problem(band(5000))
    assert Factorization(problem)._title == "banded LU (LAPACK)"
    assert not orderings(problem)


@pytest.mark.parametrize("name", ["saddle", "skew saddle", "complex saddle", "bordered"])
def test_a_saddle_point_needs_no_pivoting(name):
    problem = as_problem(REGULAR[name]())
    Factorization(problem)
    assert list(orderings(problem)) == [False]


@pytest.mark.parametrize("n", [0, 1])
def test_the_smallest_sizes(n, form):
    M = Factorization(form(4 * sparse.eye_array(n, format="csr")))
    assert np.array_equal(M @ np.ones(n), np.full(n, 0.25))


def test_other_forms_of_a_matrix_serve_and_are_not_changed():
    A = REGULAR["general"]()
    x, entries = vectors(A.shape[0], dtype=float), A.tocoo()
    halves = np.tile(entries.data / 2, 2), tuple(np.tile(c, 2) for c in entries.coords)
    wide = sparse.csr_array((A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)))
    before = A.copy()
    for given in (A, A.tocsc(), sparse.coo_array(halves), wide, aslinearoperator(A)):
        assert error(Factorization(given) @ (A @ x), x) < 1e-10
    assert np.array_equal(A.data, before.data)
    assert np.array_equal(A.indices, before.indices)


def test_substitution_outlives_changes_to_the_matrix():
    A, x = REGULAR["triangle"]().sorted_indices(), vectors(576, dtype=float)
    M, b = Factorization(A), A @ x
    A.indices[:], A.data[:] = 0, 0
    assert error(M @ b, x) < 1e-12


@pytest.mark.parametrize("name", ["saddle", "weak diagonal", "band"])
def test_pivoting_on_demand_perturbs_nothing(name, form):
    A = REGULAR[name]()
    b = vectors(A.shape[0], dtype=float)
    x = PivotedFactorization(form(A)) @ b
    assert np.linalg.norm(b - A @ x) < 1e-14 * abs(A).max() * np.linalg.norm(x)


def test_pivoting_on_demand_reports_singularity(form):
    with pytest.raises(np.linalg.LinAlgError):
        PivotedFactorization(form(SINGULAR["empty row"]()))
    assert PivotedFactorization(form(SINGULAR["generator"]()))._singular


def test_the_cap_on_memory_holds(form):
    with pytest.raises(UnsuitableError, match=r"needs \S+ bytes of memory"):
        Factorization(form(REGULAR["definite"]()), memory=1e4)


def test_the_cap_holds_for_the_pivoted_fallback_too():
    A = plus(laplacian(25, 25) - sparse.diags_array(laplacian(25, 25).diagonal()), 1e-11)
    A.data *= np.random.default_rng(0).uniform(-1, 1, A.nnz)
    problem = as_problem(A)
    problem.memory = FACTORIZATION.formula(problem).bytes
    with pytest.raises(UnsuitableError, match="memory"):
        Factorization(problem)
    assert True in orderings(problem)


@pytest.mark.parametrize("shape", ["one row", "five rows", "rows and columns", "singular"])
def test_pivoted_factors_stay_within_their_price(shape, monkeypatch):
    A = summed(50, 1 if shape == "one row" else 5)
    if shape == "rows and columns":
        A = sparse.hstack([np.random.default_rng(0).random((2500, 2)), A[:, 2:]])
    elif shape == "singular":  # So that it is shifted.
        A = summed(25)[np.r_[1, 1:625]]
    prices, sizes, take, splu = [], [], Factorization._take, _superlu.splu

    def priced(self, method, *others):
        prices.append(method.cost.bytes)
        take(self, method, *others)

    def counted(*arguments, **options):
        factors = splu(*arguments, **options)
        sizes.append((12 * factors.nnz, prices[-1]))
        return factors

    monkeypatch.setattr(Factorization, "_take", priced)
    monkeypatch.setattr(_superlu, "splu", counted)
    (Factorization if shape == "singular" else PivotedFactorization)(A)
    assert sizes
    assert all(size <= price < 12 * A.shape[0] ** 2 for size, price in sizes)


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(30))
    problem = as_problem(np.load(tmp_path / "A.npy", mmap_mode="r"))
    assert FACTORIZATION.formula(problem) is None
    with pytest.raises(UnsuitableError, match="memory map"):
        Factorization(problem)


def test_the_cost_looks_no_further_than_it_may():
    assert FACTORIZATION.formula(as_problem(aslinearoperator(band()))) is None
    problem = as_problem(laplacian(25, 25, 25))
    work = problem.A.work
    for limit, stake in (10 * work, math.inf), (math.inf, work), (math.inf, 100 * work):
        assert not orderings(problem)
        with pytest.raises(OverBudgetError), problem.budget.lend(limit, stake):
            FACTORIZATION.formula(problem)
    assert not orderings(problem)[False].complete
    cost = FACTORIZATION.formula(problem)
    assert cost.setup > 100 * work
    problem.update(as_square(2 * laplacian(25, 25, 25)))
    with problem.budget.lend(10 * work, math.inf):
        assert FACTORIZATION.formula(problem) == cost


def orderings(problem):
    """Return those that have been begun, by whether they allow for pivoting."""
    return {
        kind: problem.cache.get(key) for kind, key in _ORDERINGS.items() if key in problem.cache
    }


def test_the_extra_repeats_its_bits_and_can_be_switched_off(rslab, monkeypatch):
    A, b = plus(laplacian(12, 12, 12), 0.1), vectors(1728, dtype=float)
    M = Factorization(A)
    assert M._title == "LDL (rslab)"
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(Factorization(A) @ b, M @ b)
    monkeypatch.setenv("RANDLIN_DIRECT", "0")
    assert "rslab" not in Factorization(A)._title


@pytest.mark.parametrize("fault", ["raises", "panics", "lies"])
def test_a_faulty_extra_is_passed_over(fault, rslab, monkeypatch):
    honest = rslab.ldlt

    def faulty(A, **options):
        if fault == "lies":
            return honest(plus(A, 1.0), **options)
        raise {"raises": ValueError, "panics": BaseException}[fault]("fault")

    monkeypatch.setattr(rslab, "ldlt", faulty)
    A, x = REGULAR["definite"](), vectors(625)
    M = Factorization(A)
    assert "rslab" not in M._title
    assert error(M @ (A @ x), x) < 1e-10


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_the_extra_survives_its_first_thread_and_a_fork(rslab):
    code = """
import os, signal, threading
import numpy as np
from scipy import sparse
from randlin.preconditioners import Factorization
from randlin.preconditioners._direct import _rslab

priced = _rslab.supernodal
_rslab.supernodal = lambda *a: priced(*a)._replace(cost=priced(*a).cost._replace(setup=0.0))
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
A, made = sparse.kronsum(sparse.kronsum(line, line), line), []
for _ in range(3):
    thread = threading.Thread(target=lambda: made.append(Factorization(A)))
    thread.start()
    thread.join()
assert [M._title for M in made] == ["LDL (rslab)"] * 3
if not (child := os.fork()):
    signal.alarm(60)
    right = [np.allclose(M @ (A @ np.ones(4096)), 1) for M in (made[0], Factorization(A))]
    os._exit(not all(right))
assert os.waitpid(child, 0)[1] == 0
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
