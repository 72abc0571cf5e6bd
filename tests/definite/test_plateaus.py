"""Systems that look hard for some steps, and that plain or scaled CG then finishes."""

import numpy as np
import pytest
import scipy.sparse as sp

import randlin
from randlin import gallery
from randlin._problem import as_problem
from tests.answers.problems import wide_ridge
from tests.definite.problems import gaussian, residual


def with_hub(L):
    n = L.shape[0]
    spokes = -np.ones((1, n))
    return sp.block_array([[L + sp.eye_array(n), spokes.T], [spokes, [[n]]]], format="csr")


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: gallery.random_graph(20_000, degree=4), True),
        (lambda: gallery.random_graph(20_000, degree=20), True),
        (lambda: gallery.random_graph(20_000, degree=2.2), False),
        (lambda: gallery.poisson((100, 100)), False),
        (lambda: with_hub(gallery.weighted_grid((100, 100))), False),
        (lambda: gallery.weighted_grid((25, 25, 25)), False),
    ],
)
def test_random_graphs_expand_and_meshes_do_not(make, expected):
    assert as_problem(make()).dominance.expands is expected


@pytest.mark.parametrize("degree", [5, 10, 20])
@pytest.mark.parametrize("shift", [1e-2, 1e-4])
def test_a_shifted_random_graph_gets_no_factor(degree, shift):
    A = (gallery.random_graph(20_000, degree=degree) + shift * sp.eye_array(20_000)).tocsr()
    b = gaussian(20_000)
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.method in ("cg", "cg + Jacobi")
    assert residual(A, result.x, b) <= 1e-8


def test_a_ridge_under_an_uneven_diagonal_is_left_to_plain_steps():
    _, A, b, _ = wide_ridge(300, 1200, ridge=0.1)
    result = randlin.cg(A, b, rtol=1e-6)
    assert "Built" not in result.message
    assert residual(A, result.x, b) <= 1e-6


def hub_graph(n, links):
    """Each vertex links to earlier ones, most often to the first few."""
    rng, sources = np.random.default_rng(0), np.repeat(np.arange(1, n), links)
    targets = (sources * rng.random(len(sources)) ** 4).astype(int)
    W = sp.csr_array((np.ones(len(sources)), (sources, targets)), shape=(n, n))
    return sp.csr_array(sp.diags_array((W + W.T).sum(axis=1)) - W - W.T)


def test_a_graph_with_hubs_is_solved_by_a_trial_of_jacobi():
    A, b = hub_graph(20_000, 5) + 0.01 * sp.eye_array(20_000), gaussian(20_000)
    result, named = (randlin.cg(A, b, rtol=1e-8, precondition=each) for each in ("auto", "jacobi"))
    assert result.converged and "Jacobi" in result.method
    assert result.products <= named.products + 10


def test_a_tiny_shift_that_b_needs_is_not_taken_for_a_null_vector():
    A, b = hub_graph(20_000, 5) + 1e-7 * sp.eye_array(20_000), gaussian(20_000)
    result = randlin.cg(A, b, rtol=1e-6)
    assert result.converged and result.method == "cg + Jacobi"
    assert result.x.mean() == pytest.approx(1e7 * b.mean(), rel=1e-3)
