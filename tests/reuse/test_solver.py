"""solve and Solver: the choice of method, many right-hand sides, and reuse."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

import randlin
from randlin import Status, gallery
from tests.definite.problems import Counted, N, T, gaussian, residual, shuffled, with_spectrum

CHOICES = {
    "definite": (gallery.diffusion((70, 70)), "cg + "),
    "matrix-free": (Counted(gallery.diffusion((70, 70))), "probed"),
    "nonsymmetric": (gallery.convection_diffusion((70, 70)), "gmres"),
    "small dense": (gaussian(50, 50), "LU (LAPACK)"),
    "small definite": (with_spectrum(np.logspace(0, 5, 50), True), "(LAPACK)"),
    "small sparse": (sp.csr_array(gaussian(50, 50)), "LU ("),
    "hard dense": (gaussian(1300, 1300), "LU (LAPACK)"),
    "singular": (N(30), "cg"),
    "indefinite": (Counted(gallery.poisson((30, 30)) - 0.5 * sp.eye_array(900)), "then"),
}


@pytest.mark.parametrize("name", CHOICES)
def test_method_follows_the_matrix(name):
    A, word = CHOICES[name]
    b = A @ gaussian(A.shape[1])
    result = randlin.solve(A, b, rtol=1e-9)
    assert result.info == 0
    assert residual(A, result.x, b) <= 1e-9
    assert word.lower() in result.method.lower()
    assert len(result.history) == result.iterations + 1


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
def test_rectangular_systems_get_least_squares(form, shape):
    A, B = gaussian(*shape) * np.logspace(0, 2, shape[1]), gaussian(shape[0], 3)
    X, info = randlin.solve(form(A), B, rtol=1e-12)
    assert_array_equal(info, 0)
    assert_allclose(X, np.linalg.lstsq(A, B)[0], atol=1e-8)


@pytest.mark.parametrize("assume", ["pos", "sym", "gen"])
def test_assume(assume):
    A, b = gallery.poisson((40, 40)), gaussian(1600)
    assert residual(A, randlin.solve(A, b, assume=assume).x, b) <= 1e-5


def test_wrong_assumption_is_no_false_success():
    A = Counted(np.eye(80) + np.triu(np.ones((80, 80)), 1))
    assert not randlin.solve(A, gaussian(80), assume="pos").converged


PANELS = {
    "laplacian": gallery.weighted_grid((100, 100), decades=3),
    "by columns": gallery.diffusion((100, 100)).tocsc(),
    "complex": gallery.diffusion((100, 100)).astype(complex),
    "probed": Counted(gallery.diffusion((40, 40))),
    "kernel": randlin.KernelOperator(gaussian(600, 2), ridge=1e-2),
    "nonsymmetric": gallery.convection_diffusion((30, 30)),
}


@pytest.mark.parametrize("name", PANELS)
def test_many_right_hand_sides(name):
    A = PANELS[name]
    n = A.shape[0]
    B = np.transpose([A @ x for x in gaussian(11, n)]) * np.logspace(-100, 100, 11)
    B[:, 5] = 0
    before = B.copy()
    result = randlin.solve(A, B, rtol=1e-8)
    assert result.x.shape == (n, 11)
    assert list(result.status) == [Status.CONVERGED] * 11
    for x, b, size in zip(result.x.T, B.T, result.residual_norm, strict=True):
        assert size == pytest.approx(np.linalg.norm(b - A @ x), rel=1e-3)
        assert size <= 1e-8 * np.linalg.norm(b)
    assert_array_equal(B, before)
    assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert_array_equal(randlin.solve(A, B, rtol=1e-8).x, result.x)


def test_each_column_has_its_own_status_and_start():
    A = gallery.weighted_grid((100, 100), decades=1)
    exact, X0 = gaussian(10_000, 9), 5 + gaussian(10_000, 9, seed=1)
    B = A @ exact
    B[:, 4] += 1
    result = randlin.solve(A, B, X0, rtol=1e-11)
    assert_array_equal(result.converged, np.arange(9) != 4)
    assert result.status[4] is Status.INCONSISTENT
    assert "Column 4" in result.message
    assert_allclose(result.x, exact - exact.mean(axis=0) + X0.mean(axis=0), atol=1e-5)
    assert "converged" in repr(result)


def test_limit_holds_for_each_column():
    result = randlin.solve(Counted(T(500)), gaussian(500, 7), maxiter=3, precondition=None)
    assert_array_equal(result.iterations, 3)
    assert_array_equal(result.info, 3)


def test_no_columns():
    assert randlin.solve(T(4), np.empty((4, 0))).x.shape == (4, 0)


def test_set_up_is_kept_between_solves():
    A = Counted(gallery.diffusion((60, 60)))
    solver = randlin.Solver(A)
    first, second = (solver.solve(gaussian(3600, seed=k), rtol=1e-8) for k in (0, 1))
    assert "Built" in first.message
    assert "Built" not in second.message
    assert second.converged
    assert second.products <= 2


def test_stale_preconditioner_is_kept_only_while_it_pays():
    A, b = gallery.diffusion((120, 120), decades=4), gaussian(14_400)
    solver = randlin.Solver(A)
    fresh = solver.solve(b, rtol=1e-8)
    near, far = (
        A + 0.01 * sp.diags_array(A.diagonal()) / 1e4,
        gallery.diffusion((120, 120), decades=4, rng=1),
    )
    for matrix, reused in [(near, True), (far, False)]:
        solver.update(matrix)
        result = solver.solve(b, rtol=1e-8)
        assert residual(matrix, result.x, b) <= 1e-8
        assert ("reused" in result.method) == reused
        assert result.iterations < 2 * fresh.iterations


def test_update_may_change_the_kind_of_matrix():
    shape = (70, 70)
    solver = randlin.Solver(gallery.weighted_grid(shape))
    for A in [
        gallery.weighted_grid(shape),
        gallery.weighted_grid(shape) + 1e-3 * sp.eye_array(4900),
        gallery.convection_diffusion(shape),
        -gallery.poisson(shape),
        1j * gallery.poisson(shape),
        gallery.weighted_grid(shape, rng=1),
    ]:
        solver.update(A)
        b = A @ gaussian(4900)
        assert residual(A, solver.solve(b, rtol=1e-8).x, b) <= 1e-8


def test_pattern_opens_a_mesh_to_preconditioning():
    A, b = shuffled(gallery.diffusion((50, 50), decades=3)), gaussian(2500)
    result = randlin.solve(Counted(A), b, rtol=1e-8, pattern=A)
    assert residual(A, result.x, b) <= 1e-8
    assert result.products < 30


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: randlin.solve(T(4), np.ones(4), assume="spd"), "assume"),
        (lambda: randlin.solve(np.ones((4, 2)), np.ones(4), assume="pos"), "assume"),
        (lambda: randlin.solve(T(4), np.ones((3, 2))), "b has"),
        (lambda: randlin.solve(T(4), np.ones((4, 2)), np.ones((4, 3))), "x0"),
        (lambda: randlin.solve(T(4), np.full((4, 2), np.nan)), "b contains"),
        (lambda: randlin.solve(np.full((4, 4), np.nan), np.ones(4)), "A contains"),
        (lambda: randlin.solve(T(4), np.ones(4), M=T(4), precondition="jacobi"), "precondition"),
        (lambda: randlin.Solver(T(4)).update(T(5)), "shape"),
    ],
)
def test_bad_arguments_are_named(call, word):
    with pytest.raises(ValueError, match=word):
        call()


@pytest.mark.parametrize("seed", range(60))
def test_no_false_success_on_random_systems(seed):
    rng = np.random.default_rng(seed)
    n, dtype = int(rng.choice([0, 1, 3, 30])), np.dtype(rng.choice(list("fdFD")))
    rank = int(rng.choice([n, n, n // 2]))
    dense = (
        gaussian(n, rank, seed=seed) * np.logspace(0, -rng.choice([0, 5, 17]), rank)
    ) @ gaussian(rank, n)
    dense = (dense * 10.0 ** rng.integers(-9, 9)).astype(dtype)
    A = [dense, sp.csr_array(dense), Counted(dense)][seed % 3]
    b, rtol = gaussian(n, seed=1).astype(dtype), rng.choice([0, 1e-10, 1e-3])
    result = randlin.solve(A, b, rtol=rtol)
    assert np.isfinite(result.x).all()
    assert result.info > 0 or np.linalg.norm(b - A @ result.x) <= rtol * np.linalg.norm(b)


@pytest.mark.parametrize("form", [sp.csr_array, Counted])
def test_penalty_rows_do_not_hide_asymmetry(form):
    A = gallery.convection_diffusion((30, 30), peclet=0.3) + sp.diags_array(
        1e20 * (np.arange(900) < 30)
    )
    result = randlin.solve(form(A), np.ones(900), rtol=1e-8)
    assert residual(A, result.x, np.ones(900)) <= 1e-8
    assert result.iterations < 5000


def test_the_message_says_what_was_built_for_several_columns():
    A = gallery.poisson((30, 30))
    result = randlin.solve(A, np.random.default_rng(0).standard_normal((900, 40)), rtol=1e-10)
    assert result.converged.all()
    assert result.message.count("Built") == 1 and "before the first step" in result.message


@pytest.mark.parametrize("name", ["factorization", "incomplete_lu", "equilibration"])
def test_a_named_preconditioner_is_built_anew_when_the_old_one_fails(name):
    A, b = gallery.poisson((36, 40)), gaussian(1440)
    solver = randlin.Solver(A, precondition=name)
    for shift in 0, 1.9, 0.7, 0:
        solver.update(shifted := A - shift * sp.eye_array(1440))
        fresh = randlin.solve(shifted, b, precondition=name)
        result = solver.solve(b, maxiter=3 * fresh.iterations + 400)
        assert fresh.converged and result.converged, result.message
        assert residual(shifted, result.x, b) <= 1e-5


def test_an_operator_that_raises_stop_iteration_loses_no_columns():
    A, products = gaussian(30, 6), iter(range(40))
    operator = randlin.Operator(
        A.shape, matvec=lambda x: A @ x + 0 * next(products), rmatvec=A.T.dot
    )
    with pytest.raises(StopIteration):
        randlin.solve(operator, gaussian(30, 9))
