"""The definite preconditioners, against dense formulas and inside other libraries' solvers."""

import warnings
from functools import partial

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose, assert_array_equal

import randlin
from randlin import gallery
from randlin import preconditioners as P
from randlin.preconditioners._relaxation._blocks import coupled_blocks
from tests.definite.problems import Counted, N, T, gaussian, residual, shuffled, with_spectrum

BUILDERS = {
    "jacobi": P.Jacobi,
    "cholesky": P.ApproximateCholesky,
    "split": partial(P.ApproximateCholesky, split=2),
    "sweep": P.SymmetricSweep,
    "blocks": partial(P.SymmetricSweep, block_size=6),
    "classical": P.Multigrid,
    "aggregation": partial(P.Multigrid, method="aggregation"),
    "pivoted": partial(P.PivotedCholesky, rank=40),
    "nystrom": partial(P.Nystrom, rank=40),
}
each_builder = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def dense(M):
    return M @ np.eye(M.shape[0])


def steps(A, b, M):
    iterates = []
    _, info = sla.cg(A, b, rtol=1e-8, M=M, callback=iterates.append)
    assert info == 0
    return len(iterates)


@each_builder
def test_is_definite_and_helps_scipy_and_pyamg(build):
    A, b = gallery.diffusion((11, 11), decades=4), gaussian(121)
    M = build(A)
    matrix = dense(M)
    assert_allclose(matrix, matrix.T, atol=1e-10 * abs(matrix).max())
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert steps(A, b, M) < steps(A, b, None)
    with warnings.catch_warnings():
        x, _ = pyamg.krylov.cg(A, b, M=M, tol=1e-10, maxiter=500)
    assert residual(A, x, b) < 1e-7
    assert_allclose(M @ (1j * b), 1j * (M @ b), atol=1e-10)
    assert_allclose(M.H @ b, M @ b)
    assert type(M).__name__ in repr(M)


@each_builder
@pytest.mark.parametrize("scale", [-1.0, 2.0**-600, 2.0**600])
def test_follows_sign_and_units(build, scale):
    A, b = gallery.diffusion((11, 11)), gaussian(121)
    expected = build(A) @ b
    assert_allclose(scale * (build(scale * A) @ b), expected, atol=1e-8 * abs(expected).max())


@each_builder
def test_leaves_the_global_generator_alone(build):
    A = gallery.diffusion((20, 20))
    before = np.random.get_state()[1:3]  # noqa: NPY002
    first, second = (build(A) @ gaussian(400) for _ in range(2))
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002
    assert_array_equal(first, second)


@each_builder
@pytest.mark.parametrize("n", [0, 1])
def test_tiny_matrices(build, n):
    z = build(sp.csr_array(4 * np.eye(n))) @ np.ones(n)
    assert z.shape == (n,)
    assert (z > 0).all()


@each_builder
def test_nan_is_refused(build):
    A = T(30)
    A[4, 4] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        build(A)


def test_elimination_is_exact_on_trees():
    A = shuffled(T(40))
    assert_allclose(dense(P.ApproximateCholesky(A)), np.linalg.inv(A.toarray()), atol=1e-11)
    forest = sp.block_diag([N(5), sp.csr_array((1, 1)), N(9)], format="csr")
    assert_allclose(
        dense(P.ApproximateCholesky(forest)), np.linalg.pinv(forest.toarray()), atol=1e-11
    )


@pytest.mark.parametrize("split", [1, 2])
def test_elimination_is_unbiased(split):
    W = np.triu(np.random.default_rng(0).uniform(0.2, 3, (6, 6)), 1)
    A = np.diag((W + W.T).sum(axis=1) + np.eye(6)[0]) - W - W.T
    samples = np.array(
        [np.linalg.inv(dense(P.ApproximateCholesky(A, split=split, rng=k))) for k in range(400)]
    )
    error = samples.std(axis=0) / 20
    assert error.max() > 0.01
    assert (abs(samples.mean(axis=0) - A) <= 4.5 * error + 1e-9).all()


def test_split_edges_rescue_a_star():
    A = gallery.star_graph(60)
    b = A @ gaussian(A.shape[0])
    assert steps(A, b, P.ApproximateCholesky(A, split=2)) < 0.75 * steps(
        A, b, P.ApproximateCholesky(A)
    )


def test_elimination_takes_a_rescaled_matrix_and_a_probed_one():
    A = gallery.poisson((30, 30))
    D = sp.diags_array(10 ** gaussian(900))
    assert steps(D @ A @ D, gaussian(900), P.ApproximateCholesky(D @ A @ D)) < 50
    assert steps(A, gaussian(900), P.ApproximateCholesky(Counted(A))) < 35
    with pytest.raises(TypeError, match="entries"):
        P.ApproximateCholesky(Counted(A.toarray() + 1))
    assert steps(shuffled(A), gaussian(900), P.ApproximateCholesky(Counted(shuffled(A)))) < 35


@pytest.mark.parametrize("size", [1, 4])
def test_sweep_is_block_symmetric_gauss_seidel(size):
    A = with_spectrum(np.linspace(1, 9, 14), complex_=True)
    members, starts = coupled_blocks(sp.csr_array(A), size)
    block = np.arange(14)
    if size > 1:
        block[members] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    lower, D = A * (block[:, None] >= block), A * (block[:, None] == block)
    expected = np.linalg.inv(lower.conj().T) @ D @ np.linalg.inv(lower)
    assert_allclose(dense(P.SymmetricSweep(A, block_size=size)), expected, atol=1e-12)


def test_blocks_follow_strong_couplings():
    order = np.random.default_rng(0).permutation(40)
    strong = sp.kron(sp.eye_array(10), np.ones((4, 4))) + 0.01 * T(40)
    members, starts = coupled_blocks(sp.csr_array(strong)[order][:, order], 4)
    assert_array_equal(starts, np.arange(0, 41, 4))
    assert (np.ptp(order[members].reshape(10, 4) // 4, axis=1) == 0).all()


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("build", [P.PivotedCholesky, P.Nystrom])
def test_rank_adapts_to_the_spectrum(build, complex_):
    A = with_spectrum(np.exp(-np.arange(400) / 4) + 1e-6, complex_)
    M = build(A)
    assert 40 < M.rank < 200
    assert steps(A, gaussian(400), M) < steps(A, gaussian(400), None) / 5
    assert build(with_spectrum(np.linspace(1, 2, 400), complex_)).rank <= 32


def test_false_ridge_is_given_up():
    u = np.ones(400) / 20
    A = np.eye(400) - 0.999 * np.outer(u, u) + with_spectrum(np.r_[np.full(3, 50.0), np.zeros(397)])
    assert steps(A, gaussian(400), P.PivotedCholesky(A, rank=100)) < 30


@pytest.mark.parametrize("build", [P.PivotedCholesky, P.Nystrom])
def test_the_memory_that_a_refusal_asks_for_gives_the_whole_rank(build):
    A = gallery.poisson((20, 20))
    with pytest.raises(ValueError, match="rank=100 needs") as refusal:
        build(A, rank=100, memory=1000)
    needed = float(str(refusal.value).split()[2])
    assert build(A, rank=100, memory=needed).rank == 100


def test_impossible_requests_are_refused_at_once():
    with pytest.raises(ValueError, match="rank=90000"):
        P.PivotedCholesky(randlin.KernelOperator(np.arange(100_000.0)), rank=90_000)
    with pytest.raises(ValueError, match="block_size=90000"):
        P.SymmetricSweep(T(100_000), block_size=90_000)
    with pytest.raises(ValueError, match="not definite"):
        P.ApproximateCholesky(np.diag([1.0, -1.0]))
    with pytest.raises(TypeError, match="Nystrom"):
        P.PivotedCholesky(Counted(T(9)))
