"""Matrices that are not quite symmetric, and that plain CG solves all the same."""

import numpy as np
import pytest
from scipy.sparse import linalg as sla

from randlin import gallery
from tests.answers import problems
from tests.answers.forms import every_form, forms, run
from tests.definite.problems import T, residual
from tests.least_squares.common import error


@every_form
@pytest.mark.parametrize("choice", ["auto", "plain", "diagonal M", "operator M"])
def test_a_rod_with_identity_rows_at_its_ends(form, choice):
    """With b zero at the ends, CG never leaves the interior block, which is definite."""
    n = 260
    ends = np.arange(n) % (n - 1) == 0
    A, b = problems.identity_rows(n**2 * T(n), 2 + np.cos(np.arange(n) / 40), ends)
    jacobi = problems.diagonal(1 / A.diagonal())
    M = {"diagonal M": jacobi, "operator M": sla.aslinearoperator(jacobi)}.get(choice)
    theirs, info = sla.cg(A, b, rtol=1e-8, M=M)
    assert info == 0 and residual(A, theirs, b) <= 1e-8

    precondition = None if choice == "plain" else "auto"
    result = run("cg", form, A, b, rtol=1e-8, M=M, precondition=precondition)
    assert result.converged, result.message
    assert residual(A, result.x, b) <= 1e-8


@forms("sparse", "capped", "matvec")
@pytest.mark.parametrize("seed", range(6))
def test_finite_elements_with_identity_rows_on_the_boundary(form, seed):
    K, load, rim, _ = problems.membrane(800 + 90 * seed, seed)
    A, b = problems.identity_rows(K, load, rim)
    exact = sla.spsolve(A.tocsc(), b)
    theirs, info = sla.cg(A, b, rtol=1e-10)
    assert info == 0 and error(theirs, exact) < 1e-9

    result = run("cg", form, A, b, rtol=1e-10)
    assert result.converged, result.message
    assert residual(A, result.x, b) <= 1e-10
    assert error(result.x, exact) < 3e-8


@every_form
@pytest.mark.parametrize("stretch", [1.3, 2])
def test_a_neumann_problem_whose_rows_are_divided_by_their_cells_volumes(form, stretch):
    """A is singular too. Plain CG stays in its range, where the weighted mean is zero."""
    A, b, volumes = problems.stretched_neumann((34, 28), stretch)
    theirs, info = sla.cg(A, b, rtol=1e-7)
    assert info == 0 and residual(A, theirs, b) <= 1e-7
    assert abs(np.average(theirs, weights=volumes)) < 1e-9

    result = run("cg", form, A, b, rtol=1e-7)
    assert result.converged, result.message
    assert residual(A, result.x, b) <= 1e-7
    assert error(result.x, theirs) < 1e-4


@forms("sparse", "matvec")
@pytest.mark.parametrize("choice", ["auto", None])
@pytest.mark.parametrize("seed", range(3))
def test_identity_rows_whose_values_x0_holds(form, choice, seed):
    """A is far from symmetric, and CG meets long plateaus inside the boundary."""
    shape = 11, 10, 12
    inside = np.pad(np.ones(np.subtract(shape, 2), bool), 1).ravel()
    K = 1e3 * gallery.diffusion(shape, decades=5, rng=seed)
    A, b = problems.identity_rows(K, np.ones(len(inside)), ~inside)
    x0 = ~inside * np.linspace(1, 2, len(inside))
    theirs, info = sla.cg(A, b + x0, x0, rtol=1e-8)
    assert info == 0 and residual(A, theirs, b + x0) <= 1e-8

    result = run("cg", form, A, b + x0, x0=x0, rtol=1e-8, precondition=choice)
    assert result.converged, result.message
    assert error(result.x, theirs) < 1e-6
