import numpy as np
import pyamg
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import KrylovJacobian

import randlin
from randlin import gallery
from randlin._operators import as_matrix
from randlin._problem._probing import Prober, recover
from tests import stencils
from tests.stencils import box, diamond, star, stencil_matrix


class Counted:
    """Products alone, on 1-D vectors alone. `spoil(y, rng)` adds noise."""

    def __init__(self, A, spoil=lambda y, rng: y):
        self.A, self.spoil, self.shape, self.dtype = A, spoil, A.shape, A.dtype
        self.rng = np.random.default_rng(7)
        self.products = 0

    def matvec(self, x):
        assert x.shape == self.shape[1:]
        self.products += 1
        return self.spoil(self.A @ x, self.rng)


def assert_recovered(found, A, rtol=1e-14):
    A = scipy.sparse.csr_array(A, copy=True)
    A.sum_duplicates()
    A.eliminate_zeros()
    assert isinstance(found, scipy.sparse.csr_array)
    assert found.dtype == A.dtype
    assert_array_equal(found.indptr, A.indptr)
    assert_array_equal(found.indices, A.indices)
    assert_allclose(found.data, A.data, rtol=rtol)


def products_to_recover(A, **options):
    operator = Counted(A)
    assert_recovered(randlin.probe(operator, **options), A)
    return operator.products


def products_to_give_up(A, reason, **options):
    operator = Counted(A)
    with pytest.raises(ValueError, match=reason):
        randlin.probe(operator, **options)
    return operator.products


def renumbered(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(101,), (6, 7), (37, 53), (90, 3), (13, 11, 7)], ids=str)
@pytest.mark.parametrize("kind", ["star", "box", "fourth order", "biharmonic", "upwind"])
def test_stencils_need_no_hints(kind, shape, periodic):
    dimension = len(shape)
    steps = {
        "star": star(dimension),
        "box": box(dimension),
        "fourth order": star(dimension, 2),
        "biharmonic": diamond(dimension, 2),
        "upwind": [step for step in star(dimension) if sum(step) <= 0],
    }[kind]
    assert products_to_recover(stencil_matrix(shape, steps, periodic)) <= 5 * len(steps) + 6


@pytest.mark.parametrize("shape", [(100, 100), (64, 128), (97, 101), (50, 60)], ids=str)
@pytest.mark.parametrize("make", [gallery.diffusion, gallery.weighted_grid])
def test_five_points_take_a_dozen_products(make, shape):
    assert max(products_to_recover(make(shape), rng=seed) for seed in range(4)) <= 12


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(("shape", "fields"), [((19, 23), 2), ((16, 16), 4), ((7, 8, 9), 3)])
def test_several_fields(shape, fields, stacked, full, periodic):
    space = stencil_matrix(shape, star(len(shape)), periodic)
    A = stencils.with_fields(space, fields, stacked=stacked, full=full)
    assert products_to_recover(A) <= 5 * np.diff(A.indptr).max()


@pytest.mark.parametrize(
    "A",
    [
        stencil_matrix((30, 31), star(2), periodic=[True, False]),
        stencil_matrix((9, 10, 11), box(3), periodic=[False, True, True]),
        stencils.with_identity_rows(stencil_matrix((30, 31), star(2)), (30, 31), [0, 1]),
        stencils.with_identity_rows(stencil_matrix((30, 31), star(2), True), (30, 31), [0]),
        stencils.one_sided((200,), 3),
        stencils.one_sided((40, 45), 2),
        stencils.one_sided((40, 45), 4),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_irregular_boundaries(A, seed):
    assert products_to_recover(A, rng=seed) <= 160


@pytest.mark.parametrize("shape", [(50,), (30, 41), (45, 45), (11, 12, 13)], ids=str)
def test_gradients(shape):
    assert products_to_recover(stencils.gradient(shape)) <= 40


def test_padded_gradient_and_divergence():
    parts = [stencil_matrix((30, 41), [(0, 0), step]) for step in [(0, 1), (1, 0)]]
    assert products_to_recover(scipy.sparse.vstack(parts, format="csr")) <= 12
    assert products_to_recover(scipy.sparse.hstack(parts, format="csr")) <= 20


@pytest.mark.parametrize(
    "factor", [1e-170, 1e170, 1 + 2j, np.float32(1e-25), np.float32(1e25), np.complex64(1j)]
)
def test_units_and_types_do_not_matter(factor):
    A = stencil_matrix((20, 21), star(2), periodic=True)
    scaled = A.astype(np.result_type(factor)) * factor
    assert products_to_recover(scaled) == products_to_recover(A)
    assert_recovered(randlin.probe(scaled), scaled)


@pytest.mark.parametrize("seed", range(4))
def test_faint_entries_are_not_taken_for_rounding(seed):
    penalised = gallery.poisson((20, 20)) + scipy.sparse.diags_array(np.arange(400) % 2 * 1e30)
    products_to_recover(penalised, rng=seed)
    products_to_recover(gallery.weighted_grid((30, 30), decades=12).astype(np.float32), rng=seed)


@pytest.mark.parametrize("shape", [(0, 0), (3, 0), (1, 1), (4, 9), (50, 16)], ids=str)
def test_small_operators_are_read_whole(shape):
    assert products_to_recover(np.random.default_rng(0).standard_normal(shape)) <= shape[1] + 1


@pytest.mark.parametrize("A", [np.zeros((40, 40)), np.eye(40), np.eye(40, k=7), np.eye(30, 90)])
def test_degenerate_stencils(A):
    assert products_to_recover(A) <= 20


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("level", [1e-8, 1e-5, 1e-3])
@pytest.mark.parametrize("everywhere", [False, True])
def test_noise_adds_no_entries(everywhere, level, periodic):
    def spoil(y, rng):
        size = np.sqrt(np.mean(y**2)) if everywhere else y
        return y + level * size * rng.standard_normal(y.size)

    A = stencil_matrix((40, 43), star(2), periodic)
    assert_recovered(randlin.probe(Counted(A, spoil)), A, rtol=30 * level)


@pytest.mark.parametrize("amplitude", [0, 1e-3, 1e-1, 3])
def test_newton_krylovs_jacobian(amplitude):
    L = gallery.poisson((64, 64))
    u = amplitude * np.random.default_rng(0).random(L.shape[0])

    def F(u):
        return 100 * (L @ u) - 6 * np.exp(u)

    jacobian = KrylovJacobian()
    jacobian.setup(u, F(u), F)
    expected = 100 * L - scipy.sparse.diags_array(6 * np.exp(u))
    assert_recovered(randlin.probe(jacobian.op), expected, rtol=1e-2)


def test_the_rounding_of_an_fft_adds_no_entries():
    symbol = 3 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(300))
    A = randlin.Operator((300, 300), matvec=lambda u: np.fft.irfft(symbol * np.fft.rfft(u)))
    identity = np.eye(300)
    expected = 3 * identity - np.roll(identity, 1, axis=0) - np.roll(identity, -1, axis=0)
    assert_recovered(randlin.probe(A), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "A",
    [
        np.random.default_rng(0).standard_normal((300, 300)),
        np.eye(300) + 1e-9,
        gallery.kernel_matrix(300),
        gallery.tall_dense(400, 50),
    ],
)
def test_dense_operators_cost_two_products(A):
    assert products_to_give_up(A, "dense") <= 2


@pytest.mark.parametrize(
    "A",
    [
        renumbered(gallery.poisson((15, 15))),
        renumbered(gallery.poisson((20, 20, 20))),
        gallery.random_graph(3000),
        gallery.tall_sparse(3000, 500),
    ],
)
def test_unstructured_operators_cost_a_dozen_products_where_the_budget_is_short(A):
    assert products_to_give_up(A, "budget is 25", budget=25) <= 12


@pytest.mark.parametrize("size", [1.0, 1e-9])
def test_one_stray_entry_is_not_overlooked(size):
    A = gallery.poisson((50, 50)).tolil()
    A[1234, 77] = size
    found = randlin.probe(Counted(A.tocsr()))
    assert found.nnz == A.nnz
    assert abs(found - A).max() < 1e-14


@pytest.mark.parametrize(
    ("product", "reason"),
    [(np.square, "not linear"), (lambda x: np.full_like(x, np.nan), "NaN")],
)
def test_faulty_operators(product, reason):
    with pytest.raises(ValueError, match=reason):
        randlin.probe(randlin.Operator((99, 99), matvec=product))


@pytest.mark.parametrize("budget", range(9))
def test_the_budget_holds(budget):
    operator = Counted(gallery.poisson((30, 30)))
    assert recover(as_matrix(operator), np.random.default_rng(0), budget=budget) is None
    assert operator.products <= min(budget, 4)


def test_a_mesh_goes_by_its_pattern():
    A = renumbered(scipy.sparse.csr_array(pyamg.gallery.load_example("airfoil")["A"]))
    assert products_to_recover(A, pattern=A) <= 1.5 * np.diff(A.indptr).max()
    assert products_to_recover(A, pattern=A.toarray() != 0) <= 1.5 * np.diff(A.indptr).max()


def test_a_generous_pattern_is_left_unchanged():
    A = gallery.diffusion((9, 9))
    pattern = (A @ A).tocsr()
    pattern.data[:] = 0
    before = pattern.copy()
    products_to_recover(A, pattern=pattern)
    assert_array_equal(pattern.indices, before.indices)
    assert_array_equal(pattern.indptr, before.indptr)


def test_bad_arguments():
    A = gallery.poisson((9, 9))
    products_to_give_up(A, "pattern lacks", pattern=scipy.sparse.triu(A))
    products_to_give_up(A, "pattern has shape", pattern=np.eye(3))
    products_to_give_up(A, "budget is 4", pattern=A, budget=4)
    products_to_give_up(A, "budget must", budget=-1)


def test_a_prober_reuses_its_colouring_until_the_stencil_changes():
    prober, rng = Prober(), np.random.default_rng(0)
    costs = []
    for seed, steps in enumerate([star(2), star(2), box(2), box(2)]):
        operator = Counted(stencil_matrix((64, 64), steps, seed=seed))
        assert_recovered(prober.recover(as_matrix(operator), rng), operator.A)
        costs.append(operator.products)
    assert costs[1] <= 7
    assert costs[3] <= 12


def test_more_memory_lifts_the_cap_on_a_stencil(monkeypatch):
    monkeypatch.setattr("randlin._problem._probing.MEMORY_CAP", 1000)
    A, b = gallery.poisson((40, 40)), np.ones(1600)
    with pytest.raises(TypeError, match="probing does not recover"):
        randlin.cg(Counted(A), b, precondition="multigrid", memory=1000)
    assert randlin.cg(Counted(A), b, precondition="multigrid", memory=np.inf).converged
