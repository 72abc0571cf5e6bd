"""randlin inside SciPy's Newton-Krylov and inside PyAMG."""

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from scipy.optimize import newton_krylov, root
from scipy.sparse.linalg import LinearOperator

import randlin
from randlin import gallery
from randlin._krylov._run import Method
from randlin._krylov._smoothed import NormalCG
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


def differences(side):
    """Return the gradient of a square grid with no boundary conditions."""
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
    return sp.vstack([sp.kron(D, sp.eye_array(side)), sp.kron(sp.eye_array(side), D)], format="csr")


def singular_problem(kind):
    """Return F, and rows of weights under which every Krylov step sums to zero."""
    rng, B = np.random.default_rng(0), differences(40)
    if kind == "renumbered":
        B = B[:, rng.permutation(1600)]
    parts = np.zeros(1600, int)
    if "components" in kind:
        B, parts = sp.block_diag([B, differences(20)], format="csr"), np.repeat([0, 1], [1600, 400])
    if kind == "two fields":
        B, parts = sp.kron(B, [[1, 0.3], [0.2, 1]], format="csr"), np.tile([0, 1], 1600)
    n, W = len(parts), np.array([parts == k for k in np.unique(parts)], float)
    f = np.repeat([1.0, -1.0], n // 2) / 10 if kind == "even source" else gaussian(n)
    f = f - (W @ f / W.sum(axis=1))[parts]
    drift = 0.015 * abs(B) * ("drift" in kind)
    outer = rng.uniform(1, 3, n) if "scaled" in kind else np.ones(n)
    inner = outer if "both" in kind else np.ones(n)

    def F(u):
        slope = B @ (inner * u)
        return outer * (B.T @ (slope + 0.1 * slope**3 + drift @ (inner * u)) - f)

    return F, W / outer / W.sum(axis=1, keepdims=True)


SINGULAR = ["neumann", "renumbered", "even source", "drift", "components", "components, drift"]
SINGULAR += ["scaled rows", "both scaled", "both scaled, drift", "two fields"]


@pytest.mark.parametrize("kind", SINGULAR)
@pytest.mark.parametrize("solver", ["InnerSolver", "gmres"])
def test_singular_jacobian_conserves_its_sums(kind, solver):
    F, W = singular_problem(kind)
    method = randlin.gmres if solver == "gmres" else randlin.InnerSolver()
    u = newton_krylov(F, np.zeros(W.shape[1]), method=method, maxiter=30)
    assert abs(W @ u).max() < 2e-5 * u.std()


@pytest.mark.parametrize("kind", ["neumann", "drift", "both scaled"])
def test_singular_jacobian_is_still_preconditioned(kind):
    (F, W), calls = singular_problem(kind), []
    method = randlin.InnerSolver()
    newton_krylov(lambda u: calls.append(1) or F(u), np.zeros(W.shape[1]), method=method)
    assert len(calls) < 100


@pytest.mark.parametrize("shift", [1e-3, 1e-5])
def test_a_small_shift_is_not_taken_for_singularity(shift):
    F, _ = singular_problem("neumann")
    method = randlin.InnerSolver()
    u = newton_krylov(lambda u: F(u) + shift * (u - 1), np.zeros(1600), method=method, maxiter=8)
    assert abs(u.mean() - 1) < 1e-3  # Summing the equations leaves only the shift.


@pytest.mark.parametrize(
    "F",
    [
        lambda u: LAPLACIAN @ (LAPLACIAN @ u) + 1e-3 * u**3 - 1e-3,
        lambda u: LAPLACIAN @ u + 1e-3 * np.sinh(u) - 0.3,
        lambda u: MESH @ u + u**3 - 1,
    ],
    ids=["plate", "sinh", "cubic"],
)
def test_a_step_that_the_line_search_refuses_is_shortened(F):
    u = newton_krylov(F, np.zeros(SIDE**2), method=randlin.InnerSolver(), maxiter=20, f_tol=1e-8)
    assert abs(F(u)).max() <= 1e-8


def test_the_same_exact_system_twice_gets_the_full_step():
    solver, b = randlin.InnerSolver(), gaussian(SIDE**2)
    for _ in range(2):
        result = solver(randlin.Operator(MESH.shape, matvec=MESH.__matmul__), b, rtol=1e-8)
        assert result.info == 0
        assert residual(MESH, result.x, b) <= 1e-8


def test_what_ran_on_one_jacobians_entries_does_not_ask_the_next_for_its_adjoint():
    singular, b = sp.csr_array(gaussian(60, 40) @ gaussian(40, 60)), gaussian(60)
    solver = randlin.InnerSolver()
    assert "normal equations" in solver(singular, b).method
    solver._plan.kept = solver._plan.kept or Method(NormalCG, NormalCG.alone)  # Had it succeeded.
    regular = singular + 40 * sp.eye_array(60)
    result = solver(LinearOperator(regular.shape, regular.dot, dtype=float), b)
    assert result.converged and residual(regular, result.x, b) <= 1e-5
