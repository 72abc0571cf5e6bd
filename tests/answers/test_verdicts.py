"""A verdict needs evidence, and a message describes the x that is returned."""

import re

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg as sla

import randlin
from randlin import Status, gallery
from tests.answers import problems
from tests.answers.forms import forms, run, solvers
from tests.definite.problems import residual
from tests.least_squares.common import counting, dense, error, gaussian


@pytest.mark.parametrize("store", [sparse.csr_array, dense])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_minres_is_judged_by_the_shift_that_it_was_given(store, kind):
    """Single precision holds A exactly, but not its diagonal less the shift."""
    A = gallery.poisson((14, 15))
    shift, b = np.linalg.eigvalsh(A.toarray())[1] - 3e-4, gaussian(210).astype(kind)
    rtol = 1e-9 if kind is np.float64 else 1e-3
    result = randlin.minres(store(A.astype(np.float32)), b, shift=shift, rtol=rtol)
    assert result.converged and result.x.dtype == kind
    assert residual(A - shift * sparse.eye_array(210), result.x.astype(float), b) <= 1.01 * rtol


def test_minres_does_not_claim_what_rounding_x_takes_away():
    A, b = gallery.poisson((14, 15)).astype(np.float32), gaussian(210).astype(np.float32)
    result = randlin.minres(A, b, shift=0.1, rtol=1e-9)
    assert not result.converged and result.x.dtype == np.float32
    assert residual(A - 0.1 * sparse.eye_array(210), result.x.astype(float), b) < 1e-4


@solvers("minres", "gmres", "solve")
@pytest.mark.parametrize("contrast", [1e4, 1e6, 1e8])
def test_darcy_flow_through_tight_rock_is_solved(name, contrast):
    A, b = problems.darcy((21, 19), contrast)
    result = getattr(randlin, name)(A, b, maxiter=150 if name == "gmres" else 3000)
    assert result.converged and residual(A, result.x, b) <= 1e-5


@pytest.mark.parametrize("contrast", [1e5, 1e9])
def test_an_unsolved_darcy_system_is_not_called_inconsistent(contrast):
    A, b = problems.darcy((12, 13), contrast)
    result = randlin.gmres(A, b, memory=32 * (A.nnz + 4 * len(b)), maxiter=300)
    assert result.status is not Status.INCONSISTENT, result.message


@forms("sparse", "dense", "matvec")
@pytest.mark.parametrize("penalty", [1e60, 1e100, 1e140])
def test_a_huge_penalty_is_taken_neither_for_singularity_nor_for_indefiniteness(form, penalty):
    K, load, rim, _ = problems.membrane(500)
    exact = sla.spsolve(*problems.identity_rows(K, load, rim))
    result = run("cg", form, K + problems.diagonal(penalty * rim), load * ~rim)
    assert result.converged, result.message
    assert error(result.x, exact) < 1e-4


@solvers("cg", "gmres", "minres")
def test_our_own_overflow_is_not_blamed_on_a_stored_matrix(name):
    K, load, rim, _ = problems.membrane(500)
    result = run(name, "sparse", K + problems.diagonal(1e250 * rim), load * ~rim)
    assert result.converged, result.message


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cycles", [2, 12])
def test_gmres_under_a_varying_m_returns_the_point_that_it_describes(seed, cycles):
    A, b = gallery.diffusion((25, 28), decades=2, rng=seed), gaussian(700, seed=seed)
    smooth = gallery.poisson((25, 28))
    M = sla.LinearOperator(A.shape, lambda v: sla.cg(smooth, v, rtol=0.3)[0], dtype=float)
    result = randlin.gmres(counting(A), b, M=M, rtol=1e-9, maxiter=cycles)

    left = residual(A, result.x, b)
    assert not result.converged and left <= 1 + 1e-9
    quoted = re.findall(r"stagnated at (\S+\d)", result.message)
    assert [float(level) for level in quoted] == pytest.approx([left] * len(quoted), rel=0.1)


@solvers("cg", "minres")
def test_an_asymmetric_m_is_named(name):
    A, b = gallery.poisson((30, 30)), gaussian(900)
    sweep = sla.splu(sparse.tril(A, format="csc")).solve
    M = sla.LinearOperator(A.shape, sweep, dtype=float)
    result = getattr(randlin, name)(A, b, M=M, rtol=1e-10, maxiter=200)
    assert not result.converged and "M is not symmetric" in result.message

    jacobi = sla.aslinearoperator(problems.diagonal(1 / A.diagonal()))
    assert "symmetric" not in getattr(randlin, name)(A, b, M=jacobi, maxiter=5).message


@solvers("cg", "solve")
def test_a_first_direction_without_curvature_is_no_null_vector(name):
    """With a source in the mass balance alone, ``b^H A b`` is exactly zero."""
    A, b = problems.darcy((9, 8), contrast=1)
    units = problems.diagonal(np.where(A.diagonal() > 0, 1e4, 1e-4))
    result = run(name, "matvec", units @ A @ units, b)
    assert result.status is not Status.INCONSISTENT and result.converged == (name == "solve")
