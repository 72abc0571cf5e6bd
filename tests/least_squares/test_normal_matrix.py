"""Preconditioners from the normal matrix, against the dense pseudoinverse."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse

import randlin
from randlin._operators import as_matrix
from randlin._operators._equations import Equations
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._problem._normal_matrix import NormalMatrix
from tests.least_squares.common import both, error, gaussian, graded, truth

TOLERANCES = {"atol": 1e-11, "btol": 1e-11}
NAMES = ["factorization", "incomplete_cholesky", "approximate_cholesky", "multigrid"]
each_name = pytest.mark.parametrize("name", NAMES)


def differences(n, order=1):
    return sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def gradient(side, order=1):
    D, one = differences(side, order), sparse.eye_array(side)
    G = sparse.vstack([sparse.kron(D, one), sparse.kron(one, D)], format="csr")
    return sparse.csr_array(sparse.diags_array(np.exp(gaussian(G.shape[0]) / 2)) @ G)


def dummies(labels):
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))


def panel(workers, covariates=3, intercept=False):
    """Two sets of dummies, whose groups fall apart into several components."""
    rng, worker = np.random.default_rng(0), np.repeat(np.arange(workers), 4)
    firm = worker // 8 + (rng.random(len(worker)) < 0.1) * rng.integers(1, 3, len(worker))
    X = 3 + gaussian(len(worker), covariates)
    blocks = [dummies(worker), dummies(firm), X, np.ones((len(worker), int(intercept)))]
    return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")


def with_rows(A, rows):
    return sparse.vstack([A, sparse.csr_array(rows)], format="csr")


def rescaled(A):
    scales = gaussian(A.shape[1])
    return sparse.csr_array(A @ sparse.diags_array(np.sign(scales) * np.exp(scales)))


def rotated(A):
    return sparse.csr_array(A @ sparse.diags_array(np.exp(1j * gaussian(A.shape[1]))))


PROBLEMS = {
    "gradient": gradient(14),
    "rescaled": rescaled(gradient(14)),
    "tied down": with_rows(gradient(14), np.eye(1, 196)),
    "disconnected": sparse.block_diag([gradient(9), gradient(7), np.zeros((2, 2))], format="csr"),
    "signed": sparse.block_diag([rescaled(gradient(9)), differences(2)], format="csr"),
    "odd cycles": with_rows(gradient(14), np.eye(1, 196) + np.eye(1, 196, 5)),
    "dummies": panel(160, 0),
    "covariates": panel(160),
    "intercept": panel(160, intercept=True),
    "sum is zero": with_rows(gradient(14), np.ones((1, 196))),
    "dense rows": with_rows(gradient(14), gaussian(3, 196) @ (np.eye(196) - 1 / 196)),
    "rows and columns": with_rows(panel(160), gaussian(2, panel(160).shape[1])),
    "curvature": gradient(12, order=2),
    "complex": rotated(with_rows(panel(160), gaussian(2, panel(160).shape[1]))),
}


def normal_matrix(A):
    problem = LeastSquaresProblem(as_matrix(A), np.random.default_rng(0))
    problem.equations = Equations(problem.A, np.zeros(A.shape[0]))
    return NormalMatrix(problem)


@each_name
@pytest.mark.parametrize("damp", [0, 1e-9, 0.05])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_solution_is_the_one_nearest_x0(problem, damp, name):
    A = PROBLEMS[problem]
    if name == "approximate_cholesky" and problem == "complex":
        pytest.skip("It is for real graphs.")
    b, x0 = gaussian(A.shape[0]), gaussian(A.shape[1], seed=1)
    result = randlin.lsqr(A, b, damp, x0=x0, precondition=name, **TOLERANCES)
    assert result.istop == 2
    assert error(result.x, truth(A, b, damp * (damp > 1e-8), x0)) < 1e-6
    if name == "factorization":
        assert result.itn <= 8
    elif problem not in ("odd cycles", "curvature", "complex") and damp != 1e-9:
        assert result.itn <= 70


@both
@each_name
@pytest.mark.parametrize("damp", [0, 0.05])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize("problem", ["gradient", "covariates", "sum is zero"])
def test_wide_systems(solve, problem, consistent, damp, name):
    A = PROBLEMS[problem].T
    b = A @ gaussian(A.shape[1]) if consistent else gaussian(A.shape[0])
    result = solve(A, b, damp, precondition=name, **TOLERANCES)
    assert result.converged
    assert error(result.x, truth(A, b, damp)) < 1e-6


@each_name
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("scale", [1, 2.0**-100, 2.0**100])
def test_types_and_units(name, dtype, scale):
    A = (scale * PROBLEMS["covariates"]).astype(dtype).tocsc()
    b = gaussian(A.shape[0], imaginary=True)
    result = randlin.lsmr(A, b, precondition=name, **TOLERANCES)
    assert result.itn <= 70
    assert error(result.x, truth(A.astype(float), b)) < 1e-6


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_large_dependent_columns_let_nothing_into_the_null_space(size):
    A = PROBLEMS["covariates"]
    A = sparse.hstack([A, size * gaussian(A.shape[0], 1) * [1, 2]], format="csr")
    b = gaussian(A.shape[0])
    result = randlin.lsqr(A, b, precondition="factorization", **TOLERANCES)
    assert error(result.x, truth(A, b)) < 1e-6


@pytest.mark.parametrize("problem", ["intercept", "curvature", "dense rows", "complex"])
def test_a_shifted_factor_leaves_no_rounding_in_the_null_space(problem):
    A = PROBLEMS[problem]
    b = gaussian(A.shape[0])
    result = randlin.lsqr(A, b, precondition="factorization", **TOLERANCES)
    assert error(result.x, truth(A, b)) < 1e-10


def test_the_accuracy_is_not_that_of_the_normal_equations():
    A, x = sparse.csr_array(graded(300, 40, 1e6)), gaussian(40)
    result = randlin.lsqr(A, A @ x, atol=0, btol=0, precondition="factorization")
    assert error(result.x, x) < 1e-9


@pytest.mark.parametrize("problem", ["tied down", "covariates", "curvature"])
def test_the_returned_norms_keep_their_meaning(problem):
    A = PROBLEMS[problem]
    b, D = gaussian(A.shape[0]), A.toarray()
    result = randlin.lsqr(A, b, precondition="factorization")
    assert_allclose([result.r1norm, result.xnorm], [norm(b - A @ result.x), norm(result.x)])
    assert_allclose(result.anorm, norm(D))
    inverse = np.linalg.pinv(D, 1e-10)
    assert 0.1 < result.acond / (norm(D) * norm(inverse)) < 10
    condition = randlin.lsmr(A, b, precondition="factorization").condA
    assert 0.1 < condition / (norm(D, 2) * norm(inverse, 2)) < 1.01


@both
@pytest.mark.parametrize(
    "build", [lambda: gradient(70), lambda: panel(5000)], ids=["grid", "panel"]
)
def test_it_is_chosen_and_gives_scipys_solution(solve, build):
    A = build()
    b = gaussian(A.shape[0])
    result = solve(A, b, **TOLERANCES)
    assert "of the normal matrix" in result.method
    assert result.products < 250
    assert error(result.x, sla.lsqr(A, b, atol=1e-13, btol=1e-13)[0]) < 1e-6
    assert solve(A, b, 0, 1e-11, 1e-11, 1e8, 100).method == solve.__name__
    assert "normal" not in solve(A, b, memory=1e5).method


@each_name
def test_a_solver_builds_once_and_follows_an_update(name):
    A = PROBLEMS["intercept"]
    solver, B = randlin.Solver(A, precondition=name), gaussian(A.shape[0], 3)
    for matrix in A, rescaled(A):
        solver.update(matrix)
        result = solver.solve(B, rtol=1e-11)
        assert result.converged.all()
        assert error(result.x, np.linalg.pinv(matrix.toarray(), 1e-10) @ B) < 1e-6


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
@pytest.mark.parametrize(
    ("width", "noise"), [(2, 1e-4), (2.2, 1e-3), (2.5, 1e-4), (2.8, 1e-2), (4, 1e-4)]
)
def test_an_ill_posed_problem_stays_regularised(name, width, noise):
    t = np.arange(1500)
    blur = sparse.diags_array(
        list(np.exp(-((np.arange(-20, 21) / width) ** 2))),
        offsets=range(-20, 21),
        shape=(1500, 1500),
    ).tocsr()
    x = np.sin(t / 50) ** 2
    b = blur @ x + noise * gaussian(1500)
    solver = getattr(randlin, name)
    result, plain = solver(blur, b), solver(blur, b, precondition=None)
    assert "normal matrix" not in result.method.rpartition("then")[2]
    assert error(result.x, x) < 1.2 * error(plain.x, x)
    assert result.message.count("Built") == 1


def test_a_factor_that_was_put_off_serves_when_plain_steps_leave_most_of_b():
    A = differences(2000, 2)
    b = np.sin(np.arange(1998) / 300)
    result = randlin.lsqr(A, b)
    assert result.converged and "may amplify noise" in result.message
    assert error(result.x, A.T @ sla.spsolve((A @ A.T).tocsc(), b)) < 1e-4


def weighted_gradient(side, decades):
    weights = 10 ** np.random.default_rng(0).uniform(0, decades, 2 * side * (side - 1))
    return sparse.diags_array(weights) @ gradient(side)


def test_a_tall_fit_keeps_its_factor_at_the_default_tolerances():
    A, x = weighted_gradient(60, decades=6), gaussian(3600)
    result = randlin.lsqr(A, A @ x)
    assert result.converged and result.products < 200
    assert error(result.x, x - x.mean()) < 1e-2


def test_single_precision_ends_at_its_floor():
    A = weighted_gradient(40, decades=2).astype(np.float32)
    b = gaussian(A.shape[0]).astype(np.float32)
    result = randlin.solve(A, b, rtol=1e-11)
    assert result.status is randlin.Status.STAGNATED and result.products < 400
    exact = np.linalg.lstsq(A.toarray().astype(float), b, rcond=1e-8)[0]
    assert error(result.x, exact) < 1e-5


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_size_is_predicted(problem):
    normal = normal_matrix(PROBLEMS[problem])
    assert 0.6 < normal.entries / normal.whole.sparse.csr.nnz < 1.6


def test_dense_lines_are_set_aside():
    normal = normal_matrix(PROBLEMS["rows and columns"])
    m, n = PROBLEMS["rows and columns"].shape
    assert normal.dense_rows.tolist() == [m - 2, m - 1]
    assert {n - 3, n - 2, n - 1} <= set(normal.dense_columns)
    assert normal.whole.sparse.csr.nnz < 15 * n
    assert normal.reduced.dominance.positive_couplings == 0


def test_a_normal_matrix_that_does_not_fit_is_not_formed():
    A = sparse.csr_array(np.maximum(gaussian(3000, 2900) - 2, 0))
    b = gaussian(3000)
    randlin.lsqr(A, b, iter_lim=150)
    tracemalloc.start()
    result = randlin.lsqr(A, b, memory=2e7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    assert peak < 2e7
    with pytest.raises(ValueError, match="normal matrix"):
        randlin.lsqr(A, b, precondition="factorization", memory=2e7)


def test_variances_are_refused():
    with pytest.raises(ValueError, match="calc_var"):
        randlin.lsqr(gradient(5), gaussian(40), calc_var=True, precondition="factorization")


def test_doubt_about_x_at_most_doubles_the_plain_steps():
    rng, n = np.random.default_rng(1), 4000
    A = sparse.random_array(
        (n, n), density=5 / n, random_state=rng, data_sampler=rng.standard_normal
    )
    A = (A + sparse.eye_array(n)).tocsr()
    b = A @ np.sin(np.arange(n) / 30) + 1e-4 * gaussian(n)
    result, plain = randlin.lsqr(A, b, memory=1e5), randlin.lsqr(A, b, precondition=None)
    assert result.converged and plain.iterations < result.iterations <= 2 * plain.iterations + 1
