"""The caller's limits are enough if they are for SciPy, and no progress is thrown away."""

import numpy as np
import pytest
from scipy.sparse import linalg as sla

import randlin
from tests.answers import problems
from tests.answers.forms import every_form, forms, run, solvers
from tests.definite.problems import residual, shuffled
from tests.gmres.problems import helmholtz
from tests.least_squares.common import counting, error, gaussian

LIMIT = {"lsqr": "iter_lim", "lsmr": "maxiter"}


@forms("dense", "capped", "matvec")
@pytest.mark.parametrize(("n", "distinct"), [(900, 14), (500, 20)])
def test_a_maxiter_that_is_enough_for_scipys_cg(form, n, distinct):
    """The residual stands still until CG has met every eigenvalue, and then drops at once."""
    A, b = problems.few_eigenvalues(n, distinct, condition=1e3), gaussian(n)
    iterates = []
    theirs, info = sla.cg(A, b, rtol=1e-8, callback=iterates.append)
    assert info == 0 and residual(A, theirs, b) <= 1e-8

    maxiter = len(iterates) * 5 // 4 + 2
    result = run("cg", form, A, b, rtol=1e-8, maxiter=maxiter)
    assert result.converged and result.iterations <= maxiter
    assert residual(A, result.x, b) <= 1e-8


@every_form
@pytest.mark.parametrize("precondition", ["auto", None])
def test_one_cycle_as_long_as_the_system_is_full_gmres(form, precondition):
    A, b = helmholtz(18, shift=1.1), gaussian(324)
    options = {"rtol": 1e-8, "restart": 324, "maxiter": 1}
    assert residual(A, sla.gmres(A, b, **options)[0], b) <= 1e-8

    result = run("gmres", form, A, b, precondition=precondition, **options)
    assert result.converged and residual(A, result.x, b) <= 1e-8


@forms("sparse", "dense")
@pytest.mark.parametrize("precondition", ["equilibration", "diagonal_ilu", "kaczmarz_sweep"])
def test_restart_is_honoured_under_a_named_preconditioner(form, precondition):
    A, b = helmholtz(22, shift=1.1), gaussian(484)
    options = {"rtol": 1e-8, "restart": 484, "maxiter": 1}
    assert residual(A, sla.gmres(A, b, **options)[0], b) <= 1e-8

    result = run("gmres", form, A, b, precondition=precondition, **options)
    assert result.converged and residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("seed", range(2))
def test_a_warm_start_takes_about_scipys_products(seed):
    A = problems.kernel(560, bandwidth=0.3, ridge=1e-3, seed=seed)[0]
    b = A @ gaussian(560)
    x0 = sla.cg(A, b, rtol=1e-7)[0]
    theirs, ours = counting(A), counting(A)
    assert sla.cg(theirs, b, x0, rtol=1e-8)[1] == 0

    assert randlin.cg(ours, b, x0, rtol=1e-8).converged
    assert ours.count <= 1.25 * theirs.count + 5


@solvers("cg", "gmres", "solve")
@every_form
def test_a_start_that_meets_the_tolerance_is_returned(name, form):
    A, b = problems.membrane(300)[:2]
    A = A + problems.diagonal(b)
    x0 = np.linalg.solve(A.toarray(), b)
    assert residual(A, x0, b) < 1e-10

    result = run(name, form, A, b, x0=x0, rtol=1e-8)
    assert result.converged and result.iterations == 0
    assert error(result.x, x0) < 1e-14


@solvers("lsqr", "lsmr")
def test_a_few_plain_steps_take_scipys_products(name):
    """Up to four more verify the answer."""
    A, b = gaussian(340, 230), gaussian(340)
    theirs, ours = counting(A), counting(A)
    expected, _, steps = getattr(sla, name)(theirs, b, **{LIMIT[name]: 24})[:3]
    assert steps == 24

    assert error(getattr(randlin, name)(ours, b, **{LIMIT[name]: 24}).x, expected) < 1e-8
    assert ours.count <= theirs.count + 4


@solvers("lsqr", "lsmr")
def test_a_failed_probe_does_not_restart_least_squares(name):
    """The operator is dense, and three small singular values are found only late in the run."""
    values = np.append([1e-3, 4e-3, 1e-2], np.linspace(0.16, 1, 447))
    A, b = problems.with_singular_values(560, values), gaussian(560)
    exact = np.linalg.lstsq(A, b)[0]
    options = {"atol": 1e-12, "btol": 1e-12, LIMIT[name]: 115}
    yardstick = error(getattr(sla, name)(A, b, **options)[0], exact)
    assert yardstick < 0.1

    assert error(run(name, "matvec", A, b, **options).x, exact) <= 3 * yardstick


@solvers("lsqr", "lsmr")
@forms("sparse", "capped", "matvec")
def test_many_null_vectors_do_not_make_least_squares_start_again(name, form):
    A, b = problems.fixed_effects(5200, groups=44)
    theirs = counting(A)
    expected, istop = getattr(sla, name)(theirs, b, atol=1e-8, btol=1e-8)[:2]
    assert istop == 2

    result = run(name, form, A, b, atol=1e-8, btol=1e-8)
    assert result.converged and error(result.x, expected) < 1e-3
    assert result.products <= 2 * theirs.count


@pytest.mark.parametrize("renumber", [False, True], ids=["stencil", "renumbered"])
def test_a_solver_remembers_that_its_operator_is_indefinite(renumber):
    """A later right-hand side costs no more than if the caller had said so.

    On a stencil, whose entries are in hand by then, it repeats none of the attempts that failed.
    """
    A = shuffled(helmholtz(26, shift=0.45)) if renumber else helmholtz(26, shift=0.45)
    first, second = gaussian(2, 676)
    eigenvalues = np.linalg.eigvalsh(A.toarray())
    assert eigenvalues[0] < 0 < eigenvalues[-1] and abs(eigenvalues).min() > 1e-4

    earlier, later = {}, {}
    for assume in (None, "sym"):
        solver = randlin.Solver(counting(A), assume=assume)
        earlier[assume] = solver.solve(first, rtol=1e-8)
        assert earlier[assume].converged
        later[assume] = solver.solve(second, rtol=1e-8)
        assert residual(A, later[assume].x, second) <= 1e-8
    assert later[None].iterations <= 1.1 * later["sym"].iterations + 1
    assert later[None].products <= 1.1 * later["sym"].products + 2
    if not renumber:
        assert later[None].iterations <= earlier[None].iterations / 2


@forms("dense", "capped", "matvec")
def test_single_precision_stops_at_its_floor(form):
    n = 440
    A, b = (each.astype(np.float32) for each in problems.kernel(n, bandwidth=0.3, ridge=1e-6))
    rounded = np.linalg.solve(A.astype(float), b.astype(float)).astype(np.float32)
    assert residual(A, rounded, b) > 1e-3

    result = run("cg", form, A, b)
    assert not result.converged and np.isfinite(result.x).all()
    assert result.status is not randlin.Status.MAX_ITERATIONS
    assert result.iterations <= 3 * n


def test_a_limit_that_plain_steps_would_meet_does_not_let_a_strayed_answer_pass():
    _, A, b, exact = problems.wide_ridge(120, 640, ridge=1e-6, least_scale=0.005)
    plain = randlin.cg(A, b, rtol=1e-6, precondition=None).iterations
    for maxiter in range(plain, plain + 40):
        result = randlin.cg(A, b, rtol=1e-6, maxiter=maxiter)
        assert np.linalg.norm(result.x - exact) < 1e-3 * np.linalg.norm(exact)
