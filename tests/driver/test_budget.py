"""Real set-ups keep to their loans, on matrices that make them overrun."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import randlin
from randlin import _costs, gallery
from randlin._driver._candidates import CANDIDATES
from randlin._driver._market import Market
from randlin._problem import as_problem
from randlin._problem._budget import OverBudgetError
from randlin.preconditioners._direct._band import narrow_band
from tests.definite.problems import gaussian
from tests.meshes import social_graph

# The products of an operator may cost anything.
FOR_OPERATORS = {"estimated", "partial", "nystrom", "fourier", "sparse_part"}
DEAR = [each for each in CANDIDATES if each.gives in ("definite", "exact") and each.reusable]
DEAR = [each for each in DEAR if each.name not in {*FOR_OPERATORS, "pivoted_cholesky"}]


@pytest.mark.parametrize("candidate", DEAR, ids=lambda candidate: candidate.key)
@pytest.mark.parametrize("products", [10, 30])
def test_a_build_on_a_graph_that_fills_in_is_stopped_within_its_loan(candidate, products):
    problem = as_problem(social_graph(6000, 12) + 1e-3 * sp.eye_array(6000))
    limit = products * problem.A.work / 2
    with pytest.raises(OverBudgetError) as stop, problem.budget.lend(limit, np.inf):
        candidate.build(problem)
    assert problem.budget.spent <= limit < stop.value.work


def test_a_wide_stencil_is_not_laid_out_without_the_work_for_it():
    A = sp.diags_array(np.ones(61), offsets=range(-30, 31), shape=(20_000, 20_000)).tocsr()
    problem = as_problem(LinearOperator(A.shape, A.dot, dtype=float))
    with pytest.raises(OverBudgetError), problem.budget.lend(A.nnz, np.inf):
        problem.probe(1000)
    assert problem.A.products < 20
    assert problem.probe(1000) and abs(problem.sparse.csr - A).max() < 1e-12


def test_each_candidate_that_reads_entries_has_measured_costs():
    built = [each for each in CANDIDATES if each.formula and each.gives != "entries"]
    lacking = {each.name for each in built if f"{each.key}.setup" not in _costs.RATES}
    assert lacking == FOR_OPERATORS


def shuffled_blocks(sizes, rng, dtype=float):
    blocks = [rng.standard_normal((size, size)) + 0.1 for size in sizes]
    A = sp.block_diag(blocks, format="csr").astype(dtype)
    A.data *= np.exp(1j * A.data) if dtype is complex else 1
    return A[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[0])]


@pytest.mark.parametrize("layout", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("dtype", [float, complex])
def test_small_independent_blocks_need_no_ordering(layout, dtype):
    rng = np.random.default_rng(0)
    A = layout(shuffled_blocks(rng.integers(1, 7, 150), rng, dtype))
    b, dense = gaussian(A.shape[0]), A.toarray()
    M = randlin.preconditioners.Factorization(A)
    assert "banded" in repr(M)
    assert np.allclose(M @ b, np.linalg.solve(dense, b))
    assert np.allclose(M.H @ b, np.linalg.solve(dense.conj().T, b))
    assert np.allclose(randlin.spsolve(A, b), np.linalg.solve(dense, b))


def test_blocks_that_are_not_square_or_not_small_are_no_band():
    rng = np.random.default_rng(0)
    oblong = sp.block_diag([np.ones((2, 3)), np.ones((3, 2))] * 100, format="csr")
    for A in oblong, gallery.poisson((30, 30)):
        A = A[rng.permutation(A.shape[0])]
        assert narrow_band(as_problem(A).sparse, np.inf) is None


def test_rows_that_crowd_into_a_few_columns_are_singular_and_no_band():
    n = 3000
    A = sp.csr_array((gaussian(2 * n), np.tile([0, 1], n), np.arange(0, 2 * n + 1, 2)), (n, n))
    assert narrow_band(as_problem(A).sparse, np.inf) is None
    with pytest.raises(RuntimeError, match="singular"):
        randlin.factorized(A)


def test_a_factor_that_has_failed_is_not_built_again():
    A = sp.random_array((1200, 1200), density=4 / 1200, random_state=0) + 0.1 * sp.eye_array(1200)
    result = randlin.gmres(A.tocsr(), np.ones(1200), rtol=1e-8, maxiter=100, memory=1e6)
    assert result.message.count("Went on without incomplete LU: a factor") == 1


def test_no_fact_is_charged_twice(monkeypatch):
    X = sp.random_array((20_000, 100), density=0.1, random_state=0, format="csr")
    prices, price = [], Market.price
    monkeypatch.setattr(Market, "price", lambda *given: prices.append(1) or price(*given))
    A = randlin.GramOperator(X * np.logspace(0, 1, 100), ridge=1e-3)
    for form in A, A @ np.eye(100):
        assert randlin.cg(form, gaussian(100), rtol=1e-10).converged
    assert len(prices) < 12
