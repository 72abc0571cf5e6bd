"""Operators that are not exactly linear, or whose `rmatvec` is not exactly the adjoint."""

from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import NoConvergence, newton_krylov
from scipy.sparse import linalg as sla

import randlin
from tests.answers import problems
from tests.answers.forms import solvers
from tests.definite.problems import residual
from tests.least_squares.common import error

LIMIT = {"lsqr": "iter_lim", "lsmr": "maxiter"}


@solvers("cg", "gmres", "solve")
@pytest.mark.parametrize("unit", [2e-6, 1, 5e7])
def test_success_holds_for_a_jacobian_by_differences_with_a_fixed_step(name, unit):
    J, b, _ = problems.differenced((11, 15), unit)
    theirs, info = getattr(sla, name, sla.gmres)(J, b, rtol=1e-4, maxiter=100)
    assert info == 0 and residual(J, theirs, b) <= 1e-4

    result = getattr(randlin, name)(J, b, rtol=1e-4, maxiter=100)
    assert residual(J, result.x, b) <= 1e-4
    assert result.converged


@solvers("cg", "gmres", "solve")
def test_a_tolerance_below_the_noise_of_differences_is_not_claimed(name):
    J, b, exact_jacobian = problems.differenced((11, 15), unit=1)
    exact = sla.spsolve(exact_jacobian.tocsc(), b)
    assert 1e-11 < residual(J, exact, b) < 1e-6

    result = getattr(randlin, name)(J, b, rtol=1e-13, maxiter=200)
    assert not result.converged
    assert error(result.x, exact) < 1e-5


@solvers("lsqr", "lsmr")
@pytest.mark.parametrize("condition", [10, 5e3])
def test_an_adjoint_that_takes_the_real_part_gives_real_unknowns(name, condition):
    A, b, stacked, both_parts = problems.real_unknowns(800, 50, condition)
    exact = np.linalg.lstsq(stacked, both_parts)[0]
    options = {"atol": 1e-10, "btol": 1e-10, LIMIT[name]: 5000}
    assert error(getattr(sla, name)(A, b, **options)[0], exact) < 1e-4

    result = getattr(randlin, name)(A, b, **options)
    assert error(result.x, exact) < 1e-3
    assert result.converged


@solvers("lsqr", "lsmr")
def test_an_unmatched_back_projector_gives_a_usable_image(name):
    """No least-squares test can be met, so any status will do."""
    forward, backward, b, image = problems.tomography(22, views=36)
    A = sla.LinearOperator(forward.shape, forward.dot, backward.dot, dtype=float)
    yardstick = error(getattr(sla, name)(A, b)[0], image)
    assert yardstick < 0.1

    assert error(getattr(randlin, name)(A, b).x, image) < 3 * yardstick


@pytest.mark.slow
def test_a_noisy_jacobian_does_not_make_newton_run_away():
    """Near the fold and on a fine grid, SciPy's inner solver crawls but stays near the start."""
    n = 12_000
    F = problems.combustion(n, heat=3.512)
    start = np.sin(np.linspace(0, np.pi, n + 2)[1:-1])

    def last_residual(method):
        iterates = [start]
        with suppress(NoConvergence):
            options = {"maxiter": 20, "f_tol": 1e-4, "callback": lambda u, _: iterates.append(u)}
            newton_krylov(F, start, method=method, **options)
        return abs(F(iterates[-1])).max()

    yardstick = last_residual("lgmres")
    assert yardstick < 10 * abs(F(start)).max()

    assert last_residual(randlin.InnerSolver()) <= 3 * yardstick
