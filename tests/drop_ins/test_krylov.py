"""bicgstab, minres, lgmres and gcrotmk, against SciPy's iterates and dense solutions."""

import inspect

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import randlin
from randlin import Status, gallery

NAMES = ["bicgstab", "minres", "lgmres", "gcrotmk"]
each_solver = pytest.mark.parametrize("name", NAMES)


def system(name, side=16, kind=float):
    A = gallery.convection_diffusion((side, side), peclet=0.5)
    if kind is complex:
        A = A + 0.3j * sp.eye_array(side**2, k=1)
    if name == "minres":
        A = (A + A.T.conj()) / 2 - 0.3 * sp.eye_array(side**2)
    return sp.csr_array(A), np.random.default_rng(0).standard_normal(side**2)


def iterates(solver, A, b, **options):
    seen = []
    x, info = solver(A, b, callback=lambda x: seen.append(x.copy()), **options)
    return np.array([*seen, x]), info


@pytest.mark.parametrize("name", [*NAMES, "spsolve", "factorized"])
def test_scipys_arguments_come_first(name):
    ours, theirs = (inspect.signature(getattr(m, name)).parameters.values() for m in (randlin, sla))
    described = [[(p.name, p.kind, p.default) for p in each] for each in (ours, theirs)]
    assert described[0][: len(theirs)] == described[1]


@pytest.mark.parametrize("with_M", [False, True])
@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("bicgstab", float, {}),
        ("bicgstab", complex, {}),
        ("minres", float, {"shift": 0.2}),
        ("lgmres", float, {"inner_m": 4}),
        ("lgmres", complex, {"inner_m": 4}),
        ("lgmres", float, {"inner_m": 4, "prepend_outer_v": True, "store_outer_Av": False}),
        ("gcrotmk", float, {"m": 3}),
        ("gcrotmk", complex, {"m": 3, "k": 2}),
        ("gcrotmk", float, {"m": 3, "truncate": "smallest"}),
    ],
)
def test_plain_iterates_are_scipys(name, kind, options, with_M):
    A, b = system(name, kind=kind)
    M = sp.diags_array(np.linspace(1, 2, len(b))) if with_M else None
    options = options | {"M": M, "maxiter": 7, "rtol": 1e-13}
    ours, info = iterates(getattr(randlin, name), A, b, precondition=None, **options)
    theirs, their_info = iterates(getattr(sla, name), A, b.astype(kind), **options)
    assert info == their_info == 7
    assert_allclose(ours, theirs, atol=1e-8 * abs(theirs).max())


@each_solver
@pytest.mark.parametrize("precondition", ["auto", None])
@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("unit", [1.0, 1e-150])
def test_solves_in_any_units(name, precondition, kind, unit):
    A, b = system(name, kind=kind)
    x, info = getattr(randlin, name)(unit * A, b, rtol=1e-10, precondition=precondition)
    assert info == 0
    assert_allclose(unit * x, np.linalg.solve(A.toarray(), b), atol=1e-7)


@each_solver
def test_a_hard_system_gets_a_preconditioner(name):
    A = gallery.weighted_grid((60, 60)) + 1e-6 * sp.eye_array(3600)
    b = A @ np.random.default_rng(0).standard_normal(3600)
    result = getattr(randlin, name)(A, b, rtol=1e-10)
    assert norm(b - A @ result.x) <= 1e-10 * norm(b)
    assert result.converged
    assert result.iterations < 200


@each_solver
def test_an_unreachable_tolerance_is_a_failure(name):
    A, b = system(name)
    result = getattr(randlin, name)(A, b, rtol=1e-18, precondition=None)
    assert result.info > 0
    assert norm(b - A @ result.x) < 1e-12 * norm(b)


@each_solver
def test_an_operator_that_returns_nan(name):
    A = sla.LinearOperator((5, 5), lambda x: np.full(5, np.nan), dtype=float)
    x, info = getattr(randlin, name)(A, np.ones(5))
    assert info == -1
    assert np.isfinite(x).all()


@each_solver
def test_the_callback_may_stop(name):
    def stop(x):
        raise StopIteration

    assert getattr(randlin, name)(*system(name), callback=stop).status is Status.CALLBACK


def test_bicgstab_moves_on_after_a_breakdown():
    A, b = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([1.0, 0.0])
    assert randlin.bicgstab(A, b, precondition=None).info > 0
    assert_allclose(randlin.bicgstab(A, b).x, [0, 1], atol=1e-12)


@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_array.toarray, sla.aslinearoperator])
def test_minres_shift(form):
    A, b = system("minres")
    given = form(A)
    x, info = randlin.minres(given, b, shift=-0.7, rtol=1e-10, check=True)
    assert info == 0
    assert_allclose(x, np.linalg.solve(A.toarray() + 0.7 * np.eye(len(b)), b), atol=1e-8)
    assert_allclose(given @ b, A @ b)


@pytest.mark.parametrize("precondition", ["auto", None])
@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
def test_minres_finds_the_least_residual_of_an_inconsistent_system(rtol, precondition):
    A = sp.diags_array(np.r_[0, 0, np.linspace(-2, -1, 50), np.linspace(1, 3, 50)]).tocsr()
    result = randlin.minres(A, np.ones(102), rtol=rtol, precondition=precondition)
    assert result.status is Status.INCONSISTENT
    assert norm(1 - A @ result.x) == pytest.approx(2**0.5)
    assert norm(result.x) < 100


def test_minres_goes_on_to_a_tiny_eigenvalue():
    A = sp.diags_array(np.r_[1e-10, np.linspace(1, 2, 99)]).tocsr()
    x, b = randlin.minres(A, np.ones(100), rtol=1e-14, precondition=None).x, np.ones(100)
    assert norm(b - A @ x) <= norm(b - A @ sla.minres(A, b, rtol=1e-14)[0])


def test_minres_names_an_indefinite_m(capsys):
    A, b = system("minres")
    result = randlin.minres(A, b, M=-sla.aslinearoperator(sp.eye_array(len(b))), show=True)
    assert result.status is Status.BREAKDOWN
    assert "M is singular or indefinite" in capsys.readouterr().out


@pytest.mark.parametrize("unit", [1.0, 1e100])
def test_the_recycled_pairs_are_in_the_callers_units(unit):
    A, b = system("lgmres", kind=complex)
    A, outer_v, CU = unit * A, [], []
    randlin.lgmres(A, b, inner_m=5, outer_v=outer_v, precondition=None)
    x = randlin.gcrotmk(A, b, m=5, CU=CU, precondition=None).x
    assert (len(outer_v), len(CU)) == (3, 6)
    for u, image in [*outer_v, *(pair[::-1] for pair in CU[:-1])]:
        assert norm(A @ u - image) < 1e-9 * norm(image)
    assert CU[-1][0] is None
    assert_array_equal(CU[-1][1], x)


@pytest.mark.parametrize(("name", "keyword"), [("lgmres", "outer_v"), ("gcrotmk", "CU")])
@pytest.mark.parametrize("change", [0.0, 1.0])
def test_scipys_vectors_serve_even_if_stale(name, keyword, change):
    (A, b), kept = system(name), []
    getattr(sla, name)(A, b, rtol=1e-10, **{keyword: kept})
    arrays = [v for pair in kept for v in pair if v is not None]
    copies, A = [v.copy() for v in arrays], A + change * sp.eye_array(len(b))
    x, info = getattr(randlin, name)(A, b + 1, rtol=1e-10, precondition=None, **{keyword: kept})
    assert info == 0
    assert_allclose(x, np.linalg.solve(A.toarray(), b + 1), atol=1e-7)
    assert_array_equal(arrays, copies)


def test_gcrotmk_takes_a_preconditioner_that_varies():
    A, b = system("gcrotmk")
    M = sla.LinearOperator(A.shape, lambda r: sla.gmres(A, r, restart=3, maxiter=1)[0], dtype=float)
    assert norm(b - A @ randlin.gcrotmk(A, b, M=M, rtol=1e-10).x) <= 1e-10 * norm(b)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("minres", {"shift": 1j}),
        ("minres", {"shift": np.nan}),
        ("lgmres", {"inner_m": 0}),
        ("lgmres", {"outer_v": [(np.ones(3), None)]}),
        ("lgmres", {"outer_v": ()}),
        ("gcrotmk", {"truncate": "newest"}),
        ("gcrotmk", {"CU": [np.ones(2)]}),
        ("bicgstab", {"precondition": "unknown"}),
    ],
)
def test_bad_arguments_are_named(name, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        getattr(randlin, name)(np.eye(2), np.ones(2), **options)


@pytest.mark.parametrize("maxiter", [1e3, np.inf])
def test_minres_takes_a_float_as_its_limit(maxiter):
    x, info = randlin.minres(np.diag([1.0, -2, 4]), np.ones(3), rtol=1e-12, maxiter=maxiter)
    assert info == 0 and np.allclose(x, [1, -0.5, 0.25])


@pytest.mark.parametrize("shift", [np.array([0.25]), np.array([[0.25]]), np.float32(0.25)])
def test_minres_takes_a_shift_in_an_array_of_one(shift):
    assert_allclose(randlin.minres(np.diag([1.25, 2.25]), [1.0, 1.0], shift=shift).x, [1, 0.5])


@pytest.mark.parametrize("side", [5, 40])
def test_minres_checks_symmetry_no_more_strictly_than_scipy(side):
    A, b = system("minres", side)
    A.data *= 1 + 1e-6 * np.random.default_rng(1).standard_normal(A.nnz)
    assert sla.minres(A, b, check=True)[1] == 0
    assert randlin.minres(A, b, check=True).converged
