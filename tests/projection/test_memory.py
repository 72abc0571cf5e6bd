"""Large blocks keep to the cap, and nothing relies on a buffer that an operator refills."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import randlin
from randlin import theory
from tests.projection.problems import DEFINITE, SOLVERS, normal, solver, system


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def refilling(A, access, kind):
    """Return A as an operator whose blocks all lie in one buffer, and as one with fresh blocks."""
    buffer = np.empty(2 * A.size)

    def refill(block):
        values = block.data if sparse.issparse(block) else block
        buffer.fill(np.nan)
        shared = buffer[: values.size].reshape(values.shape)
        shared[...] = values
        if not sparse.issparse(block):
            return shared
        block.data = shared
        return block

    def offering(finish):
        parts = {
            "rows": lambda i: finish(kind(A[i])),
            "columns": lambda j: finish(kind(A[:, j].T).T),
        }
        return randlin.Operator(A.shape, **{name: parts[name] for name in access})

    return offering(refill), offering(lambda block: block)


@pytest.mark.parametrize("kind", [np.ascontiguousarray, sparse.csr_array])
@pytest.mark.parametrize("access", [["rows"], ["columns"], ["rows", "columns"]], ids=str)
@pytest.mark.parametrize("name", SOLVERS)
def test_a_reused_buffer_changes_nothing(name, access, kind):
    A, b, _ = system(name)
    for size in (1, 3):
        reused, fresh = (
            solver(name)(operator, b, block_size=size, rtol=0.01)
            for operator in refilling(A, access, kind)
        )
        assert fresh.converged
        assert_allclose(reused.x, fresh.x, rtol=1e-12)


@pytest.mark.parametrize("access", ["rows", "columns"])
def test_theory_reads_a_reused_buffer(access, monkeypatch):
    monkeypatch.setattr("randlin._operators._base.BLOCK_ENTRIES", 50)
    A = system("kaczmarz")[0]
    values = np.linalg.eigvalsh(A.T @ A)
    gap = theory.gap(refilling(A, [access], np.ascontiguousarray)[0], "kaczmarz")
    assert gap == pytest.approx(values[0] / values.sum())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in SOLVERS if name not in DEFINITE]
    + [("sketch_and_project", {"sketch": sketch}) for sketch in ("subsets", "partition")],
    ids=str,
)
@pytest.mark.parametrize("shape", [(30_000, 4), (4, 30_000)])
def test_a_block_as_long_as_a_thin_matrix_needs_no_square(shape, name, options, form):
    A = normal(np.random.default_rng(0), shape)
    b = A @ np.ones(shape[1])
    solve, given = solver(name, block_size=30_000, **options), form(A)
    solve(form(A[:4, :4]), b[:4], block_size=2, maxiter=1)  # Load the kernels first.
    result, peak = peak_of(lambda: solve(given, b))
    assert result.converged and peak < 1e8
    assert_allclose(A @ result.x, b, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in SOLVERS]
    + [
        ("sketch_and_project", {"sketch": sketch})
        for sketch in ("subsets", "partition", "sparse_sign", "trigonometric")
    ],
    ids=str,
)
def test_a_block_beyond_the_cap_is_refused(name, options):
    A = randlin.gallery.poisson(30_000)
    with pytest.raises(ValueError, match=r"block_size .* beyond the cap"):
        solver(name)(A, np.ones(30_000), block_size=30_000, **options)


def test_fetched_rows_are_refused_only_if_they_are_dense():
    n = 60_000
    K = randlin.KernelOperator(np.arange(n))
    with pytest.raises(ValueError, match="block_size"):
        randlin.randomized_newton(K, np.ones(n), block_size=5_000)
    D = sparse.eye_array(n, format="csr")
    operator = randlin.Operator(D.shape, matvec=D.dot, rows=D.__getitem__, diagonal=np.ones(n))
    assert randlin.randomized_newton(operator, np.ones(n), block_size=n).converged


def test_theory_refuses_a_gaussian_block_beyond_the_cap():
    with pytest.raises(ValueError, match="block_size"):
        theory.rate(np.ones((30_000, 2)), "gaussian_kaczmarz", block_size=30_000)
