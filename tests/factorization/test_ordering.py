"""The fill-reducing ordering, against elimination on a dense pattern."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from randlin._operators import as_square
from randlin._problem import _ordering, as_problem
from randlin._problem._budget import OverBudgetError
from randlin._problem._ordering import ordering, structurally_singular

from .systems import bordered, laplacian, plus, shuffled


def eliminated(pattern, order):
    """Return the pattern below the diagonal of the factor."""
    filled = (pattern | pattern.T)[np.ix_(order, order)]
    for k in range(len(order)):
        below = k + 1 + np.flatnonzero(filled[k + 1 :, k])
        filled[np.ix_(below, below)] = True
    return np.tril(filled, -1)


def random_pattern(seed):
    rng = np.random.default_rng(seed)
    n, block = rng.integers(1, 45), rng.integers(1, 3)
    coarse = rng.random((n, n)) < rng.choice([0.0, 0.02, 0.05, 0.1, 0.5])
    return np.kron(coarse, np.ones((block, block), bool))


@pytest.mark.parametrize("pivoting", [False, True])
def test_the_counts_are_exact(pivoting):
    for seed in range(150):
        pattern = random_pattern(seed)
        found = ordering(as_problem(sparse.csr_array(pattern * 1.0)), pivoting=pivoting)
        assert sorted(found.order) == list(range(len(pattern)))
        counts = eliminated(pattern.T @ pattern if pivoting else pattern, found.order).sum(axis=0)
        assert found.entries == counts.sum()
        assert found.flops == pytest.approx(counts @ counts)


def test_structural_singularity():
    rng, verdicts = np.random.default_rng(0), set()
    for n in rng.integers(1, 30, 300):
        A = sparse.csr_array(1.0 * (rng.random((n, n)) < 3 / n))
        verdicts.add(verdict := structurally_singular(A))
        assert verdict == (structural_rank(A) < n)
    assert verdicts == {False, True}


def test_a_tree_has_no_fill():
    n = 2000
    parents = np.random.default_rng(0).integers(0, np.arange(1, n))
    tree = sparse.coo_array((np.ones(n - 1), (np.arange(1, n), parents)), shape=(n, n))
    assert ordering(as_problem(shuffled(tree))).entries == n - 1


def test_a_mesh_fills_like_n_log_n():
    assert ordering(as_problem(laplacian(100, 100))).entries < 1.5 * 10_000 * np.log2(10_000)


def test_dense_rows_go_last_and_are_counted_where_they_reach():
    A = sparse.csr_array(sparse.block_diag([bordered(), bordered()]))
    found = ordering(as_problem(A))
    assert set(found.order[-2:]) == set(np.flatnonzero(np.diff(A.indptr) > 600))
    entries = eliminated(A.toarray() != 0, found.order).sum()
    assert entries <= found.entries <= entries + 1


def test_an_abandoned_ordering_resumes_to_the_same_end(monkeypatch):
    A = laplacian(14, 14, 14)
    whole = ordering(as_problem(A))
    monkeypatch.setattr(_ordering, "_VISITS", 1000)
    problem = as_problem(A)
    stake = _ordering.least_work(problem.A) + _ordering._LEAST_FLOP * whole.flops / 100
    with pytest.raises(OverBudgetError), problem.budget.lend(np.inf, stake):
        ordering(problem)
    part = problem.cache.get(_ordering._ORDERINGS[False])
    assert not part.complete
    assert whole.flops / 100 < part.flops < whole.flops
    assert ordering(problem) is part
    assert np.array_equal(part.order, whole.order)


def test_a_full_pool_is_compacted(monkeypatch):
    A = laplacian(10, 10, 10)
    roomy = ordering(as_problem(A))
    whole = _ordering._sum_graph

    def cramped(A):
        nodes, pool, free = whole(A)
        return nodes, pool[: free + len(nodes) + 50], free

    monkeypatch.setattr(_ordering, "_sum_graph", cramped)
    assert np.array_equal(ordering(as_problem(A)).order, roomy.order)


def test_an_update_keeps_the_ordering_only_for_the_same_pattern():
    A = laplacian(12, 12)
    problem = as_problem(A)
    first = ordering(problem)
    problem.update(as_square(plus(A, 1.0)))
    assert ordering(problem) is first
    problem.update(as_square(A @ A))
    assert ordering(problem).entries > first.entries
