"""Rates and expectations against the paper's formulas, written out plainly."""

import itertools
import threading

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randlin import gallery, sketches, theory
from tests.projection.problems import normal, system, tridiagonal

DISCRETE = ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"]
GAUSSIAN = ["gaussian_kaczmarz", "gaussian_pd", "gaussian_ls"]


def setting(method, dtype=float, n=4):
    """Return A, B, and the matrix whose columns the sketch picks or mixes."""
    A = system(method, dtype, n)[0]
    if method.endswith("_ls"):
        return A, A.conj().T @ A, A
    return A, np.eye(n) if "kaczmarz" in method else A, np.eye(len(A))


def mean_z(A, B, matrices, p):
    terms = (A.conj().T @ S for S in matrices)
    return sum(
        share * V @ np.linalg.pinv(V.conj().T @ np.linalg.solve(B, V)) @ V.conj().T
        for share, V in zip(p, terms, strict=True)
    )


def smallest(Z, B):
    return scipy.linalg.eigvalsh(Z, B)[0]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", DISCRETE)
def test_single_steps(method, dtype):
    A, B, pieces = setting(method, dtype)
    p = np.random.default_rng(0).dirichlet(np.ones(pieces.shape[1]))
    Z = mean_z(A, B, pieces.T[:, :, None], p)
    found = theory.expected_projection(A, method, probabilities=p)
    assert_allclose(found.matrix, Z, atol=1e-12)
    assert (found.samples, found.gap_error, found.error.any()) == (0, 0, False)
    for form in (A, sparse.csc_array(A), aslinearoperator(A), 1e170 * A, -1e-170 * A):
        assert theory.rate(form, method, probabilities=p) == pytest.approx(1 - smallest(Z, B))
    values = np.linalg.eigvalsh(A if method == "coordinate_descent" else A.conj().T @ A)
    assert theory.gap(A, method) == pytest.approx(values[0] / values.sum())
    assert theory.convenient_rate(A, method) == pytest.approx(theory.rate(A, method))


@pytest.mark.parametrize("weighted", [False, True])
def test_subsets_are_enumerated(weighted):
    A, B, I = setting("coordinate_descent", n=5)
    p = A.diagonal() / A.trace() if weighted else np.full(5, 0.2)
    pairs = list(itertools.permutations(range(5), 2))
    Z = mean_z(A, B, [I[:, C] for C in pairs], [p[i] * p[j] / (1 - p[i]) for i, j in pairs])
    method = "coordinate_descent" if weighted else "randomized_newton"
    found = theory.expected_projection(A, method, block_size=2)
    assert_allclose(found.matrix, Z, atol=1e-12)
    assert found.mean_rank == pytest.approx(2)
    assert theory.rate(A, method, block_size=5) == pytest.approx(0, abs=1e-12)


def test_a_general_sketch_and_geometry():
    rng = np.random.default_rng(0)
    A, B = system("kaczmarz", n=4)[0], system("gaussian_pd", n=4, seed=1)[0]
    matrices = [normal(rng, (12, q)) for q in (1, 2, 3)] + [np.zeros((12, 1)), np.ones((12, 2))]
    p = [0.1, 0.2, 0.3, 0.1, 0.3]
    Z = mean_z(A, B, matrices, p)
    found = theory.expected_projection(A, sketch=matrices, B=B, probabilities=p)
    assert_allclose(found.matrix, Z, atol=1e-11)
    lower, upper = theory.rate_bounds(A, sketch=sketches.Finite(matrices, p), B=B)
    assert lower == pytest.approx(1 - 1.7 / 4)
    assert lower <= found.rate <= upper
    V = A.T @ np.hstack(matrices)
    values = scipy.linalg.eigvalsh(V @ V.T, B)
    rho_c = theory.convenient_rate(A, sketch=matrices, B=B)
    assert 1 - rho_c == pytest.approx(values[0] / values.sum())

    sampled = theory.expected_projection(
        A, sketch=lambda rng: matrices[rng.choice(5, p=p)], B=B, samples=3000
    )
    assert (abs(sampled.matrix - Z) <= 5 * sampled.error).all()
    assert 0 < sampled.gap_error < 0.2 * found.gap
    assert abs(sampled.gap - found.gap) < 4 * sampled.gap_error


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", GAUSSIAN)
def test_gaussian_vectors(method, dtype):
    A, B, pieces = setting(method, dtype)
    V = A.conj().T @ pieces @ np.random.default_rng(0).standard_normal((pieces.shape[1], 200_000))
    Z = V / np.sum(V.conj() * np.linalg.solve(B, V), axis=0) @ V.conj().T / V.shape[1]
    found = theory.expected_projection(A, method)
    assert_allclose(found.matrix, Z, atol=0.01 * abs(Z).max())
    assert found.mean_rank == pytest.approx(1, abs=1e-12)
    values = np.linalg.eigvalsh(A if method == "gaussian_pd" else A.conj().T @ A)
    bounds = theory.rate_bounds(A, method)
    assert bounds == pytest.approx((0.75, 1 - 2 / np.pi * values[0] / values.sum()))
    assert bounds.lower < found.rate < bounds.upper
    assert 0.5 <= theory.rate(A, method, block_size=2, samples=2000) < found.rate


def test_the_formula_in_two_dimensions():
    Omega = np.array([[3.0, 1.0], [1.0, 0.5]])
    root = scipy.linalg.sqrtm(Omega)
    assert_allclose(theory.gaussian_projection(Omega), root / root.trace())
    # The integral for three dimensions must tend to it as the third variance vanishes.
    nearly = theory.gaussian_projection(scipy.linalg.block_diag(Omega, 1e-20))
    assert_allclose(nearly[:2, :2], root / root.trace(), atol=1e-9)


@pytest.mark.parametrize("method", DISCRETE)
def test_rates_on_the_range(method):
    rng = np.random.default_rng(0)
    A = normal(rng, (9, 3)) @ normal(rng, (3, 12))
    A[4] = 0
    G = A @ A.T
    value = np.linalg.eigvalsh(G)[-3] / G.trace()
    assert theory.gap(G if method == "coordinate_descent" else A, method) == pytest.approx(value)


def test_sketches_that_miss_a_direction():
    assert theory.rate(np.eye(3), "kaczmarz", probabilities=[0.5, 0.5, 0]) == 1
    assert theory.iteration_bound(np.eye(3), sketch=np.ones(3)) == np.inf


def test_the_iterations_needed():
    A = system("kaczmarz")[0]
    rho, k = theory.rate(A, "kaczmarz"), theory.iteration_bound(A, "kaczmarz", rtol=1e-4)
    assert rho**k <= 1e-8 < rho ** (k - 1)
    assert theory.iteration_bound(A, "kaczmarz", rtol=1e-4, sweep=8) == -(-k // 8)
    assert theory.iteration_bound(A, "extended_kaczmarz", rtol=1e-4) > 2 * k


@pytest.mark.parametrize("method", [*DISCRETE, "gaussian_pd"])
@pytest.mark.parametrize("kind", ["grid", "path", "singular path"])
def test_large_sparse_matrices(kind, method):
    if kind == "grid":
        A = gallery.poisson((50, 50)) + 0.1 * sparse.eye_array(2500)
        A = A / A.diagonal()[0]
        least = np.float64(0.1 + 8 * np.sin(np.pi / 102) ** 2) / 4.1
    else:
        n = 2100
        A = tridiagonal(n, singular=kind != "path")
        least = 4 * np.sin(np.pi / (2 * n + 2 * (kind == "path"))) ** 2
    squared = method in ("kaczmarz", "coordinate_descent_ls")
    if squared and kind != "grid":
        A, least = A + 1e-4 * sparse.eye_array(n), 1e-4 + least * (kind == "path")
    expected = least**2 / np.sum(A.data**2) if squared else least / A.trace()
    assert theory.gap(A, method) == pytest.approx(expected, rel=0.01)


def test_a_large_singular_matrix_through_a_factorization(monkeypatch):
    monkeypatch.setattr("randlin.theory._large._STEPS", 40)
    A = tridiagonal(3000, singular=True)
    expected = 4 * np.sin(np.pi / 6000) ** 2 / A.trace()
    assert theory.gap(A, "coordinate_descent") == pytest.approx(expected, rel=1e-3)


def test_a_dense_computation_that_is_too_large_is_refused():
    A = sparse.eye_array(10**5)
    for call in (
        lambda: theory.expected_projection(A, "kaczmarz"),
        lambda: theory.rate(A, "randomized_newton", block_size=5),
        lambda: theory.optimal_probabilities(A, "kaczmarz"),
    ):
        with pytest.raises(ValueError, match="too large"):
            call()
    assert theory.gap(A, "kaczmarz") == pytest.approx(1e-5)


@pytest.mark.parametrize(
    ("A", "options", "word"),
    [
        (np.eye(2), {"method": "cg"}, "method"),
        (np.eye(2), {}, "sketch"),
        (np.eye(2), {"method": "kaczmarz", "B": np.eye(2)}, "B"),
        (np.eye(2), {"method": "gaussian_pd", "probabilities": "uniform"}, "probabilities"),
        (np.eye(2), {"method": "kaczmarz", "probabilities": "shuffle"}, "shuffle"),
        (np.eye(2), {"sketch": "gaussian", "B": [1, -1]}, "B"),
        (np.diag([2.0, -1]), {"method": "coordinate_descent"}, "semidefinite"),
        (np.triu(np.ones((2, 2))), {"method": "coordinate_descent"}, "symmetric"),
        (np.diag([np.nan, 1]), {"method": "kaczmarz"}, "NaN"),
        (np.zeros((2, 2)), {"method": "kaczmarz"}, "zero"),
    ],
)
def test_bad_arguments(A, options, word):
    with pytest.raises((TypeError, ValueError), match=word):
        theory.rate(A, **options)


@pytest.mark.parametrize("method", DISCRETE + GAUSSIAN)
def test_single_precision_rounding_does_not_count_as_rank(method):
    rng = np.random.default_rng(0)
    for _ in range(10):
        A = rng.standard_normal((30, 7)) @ rng.standard_normal((7, 8))
        A = A.T @ A if method in ("coordinate_descent", "gaussian_pd") else A
        assert_allclose(theory.gap(A.astype(np.float32), method), theory.gap(A, method), rtol=1e-2)


def test_convenient_probabilities_that_are_asked_for_replace_those_of_a_sketch():
    A, sketch = np.diag([1.0, 3.0]), sketches.Coordinates()
    assert_allclose(theory.rate(A, sketch=sketch), 0.5)
    assert_allclose(theory.rate(A, sketch=sketch, probabilities="convenient"), 0.9)


def test_the_general_solver_has_its_default_sketch():
    A = np.diag([1.0, 3.0])
    assert_allclose(theory.rate(A, "sketch_and_project"), theory.rate(A, "gaussian_kaczmarz"))
    assert_allclose(theory.rate(A, "sketch_and_project", B=A), theory.rate(A, "gaussian_pd"))


def test_repeated_rows_do_not_make_up_for_a_missed_direction():
    A = np.random.default_rng(0).standard_normal((4, 4))[[0, 1, 2, 0, 1, 2, 3]]
    assert theory.iteration_bound(A, "kaczmarz", probabilities=[1 / 6] * 6 + [0]) == np.inf


def test_an_operator_given_as_B_is_called_only_from_the_callers_thread():
    threads, weights = set(), np.array([1.0, 2.0, 3.0])

    def product(x):
        threads.add(threading.get_ident())
        return weights * x.ravel()

    B = LinearOperator((3, 3), product, dtype=float)
    assert theory.gap(np.eye(3), sketch="coordinates", B=B) == pytest.approx(1 / 3)
    assert threads == {threading.get_ident()}
