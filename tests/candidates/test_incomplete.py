"""Incomplete Cholesky and LU, against dense formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csgraph
from scipy.sparse.csgraph import structural_rank

import randlin
from randlin import gallery
from randlin._problem import as_problem
from randlin.preconditioners import IncompleteCholesky, IncompleteLU
from randlin.preconditioners._incomplete_factors import _incomplete, _matching
from randlin.preconditioners._incomplete_factors._incomplete_cholesky import INCOMPLETE_CHOLESKY
from randlin.preconditioners._incomplete_factors._incomplete_lu import INCOMPLETE_LU
from tests.candidates.problems import dense, flow, gaussian, shuffled, steps, with_phases

GRID = gallery.diffusion((7, 8))
WIND = gallery.convection_diffusion((7, 8), peclet=1.5)
GENERAL = {
    "nonsymmetric": WIND,
    "shuffled": shuffled(WIND),
    "complex": with_phases(WIND),
    "hermitian": with_phases(GRID),
    "complex symmetric": GRID - (1 + 0.5j) * sp.eye_array(56),
    "saddle point": shuffled(flow(5)),
    "zero diagonal": WIND[np.random.default_rng(0).permutation(56)],
}
each_class = pytest.mark.parametrize("build", [IncompleteCholesky, IncompleteLU])


@pytest.mark.parametrize("A", [GRID, -GRID, shuffled(GRID), with_phases(GRID)])
def test_cholesky_without_dropping_is_the_inverse(A):
    assert_allclose(dense(IncompleteCholesky(A, tolerance=0)) @ A, np.eye(56), atol=1e-10)


@pytest.mark.parametrize("name", GENERAL)
def test_lu_without_dropping_is_the_inverse(name):
    A = GENERAL[name]
    assert_allclose(dense(IncompleteLU(A, tolerance=0)) @ A, np.eye(A.shape[0]), atol=1e-8)


@pytest.mark.parametrize(
    ("build", "row"), [(IncompleteCholesky, 1), (IncompleteLU, 1), (IncompleteLU, 0)]
)
def test_a_dense_line_is_kept_from_the_search_for_an_order(build, row, monkeypatch):
    """SciPy's search takes time in the square of a line's length."""
    mesh, border = shuffled(gallery.poisson((30, 30))), np.full((900, 1), -1e-3)
    A = sp.block_array([[np.array([[2.0]]), row * border.T], [border, mesh]], format="csr")
    search, longest = csgraph.reverse_cuthill_mckee, []

    def watched(graph, symmetric_mode):
        longest.append((graph + graph.T).astype(bool).sum(axis=1).max())
        return search(graph, symmetric_mode)

    monkeypatch.setattr(csgraph, "reverse_cuthill_mckee", watched)
    assert randlin.gmres(A, gaussian(901), M=build(A), rtol=1e-8, restart=15, maxiter=1).converged
    assert longest == [5]


@pytest.mark.parametrize("name", GENERAL)
def test_the_adjoint_is_true(name):
    M = IncompleteLU(GENERAL[name], tolerance=0.03)
    assert_allclose(dense(M.H), dense(M).conj().T, atol=1e-10)


@pytest.mark.parametrize("phases", [False, True])
def test_cholesky_drops_the_small_entries_of_the_scaled_factor(phases):
    A = gallery.diffusion((30, 4))
    A = with_phases(A) if phases else A
    root = np.sqrt(A.diagonal().real)
    B = A.toarray() / root / root[:, None]
    L = np.zeros_like(B)
    for k in range(len(B)):
        column = B[k:, k] - L[k:] @ L[k].conj()
        column /= np.sqrt(column[0].real)
        L[k:, k] = column * (abs(column) > 0.02)
    L *= root[:, None]
    M = IncompleteCholesky(A, tolerance=0.02)
    assert_allclose(dense(M) @ L @ L.conj().T, np.eye(120), atol=1e-10)
    assert_allclose(dense(M.H), dense(M), atol=1e-12)


def test_a_breakdown_shifts_the_diagonal():
    A = gallery.poisson((12, 12))
    A = A @ A
    M = IncompleteCholesky(A, tolerance=0.03)
    assert "shift" in repr(M)
    assert np.linalg.eigvalsh(dense(M))[0] > 0
    assert steps(A, M) < 45


def test_a_singular_laplacian_with_an_isolated_vertex():
    A = sp.block_diag([gallery.weighted_grid((6, 6), decades=1), [[0.0]]], format="csr")
    expected = np.linalg.pinv(A.toarray(), rcond=1e-10)
    assert_allclose(dense(IncompleteCholesky(A, tolerance=0)), expected, atol=1e-9)


def test_lu_ignores_units():
    A = gallery.convection_diffusion((20, 20), peclet=1.5)
    rows, columns = (sp.diags_array(10 ** gaussian(400, seed)) for seed in (0, 1))
    assert steps(rows @ A @ columns, IncompleteLU(rows @ A @ columns)) < 12


def test_a_symmetric_matrix_keeps_one_factor():
    assert IncompleteLU(GRID)._entries == IncompleteCholesky(GRID)._entries


@pytest.mark.parametrize("seed", range(20))
def test_matching_is_complete_whenever_it_can_be(seed, monkeypatch):
    monkeypatch.setattr(_matching, "_BATCH", 10)
    rng = np.random.default_rng(seed)
    sizes = sp.csr_array(rng.random((30, 30)) ** 4 * (rng.random((30, 30)) < 0.14))
    if structural_rank(sizes) < 30:
        with pytest.raises(ValueError, match="singular"):
            _matching.matching(sizes)
    else:
        rows = _matching.matching(sizes)
        assert_array_equal(np.sort(rows), np.arange(30))
        assert sizes[rows].diagonal().all()


@each_class
def test_pausing_changes_no_bit(build, monkeypatch):
    A = GRID if build is IncompleteCholesky else WIND
    expected = dense(build(A))
    monkeypatch.setattr(_incomplete, "_BATCH", 5)
    assert_array_equal(dense(build(A)), expected)


@each_class
def test_the_cap_holds_while_the_factor_grows(build):
    A = gallery.poisson((12, 12, 12))
    assert 12 * build(A, memory=1.2e6)._entries < 1.2e6
    with pytest.raises(ValueError, match=r"tolerance=0 needs .* memory"):
        build(A, tolerance=0, memory=1.2e6)


@each_class
@pytest.mark.parametrize("tolerance", [-1, np.nan, np.inf, "small"])
def test_bad_tolerances(build, tolerance):
    with pytest.raises(ValueError, match="tolerance"):
        build(GRID, tolerance=tolerance)


def test_cholesky_refuses_what_is_far_from_definite():
    with pytest.raises(ValueError, match="not definite"):
        IncompleteCholesky(np.array([[1.0, 100], [100, 1]]))


@pytest.mark.parametrize(
    "candidate", [INCOMPLETE_CHOLESKY, INCOMPLETE_LU], ids=lambda candidate: candidate.name
)
def test_each_attempt_is_tighter_until_none_is_left(candidate):
    A = gallery.poisson((40, 40))
    problem, counts = as_problem(A), []
    while candidate.formula(problem) is not None:
        counts.append(steps(A, candidate.build(problem)))
    assert len(counts) > 2
    assert counts == sorted(counts, reverse=True)
    assert counts[-1] < counts[0] / 4


def exploding_fill():
    rng = np.random.default_rng(0)
    A = sp.random_array(
        (1500, 1500), density=0.003, random_state=rng, data_sampler=rng.standard_normal
    )
    return (A + 0.1 * sp.eye_array(1500)).tocsr(), rng.standard_normal(1500)


def test_fill_that_gets_out_of_hand_gives_way_to_a_complete_factor():
    A, b = exploding_fill()
    result = randlin.gmres(A, A @ b, rtol=1e-8)
    assert result.converged and "costs far more than was expected" in result.message
