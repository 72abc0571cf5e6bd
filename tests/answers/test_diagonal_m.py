"""A stored diagonal M is the first candidate. Any other M is used as given."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery
from tests.answers import problems
from tests.answers.forms import forms, run, solvers
from tests.definite.problems import residual
from tests.least_squares.common import counting, error, gaussian

STORAGE = {"dia": sparse.dia_array, "csr": sparse.csr_matrix, "dense": lambda M: M.toarray()}
storages = pytest.mark.parametrize("storage", STORAGE)


def hard(name):
    """Return a system on which the inverse diagonal leaves well over a hundred steps."""
    A = gallery.diffusion((32, 36), decades=2)
    if name == "gmres":
        A = A + 0.1 * gallery.convection_diffusion((32, 36), peclet=0.3)
    return A, gaussian(1152), problems.diagonal(1 / A.diagonal())


def scipys(name, A, b, M):
    """Return the steps that SciPy takes under M, whose answer is checked."""
    steps = []
    options = {"callback_type": "pr_norm"} if name == "gmres" else {}
    x, info = getattr(sla, name, sla.cg)(A, b, rtol=1e-8, M=M, callback=steps.append, **options)
    assert info == 0 and residual(A, x, b) <= 1e-8
    return len(steps)


@solvers("cg", "gmres", "solve")
@storages
def test_others_follow_a_diagonal_that_is_not_enough(name, storage):
    A, b, M = hard(name)
    steps = scipys(name, A, b, M)
    assert steps > 150

    result = getattr(randlin, name)(A, b, rtol=1e-8, M=STORAGE[storage](M))
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert result.iterations < steps / 2


@solvers("cg", "gmres", "solve")
@forms("sparse", "capped", "matvec")
@storages
def test_a_diagonal_that_is_enough_comes_first(name, form, storage):
    units = problems.diagonal(10 ** np.random.default_rng(0).uniform(0, 2, 600))
    A = sparse.csr_array(units @ (gallery.poisson((20, 30)) + 20 * sparse.eye_array(600)) @ units)
    b, M = A @ gaussian(600), problems.diagonal(1 / A.diagonal())
    steps = scipys(name, A, b, M)
    assert steps < 15 and scipys("cg", A, b, None) > 200

    result = run(name, form, A, b, rtol=1e-8, M=STORAGE[storage](M))
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert result.iterations <= steps + 5


def test_the_first_steps_are_under_the_callers_own_diagonal():
    A, b, _ = hard("cg")
    M = problems.diagonal(np.random.default_rng(0).uniform(1, 3, 1152) / A.diagonal())
    first = (b @ (M @ b)) / (M @ b @ (A @ (M @ b))) * (M @ b)
    assert error(sla.cg(A, b, M=M, maxiter=1)[0], first) < 1e-12

    iterates = []
    assert randlin.cg(A, b, M=M, callback=iterates.append).converged
    assert abs(iterates[0] @ first) / np.linalg.norm(iterates[0]) == pytest.approx(
        np.linalg.norm(first)
    )


@solvers("cg", "gmres")
@storages
def test_without_the_automatic_choice_a_diagonal_is_used_as_given(name, storage):
    A, b, M = hard(name)
    steps = scipys(name, A, b, M)

    result = getattr(randlin, name)(A, b, rtol=1e-8, M=STORAGE[storage](M), precondition=None)
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert result.iterations == pytest.approx(steps, rel=0.1)


@solvers("cg", "gmres", "solve")
@forms("sparse", "matvec")
def test_an_operator_is_used_as_given_to_the_end(name, form):
    A, b, M = hard(name)
    steps = scipys(name, A, b, M)

    operator = counting(M)
    result = run(name, form, A, b, rtol=1e-8, M=operator)
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert steps / 3 < result.iterations <= 1.1 * steps
    assert operator.count >= result.iterations


def test_a_stored_m_that_is_not_diagonal_is_used_as_given():
    A, b, D = hard("cg")
    M = sparse.csr_array(D - 0.3 * D @ A @ D)
    steps = scipys("cg", A, b, M)

    result = randlin.cg(A, b, rtol=1e-8, M=M)
    assert result.converged
    assert result.iterations == pytest.approx(steps, rel=0.1)
