"""Bad scaling is not singularity, and a few huge rows do not hide the rest."""

import numpy as np
import pytest
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery
from tests.answers import problems
from tests.answers.forms import cap, forms, in_form, run, solvers, stored_forms
from tests.gmres.problems import residual
from tests.least_squares.common import error, gaussian


@stored_forms
def test_a_tall_solve_with_one_huge_column(form):
    G, b = gaussian(260, 24), gaussian(260)
    units = np.where(np.arange(24) == 7, 3e6, 1)
    exact = np.linalg.lstsq(G, b)[0] / units
    assert error(np.linalg.lstsq(G * units, b)[0], exact) < 1e-6

    result = run("solve", form, G * units, b)
    assert result.converged
    assert error(result.x, exact) < 1e-2


@stored_forms
def test_a_wide_solve_with_one_huge_row(form):
    G, b = gaussian(16, 240), gaussian(16)
    units = np.where(np.arange(16) == 7, 3e6, 1)
    A, exact = units[:, None] * G, np.linalg.lstsq(G, b / units)[0]
    assert error(np.linalg.lstsq(A, b)[0], exact) < 1e-6

    result = run("solve", form, A, b)
    assert result.converged
    assert error(result.x, exact) < 1e-2


@forms("dense", "sparse")
@pytest.mark.parametrize("n", [36, 90])
def test_rows_over_many_decades_are_not_taken_for_singularity(form, n):
    units = np.random.default_rng(0).permutation(np.logspace(-7, 7, n))
    A, exact = units[:, None] * gaussian(n, n), gaussian(n)
    assert error(np.linalg.solve(A, A @ exact), exact) < 1e-9

    result = run("solve", form, A, A @ exact, rtol=1e-10)
    assert result.converged
    assert error(result.x, exact) < 1e-6


@solvers("cg", "gmres", "solve")
@stored_forms
@pytest.mark.parametrize("penalty", [1e12, 1e30])
def test_penalty_rows_do_not_hide_the_interior(name, form, penalty):
    A, b = problems.penalised(700, penalty)
    even = problems.diagonal(1 / A.diagonal())
    exact = np.linalg.solve((even @ A).toarray(), even @ b)
    assert error(sla.gmres(even @ A, even @ b)[0], exact) < 1e-3

    result = run(name, form, A, b)
    assert result.converged
    assert error(result.x, exact) < 1e-2


def single_precision(unit):
    A = gallery.poisson((24, 32)) + problems.diagonal(np.full(768, 0.004))
    return (unit * A).astype(np.float32), gaussian(768).astype(np.float32)


@forms("sparse", "dense", "capped", "matvec")
@pytest.mark.parametrize("unit", [1e-9, 1, 2e9])
def test_a_newton_step_in_single_precision_does_not_depend_on_units(form, unit):
    A, b = single_precision(unit)
    assert residual(A, sla.gmres(A, b, rtol=9e-4)[0], b) <= 1e-3

    result = randlin.InnerSolver(**cap(A, form))(in_form(A, form), b, rtol=1e-3)
    assert result.converged
    assert residual(A, result.x, b) <= 1.01e-3


@solvers("cg", "gmres", "solve")
@forms("sparse", "capped", "matvec")
@pytest.mark.parametrize("unit", [1e-9, 2e9])
def test_a_solve_in_single_precision_does_not_depend_on_units(name, form, unit):
    A, b = single_precision(unit)
    assert residual(A, sla.cg(A, b, rtol=9e-5)[0], b) <= 1e-4

    result = run(name, form, A, b, rtol=1e-4)
    assert result.converged and result.x.dtype == np.float32
    assert residual(A, result.x, b) <= 1.05e-4


@solvers("cg", "gmres", "solve")
@forms("sparse", "matvec")
@pytest.mark.parametrize("stiffness", [1e7, 1e10])
def test_looking_past_stiff_ties_keeps_the_forces_on_them(name, form, stiffness):
    A, exact = problems.tied((1500,), 25, stiffness), gaussian(1500)
    assert error(sla.cg(A, A @ exact)[0], exact) > 0.9

    result = run(name, form, A, A @ exact)
    assert result.converged and error(result.x, exact) < 0.1


@solvers("cg", "gmres", "solve")
@forms("sparse", "dense")
def test_unknowns_in_units_over_many_decades(name, form):
    units = problems.diagonal(np.random.default_rng(1).permutation(np.logspace(-3.5, 3.5, 616)))
    A, exact = units @ gallery.poisson((22, 28)) @ units, 2 + np.cos(np.arange(616))
    assert error(sla.cg(A, A @ exact)[0], exact) > 0.5

    result = run(name, form, A, A @ exact)
    assert result.converged and error(result.x, exact) < 0.1
