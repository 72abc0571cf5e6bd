"""spsolve and factorized, against known solutions and SuperLU."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal

import randlin
from randlin import gallery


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
    return abs(b - A @ x).max() / (abs(A).sum(axis=1).max() * abs(x).max() + abs(b).max())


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
        ((sla.aslinearoperator(np.eye(2)), [1, 1]), "solve takes operators"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        randlin.spsolve(*arguments)
