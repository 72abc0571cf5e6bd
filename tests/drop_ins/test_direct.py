"""spsolve and factorized, against known solutions and SuperLU."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import LinAlgWarning

import randlin
from randlin import gallery
from randlin._solvers import _inverse
from randlin.preconditioners import Factorization
from tests.factorization.systems import gradient


def saddle_point():
    K, B = gallery.poisson((40, 40)), sp.eye_array(400, 1600) - sp.eye_array(400, 1600, k=700)
    return sp.block_array([[K, B.T], [B, None]])


def laplacian(A):
    return A - sp.diags_array(A.sum(axis=1))


MATRICES = {
    "tridiagonal": lambda: gallery.poisson((500,)),
    "tiny": lambda: gallery.convection_diffusion((8, 8)),
    "easy": lambda: gallery.poisson((16, 16, 16)) + 3 * sp.eye_array(4096),
    "definite": lambda: gallery.poisson((16, 16, 16)),
    "general": lambda: gallery.convection_diffusion((60, 60)),
    "complex": lambda: gallery.poisson((50, 50)) - (0.5 + 0.1j) * sp.eye_array(2500),
    "saddle point": saddle_point,
}


def backward_error(A, x, b):
    return (abs(b - A @ x) / (abs(A) @ abs(x) + abs(b) + 1e-290)).max()


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("scaling", ["none", "rows", "columns", "alike", "both"])
def test_as_accurate_as_superlu(name, scaling):
    A, rng = MATRICES[name](), np.random.default_rng(0)
    n = A.shape[0]
    one, (d, e) = np.ones(n), 10 ** rng.uniform(-6, 6, (2, n))
    scales = {"none": (one, one), "rows": (d, one), "columns": (one, d), "alike": (d, d)}
    rows, columns = scales.get(scaling, (d, e))
    A, y = sp.csc_array(sp.diags_array(rows) @ A @ sp.diags_array(columns)), rng.standard_normal(n)
    b = A @ (y / columns)
    allowed = 10 * max(abs(sla.spsolve(A, b) * columns - y).max(), 1e-14)
    for x in (randlin.spsolve(A, b), randlin.factorized(A)(b)):
        assert backward_error(A, x, b) <= 1e-14
        assert abs(x * columns - y).max() <= allowed


def sum_of_paths(A, b, terms):
    """The Neumann series of an M-matrix, in which nothing cancels."""
    d = A.diagonal()
    N = sp.csr_array(sp.diags_array(1 / d) @ (sp.diags_array(d) - A))
    total = term = b / d
    for _ in range(terms):
        total = total + (term := N @ term)
    return total


def point(n, where=0):
    return np.eye(1, n, where)[0]


@pytest.mark.parametrize("memory", [None, 1e5], ids=["free", "iterating"])
@pytest.mark.parametrize("damping", [4, 1e8], ids=["tiny", "underflow"])
@pytest.mark.parametrize("drift", [0, 3])
def test_every_entry_of_a_point_source_is_right(memory, damping, drift):
    A = gallery.poisson((15, 15, 15))
    A = A + drift * sp.tril(A, -1) + (damping + 3 * drift) * sp.eye_array(3375)
    x = randlin.spsolve(A, point(3375), memory=memory)
    assert x.min() >= 0
    assert_allclose(x, sum_of_paths(A, point(3375), 250), rtol=1e-11, atol=1e-305)


@pytest.mark.parametrize("memory", [None, 1e5], ids=["free", "iterating"])
def test_what_no_path_reaches_is_exactly_zero(memory):
    rng, n = np.random.default_rng(1), 1500
    uses = sp.random_array((n, n), density=3 / n, random_state=rng)
    uses.data = 0.1 * uses.data**8
    A = sp.csc_array(sp.eye_array(n) - uses)
    truth = sum_of_paths(A, point(n, 5), 100)
    assert 0 < np.count_nonzero(truth == 0) < n / 2
    assert_allclose(randlin.spsolve(A, point(n, 5), memory=memory), truth, rtol=1e-12)


def test_a_solution_with_zeros_needs_no_factors():
    A, truth = MATRICES["easy"](), 1.0 * (np.arange(4096) % 500 == 0)
    x = randlin.spsolve(A, A @ truth, memory=1e5)
    assert backward_error(A, x, A @ truth) < 1e-14
    assert_allclose(x, truth, atol=1e-15)


def test_small_entries_that_stay_in_doubt_are_reported(monkeypatch):
    monkeypatch.setattr(_inverse, "_ROUNDS", 2)
    A, b = gallery.poisson((15, 15, 15)) + 30 * sp.eye_array(3375), point(3375)
    with pytest.warns(LinAlgWarning, match="smallest entries"):
        x = randlin.spsolve(A, b, memory=1e5)
    assert_allclose(x, sum_of_paths(A, b, 80), atol=1e-17)
    assert_allclose(randlin.spsolve(A, b), sum_of_paths(A, b, 80), rtol=1e-12)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_substitution_in_any_order_is_exact(form, monkeypatch):
    monkeypatch.setattr(Factorization, "_take", lambda *_: pytest.fail("it factored"))
    rng, n = np.random.default_rng(2), 3000
    children = np.arange(1, n)
    parents = (children * rng.random(n - 1)).astype(int)
    links = np.r_[np.ones(n - 1), 0], (np.r_[parents, n - 1], np.r_[children, 0])
    A = form(sp.eye_array(n) * 3 - sp.coo_array(links, (n, n)))
    A = A[rng.permutation(n)][:, rng.permutation(n)]
    X = rng.integers(-99, 99, (n, 2))
    assert_array_equal(randlin.spsolve(A, A @ X), X)
    assert_array_equal(randlin.factorized(1j * A)(-1j * A.T @ X, "H"), X)


def test_growth_along_a_triangular_matrix_is_not_singularity():
    A = sp.eye_array(900) - 2 * sp.eye_array(900, k=-1)
    assert_array_equal(randlin.spsolve(A, point(900)), 2.0 ** np.arange(900))


@pytest.mark.parametrize("name", ["tiny", "general", "complex"])
@pytest.mark.parametrize("shares", [(1, 0), (0, 1), (0.5, 0.5)], ids=["rows", "columns", "alike"])
def test_units_across_the_range_of_doubles(name, shares):
    A = MATRICES[name]()
    rows, columns = (10 ** (share * np.linspace(-250, 250, A.shape[0])) for share in shares)
    y = np.random.default_rng(0).standard_normal(A.shape[0])
    x = randlin.spsolve(sp.diags_array(rows) @ A @ sp.diags_array(columns), rows * (A @ y))
    assert_allclose(x * columns, y, atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_perturbed_pivots_leave_no_more_error_than_superlu(seed):
    rng, G = np.random.default_rng(seed), gradient(50, 50)[:, :-1]
    resistances = sp.diags_array(2.0 ** rng.integers(-7, 8, G.shape[0]))
    A = sp.block_array([[resistances, G], [G.T, None]], format="csc")
    truth = rng.integers(-99, 99, A.shape[0])  # So that b is exact.
    ours, theirs = (abs(m.spsolve(A, A @ truth) - truth).max() for m in (randlin, sla))
    assert ours <= 5 * theirs


def test_the_last_resort_pivots_whatever_the_units():
    rng, n = np.random.default_rng(3), 400
    uses = sp.random_array((n, n), density=2 / n, random_state=rng)
    A, units = sp.eye_array(n) - 0.1 * uses, 10 ** rng.uniform(-20, 20, n)
    x = randlin.spsolve(sp.diags_array(units) @ A @ sp.diags_array(units), units * point(n, 9))
    assert_allclose(x * units, sum_of_paths(A, point(n, 9), 100), rtol=1e-12)


def test_a_long_row_is_judged_without_its_rounding():
    K, ones = laplacian(gallery.poisson((90, 90))), np.ones((1, 8100))
    A = sp.block_array([[K, ones.T], [ones, None]])
    x = randlin.spsolve(A, np.ones(8101), memory=1.2e7)
    assert_allclose(x, np.r_[np.full(8100, 1 / 8100), 1], rtol=1e-8)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_array])
def test_duplicates_that_cancel_leave_no_trace(form):
    K = sp.csr_array(gallery.poisson((12, 12)))
    data = np.c_[np.full((K.nnz, 2), [1e30, -1e30]), K.data].ravel()
    A, y = form((data, K.indices.repeat(3), 3 * K.indptr)), np.cos(np.arange(144))
    assert_allclose(randlin.spsolve(A, K @ y), y, atol=1e-13)
    for solver in (randlin.cg, randlin.gmres, randlin.minres):
        assert_allclose(solver(A, K @ y, rtol=1e-12).x, y, atol=1e-9)
    assert A.nnz == 3 * K.nnz


@pytest.mark.parametrize("A_type", ["i1", "f4", "f8"])
@pytest.mark.parametrize("b_type", ["f4", "f8", "c16"])
def test_factorized_answers_in_the_common_type(A_type, b_type):
    b = np.array([1 + 1j if b_type == "c16" else 1, 1], b_type)
    x = randlin.factorized(np.diag([3, 7]).astype(A_type))(b, "h")
    assert x.dtype == np.result_type(A_type, b_type)
    assert_allclose(x * [3, 7], b, rtol=2 * np.finfo(x.dtype).eps)


def test_b_may_have_a_dtype_of_its_own():
    class Column:
        dtype = "nullable floats"

        def __array__(self, dtype=None, copy=None):
            return np.array([3.0, 8.0])

    assert_array_equal(randlin.spsolve(np.diag([3, 4]), Column()), [1, 2])
    assert_array_equal(randlin.factorized(np.diag([3, 4]))(Column()), [1, 2])


@pytest.mark.parametrize("ordering", [0, 3, "colamd", "MMDAtPlusA", b"NATURAL"])
def test_superlus_spellings_of_an_ordering(ordering):
    assert_array_equal(randlin.spsolve(np.diag([3, 4]), [3, 8], ordering), [1, 2])


def test_an_answer_may_underflow_whatever_numpy_is_told():
    A = (gallery.poisson((80,)) + 30 * sp.eye_array(80)).astype("f4")
    with np.errstate(all="raise"):
        answers = randlin.spsolve(A, b := point(80).astype("f4")), randlin.factorized(A)(b)
    for x in answers:
        assert_allclose(x, sum_of_paths(A.astype(float), b, 99), rtol=1e-6, atol=1e-44)


@pytest.mark.parametrize("A_type", ["i1", "i8", "f4", "f8", "c8"])
@pytest.mark.parametrize("b_type", ["i8", "f4", "c16"])
@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 2)])
@pytest.mark.parametrize("form", [np.array, sp.csc_array])
def test_types_and_shapes_are_scipys(A_type, b_type, shape, form):
    A = sp.csr_matrix(np.array([[0, 2, 1], [4, 0, 0], [1, 0, 3]], A_type))
    b = np.arange(np.prod(shape)).reshape(shape) * (1 + 2j if b_type == "c16" else 1)
    b = (form if len(shape) == 2 else np.array)(b.astype(b_type))
    ours, theirs = randlin.spsolve(A, b), sla.spsolve(A, b)
    assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
    assert abs(ours - theirs).max() < 1e-6


@pytest.mark.parametrize("name", ["easy", "general"])
def test_many_columns(name):
    A = MATRICES[name]()
    X = np.random.default_rng(0).standard_normal((A.shape[0], 5)) * [1, 0, 1e-200, 1e200, 1j]
    for found in (randlin.spsolve(A, A @ X), randlin.spsolve(A, sp.csr_array(A @ X)).toarray()):
        assert (abs(found - X).max(axis=0) <= 1e-11 * abs(X).max(axis=0)).all()


def test_nothing_of_the_callers_changes():
    A = sp.csr_array(([1.0, 2, 1, 4], [1, 0, 1, 1], [0, 3, 4]))  # Unsorted, with a duplicate.
    b = np.array([6.0, 8.0])
    assert_array_equal(randlin.spsolve(A, b), [1, 2])
    solve = randlin.factorized(A)
    assert (A.indices.tolist(), b.tolist()) == ([1, 0, 1, 1], [6, 8])
    A.data[:], A.indices[:] = 7, 0
    assert_array_equal(solve(b), [1, 2])


@pytest.mark.parametrize("name", ["tiny", "easy", "general"])
@pytest.mark.parametrize("fault", ["zero row", "stored zeros"])
def test_an_exactly_singular_matrix(name, fault):
    A = sp.csr_array(MATRICES[name]())
    A.data[: A.indptr[1]] = 0
    if fault == "zero row":
        A.eliminate_zeros()
    b = A @ np.ones(A.shape[0])
    with pytest.warns(sla.MatrixRankWarning, match="exactly singular"):
        assert np.isnan(randlin.spsolve(A, b)).all()
    with pytest.raises(RuntimeError, match="exactly singular"):
        randlin.factorized(A)


@pytest.mark.parametrize("name", ["tridiagonal", "tiny", "definite", "general", "repeated row"])
@pytest.mark.parametrize("consistent", [True, False])
def test_a_singular_matrix_is_never_silent(name, consistent):
    if name == "repeated row":
        A = sp.csr_array(MATRICES["easy"]())[np.r_[1, 1:4096]]
    else:
        A = laplacian(0.1 * MATRICES[name]())
    b = np.random.default_rng(0).standard_normal(A.shape[0])
    b = A @ b if consistent else b
    with pytest.warns(sla.MatrixRankWarning):
        x = randlin.spsolve(A, b)
    assert np.isnan(x).all() or backward_error(A, x, b) < 1e-14
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((RuntimeError, sla.MatrixRankWarning), match="singular"):
            randlin.factorized(A)


@pytest.mark.parametrize("name", ["spsolve", "factorized", "splu"])
def test_a_warning_names_the_callers_line(name):
    A, b = laplacian(0.1 * MATRICES["definite"]()), np.ones(4096)
    with pytest.warns(sla.MatrixRankWarning) as seen:
        if name == "spsolve":
            randlin.spsolve(A, b)
        else:  # The set-up warns, and so does that of the transpose.
            solver = getattr(randlin, name)(A)
            getattr(solver, "solve", solver)(b, "T")
    assert [each.filename for each in seen] == [__file__] * (1 if name == "spsolve" else 2)


def test_a_singular_band_without_a_small_pivot():
    up, down = np.random.default_rng(0).uniform(1, 2, (2, 99))
    for rates in ([up, 3 * down], [3 * up, down]):
        chain = laplacian(sp.diags_array(rates, offsets=[1, -1]))
        for A in (chain, chain.T):
            with pytest.warns(sla.MatrixRankWarning):
                randlin.spsolve(A, np.ones(100))


def test_factorized_transposes_in_threads():
    A = MATRICES["complex"]() + sp.eye_array(2500, k=1)
    solve, X = randlin.factorized(A), np.random.default_rng(0).standard_normal((2500, 2)) + 1j
    cases = [(A @ X, "N"), (A.T @ X, "T"), (A.T.conj() @ X, "H")] * 3
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda case: solve(*case), cases):
            assert_allclose(found, X, atol=1e-10)


def test_it_iterates_where_no_factors_fit():
    A = MATRICES["definite"]()
    assert_allclose(randlin.factorized(A, memory=1e5)(A @ np.ones(4096)), 1, atol=1e-13)


def test_memory_is_checked_for_a_triangle_too():
    with pytest.raises(ValueError, match="memory"):
        randlin.spsolve(np.tri(3), np.ones(3), memory=-1)
    with pytest.raises(ValueError, match="memory"):
        randlin.factorized(np.tri(3), memory="all")


def test_empty_systems():
    assert randlin.spsolve(sp.csr_array((0, 0)), np.zeros(0)).shape == (0,)
    assert randlin.spsolve(sp.eye_array(2), np.zeros((2, 0))).shape == (2, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((sp.diags_array([1, np.nan]), [1, 1]), "A contains NaN"),
        ((np.eye(2), [1, np.inf]), "b contains NaN"),
        ((np.eye(2), [1, 1, 1]), "dimension mismatch"),
        ((np.ones((2, 3)), [1, 1]), "must be square"),
        ((np.eye(2), [1, 1], "best"), "permc_spec"),
        ((np.eye(2), [1, 1], 9), "permc_spec"),
        ((sla.aslinearoperator(np.eye(2)), [1, 1]), "solve takes operators"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        randlin.spsolve(*arguments)
