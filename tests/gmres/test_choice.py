"""The automatic choice: what gets solved, by what, and in how many steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery
from randlin._krylov._sketched_arnoldi import SketchedArnoldi
from randlin._operators import as_matrix
from tests.gmres import problems
from tests.gmres.problems import Counted, gaussian, renumbered, rescaled, residual, without_factors

PRECONDITIONERS = ["equilibration", "diagonal_ilu", "multigrid", "kaczmarz_sweep", "factorization"]


def solved(A, operator=None, **options):
    b = A @ gaussian(A.shape[0], 5)
    result = randlin.gmres(A if operator is None else operator, b, rtol=1e-8, **options)
    assert result.info == 0
    assert residual(A, result.x, b) <= 1e-8
    return result


@pytest.mark.matrices("nonsymmetric", "indefinite")
def test_real_matrices(real_system):
    A, b = real_system
    x, info = result = randlin.gmres(A, b, rtol=1e-8)
    assert info == 0
    assert residual(A, x, b) <= 1e-8
    assert result.iterations < 3000


@pytest.mark.parametrize("name", ["nonsymmetric/west0479", "nonsymmetric/sherman5"])
def test_real_matrices_shuffled_and_in_other_units(load_matrix, name):
    A = rescaled(load_matrix(name)[0]).tocsr()
    assert solved(A[np.random.default_rng(0).permutation(A.shape[0])]).iterations < 300


@pytest.mark.parametrize(
    ("make", "method", "steps"),
    [
        (lambda: problems.process(2000), "Kaczmarz", 200),
        (lambda: problems.helmholtz(30), "MINRES", 700),
        (lambda: problems.helmholtz(30, 0.5 + 0.05j), "", 700),
        (lambda: problems.oseen(20, 0.8), "", 400),
        (lambda: problems.kkt(600, 250), "", 1000),
        (lambda: gallery.convection_diffusion((40, 40)), "diagonal ILU", 80),
        (lambda: gallery.convection_diffusion((80, 80), peclet=3.0), "diagonal ILU", 200),
        (lambda: gallery.convection_diffusion((220, 220)), "multigrid", 100),
        (lambda: gallery.poisson((60, 60)), "cg", 300),
        (lambda: -gallery.poisson((60, 60)), "cg", 300),
        (lambda: gaussian((300, 300)), "full GMRES", 330),
        (lambda: rescaled(gaussian((400, 400)) + 40 * np.eye(400), 3), "equilibration", 200),
        (lambda: problems.process(600).toarray(), "Kaczmarz", 200),
    ],
)
def test_families(make, method, steps, monkeypatch):
    assert solved(make()).iterations <= steps
    without_factors(monkeypatch)
    result = solved(make())
    assert method in result.method
    assert result.iterations <= steps


def test_an_easy_system_builds_nothing():
    result = solved(problems.scattered(500, 3) + 8 * sparse.eye_array(500))
    assert result.method == "GMRES(20)"
    assert result.products == result.iterations + 1


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("form", [sparse.csc_array, sparse.csr_array.toarray, Counted])
def test_named_preconditioners(name, form):
    A = gallery.convection_diffusion((10, 10))
    result = solved(A, form(A), precondition=name)
    assert name.split("_")[0] in result.method.lower()
    assert "then" not in result.method


def test_a_named_preconditioner_that_fails_is_dropped():
    assert (
        "Went on without diagonal_ilu"
        in solved(problems.shift(50), precondition="diagonal_ilu").message
    )


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: gallery.diffusion((50, 50), decades=4), "cg + an estimated diagonal"),
        (lambda: problems.helmholtz(50), "MINRES"),
        (lambda: problems.process(2100), "a sparse copy"),
    ],
)
@pytest.mark.usefixtures("only_stencils")
def test_operators_that_probing_cannot_recover(make, method):
    A = renumbered(make())
    assert method in solved(A, Counted(A)).method


def test_a_stencil_is_probed():
    A = gallery.convection_diffusion((60, 60))
    operator = Counted(A)
    result = solved(A, operator)
    assert "probed entries" in result.method
    assert result.products == operator.count < 60


def test_rows_are_read():
    A = problems.process(500)
    operator = randlin.Operator(A.shape, matvec=A.dot, rows=lambda indices: A[indices])
    assert "a sparse copy" in solved(A, operator).method


@pytest.mark.parametrize(
    "make",
    [
        lambda: renumbered(gallery.convection_diffusion((50, 50))),
        lambda: renumbered(gallery.convection_diffusion((50, 50), peclet=2.0)),
        lambda: renumbered(gallery.convection_diffusion((14, 14, 14), peclet=0.4)),
        lambda: renumbered(gallery.poisson((14, 14, 14))),
        lambda: problems.scattered(2500, 5) + 2.7 * sparse.eye_array(2500),
        lambda: gaussian((200, 200)) + 17 * np.eye(200),
    ],
)
def test_an_unrecoverable_operator_costs_little_more_than_in_scipy(make):
    A = make()
    ours, theirs = Counted(A), Counted(A)
    solved(A, ours)
    sla.gmres(theirs, A @ gaussian(A.shape[0], 5), rtol=1e-8)
    assert ours.count <= 1.25 * theirs.count + 20


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_sketched_cycle_is_nearly_optimal(dtype):
    A = gallery.convection_diffusion((30, 30), peclet=0.1).astype(dtype)
    b = gaussian(900, dtype=dtype)
    cycle = SketchedArnoldi(as_matrix(A).matvec, 900, 200, b.dtype, np.random.default_rng(0))
    cycle.start(b, np.linalg.norm(b))
    for _ in range(50):
        estimate = cycle.step()
    best = residual(A, sla.gmres(A, b, restart=50, maxiter=1, rtol=0)[0], b)
    reached = residual(A, cycle.solution(), b)
    assert best <= reached <= 1.25 * best
    assert_allclose(estimate / np.linalg.norm(b), reached, rtol=0.25)


def test_a_dependent_basis_ends_the_cycle_and_widens_the_window():
    outliers = np.concatenate([np.geomspace(1e2, 1e7, 8), np.linspace(0.001, 1, 892)])
    A = problems.tridiagonal(900, -0.01, 0.0, 0.01) + sparse.diags_array(outliers)
    b = gaussian(900)
    cycle = SketchedArnoldi(as_matrix(A).matvec, 900, 800, b.dtype, np.random.default_rng(0))
    cycle.start(b, np.linalg.norm(b))
    while not cycle.finished:
        cycle.step()
    assert cycle.steps <= 40
    assert residual(A, cycle.solution(), b) < 1
    cycle.start(b, np.linalg.norm(b))
    assert cycle.window > 2


@pytest.mark.parametrize("wrap", [lambda A: A, Counted])
@pytest.mark.parametrize(
    "make", [lambda: problems.oseen(12, 0.5), lambda: gallery.convection_diffusion((220, 220))]
)
def test_a_plan_serves_many_solves_and_a_changed_matrix(make, wrap):
    A = make()
    solver = randlin.Solver(wrap(A))
    for seed, factor in enumerate([1, 1, 1.1, -3]):
        if factor != 1:
            A = (factor * A + sparse.diags_array(1e-4 * A.diagonal())).tocsr()
            solver.update(wrap(A))
        b, iterates = gaussian(A.shape[0], seed), []
        callback = iterates.append if A.shape[0] < 1000 else None
        result = solver.solve(b, rtol=1e-8, maxiter=3000, callback=callback)
        assert residual(A, result.x, b) <= 1e-8
        assert seed == 0 or not result.method.startswith("GMRES(20)")
        assert callback is None or len(iterates) == result.iterations


def penalised(A, size):
    return (A + sparse.diags_array(size * (np.arange(A.shape[0]) < 30))).tocsr()


@pytest.mark.parametrize("wrap", [lambda A: A, Counted])
def test_penalty_rows_do_not_pass_for_symmetry(wrap):
    A, b = penalised(gallery.convection_diffusion((30, 30), peclet=0.3), 1e20), np.ones(900)
    result = randlin.gmres(wrap(A), b, rtol=1e-8, maxiter=10)
    assert residual(A, result.x, b) <= 1e-8
    assert "cg" not in result.method


def test_huge_symmetric_part_of_an_operator_does_not_pass_for_symmetry():
    A = penalised(problems.scattered(2100, 10) + 4 * sparse.eye_array(2100), 1e9)
    ours, theirs, b = Counted(A), Counted(A), np.ones(2100)
    assert sla.gmres(theirs, b, rtol=1e-7)[1] == 0
    assert randlin.gmres(ours, b, rtol=1e-7, maxiter=30).info == 0
    assert ours.count <= 1.25 * theirs.count + 20


def test_operator_keeps_the_long_cycle_that_was_asked_for():
    n = 2100
    U, weights = np.linalg.qr(gaussian((n, 40)))[0], np.logspace(0, 6, 40)
    A = sla.LinearOperator((n, n), lambda v: v + U @ (weights * (U.T @ v)), dtype=float)
    ours, theirs, b = Counted(A), Counted(A), gaussian(n, 1)
    assert sla.gmres(theirs, b, rtol=1e-7, restart=100)[1] == 0
    assert randlin.gmres(ours, b, rtol=1e-7, restart=100).info == 0
    assert ours.count <= 1.25 * theirs.count + 20


def test_one_full_cycle_solves_as_in_scipy():
    A = problems.tridiagonal(100, -1.0, 0.01, 1.0) @ problems.shift(100)
    assert solved(A, restart=100, maxiter=1).method.startswith("GMRES(100)")


@pytest.mark.parametrize("restart", [20, 50])
def test_preconditioned_cycles_have_the_length_of_restart(restart):
    A = problems.helmholtz(30, 0.5 + 0.05j)
    options = {"restart": restart, "maxiter": 3, "precondition": "diagonal_ilu"}
    result = randlin.gmres(A, gaussian(900), rtol=1e-12, **options)
    assert (result.info, result.iterations) == (3, 3 * restart)


def test_penalty_rows_do_not_pass_for_inconsistency():
    A = penalised(gallery.convection_diffusion((30, 30), peclet=0.3), 1e20)
    result = randlin.gmres(A, np.ones(900), precondition=None)
    assert result.status is randlin.Status.STAGNATED


@pytest.mark.parametrize("dtype", [float, complex])
def test_operator_with_a_spectrum_symmetric_about_zero(dtype):
    n = 1100
    B = problems.scattered(n, 12) + 6 * sparse.eye_array(n)
    K = sparse.block_array([[None, B], [B.T, None]], format="csr")
    u = gaussian(2 * n, 3, dtype)

    def reflect(v):
        return v - 2 * u * np.vdot(u, v) / np.vdot(u, u)

    A = sla.LinearOperator(K.shape, lambda v: reflect(K @ reflect(v)), dtype=dtype)
    ours, theirs, b = Counted(A), Counted(A), reflect(np.r_[gaussian(n), np.zeros(n)])
    assert sla.gmres(theirs, b, rtol=1e-8)[1] == 0
    result = randlin.gmres(ours, b, rtol=1e-8, maxiter=30)
    assert (result.info, result.method) == (0, "GMRES(20), then MINRES")
    assert ours.count <= 1.25 * theirs.count + 20
