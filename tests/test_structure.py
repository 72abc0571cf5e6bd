"""Operators that are not sparse: what they gain, and that their answers stay right."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from scipy import sparse
from scipy.optimize import newton_krylov
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist

import randlin
from randlin import Status, gallery
from tests import structured as s

SIDE = 60
N = SIDE * SIDE
GRID, FREE = gallery.diffusion((SIDE, SIDE)), gallery.weighted_grid((SIDE, SIDE), decades=2)
FLOW = gallery.convection_diffusion((SIDE, SIDE))
MEAN, LAGS = np.full((N, 1), 1 / SIDE), np.arange(3000.0)


def gaussian(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def solved(name, A, b=None, rtol=1e-8, **options):
    b = gaussian(A.shape[0]).astype(A.dtype) if b is None else b
    A.count = 0
    result = getattr(randlin, name)(A, b, rtol=rtol, **options)
    assert result.converged and result.products == A.count
    assert np.linalg.norm(b - A @ result.x) <= 1.01 * rtol * np.linalg.norm(b)
    return result


def scipys_products(name, A, b=None, limit=1500):
    A.count, b = 0, gaussian(A.shape[0]).astype(A.dtype) if b is None else b
    getattr(sla, name)(A, b, rtol=1e-8, maxiter=limit // 20 if name == "gmres" else limit)
    return A.count


def two_fields():
    first, second = s.schroedinger((40, 40)), s.schroedinger((40, 40), seed=1)
    return s.Counted(
        3200, lambda x: np.r_[first @ x[:1600], 3 * (second @ x[1600:])] + 0.1 * np.roll(x, 1600)
    )


CONVOLUTIONS = {
    "1-D": ("cg", lambda: s.schroedinger((601,))),
    "2-D": ("cg", lambda: s.schroedinger((54, 70))),
    "3-D": ("cg", lambda: s.spectral_diffusion((24, 30, 28))),
    "contrast": ("cg", lambda: s.spectral_diffusion((48, 48), 100)),
    "fields": ("cg", two_fields),
    "negative": ("cg", lambda: s.periodic((64, 64), lambda *k: -s.squared(*k), -1.0)),
    "sines": ("cg", lambda: s.walled((50, 60), "dst", 1)),
    "shifted sines": ("cg", lambda: s.walled((50, 60), "dst", 2)),
    "cosines": ("cg", lambda: s.walled((50, 60), "dct", 2)),
    "Toeplitz": ("cg", lambda: s.toeplitz(np.exp(-LAGS / 40))),
    "advection": ("gmres", lambda: s.advection((48, 48))),
    "complex": (
        "gmres",
        lambda: s.periodic((64, 64), s.squared, 2j + s.smooth((64, 64), 3), complex),
    ),
    "indefinite": (
        "minres",
        lambda: s.periodic((48, 48), s.squared, -5.5 * s.smooth((48, 48), 1.2)),
    ),
}


@pytest.mark.parametrize("case", CONVOLUTIONS)
def test_a_convolution_is_divided_out(case):
    name, A = CONVOLUTIONS[case][0], CONVOLUTIONS[case][1]()
    result = solved(name, A)
    assert "Fourier" in result.method and 3 * result.products < scipys_products(name, A)


def test_a_grid_so_small_that_it_is_probed_first_is_still_found():
    result = solved("cg", A := s.spectral_diffusion((18, 20, 25)))
    assert "on 18 x 20 x 25" in result.method and 2 * result.products < scipys_products("cg", A)


@pytest.mark.parametrize(
    ("name", "A"),
    [
        ("cg", s.periodic((40, 40), s.squared)),
        ("cg", s.spectral_diffusion((40, 40), shift=0)),
        ("gmres", s.advection((40, 40), shift=0)),
    ],
)
def test_frequencies_that_no_product_reaches_stay_as_they_were(name, A):
    x0, b = gaussian(1600, seed=1), A @ gaussian(1600)
    result = solved(name, A, b, 1e-10, x0=x0)
    expected = getattr(sla, name)(
        A, b, x0, rtol=1e-12, **{"restart": 400} if name == "gmres" else {}
    )[0]
    assert "Fourier" in result.method and np.allclose(result.x, expected, atol=1e-5)


def test_an_inconsistent_periodic_problem_gets_its_least_squares_solution():
    A, b = s.periodic((40, 40), s.squared), gaussian(1600) + 1
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.status is Status.INCONSISTENT and abs(result.x.mean()) < 1e-8
    assert np.allclose(A @ result.x, b - b.mean(), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-60, 1e60])
@pytest.mark.parametrize("kind", [s.schroedinger((48, 48)), s.plus_low_rank(FREE, MEAN)])
def test_units_and_a_complex_b_change_nothing(kind, unit):
    b = gaussian(kind.shape[0]) + 1j * gaussian(kind.shape[0], seed=1)
    A = s.Counted(kind.shape[0], lambda x: unit * kind.product(x))
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.converged and result.products < 150
    assert np.allclose(kind @ (unit * result.x), b, atol=1e-5)


LOW_RANK = {
    "mean": ("cg", lambda: s.plus_low_rank(FREE, MEAN)),
    "negative": ("cg", lambda: s.plus_low_rank(-FREE, MEAN, -MEAN)),
    "rank 10": ("cg", lambda: s.plus_low_rank(GRID, gaussian(N, 10) / SIDE)),
    "large": ("cg", lambda: s.plus_low_rank(GRID, gaussian(N, 3))),
    "complex": ("cg", lambda: s.plus_low_rank(GRID, (gaussian(N, 2) + 1j * MEAN) / SIDE)),
    "regions": (
        "cg",
        lambda: s.plus_low_rank(FREE, (np.arange(N)[:, None] * 5 // N == range(5)) / SIDE),
    ),
    "signed": (
        "cg",
        lambda: s.plus_low_rank(GRID, U := gaussian(N, 4) / SIDE, U * [1, 1, -1e-4, -1e-4]),
    ),
    "Broyden": (
        "gmres",
        lambda: s.plus_low_rank(GRID, gaussian(N, 2) / SIDE, gaussian(N, 2, seed=1) / SIDE),
    ),
    "border": ("gmres", lambda: s.bordered(FLOW, gaussian(N, 2), gaussian(2, N), np.eye(2))),
    "multiplier": ("gmres", lambda: s.bordered(FREE, 1 + gaussian(N, 1) / 3, MEAN.T, [[0.0]])),
}


@pytest.mark.parametrize("case", LOW_RANK)
def test_the_sparse_part_is_found(case):
    name, A = LOW_RANK[case][0], LOW_RANK[case][1]()
    result = solved(name, A)
    assert "sparse part" in result.method and 4 * result.products < scipys_products(name, A)


def test_a_term_that_leaves_a_null_space_keeps_the_nearest_solution():
    S, U = sparse.block_diag([FREE, FREE], "csr"), np.r_[MEAN, 0 * MEAN]
    A, x0 = s.plus_low_rank(S, U), gaussian(2 * N, seed=1)
    exact = gaussian(2 * N)
    exact[N:] += (x0 - exact)[N:].mean()
    result = solved("cg", A, A @ exact, 1e-11, x0=x0)
    assert "sparse part" in result.method and np.allclose(result.x, exact, atol=1e-5)


@pytest.mark.parametrize("name", ["cg", "gmres"])
def test_a_hessian_on_counts_is_scaled(name):
    X = s.word_counts(12_000, 3000)
    A, b = s.Counted(3000, lambda v: X.T @ (X @ v) + 0.1 * v), X.T @ gaussian(12_000)
    result = solved(name, A, b)
    assert "estimated diagonal" in result.method
    assert 2 * result.products < scipys_products(name, A, b)


def test_a_singular_hessian_gets_the_shortest_solution():
    X = s.word_counts(3000, 400)
    X = sparse.hstack([X, 30 * X[:, -3:]], format="csr")
    A, y = s.Counted(403, lambda v: X.T @ (X @ v)), gaussian(3000)
    assert np.allclose(
        solved("cg", A, X.T @ y, 1e-12).x, np.linalg.lstsq(X.toarray(), y)[0], atol=1e-6
    )


@pytest.mark.parametrize("rtol", [0.05, 0.005])
def test_a_rough_answer_on_a_singular_hessian_does_not_drift(rtol):
    X = gaussian(200, 400) * np.exp(1.5 * gaussian(400))
    x = solved("cg", s.Counted(400, lambda v: X.T @ (X @ v)), X.T @ gaussian(200), rtol).x
    assert np.linalg.norm(x - np.linalg.pinv(X) @ (X @ x)) <= 3 * rtol * np.linalg.norm(x)


@pytest.mark.parametrize("width", [1.3, 1.6])
def test_noise_under_a_blur_is_not_amplified(width):
    A = s.periodic((48, 48), lambda *k: np.exp(-s.squared(*k) * (width * np.pi / 24) ** 2 / 2))
    image = (s.smooth((48, 48), 9) > 3).ravel() * 1.0
    b = A @ image + 1e-6 * gaussian(48 * 48)
    ours, theirs = (np.linalg.norm(cg(A, b)[0] - image) for cg in (randlin.cg, sla.cg))
    assert ours < 3 * theirs


def test_a_dealiased_operator_is_a_convolution():
    def symbol(*k):
        return (1 + s.squared(*k)) * (abs(k[0]) < 8) * (abs(k[1]) < 8) * (abs(k[2]) < 8)

    A = s.periodic((24, 24, 24), symbol)
    assert solved("cg", A, A @ gaussian(24**3)).products < 30


def test_the_columns_of_a_least_squares_operator_are_scaled():
    X, y = s.word_counts(12_000, 3000), gaussian(12_000)
    A = sla.LinearOperator(X.shape, X.dot, X.T.dot, dtype=float)
    result = randlin.lsqr(A, y, 0.3, 1e-8, 1e-8)
    assert result.converged and result.products < sla.lsqr(A, y, 0.3, 1e-8, 1e-8)[2]


@pytest.mark.parametrize("condition", [3, 100, 500, 1e4])
def test_no_structure_costs_little(condition):
    Q = np.linalg.qr(gaussian(700, 700))[0]
    A = s.Counted(700, ((Q * np.linspace(1, condition, 700)) @ Q.T).dot)
    assert solved("cg", A).products <= scipys_products("cg", A) + 22


@pytest.mark.parametrize("kind", [s.schroedinger((40, 40)), s.plus_low_rank(FREE, MEAN)])
@pytest.mark.parametrize("fault", ["noise", "nonlinear"])
def test_a_faulty_operator_is_not_called_solved(kind, fault):
    rng, n = np.random.default_rng(0), kind.shape[0]

    def product(x):
        y = kind @ x
        return y * (1 + 1e-4 * rng.standard_normal(n)) if fault == "noise" else y + 1e-3 * abs(x)

    b = gaussian(n)
    result = randlin.cg(s.Counted(n, product), b, rtol=1e-9, maxiter=600)
    assert np.isfinite(result.x).all()
    assert not result.converged or np.linalg.norm(b - product(result.x)) <= 1e-9 * np.linalg.norm(b)


def calls_of(F, n, method):
    calls = []
    u = newton_krylov(lambda u: calls.append(1) or F(u), np.zeros(n), method=method, f_tol=1e-7)
    assert abs(F(u)).max() < 1e-7
    return len(calls)


@pytest.mark.parametrize("A", [s.periodic((48, 48), s.squared, 1.0), s.plus_low_rank(FREE, MEAN)])
def test_newton_loops_gain(A):
    n = A.shape[0]

    def F(u):
        return A @ (u + 0.1 * np.tanh(u)) - gaussian(n)

    assert 2 * calls_of(F, n, randlin.InnerSolver()) < calls_of(F, n, "lgmres")


@pytest.mark.parametrize(("n", "viscosity"), [(36, 0.2), (48, 0.1)])
def test_a_flux_limiter_costs_little_more_than_under_scipy(n, viscosity):
    F = s.limited_advection(n, viscosity)
    assert calls_of(F, n * n, randlin.InnerSolver()) <= 1.5 * calls_of(F, n * n, "lgmres")


POINTS, NOISE = gaussian(700, 2), 0.01 * np.exp(gaussian(700))
K, DENSE_K = randlin.KernelOperator(POINTS), np.exp(-cdist(POINTS, POINTS, "sqeuclidean") / 2)


def diagonal(values):
    return aslinearoperator(sparse.diags_array(values))


W = 1 + np.random.default_rng(0).random(700)
SUMS = {
    "ridge": (randlin.KernelOperator(POINTS, ridge=NOISE), DENSE_K + np.diag(NOISE)),
    "multiple": (2 * K + diagonal(NOISE), 2 * DENSE_K + np.diag(NOISE)),
    "negative adjoint": ((-K - diagonal(NOISE)).H, -DENSE_K - np.diag(NOISE)),
    "product": (
        diagonal(W) @ K @ diagonal(W) + diagonal(NOISE),
        W * DENSE_K * W[:, None] + np.diag(NOISE),
    ),
    "bandwidths": (
        K + randlin.KernelOperator(POINTS, bandwidth=[2, 5], ridge=0.01),
        DENSE_K
        + np.exp(-cdist(POINTS / [2, 5], POINTS / [2, 5], "sqeuclidean") / 2)
        + 0.01 * np.eye(700),
    ),
}


@pytest.mark.parametrize("case", SUMS)
def test_sums_and_multiples_keep_pivoted_cholesky(case):
    (A, dense), b = SUMS[case], gaussian(700)
    result = randlin.cg(A, b, rtol=1e-10)
    assert "pivoted Cholesky" in result.method and result.products < 60
    assert np.allclose(result.x, np.linalg.solve(dense, b), atol=1e-5)
    assert np.allclose(randlin.preconditioners.Jacobi(A) @ dense.diagonal(), 1)
    assert randlin.randomized_newton(A, b, accelerate=True).converged


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_a_gram_operator_takes_a_ridge_for_each_unknown(layout):
    X, ridge, b = gaussian(80, 30), np.linspace(0, 5, 30), gaussian(30)
    A, dense = randlin.GramOperator(layout(X), ridge=ridge), X.T @ X + np.diag(ridge)
    assert np.allclose(A @ np.eye(30), dense) and np.allclose(A.rows([7, 2]), dense[[7, 2]])
    assert np.allclose(
        randlin.solve(A, np.c_[b, -b], rtol=1e-10).x[:, 0], np.linalg.solve(dense, b)
    )


def test_products_of_dense_factors_offer_their_lines():
    X, Y = gaussian(40, 25) + 1j * gaussian(40, 25, seed=1), gaussian(25, 12)
    A, b = (2j * aslinearoperator(X) @ aslinearoperator(Y)).H.H, gaussian(40)
    for solver in (randlin.coordinate_descent_ls, randlin.extended_kaczmarz):
        assert np.allclose(solver(A, b, rtol=1e-10).x, np.linalg.lstsq(2j * X @ Y, b)[0])


@pytest.mark.parametrize(
    "options",
    [{"ridge": [1, 2]}, {"ridge": [1, -1, 1]}, {"bandwidth": [1, 0]}, {"bandwidth": [1, 1, 1]}],
)
def test_a_bad_vector_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        randlin.KernelOperator(np.eye(3, 2), **options)


@pytest.mark.parametrize("layout", [sparse.csr_array, lambda A: s.Counted(N, A.dot)])
@pytest.mark.parametrize("share", [0.05, 0.5, 0.95, 1.02, 10, np.inf])
def test_a_trust_region_is_preconditioned(layout, share):
    b, A = gaussian(N), gallery.diffusion((SIDE, SIDE), decades=4)
    exact = sla.spsolve(A.tocsc(), b)
    radius, seen = share * np.linalg.norm(exact), []
    result, plain = (
        randlin.cg(layout(A), b, radius=radius, rtol=1e-8, callback=seen.append, precondition=name)
        for name in ("auto", None)
    )

    def model(x):
        return x @ (A @ x) / 2 - b @ x

    cauchy = b * min(b @ b / (b @ (A @ b)), radius / np.linalg.norm(b))
    assert max(map(np.linalg.norm, [result.x, *seen])) <= radius * (1 + 1e-12)
    assert model(result.x) <= min(model(cauchy), 0.7 * model(plain.x))
    assert result.status is (Status.CONVERGED if share > 1 else Status.BOUNDARY)
    assert share < 0.9 or 3 * result.iterations < plain.iterations


def test_a_preconditioned_trust_region_still_finds_negative_curvature():
    A = gallery.poisson((SIDE, SIDE)) - 0.006 * sparse.eye_array(N)
    result = randlin.cg(A, gaussian(N), radius=1e6, rtol=1e-8)
    assert not result.converged and np.isclose(np.linalg.norm(result.x), 1e6)
    assert result.x @ (A @ result.x) < 0


def test_a_trust_region_follows_a_null_vector_to_its_boundary():
    result = randlin.cg(FREE, gaussian(N) + 0.1, radius=1e5, rtol=1e-8)
    assert np.isclose(np.linalg.norm(result.x), 1e5) and result.x.mean() > 0


@pytest.mark.parametrize("size", [1e-8, 1e-10])
def test_a_last_gauss_newton_step_succeeds_at_rounding(size):
    J, y = gallery.tall_sparse(2000, 150, condition=30), gaussian(2000)
    step = size * gaussian(150)
    result = randlin.solve(J, y - J @ (np.linalg.lstsq(J.toarray(), y)[0] - step), rtol=1e-9)
    assert result.converged and np.linalg.norm(result.x - step) < 0.01 * np.linalg.norm(step)


@pytest.mark.parametrize("shape", [(300, 40), (40, 300), (60, 60)])
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array, aslinearoperator])
def test_damp_may_change_from_one_solve_to_the_next(shape, layout):
    A = gaussian(*shape) * np.geomspace(1, 1e-3, shape[1])
    b, x0, solver = gaussian(shape[0]), gaussian(shape[1]), randlin.Solver(layout(A))
    for damp in (1.0, 0.01, 0.0, 3.0):
        stacked = np.r_[A, damp * np.eye(shape[1])]
        expected = x0 + np.linalg.lstsq(stacked, np.r_[b - A @ x0, 0 * x0])[0]
        result = solver.solve(b, x0, rtol=1e-11, damp=damp)
        assert result.converged and np.allclose(result.x, expected, rtol=1e-4, atol=1e-5)


def test_approximate_cholesky_sees_through_a_scaling():
    weights, steps = sparse.diags_array(FREE.diagonal()) - FREE, []
    for normed in (False, True):
        L, seen = sparse.csr_array(laplacian(weights, normed=normed)), []
        M = randlin.preconditioners.ApproximateCholesky(L)
        assert sla.cg(L, L @ gaussian(N), M=M, rtol=1e-8, callback=seen.append)[1] == 0
        steps.append(len(seen))
    assert steps[1] <= 1.4 * steps[0]
