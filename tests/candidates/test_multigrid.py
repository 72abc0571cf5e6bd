"""Multigrid: its cycle against the dense formula, and what it finds in elasticity."""

import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from randlin import cg, gallery, preconditioners
from randlin._problem import as_problem
from randlin._problem._budget import Budget
from randlin._problem._mesh import Nodes, mesh
from randlin.preconditioners._multilevel import _level, _multigrid, _product
from tests.candidates.problems import beam, dense, gaussian, permuted, shuffled, steps, with_phases

Multigrid = partial(preconditioners.Multigrid, method=None)


def stacked(A, size):
    return permuted(A, np.arange(A.shape[0]).reshape(-1, size).T.ravel())


def written_out(arrays, columns):
    return sp.csr_array(arrays[::-1], shape=(len(arrays[0]) - 1, columns)).toarray()


def cycle(A, levels):
    level, n = levels[0], len(A)
    if level.P is None:
        return np.linalg.inv(A)
    P, R = written_out(level.P, len(levels[1].weights)), written_out(level.R, n)
    turn = np.arange(n) + n * (np.searchsorted(level.cuts, np.arange(n), "right") % 2 == 0)
    L, U = A * (turn[:, None] > turn), A * (turn[:, None] < turn)
    D = np.diag(A)
    if np.allclose(A, A.conj().T):
        assert_array_equal(R, P.conj().T)
    else:
        D = D * np.max([abs(D), abs(L).sum(axis=1), abs(U).sum(axis=1)], axis=0) / abs(D)
    M = np.linalg.inv(L + np.diag(D))
    for step in (P @ cycle(R @ A @ P, levels[1:]) @ R, np.linalg.inv(U + np.diag(D))):
        M = M + step @ (np.eye(n) - A @ M)
    return M


@pytest.mark.parametrize(
    ("A", "options"),
    [
        (gallery.diffusion((18, 18)), {}),
        (gallery.diffusion((15, 15)), {"method": "classical"}),
        (gallery.convection_diffusion((15, 15), peclet=0.3), {}),
        (gallery.convection_diffusion((15, 15), peclet=3), {}),
        (with_phases(gallery.poisson((12, 12))), {}),
        (with_phases(gallery.convection_diffusion((12, 12), peclet=0.3)), {}),
        (beam(12, 6)[0], {}),
        (beam(12, 6)[0], {"near_null": beam(12, 6)[1]}),
    ],
)
@pytest.mark.parametrize("pieces", [1, 2])
def test_is_a_v_cycle_with_galerkin_levels(A, options, pieces, monkeypatch):
    for module in _level, _product:
        monkeypatch.setattr(module, "piece_count", lambda _: pieces)
    M = Multigrid(A, **options)
    assert len(M._levels) > 1
    assert_allclose(dense(M), cycle(A.toarray(), M._levels), atol=1e-8)


def test_the_adjoint_of_a_nonsymmetric_cycle_is_refused():
    with pytest.raises(NotImplementedError):
        Multigrid(gallery.convection_diffusion((12, 12))).rmatvec(np.ones(144))


@pytest.mark.parametrize("cells", [(48, 12), (18, 6, 6)])
def test_elasticity(cells):
    (A, modes), size = beam(*cells), len(cells)
    assert mesh(as_problem(A)).nodes == Nodes(size)
    assert mesh(as_problem(A.astype(np.float32))).nodes == Nodes(size)
    assert mesh(as_problem(A + sp.eye_array(A.shape[0]))).nodes == Nodes(size)
    assert mesh(as_problem(stacked(A, size))).nodes == Nodes(size, stacked=True)
    found = steps(A, Multigrid(A))
    assert steps(A, Multigrid(A, near_null=modes)) < found < steps(A, Multigrid(A, block_size=1))
    assert found < 30
    assert steps(stacked(A, size), Multigrid(stacked(A, size))) < 1.3 * found


@pytest.mark.parametrize("shape", [(60,), (12, 12), (6, 6, 6), (2, 3, 30)])
def test_scalar_problems_have_no_blocks(shape):
    for A in (gallery.poisson(shape), shuffled(gallery.diffusion(shape))):
        assert mesh(as_problem(A)).nodes == Nodes()


def test_a_complex_vector_is_kept():
    A, phases = with_phases(gallery.poisson((40, 40))), np.exp(1j * gaussian(1600))
    assert steps(A, Multigrid(A, near_null=phases)) < 12 < steps(A, Multigrid(A))


def test_dependent_vectors_do_no_harm():
    A = gallery.poisson((30, 30))
    assert steps(A, Multigrid(A, near_null=np.ones((900, 3)) * [1, 0, 1e-20])) < 12


def test_rescaled_unknowns_and_penalty_rows():
    A, D = gallery.poisson((40, 40)), sp.diags_array(10 ** gaussian(1600))
    assert steps(D @ A @ D, Multigrid(D @ A @ D)) < 14
    A = A + sp.diags_array(1e30 * (np.arange(1600) < 40))
    x = gaussian(1600) * (np.arange(1600) >= 40)
    error = x - Multigrid(A) @ (A @ x)
    assert np.linalg.norm(error) < 0.3 * np.linalg.norm(x)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"block_size": 7}, ValueError, "does not divide"),
        ({"block_size": 0}, ValueError, "block_size"),
        ({"near_null": np.ones(99)}, ValueError, "near_null has shape"),
        ({"near_null": np.ones((100, 0))}, ValueError, "near_null has shape"),
        ({"near_null": np.full(100, np.nan)}, ValueError, "near_null contains NaN"),
        ({"near_null": np.full(100, 1j)}, TypeError, "complex"),
        ({"memory": 1000}, ValueError, "memory"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        Multigrid(gallery.poisson((10, 10)), **options)


def test_the_product_pauses_and_obeys_its_limit(monkeypatch):
    monkeypatch.setattr(_product, "_BATCH", 50)
    A, B = (sp.csr_array(X * (X > 1)) for X in (gaussian((40, 30)), gaussian((30, 20), 1)))
    limit = _product.Limit((A @ B).nnz, Budget())
    assert_allclose(_product.product(limit, A, B).toarray(), (A @ B).toarray())
    triple = _product.product(limit._replace(entries=1200), A, B, B.T.tocsr())
    assert_allclose(triple.toarray(), (A @ B @ B.T).toarray())
    with pytest.raises(_product.TooDenseError):
        _product.product(limit._replace(entries=limit.entries // 2), A, B)


def test_coarsening_ends_before_a_level_is_dense(monkeypatch):
    monkeypatch.setattr("randlin.preconditioners._multilevel._multigrid._DENSEST", 0.1)
    A = gallery.poisson((12, 12)).toarray()
    expected = np.linalg.inv(np.triu(A)) * 4 @ np.linalg.inv(np.tril(A))
    assert_allclose(dense(Multigrid(A)), expected, atol=1e-12)


def test_anisotropy_does_not_fill_the_coarse_levels():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(24, 24))
    A = sp.csr_array(sp.kronsum(sp.kronsum(line, line), 300 * line))
    M = Multigrid(A, method="aggregation")
    assert M._work < 3 * Multigrid(gallery.poisson((24, 24, 24)), method="aggregation")._work
    assert cg(A, np.ones(24**3), M=M, rtol=1e-8, maxiter=25).converged


@pytest.mark.parametrize(
    "A",
    [
        shuffled(gallery.poisson((40, 40))),
        -shuffled(gallery.diffusion((40, 40))),
        stacked(beam(48, 12)[0], 2),
    ],
)
def test_a_scattered_mesh_is_renumbered_into_slabs(A, monkeypatch):
    serial = steps(A, Multigrid(A))
    for module in _level, _multigrid:
        monkeypatch.setattr(module, "piece_count", lambda _: 2)
    M = Multigrid(A)
    assert M._order is not None and len(M._levels[0].cuts) == 5
    assert steps(A, M) <= serial + 3
    inverse = dense(pickle.loads(pickle.dumps(M)))
    assert_allclose(inverse, dense(M).T, atol=1e-10 * abs(inverse).max())


@pytest.mark.parametrize("peclet", [0.0, 0.3, 0.9])
def test_a_large_hierarchy_has_the_same_bits_on_one_thread(peclet, monkeypatch):
    A, b = gallery.convection_diffusion((300, 300), peclet=peclet), gaussian(90_000)
    M = Multigrid(A)
    assert len(M._levels[0].cuts) > 2
    x = np.zeros(90_000)
    for _ in range(20):
        x += M @ (b - A @ x)
    assert np.linalg.norm(b - A @ x) < 1e-3 * np.linalg.norm(b)
    threaded = M @ b
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(Multigrid(A) @ b, threaded)
