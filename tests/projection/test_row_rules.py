"""Bounds, the quantile rule and greedy choice."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import lsq_linear, nnls

import randlin
from randlin import Status, gallery
from tests.projection.problems import iterates, normal, relative_residual, solver, system

NAMES = ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"]
FORMS = {
    "dense": np.asarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "rows": lambda A: randlin.Operator(A.shape, rows=lambda i: A[i], dtype=A.dtype),
    "columns": lambda A: randlin.Operator(
        A.shape, columns=lambda j: sparse.csc_array(A[:, j]), dtype=A.dtype
    ),
}
each_solver = pytest.mark.parametrize("name", NAMES)
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
each_choice = pytest.mark.parametrize("probabilities", ["convenient", "greedy"])


def scattered(m, n, per_row, rng):
    return sparse.random_array(
        (m, n),
        density=per_row / n,
        random_state=rng,
        data_sampler=rng.standard_normal,
        format="csr",
    )


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def corrupt(A, rng, size=100.0):
    """Scale the rows unevenly, and return ``(A, b, x, wrong)`` with 15 % of b wrong."""
    m, n = A.shape
    scales = 10 ** rng.uniform(-2, 2, m)
    A, x = sparse.diags_array(scales) @ A, normal(rng, n, A.dtype)
    wrong = np.sort(rng.choice(m, 15 * m // 100, replace=False))
    b = A @ x
    b[wrong] += size * rng.choice([-1, 1], wrong.size) * rng.uniform(1, 9, wrong.size)
    return A, b, x, wrong


def bounded_minimum(name, A, b, bounds):
    if name == "coordinate_descent":
        L = np.linalg.cholesky(A)
        A, b = L.T, np.linalg.solve(L, b)
    return lsq_linear(A, b, bounds, method="bvls", tol=1e-14).x


@each_form
@each_choice
@each_solver
def test_bounded_solutions(name, form, probabilities):
    A, b, x = system(name, n=20)
    lower, upper = np.linspace(-1, 0.2, 20), np.linspace(0.3, 1, 20)
    lower[0], upper[1], upper[2] = -np.inf, np.inf, lower[2]
    if name == "kaczmarz":
        x = np.clip(x, lower, upper)
        b = A @ x
    else:
        x = bounded_minimum(name, A, b, (lower, np.nextafter(upper, np.inf)))
    seen, x0, given = [], np.full(20, 5.0), lower.copy()
    options = {"bounds": (lower, upper), "probabilities": probabilities, "callback": seen.append}
    result = solver(name)(form(A), b, x0, rtol=1e-10, **options)
    assert result.converged and result.corrupted is None
    assert_allclose(result.x, x, atol=1e-7)
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x), atol=1e-12)
    assert (lower <= seen).all() and (seen <= upper).all()
    assert (x0 == 5).all() and (lower == given).all()


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_bounded_step_is_a_projection_and_a_clip(form):
    A, b, _ = system("kaczmarz")
    x = np.zeros(8)
    for found in iterates(solver("kaczmarz", bounds=(-0.3, 0.4)), form(A), b, 30):
        steps = np.clip(x + ((b - A @ x) / (A * A).sum(axis=1))[:, None] * A, -0.3, 0.4)
        assert abs(steps - found).max(axis=1).min() < 1e-13
        x = found


@pytest.mark.parametrize("shape", [(60, 15), (15, 40)])
@pytest.mark.parametrize("relaxation", [0.7, 1, 1.5])
def test_nonnegative_least_squares(shape, relaxation):
    rng = np.random.default_rng(1)
    A, b = abs(normal(rng, shape)), normal(rng, shape[0]) + 1
    result = randlin.coordinate_descent_ls(A, b, bounds=(0, None), rtol=1e-9, relaxation=relaxation)
    assert result.converged and "projected gradient" in result.message
    assert_allclose(result.x, nnls(A, b)[0], atol=1e-6)
    gradient = A.T @ (b - A @ result.x)
    gradient[(result.x == 0) & (gradient < 0)] = 0
    assert np.linalg.norm(gradient) <= 1e-9 * np.linalg.norm(A.T @ b)


@each_choice
def test_a_negative_definite_system_has_the_bounded_solution_of_its_negation(probabilities):
    A, b, _ = system("coordinate_descent")
    options = {"bounds": (0, None), "rtol": 1e-10, "probabilities": probabilities}
    result = randlin.coordinate_descent(sparse.csr_array(-A), -b, **options)
    assert result.converged
    assert_allclose(result.x, bounded_minimum("coordinate_descent", A, b, (0, np.inf)), atol=1e-8)


def test_a_drift_along_a_null_space_ends_at_a_bound():
    A, b = np.array([[1.0, -1], [-1, 1]]), np.ones(2)
    result = randlin.coordinate_descent(A, b, bounds=(None, 2000))
    assert result.converged and (result.x == 2000).all()
    assert randlin.coordinate_descent(A, b, bounds=(0, None)).status is Status.INCONSISTENT


@each_choice
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_an_infeasible_system_says_so(form, probabilities):
    A, b, _ = system("kaczmarz")
    result = randlin.kaczmarz(form(A), b, bounds=(0, None), probabilities=probabilities)
    assert result.status is Status.INCONSISTENT and "infeasible" in result.message
    assert result.info > 0 and result.x.min() >= 0


@each_solver
def test_zero_is_no_answer_outside_the_bounds(name):
    A = system(name)[0]
    b = np.zeros(len(A))
    result = solver(name)(A, b, bounds=(1, 2), rtol=1e-10)
    assert result.x.min() >= 1 and result.converged == (name != "kaczmarz")
    if result.converged:
        assert_allclose(result.x, bounded_minimum(name, A, b, (1, 2)), atol=1e-7)
    assert solver(name)(A, b + 1, bounds=(1, 2), maxiter=0).x.min() == 1
    assert not solver(name)(A, b, np.ones(8), bounds=(-1, 2)).x.any()


@each_solver
@pytest.mark.parametrize(("of_A", "of_x"), [(2.0**-300, 2.0**500), (2.0**400, 2.0**-200)])
def test_bounds_do_not_depend_on_units(name, of_A, of_x):
    A, b, _ = system(name)
    plain = solver(name)(A, b, bounds=(-0.2, 0.5), maxiter=9)
    scaled = solver(name)(A * of_A, b * of_A * of_x, bounds=(-0.2 * of_x, 0.5 * of_x), maxiter=9)
    assert_allclose(scaled.x / of_x, plain.x, atol=1e-12)


def test_single_precision_does_not_widen_the_bounds():
    A, b, _ = system("coordinate_descent_ls", np.float32)
    result = randlin.coordinate_descent_ls(A, b, bounds=(-0.1, 0.1))
    assert result.converged and result.x.dtype == np.float32
    assert 0.1 - 1e-7 < abs(result.x.astype(float)).max() <= 0.1


@each_choice
def test_repeated_entries_are_summed_before_the_clip(probabilities):
    A = sparse.csr_array(([-5.0, 6.0, 1.0], [0, 0, 1], [0, 3]), shape=(1, 2))
    result = randlin.kaczmarz(A, [2.0], bounds=(0, None), maxiter=1, probabilities=probabilities)
    assert_allclose(result.x, [1, 1])
    assert A.nnz == 3


def test_kaczmarz_keeps_bounds_under_a_preconditioner():
    A, _, x = system("kaczmarz")
    x = np.maximum(x, 0)
    result = randlin.kaczmarz(A, A @ x, M=np.linalg.pinv(A), bounds=(0, None), rtol=1e-10)
    assert result.converged and result.x.min() >= 0 and error(result.x, x) < 1e-8


def test_nonnegativity_makes_up_for_missing_views():
    A, x = gallery.tomography(16, 6), gallery.phantom(16, discs=3).ravel()
    assert error(randlin.kaczmarz(A, A @ x).x, x) > 0.3
    assert error(randlin.kaczmarz(A, A @ x, bounds=(0, None)).x, x) < 1e-3


@each_form
@pytest.mark.parametrize("size", [100, 1e15])
def test_quantile_recovers_x_and_names_the_corrupted_rows(form, size):
    rng = np.random.default_rng(2)
    A, b, x, wrong = corrupt(normal(rng, (600, 20)), rng, size)
    result = randlin.kaczmarz(form(A), b, quantile=0.7, rtol=1e-8)
    assert result.converged and "420 of 600" in result.message and error(result.x, x) < 5e-8
    assert_array_equal(pickle.loads(pickle.dumps(result)).corrupted, wrong)
    r = b - A @ result.x
    best = np.argsort(abs(r) / np.linalg.norm(A, axis=1))[:420]
    assert np.linalg.norm(r[best]) <= 1e-8 * np.linalg.norm(b[best])
    assert_allclose(result.residual_norm, np.linalg.norm(r))


@pytest.mark.parametrize("form", ["csr", "dense", "rows"])
def test_quantile_leaves_no_unknown_of_a_sparse_system_behind(form):
    rng = np.random.default_rng(3)
    A, b, x, wrong = corrupt(scattered(2000, 200, 6, rng), rng)
    result = randlin.kaczmarz(FORMS[form](A.toarray()), b, quantile=0.7, rtol=1e-9)
    assert result.converged and error(result.x, x) < 1e-7
    assert_array_equal(result.corrupted, wrong)


def test_quantile_warns_of_an_unknown_that_no_sound_row_holds():
    rng = np.random.default_rng(4)
    A = sparse.block_diag([normal(rng, (200, 4)), np.ones((5, 1))]).toarray()
    b = A @ np.ones(5)
    b[200:] = [10, 20, 30, 40, 50]
    result = randlin.kaczmarz(A, b, quantile=0.8)
    assert result.converged and "Of the unknowns, 1 lie" in result.message


def test_quantile_with_bounds_and_rows_of_zeros():
    rng = np.random.default_rng(5)
    A, b, x, wrong = corrupt(normal(rng, (400, 10)), rng)
    A, b = np.vstack([A, np.zeros((2000, 10))]), np.r_[b, np.zeros(1999), 1]
    for probabilities in ("convenient", "uniform"):
        options = {"bounds": (x.min(), x.max()), "probabilities": probabilities}
        result = randlin.kaczmarz(A, b, quantile=0.7, rtol=1e-9, **options)
        assert result.converged and error(result.x, x) < 1e-8
        assert_array_equal(result.corrupted, [*wrong, 2399])


def test_a_quantile_that_is_too_high_fails_and_says_why():
    rng = np.random.default_rng(6)
    A, b, _, _ = corrupt(normal(rng, (200, 5)), rng)
    result = randlin.kaczmarz(A, b, quantile=0.95)
    assert not result.converged and "quantile" in result.message


def test_quantile_warns_of_a_share_that_cannot_determine_x():
    result = randlin.kaczmarz(np.eye(10), np.ones(10), quantile=0.5)
    assert result.converged and "too few to determine x" in result.message


def test_a_quantile_of_one_skips_nothing():
    A, b, _ = system("kaczmarz")
    plain = solver("kaczmarz", probabilities="uniform")
    assert_allclose(iterates(plain, A, b, 50, quantile=1), iterates(plain, A, b, 50), atol=1e-13)


@each_solver
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.8)])
@pytest.mark.parametrize(("form", "n"), [(sparse.csr_array, 100), (np.asarray, 5)])
def test_greedy_takes_the_farthest(name, bounds, form, n):
    rng = np.random.default_rng(7)
    A = scattered(3 * n, n, 4, rng).toarray() + np.eye(3 * n, n)
    A = A.T @ A if name == "coordinate_descent" else A
    b, x = normal(rng, len(A)), np.zeros(n)
    lower, upper = bounds or (-np.inf, np.inf)
    G, c = (A.T @ A, A.T @ b) if name == "coordinate_descent_ls" else (A, b)
    squares = (A * A).sum(axis=1) if name == "kaczmarz" else G.diagonal()
    squares = np.where(squares > 0, squares, np.inf)
    greedy = solver(name, probabilities="greedy", bounds=bounds)
    for found in iterates(greedy, form(A), b, 2 * n if n > 5 else 4):
        r = c - G @ x
        if name != "kaczmarz":
            r[np.where(r > 0, x >= upper, x <= lower)] = 0
        i = np.argmax(r * r / squares)
        direction = A[i] if name == "kaczmarz" else np.eye(n)[i]
        x = np.clip(x + r[i] / squares[i] * direction, lower, upper)
        assert_allclose(found, x, atol=1e-11)


@each_form
@each_solver
def test_greedy_solves_complex_systems(name, form):
    A, b, x = system(name, np.complex128, n=20)
    result = solver(name)(form(A), b, probabilities="greedy", rtol=1e-10)
    assert result.converged and error(result.x, x) < 1e-8


def test_quantile_solves_complex_systems():
    rng = np.random.default_rng(8)
    A, b, x, wrong = corrupt(normal(rng, (400, 10), np.complex128), rng)
    result = randlin.kaczmarz(A, b, quantile=0.7, rtol=1e-9)
    assert error(result.x, x) < 1e-8
    assert_array_equal(result.corrupted, wrong)


def test_greedy_takes_a_third_of_the_steps_and_no_products():
    rng = np.random.default_rng(9)
    A = scattered(4000, 400, 10, rng)
    b = A @ normal(rng, 400)
    greedy = randlin.kaczmarz(A, b, rtol=1e-8, probabilities="greedy")
    assert relative_residual(A, b, greedy.x) <= 1e-8 and greedy.products < 20
    assert 3 * greedy.iterations <= randlin.kaczmarz(A, b, rtol=1e-8).iterations


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    "rule", [{"bounds": (-9, 9)}, {"quantile": 0.8}, {"probabilities": "greedy"}], ids=str
)
def test_degenerate_systems(rule, form):
    for shape in [(0, 0), (0, 3), (3, 0), (3, 2)]:
        A = form(np.zeros(shape))
        assert randlin.kaczmarz(A, np.zeros(shape[0]), **rule).converged
        assert randlin.kaczmarz(A, np.ones(shape[0]), **rule).converged == (shape[0] == 0)
    with pytest.raises(ValueError, match="A contains NaN"):
        randlin.kaczmarz(form(np.array([[1, np.nan], [1, 2]])), np.ones(2), **rule)
    A, b, _ = system("kaczmarz")
    result = randlin.kaczmarz(form(A), b, rtol=0, **rule)
    assert result.status in (Status.STAGNATED, Status.CONVERGED) and result.iterations < 5000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": (1, 0)}, "bounds are crossed"),
        ({"bounds": (np.arange(8), 6)}, "bounds are crossed"),
        ({"bounds": (np.nan, None)}, "bounds contain NaN"),
        ({"bounds": (np.inf, None)}, "bounds leave no x"),
        ({"bounds": (None, -np.inf)}, "bounds leave no x"),
        ({"bounds": (np.zeros(3), None)}, "bounds must each"),
        ({"bounds": (0j, None)}, "bounds must be real"),
        ({"bounds": ("low", None)}, "bounds must hold numbers"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": (0, 1, 2)}, "bounds must be a pair"),
        ({"bounds": (0, 1), "x0": np.full(8, 1j)}, "bounds need real data"),
        ({"bounds": (0, 1), "block_size": 2}, "bounds .* block_size"),
        ({"bounds": (0, 1), "accelerate": True}, "bounds .* accelerate"),
        ({"probabilities": "greedy", "block_size": 2}, "greedy.* block_size"),
        ({"probabilities": "greedy", "accelerate": True}, "greedy.* accelerate"),
        *(({"quantile": q}, "quantile must") for q in (0, -1, 1.1, np.nan, "0.5", True)),
        ({"quantile": 0.5, "probabilities": "greedy"}, "quantile .*greedy"),
        ({"quantile": 0.5, "block_size": 2}, "quantile .* block_size"),
        ({"quantile": 0.5, "M": np.eye(8)}, "quantile .* M"),
    ],
)
def test_bad_rules_are_named(options, cause):
    for name in NAMES[:1] if "quantile" in options else NAMES:
        with pytest.raises((TypeError, ValueError), match=cause):
            solver(name)(np.eye(8), np.ones(8), **options)


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_descents_refuse_bounds_under_a_preconditioner(name):
    with pytest.raises(ValueError, match=r"bounds .* M"):
        solver(name)(np.eye(2), np.ones(2), M=np.eye(2), bounds=(0, 1))
