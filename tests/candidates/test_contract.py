"""What every iterative candidate promises."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from randlin import gallery
from randlin import preconditioners as P
from randlin._problem import as_problem
from randlin._problem._budget import OverBudgetError
from randlin.preconditioners._composed import _saddle_point
from randlin.preconditioners._incomplete_factors import _incomplete_cholesky, _incomplete_lu
from randlin.preconditioners._multilevel import _multigrid
from tests.candidates.problems import beam, flow, gaussian, shuffled, steps

CASES = {
    "cholesky": (P.IncompleteCholesky, _incomplete_cholesky.INCOMPLETE_CHOLESKY, beam(30, 20)[0]),
    "lu": (P.IncompleteLU, _incomplete_lu.INCOMPLETE_LU, gallery.convection_diffusion((40, 40))),
    "multigrid": (P.Multigrid, _multigrid.MULTIGRID, shuffled(gallery.poisson((50, 50)))),
    "convection": (
        P.Multigrid,
        _multigrid.GENERAL_MULTIGRID,
        gallery.convection_diffusion((50, 50)),
    ),
    "blocks": (P.Multigrid, _multigrid.BLOCK_MULTIGRID, beam(40, 20)[0]),
    "darcy": (P.SaddlePoint, _saddle_point.SADDLE_POINT, flow(30, viscosity=0, mass=1)),
    "stokes": (P.SaddlePoint, _saddle_point.VISCOUS_SADDLE_POINT, flow(30)),
}
each_case = pytest.mark.parametrize(("build", "candidate", "A"), CASES.values(), ids=CASES)


@each_case
def test_the_cost_foretells_steps_work_and_memory(build, candidate, A):
    candidate.build(as_problem(A))  # Compiling takes memory too.
    problem = as_problem(A)
    cost = candidate.formula(problem)
    tracemalloc.start()
    M = candidate.build(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 / 3 < steps(A, M) / cost.steps < 3
    assert 1 / 2 < M._work / cost.step < 2
    assert peak < 2 * cost.bytes


@each_case
def test_pricing_waits_until_a_look_is_affordable(build, candidate, A):
    problem = as_problem(A)
    with pytest.raises(OverBudgetError), problem.budget.lend(0, np.inf):
        candidate.quote(problem)
    assert not problem.has_dominance


@each_case
def test_a_build_stops_at_its_limit_and_charges_about_its_quote(build, candidate, A):
    problem = as_problem(A)
    quote = candidate.quote(problem)
    with pytest.raises(OverBudgetError), problem.budget.lend(quote.setup / 500, np.inf):
        candidate.build(problem)
    assert problem.budget.spent <= quote.setup / 500
    with problem.budget.lend(2 * quote.setup, np.inf):
        assert steps(A, candidate.build(problem)) < 3 * quote.steps


@each_case
def test_repeats_and_leaves_its_input_and_the_global_generator_alone(build, candidate, A):
    A, b = sp.csr_array(A, copy=True), gaussian(A.shape[0])
    for values in (A.data, A.indices, A.indptr, b):
        values.flags.writeable = False
    before = np.random.get_state()[1:3]  # noqa: NPY002
    assert_array_equal(build(A) @ b, build(A) @ b)
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@each_case
@pytest.mark.parametrize("scale", [-1.0, 2.0**-600, 2.0**600])
def test_follows_sign_and_units(build, candidate, A, scale):
    b = gaussian(A.shape[0])
    expected = build(A) @ b
    assert_allclose(scale * (build(scale * A) @ b), expected, atol=1e-8 * abs(expected).max())


@each_case
def test_other_types_and_formats(build, candidate, A):
    b, M = gaussian(A.shape[0]), build(A)
    assert_allclose(M @ (1j * b), 1j * (M @ b), atol=1e-9)
    assert_allclose(build(sp.csc_array(A)) @ b, M @ b, atol=1e-9)
    single = build(A.astype(np.float32))
    assert (single @ b.astype(np.float32)).dtype == np.float32
    assert steps(A, single) <= steps(A, M) + 3


@each_case
def test_nan_is_refused(build, candidate, A):
    A = sp.csr_array(A, copy=True)
    A.data[5] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        build(A)


@pytest.mark.parametrize("build", [P.IncompleteCholesky, P.IncompleteLU, P.Multigrid])
@pytest.mark.parametrize("n", [0, 1, 2])
def test_tiny_matrices(build, n):
    assert_allclose(build(sp.csr_array(4 * np.eye(n))) @ np.ones(n), np.full(n, 0.25))
