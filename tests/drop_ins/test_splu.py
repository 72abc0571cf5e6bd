"""`splu`, `spsolve_triangular` and `randlin.linalg`."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as sla
from scipy import sparse

import randlin
import randlin.linalg
from randlin import gallery

SMALL = sparse.csc_array(gallery.convection_diffusion((9, 9), peclet=0.7))
LARGE = sparse.csc_array(gallery.convection_diffusion((16, 16, 16), peclet=0.7))
both = pytest.mark.parametrize("A", [SMALL, LARGE], ids=["small", "large"])


def gaussian(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


@both
@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_splu_solves_with_each_side(A, factor, columns):
    lu, b = randlin.splu(A := factor * A), gaussian(A.shape[0], *columns)
    for trans, side in ("N", A), ("T", A.T), ("H", A.T.conj()):
        x = lu.solve(b, trans)
        assert x.shape == b.shape and np.allclose(side @ x, b, atol=1e-11)
    assert ("_superlu" in vars(lu)) == (A.shape == SMALL.shape)


@both
def test_the_factors_have_scipys_meanings(A):
    lu, (n, _) = randlin.splu(A, "MMD_AT_PLUS_A", 0.5, 1, 10, {"SymmetricMode": True}), A.shape
    rows, columns = (sparse.eye_array(n, format="csr")[perm] for perm in (lu.perm_r, lu.perm_c))
    assert abs(rows.T @ A @ columns - lu.L @ lu.U).max() < 1e-12
    assert np.allclose(lu.solve(sparse.csc_matrix(A).sum(axis=1)), 1) and isinstance(
        lu, sla.SuperLU
    )
    assert lu.shape == A.shape and lu.nnz >= lu.L.nnz + lu.U.nnz - n


@both
def test_splu_keeps_a_copy_and_pickles(A):
    own, b = A.copy(), gaussian(A.shape[0])
    lu = randlin.splu(own)
    own.data[:] = 0
    opened = pickle.loads(pickle.dumps(lu))
    assert np.array_equal(opened.solve(b), lu.solve(b)) and np.allclose(A @ opened.solve(b), b)
    assert len(pickle.dumps(lu)) < 13 * A.nnz + 8 * len(b) + 1000


@both
def test_splu_answers_in_the_common_type(A):
    lu, b = randlin.splu(A.astype(np.float32)), gaussian(A.shape[0])
    for kind in np.float32, np.float64, np.complex128:
        x = lu.solve(b.astype(kind))
        assert x.dtype == kind and np.allclose(A @ x, b, atol=1e-4)


@both
def test_splu_refuses_bad_input(A):
    lu, spoilt, n = randlin.splu(A), A.copy(), A.shape[0]
    for call, error, words in [
        (lambda: randlin.splu(A[:, 1:]), ValueError, "square"),
        (lambda: randlin.splu(A * np.nan), ValueError, "NaN"),
        (lambda: randlin.splu(A, "BEST"), ValueError, "ColPerm"),
        (lambda: randlin.splu(A, memory=-1), ValueError, "memory"),
        (
            lambda: randlin.splu(A @ sparse.diags_array(np.arange(n) * 1.0)),
            RuntimeError,
            "singular",
        ),
        (lambda: lu.solve(np.ones(n + 1)), ValueError, "size"),
        (lambda: lu.solve(np.full(n, np.nan)), ValueError, "NaN"),
        (lambda: lu.solve(np.ones(n), "X"), ValueError, "trans"),
    ]:
        with pytest.raises(error, match=words):
            call()
    spoilt.indices[3] = n
    with pytest.raises(ValueError, match="corrupt"):
        randlin.splu(spoilt)


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("unit", [True, False])
@pytest.mark.parametrize(("kind", "columns"), [(1, ()), (1j, (2,)), (1, (0,))])
def test_a_triangle_is_solved_as_lapack_solves_it(form, lower, unit, kind, columns):
    A, b = (SMALL / 4).asformat(form, copy=True) * 1.5, kind * gaussian(81, *columns)
    before, options = (A.toarray(), b.copy()), {"lower": lower, "unit_diagonal": unit}
    x = randlin.spsolve_triangular(A, b, overwrite_A=True, overwrite_b=True, **options)
    assert x.shape == b.shape
    assert np.allclose(x, scipy.linalg.solve_triangular(A.toarray(), b, **options))
    assert np.array_equal(A.toarray(), before[0]) and np.array_equal(b, before[1])


def test_a_triangle_refuses_bad_input():
    strict, b = sparse.tril(SMALL, -1, "csr"), np.ones(81)
    assert np.allclose(strict @ (x := randlin.spsolve_triangular(strict, b, True, 0, 0, 1)) + x, b)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        randlin.spsolve_triangular(strict, b)
    for A, rhs in (SMALL, b[1:]), (SMALL[1:], b), (SMALL * np.inf, b), (SMALL, b * np.nan):
        with pytest.raises(ValueError, match=r"shape|NaN"):
            randlin.spsolve_triangular(A, rhs)


def test_linalg_has_every_name_of_scipy():
    assert randlin.linalg.__all__ == sla.__all__
    ours = {name for name in sla.__all__ if getattr(randlin.linalg, name) is not getattr(sla, name)}
    assert ours == {
        *("cg", "minres", "gmres", "bicgstab", "lgmres", "gcrotmk", "lsqr", "lsmr"),
        *("spsolve", "factorized", "splu", "spsolve_triangular"),
    }
    assert not hasattr(randlin.linalg, "kaczmarz")
