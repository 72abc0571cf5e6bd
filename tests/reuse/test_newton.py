"""randlin inside SciPy's Newton-Krylov and inside PyAMG."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.optimize import newton_krylov, root

import randlin
from randlin import gallery
from tests.definite.problems import gaussian, residual, shuffled

SIDE = 48
H2 = 1 / (SIDE + 1) ** 2
LAPLACIAN = gallery.poisson((SIDE, SIDE))
MESH = shuffled(LAPLACIAN)
DRIFT = gallery.convection_diffusion((SIDE, SIDE), peclet=0.3)
DENSE = np.eye(SIDE**2 // 8) + gaussian(SIDE**2 // 8, SIDE**2 // 8) / 40

PROBLEMS = {
    "bratu": (lambda u: LAPLACIAN @ u / H2 - 6 * np.exp(u), SIDE**2),
    "negative": (lambda u: 6 * np.exp(u) - LAPLACIAN @ u / H2, SIDE**2),
    "drift": (lambda u: DRIFT @ u / H2 + u**3 - 50, SIDE**2),
    "mesh": (lambda u: MESH @ u / H2 - 6 * np.exp(u), SIDE**2),
    "dense": (lambda u: DENSE @ u + 0.1 * np.tanh(u) - 1, len(DENSE)),
}


def newton(name, method, **options):
    """Return the calls of F that it took to solve the problem."""
    F, n = PROBLEMS[name]
    calls = []
    u = newton_krylov(
        lambda u: calls.append(1) or F(u), np.zeros(n), method=method, maxiter=60, **options
    )
    assert abs(F(u)).max() < 6.1e-6
    return len(calls)


@pytest.mark.parametrize("name", ["bratu", "negative", "drift"])
def test_stencil_jacobian_takes_few_calls(name):
    assert newton(name, randlin.InnerSolver()) < 100


@pytest.mark.parametrize("name", ["mesh", "dense"])
def test_other_jacobians_cost_little_more_than_scipys_default(name):
    assert newton(name, randlin.InnerSolver()) < 1.25 * newton(name, "lgmres") + 20


def test_pattern_serves_a_mesh():
    assert newton("mesh", randlin.InnerSolver(pattern=MESH)) < 100


def test_one_instance_serves_one_problem_after_another():
    solver = randlin.InnerSolver()
    assert all(newton(name, solver) < 2000 for name in PROBLEMS)


@pytest.mark.parametrize("name", ["bratu", "negative"])
def test_cg_as_the_method(name):
    assert newton(name, randlin.cg) < 400


def test_root_and_inner_options():
    F, n = PROBLEMS["bratu"]
    M = randlin.preconditioners.ApproximateCholesky(LAPLACIAN)
    for extra in ({}, {"inner_M": M}, {"inner_rtol": 1e-15}):
        options = {"jac_options": {"method": randlin.InnerSolver(), **extra}}
        solution = root(F, np.zeros(n), method="krylov", options=options)
        assert solution.success
        assert abs(F(solution.x)).max() < 6.1e-6


@pytest.mark.parametrize("noise", [1e-6, 1e-2])
def test_step_is_useful_when_the_tolerance_is_below_the_noise(noise):
    A, b, rng = LAPLACIAN + sp.eye_array(SIDE**2) / 10, gaussian(SIDE**2), np.random.default_rng(0)
    noisy = randlin.Operator(
        A.shape, matvec=lambda v: A @ v * (1 + noise * rng.standard_normal(len(v)))
    )
    result = randlin.InnerSolver()(noisy, b, rtol=1e-12)
    assert result.info > 0
    assert residual(A, result.x, b) < 30 * noise


@pytest.mark.parametrize("accel", ["cg", "gmres"])
def test_pyamg_accel(accel):
    b = gaussian(SIDE**2)
    hierarchy = pyamg.ruge_stuben_solver(LAPLACIAN)
    x, info = hierarchy.solve(b, tol=1e-11, accel=getattr(randlin, accel), return_info=True)
    assert info == 0
    assert residual(LAPLACIAN, x, b) <= 1e-11
