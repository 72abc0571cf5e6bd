"""Directions that A hardly sees stay out of x, as they do in plain iteration."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery
from tests.answers import problems
from tests.answers.forms import cap, every_form, forms, in_form, run, solvers
from tests.definite.problems import residual
from tests.least_squares.common import error, gaussian, graded, truth


@solvers("cg", "gmres")
@forms("dense", "capped", "matvec", "gram")
def test_ridge_regression_with_more_features_than_samples(name, form):
    X, A, b, exact = problems.wide_ridge(120, 640, ridge=1e-4)
    theirs, info = getattr(sla, name)(A, b, rtol=1e-6)
    assert info == 0 and error(theirs, exact) < 2e-5

    if form == "gram":
        result = getattr(randlin, name)(randlin.GramOperator(X, ridge=1e-4), b, rtol=1e-6)
    else:
        result = run(name, form, A, b, rtol=1e-6)
    assert result.converged
    assert error(result.x, exact) <= 30 * error(theirs, exact)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shape", [(30, 300), (60, 640), (120, 640), (200, 900)])
@pytest.mark.parametrize(("ridge", "scale"), [(1e-6, 0.005), (1e-4, 0.02)])
def test_what_scaling_has_added_to_x_does_not_stay(shape, ridge, scale, store):
    _, A, b, exact = problems.wide_ridge(*shape, ridge=ridge, least_scale=scale)
    result = randlin.cg(store(A), b, rtol=1e-6)
    assert result.converged and error(result.x, exact) < 1e-4


@solvers("lsqr", "lsmr")
@every_form
def test_nearly_collinear_columns_leave_x_modest(name, form):
    A, b = problems.collinear(640, 48, gap=1e-7)
    theirs, istop = getattr(sla, name)(A, b)[:2]
    assert istop == 2 and norm(theirs) < 10 and residual(A, theirs, b) > 0.01

    x, istop = run(name, form, A, b)[:2]
    assert norm(x) <= 30 * norm(theirs)
    assert istop == 2


@solvers("cg", "gmres", "solve")
@every_form
def test_a_singular_system_gets_the_solution_nearest_x0(name, form):
    A, basis = problems.singular_gram(240, rank=110, decades=2)
    target, x0 = gaussian(2, 240)
    b, nearest = A @ target, x0 + basis @ (basis.T @ (target - x0))
    theirs, info = getattr(sla, name, sla.cg)(A, b, x0, rtol=1e-10)
    assert info == 0 and error(theirs, nearest) < 1e-6

    result = run(name, form, A, b, x0=x0, rtol=1e-10)
    assert result.converged
    assert error(result.x, nearest) < 1e-5


@solvers("lsqr", "lsmr")
@every_form
@pytest.mark.parametrize("shape", [(500, 90), (90, 500)], ids=["tall", "wide"])
def test_rank_deficient_least_squares_gets_the_solution_nearest_x0(name, form, shape):
    A = graded(*shape, condition=100, rank=60) * np.logspace(0, 1, shape[1])
    b, x0 = gaussian(shape[0]), gaussian(shape[1])
    nearest = truth(A, b, x0=x0)
    limit = "iter_lim" if name == "lsqr" else "maxiter"
    options = {"x0": x0, "atol": 1e-11, "btol": 1e-11, limit: 5000}
    assert error(getattr(sla, name)(A, b, **options)[0], nearest) < 1e-6

    result = run(name, form, A, b, **options)
    assert result.converged
    assert error(result.x, nearest) < 1e-5


@every_form
def test_an_update_to_a_singular_matrix_keeps_the_mean_of_x0(form):
    L = gallery.weighted_grid((26, 34), decades=2)
    leaky = L + problems.diagonal(1e-3 * np.random.default_rng(0).random(884) ** 4)
    centred = gaussian(884) - gaussian(884).mean()
    assert error(sla.cg(L, L @ centred, rtol=1e-10)[0], centred) < 1e-6

    solver = randlin.Solver(in_form(leaky, form), **cap(L, form))
    assert solver.solve(leaky @ centred, rtol=1e-10).converged
    solver.update(in_form(L, form))
    result = solver.solve(L @ centred, rtol=1e-10)
    assert result.converged
    assert error(result.x, centred) < 1e-5


@solvers("gmres", "solve")
@every_form
def test_a_markov_chain_keeps_its_total_probability(name, form):
    """The correction to a distribution lies in the generator's range, so it adds up to zero."""
    Q = problems.markov_chain((30, 36), drift=0.85)
    uniform = np.full(1080, 1 / 1080)
    theirs, info = sla.gmres(Q, -Q @ uniform, rtol=1e-8)
    assert info == 0 and abs(theirs.sum()) < 1e-9

    result = run(name, form, Q, -Q @ uniform, rtol=1e-8)
    assert result.converged
    assert abs(result.x.sum()) < 1e-6


@solvers("cg", "gmres")
@forms("sparse", "capped", "matvec")
def test_gradients_in_the_air_stay_out_of_a_curl_curl_solution(name, form):
    A, b = problems.curl_curl((10, 8, 8), air=1e-9)
    exact = sla.spsolve(A.tocsc(), b)
    theirs, info = getattr(sla, name)(A, b, rtol=1e-8)
    assert info == 0 and error(theirs, exact) < 1e-6

    result = run(name, form, A, b, rtol=1e-8)
    assert result.converged
    assert error(result.x, exact) < 1e-5


@solvers("lsqr", "lsmr")
@every_form
def test_the_defaults_do_not_amplify_the_noise_in_a_deconvolution(name, form):
    A, b, signal = problems.blurred(320, width=3.5, noise=2e-4)
    yardstick = error(getattr(sla, name)(A, b)[0], signal)
    assert yardstick < 0.3

    assert error(run(name, form, A, b).x, signal) < 3 * yardstick


@solvers("lsqr", "lsmr")
@pytest.mark.parametrize("precondition", ["auto", "scaling", "sweeps", "sketch"])
@pytest.mark.parametrize("damp", [1e-6, 1e-4, 1e-2])
def test_light_damping_keeps_x_out_of_the_null_space(name, precondition, damp):
    A, b = problems.fixed_effects(900, groups=6)
    U, values, Vh = np.linalg.svd(A.toarray(), full_matrices=False)
    exact = Vh.T @ ((values > 1e-9) * values / (values**2 + damp**2) * (U.T @ b))
    result = run(name, "sparse", A, b, damp=damp, atol=1e-8, btol=1e-8, precondition=precondition)
    assert result.converged and error(result.x, exact) < 3e-6


def test_shifted_factors_leave_no_rounding_in_the_null_space():
    A, basis = problems.singular_gram(200, rank=90, decades=1)
    exact = basis @ gaussian(90)
    result = randlin.cg(A, A @ exact, rtol=1e-12, precondition="factorization")
    assert result.converged and error(result.x, exact) < 1e-9


@solvers("lsqr", "lsmr")
@forms("dense", "matvec")
@pytest.mark.parametrize(("stations", "side"), [(250, 18), (330, 13)], ids=["wide", "tall"])
def test_the_defaults_do_not_amplify_the_noise_in_a_gravity_survey(name, form, stations, side):
    A, b, density = problems.gravity(stations, side, depth=3.2, noise=1e-4)
    yardstick = error(getattr(sla, name)(A, b)[0], density)
    assert yardstick < 0.2 and error(np.linalg.lstsq(A, b)[0], density) > 1

    assert error(run(name, form, A, b).x, density) < 2 * yardstick


@solvers("lsqr", "lsmr")
@pytest.mark.parametrize("shape", [(300, 140), (110, 320)], ids=["tall", "wide"])
def test_steps_past_the_tolerance_do_not_amplify_noise(name, shape):
    """The Laplace transform, whose singular values fall so fast that the tolerance regularises."""
    rates, times = np.linspace(0.1, 5, shape[0]), np.linspace(0, 6, shape[1])
    A, signal = np.exp(-np.outer(rates, times)), times * np.exp(-times)
    b = problems.with_noise(A @ signal, 1e-2)
    solve = getattr(randlin, name)
    assert error(solve(A, b).x, signal) < 1.5 * error(solve(A, b, precondition=None).x, signal)
