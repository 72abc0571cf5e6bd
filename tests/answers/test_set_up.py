"""A set-up that fails is dropped, and one that is cheap is not passed over."""

import itertools

import numpy as np
import pytest
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery
from randlin._checks import UnsuitableError
from tests.answers import problems
from tests.answers.forms import solvers
from tests.definite.problems import residual
from tests.least_squares.common import error, gaussian, graded


def exhausted(*_):
    raise MemoryError


def narrow(A):
    """Return an operator that has no memory for a block of more than four vectors."""

    def blocks(M):
        return lambda X: M @ X if X.shape[1] <= 4 else exhausted()

    return sla.LinearOperator(
        A.shape, A.dot, A.T.dot, matmat=blocks(A), rmatmat=blocks(A.T), dtype=A.dtype
    )


@solvers("cg", "gmres", "solve")
@pytest.mark.parametrize("access", ["rows", "columns", "diagonal"])
def test_entries_that_cannot_be_read_leave_the_products(name, access):
    shape = (26, 32)
    A = gallery.poisson(shape) if name == "cg" else gallery.convection_diffusion(shape, peclet=0.1)
    b = gaussian(832)
    operator = randlin.Operator(A.shape, matvec=A.dot, **{access: exhausted})
    assert getattr(sla, name, sla.gmres)(operator, b, rtol=1e-8)[1] == 0

    result = getattr(randlin, name)(operator, b, rtol=1e-8)
    assert result.converged and residual(A, result.x, b) <= 1e-8


@solvers("lsqr", "lsmr")
@pytest.mark.parametrize("shape", [(900, 54), (54, 900)], ids=["tall", "wide"])
def test_least_squares_goes_on_without_a_sketch(name, shape):
    A, b = graded(*shape, condition=1e3), gaussian(shape[0])
    exact = np.linalg.lstsq(A, b)[0]
    options = {"atol": 1e-10, "btol": 1e-10, "iter_lim" if name == "lsqr" else "maxiter": 5000}
    assert error(getattr(sla, name)(narrow(A), b, **options)[0], exact) < 1e-5

    result = getattr(randlin, name)(narrow(A), b, **options)
    assert result.converged and error(result.x, exact) < 1e-5


@solvers("lsqr", "lsmr", "solve")
@pytest.mark.parametrize("access", ["rows", "columns"])
@pytest.mark.parametrize("fits", [0, 8, 40], ids="room for {} lines".format)
@pytest.mark.parametrize("shape", [(900, 54), (54, 900), (40_000, 12)], ids=str)
def test_least_squares_goes_on_without_lines_that_do_not_fit(name, access, fits, shape):
    A = graded(*shape, condition=1 if shape[0] > 1000 else 100)
    b = A @ gaussian(shape[1])

    def lines(indices):
        return (
            A.take(indices, axis=int(access == "columns")) if len(indices) <= fits else exhausted()
        )

    operator = randlin.Operator(shape, matvec=A.dot, rmatvec=A.T.dot, **{access: lines})
    result = getattr(randlin, name)(operator, b, **({"rtol": 1e-6} if name == "solve" else {}))
    assert result.converged and error(result.x, np.linalg.lstsq(A, b)[0]) < 1e-2


@solvers("cg", "gmres", "lsqr")
@pytest.mark.parametrize("kind", [np.linalg.LinAlgError, UnsuitableError, ZeroDivisionError])
def test_an_error_in_any_product_reaches_the_caller(name, kind):
    A, b = gallery.poisson((52, 50)), gaussian(2600)

    def solve(failing):
        calls = itertools.count()

        def product(x):
            if next(calls) == failing:
                raise kind("the operator's own")
            return A @ x

        operator = sla.LinearOperator(A.shape, product, product, dtype=float)
        return getattr(randlin, name)(operator, b), next(calls)

    result, calls = solve(None)
    assert "probed" in result.method
    for failing in range(0, calls, 1 + calls // 25):
        with pytest.raises(kind, match="the operator's own"):
            solve(failing)


def test_cg_goes_on_without_a_low_rank_approximation():
    A, b = problems.kernel(400, bandwidth=0.3, ridge=1e-3)
    assert sla.cg(narrow(A), b, rtol=1e-8)[1] == 0

    result = randlin.cg(narrow(A), b, rtol=1e-8)
    assert result.converged and residual(A, result.x, b) <= 1e-8


@pytest.mark.parametrize("multiple", [0.1, 1, 2, 2.5, 3, 4, 8])
def test_a_dense_laplacian_near_the_cap_does_not_raise(multiple):
    """The caps range from less than A to more than a sparse copy of it and its factor."""
    A = problems.complete_graph(700)
    b = A @ gaussian(700)
    yardstick = residual(A, sla.cg(A, b, rtol=1e-10, maxiter=14)[0], b)
    assert yardstick < 0.05

    result = randlin.cg(A, b, rtol=1e-10, maxiter=14, memory=int(multiple * A.nbytes))
    assert residual(A, result.x, b) <= 3 * yardstick


@pytest.mark.slow
@solvers("solve", "gmres")
def test_a_large_tree_is_factored(name):
    A, b = problems.tree(70_000, children=3), gaussian(70_000)
    factors = sla.splu(A.tocsc())
    assert factors.nnz < 4 * A.nnz and residual(A, factors.solve(b), b) < 1e-9

    # gmres counts its limit in cycles.
    result = getattr(randlin, name)(A, b, rtol=1e-8, maxiter=200 if name == "solve" else 10)
    assert result.converged and residual(A, result.x, b) <= 1e-8
