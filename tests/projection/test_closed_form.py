"""With the same sketches, every fast path gives the iterates of the paper's formula."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import randlin
from randlin import sketches
from randlin.sketches._sampling import IndexStream
from tests.projection.problems import (
    DEFINITE,
    iterates,
    normal,
    solver,
    system,
    tridiagonal,
    update,
)

STEPS = 7
FORMS = {
    "dense": np.asarray,
    "csr": sparse.csr_array,
    "csc": sparse.csc_array,
    "operator": lambda A: randlin.Operator(
        A.shape, rows=lambda i: A[i], columns=lambda j: A[:, j], dtype=A.dtype
    ),
}


def geometry(name, A):
    if name.endswith("_ls"):
        return A.conj().T @ A
    return A if name in DEFINITE else np.eye(A.shape[1])


def check(found, A, b, draws, B, relaxation=1.0):
    x = np.zeros(A.shape[1], A.dtype)
    for iterate, S in zip(found, draws, strict=True):
        x = update(A, b, x, S, B, relaxation)
        assert_allclose(iterate, x, atol=1e-9 * np.linalg.norm(x) + 1e-12)


@pytest.mark.parametrize(
    ("form", "dtype"), [*((form, float) for form in FORMS), ("operator", complex)]
)
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    "name", ["kaczmarz", "coordinate_descent", "randomized_newton", "coordinate_descent_ls"]
)
def test_discrete_methods(name, size, form, dtype):
    A, b, _ = system(name, dtype)
    B = geometry(name, A)
    pieces = A if name.endswith("_ls") else np.eye(len(A))
    traces = np.diag(pieces.conj().T @ A @ np.linalg.solve(B, A.conj().T @ pieces)).real
    p = None if name == "randomized_newton" else traces / traces.sum()
    stream = IndexStream(pieces.shape[1], np.random.default_rng(5), p, size=size)
    found = iterates(solver(name), FORMS[form](A), b, STEPS, block_size=size, relaxation=1.3, rng=5)
    check(found, A, b, [pieces[:, stream.take(1)] for _ in found], B, 1.3)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("name", ["gaussian_kaczmarz", "gaussian_ls", "gaussian_pd"])
def test_gaussian_methods(name, size, dtype):
    A, b, _ = system(name, dtype)
    pieces = A if name.endswith("_ls") else np.eye(len(A))
    rng = np.random.default_rng(5)
    draws = [pieces @ rng.standard_normal((size, pieces.shape[1])).T for _ in range(STEPS)]
    found = iterates(solver(name), A, b, STEPS, block_size=size, relaxation=0.7, rng=5)
    check(found, A, b, draws, geometry(name, A), 0.7)


@pytest.mark.parametrize(("name", "size"), [("kaczmarz", 9), ("randomized_newton", 20)])
def test_sparse_blocks_that_fall_apart(name, size):
    T = tridiagonal(60)
    A, b = T.toarray(), np.sin(np.arange(60.0))
    stream = IndexStream(60, np.random.default_rng(0), size=size)
    options = {"probabilities": "uniform"} if name == "kaczmarz" else {}
    found = iterates(solver(name, **options), T, b, STEPS, block_size=size)
    check(found, A, b, [np.eye(60)[:, stream.take(1)] for _ in found], geometry(name, A))


@pytest.mark.parametrize("form", ["dense", "csr"])
@pytest.mark.parametrize(("m", "n", "size"), [(20, 3, 5), (400, 250, 170)])
def test_blocks_of_deficient_rank_or_large_size(m, n, size, form):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (m, n)), normal(rng, m)
    stream = IndexStream(m, np.random.default_rng(0), size=size)
    found = iterates(
        randlin.kaczmarz, FORMS[form](A), b, 3, block_size=size, probabilities="uniform"
    )
    check(found, A, b, [np.eye(m)[:, stream.take(1)] for _ in found], np.eye(n))


def test_extended_kaczmarz():
    A, b, _ = system("extended_kaczmarz")
    b = b + 1
    row_rng, column_rng = map(
        np.random.default_rng, np.random.default_rng(0).integers(2**63, size=2)
    )
    squares = A**2 / np.sum(A**2)
    rows = IndexStream(24, row_rng, squares.sum(axis=1))
    columns = IndexStream(8, column_rng, squares.sum(axis=0))
    x, z = np.zeros(8), b
    for k, iterate in enumerate(iterates(randlin.extended_kaczmarz, A, b, 20)):
        for a in A.T[columns.take(0 if k % 8 else 8)]:
            z = z - a * (a @ z) / (a @ a)
        x = update(A, b - z, x, np.eye(24)[:, rows.take(1)], np.eye(8))
        assert_allclose(iterate, x, atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", ["none", "A", "diagonal", "dense", "sparse", "operator"])
def test_any_sketch_and_any_geometry(form, dtype):
    A, b, _ = system("gaussian_pd" if form == "A" else "kaczmarz", dtype)
    B = system("gaussian_pd", dtype, seed=1)[0]
    given, B = {
        "none": (None, np.eye(8)),
        "A": (A, A),
        "diagonal": (np.arange(1.0, 9), np.diag(np.arange(1.0, 9))),
        "dense": (B, B),
        "sparse": (sparse.coo_array(B), B),
        "operator": (aslinearoperator(B), B),
    }[form]
    rng, m = np.random.default_rng(1), len(A)
    S = normal(rng, (m, 3), dtype)
    draws = [
        S[:, 0],
        S[:, [0, 1, 1]],
        np.zeros((m, 2)),
        np.zeros((m, 0)),
        sparse.csr_array(np.eye(m)[:, [1, 4]]),
        sparse.csc_array(S),
        normal(rng, (m, 2)) > 0,
    ]
    queue = iter(draws)
    found = iterates(
        randlin.sketch_and_project, A, b, len(draws), sketch=lambda rng: next(queue), B=given
    )
    plain = [S.toarray() if sparse.issparse(S) else np.column_stack([S]) * 1.0 for S in draws]
    check(found, A, b, plain, B)


@pytest.mark.parametrize("form", ["dense", "csr", "operator"])
@pytest.mark.parametrize("name", ["kaczmarz", "coordinate_descent"])
def test_overlapping_partition_with_convenient_probabilities(name, form):
    A, b, _ = system(name)
    B, blocks = geometry(name, A), [[0, 1, 2], [2, 5], [3, 4, 6, 7], [1]]
    norms = np.diag(A @ np.linalg.solve(B, A.T))
    p = np.array([norms[block].sum() for block in blocks])
    stream = IndexStream(4, np.random.default_rng(0), p / p.sum())
    given = FORMS[form](A)
    found = iterates(
        randlin.sketch_and_project,
        given,
        b,
        STEPS,
        sketch=sketches.Partition(blocks, "convenient"),
        B=given if name in DEFINITE else None,
    )
    check(found, A, b, [np.eye(len(A))[:, blocks[stream.take(1)[0]]] for _ in found], B)


@pytest.mark.parametrize("name", ["kaczmarz", "coordinate_descent", "coordinate_descent_ls"])
def test_the_sketch_passes_through_the_preconditioner(name):
    A, b, _ = system(name)
    M = np.linalg.pinv(A + np.eye(*A.shape))
    pieces = A @ M if name.endswith("_ls") else M.T
    if name in DEFINITE:
        pieces = scipy.linalg.sqrtm(M).real
    stream = IndexStream(pieces.shape[1], np.random.default_rng(0))
    found = iterates(solver(name), A, b, STEPS, M=M, probabilities="uniform")
    check(found, A, b, [pieces[:, stream.take(1)] for _ in found], geometry(name, A))


def test_the_six_formulations_give_the_same_point():
    rng = np.random.default_rng(0)
    A, b, solution = system("kaczmarz")
    B, S, x = system("gaussian_pd", seed=1)[0], normal(rng, (24, 3)), normal(rng, 8)
    D, N = np.linalg.solve(B, A.T @ S), scipy.linalg.null_space(S.T @ A)
    R = scipy.linalg.cholesky(B)
    Z = A.T @ S @ np.linalg.pinv(S.T @ A @ D) @ S.T @ A
    joint = np.block([[S.T @ A, np.zeros((3, 3))], [B, -A.T @ S]])
    points = {
        "sketch and project": solution + N @ np.linalg.lstsq(R @ N, R @ (x - solution))[0],
        "constrain and approximate": x + D @ np.linalg.lstsq(R @ D, R @ (solution - x))[0],
        "intersect": x + D @ np.linalg.solve(np.hstack([D, N]), solution - x)[:3],
        "linear solve": np.linalg.solve(joint, np.concatenate([S.T @ b, B @ x]))[:8],
        "update": update(A, b, x, S, B),
        "fixed point": solution + (np.eye(8) - np.linalg.solve(B, Z)) @ (x - solution),
    }
    ours = randlin.sketch_and_project(A, b, x, sketch=S, B=B, sweep=1, maxiter=1).x
    for name, point in points.items():
        assert_allclose(ours, point, atol=1e-11, err_msg=name)
