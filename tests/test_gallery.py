import numpy as np
import pyamg
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

from randlin import gallery


def dense(A):
    return A.toarray() if scipy.sparse.issparse(A) else A


@pytest.mark.parametrize("shape", [(7,), (4, 5), (3, 4, 5)])
def test_poisson_is_pyamgs(shape):
    expected = pyamg.gallery.poisson(shape).toarray()
    assert_array_equal(gallery.poisson(shape).toarray(), expected)
    assert_array_equal(gallery.diffusion(shape, decades=0).toarray(), expected)


def test_convection_diffusion_is_a_kronecker_sum():
    def line(n):
        return 2 * np.eye(n) - 1.02 * np.eye(n, k=-1) - 0.98 * np.eye(n, k=1)

    expected = np.kron(line(3), np.eye(4)) + np.kron(np.eye(3), line(4))
    assert_allclose(gallery.convection_diffusion((3, 4)).toarray(), expected)


@pytest.mark.parametrize("shape", [1, 9, (1, 6), (6, 7), (3, 4, 5)])
def test_diffusion_is_positive_definite(shape):
    A = gallery.diffusion(shape, decades=3).toarray()
    assert_array_equal(A, A.T)
    assert np.linalg.eigvalsh(A)[0] > 1e-6


@pytest.mark.parametrize(
    "A",
    [gallery.weighted_grid((6, 7)), gallery.random_graph(90, decades=2), gallery.star_graph(8)],
    ids=["grid", "random", "star"],
)
def test_graphs_give_connected_laplacians(A):
    assert isinstance(A, scipy.sparse.csr_array)
    assert A.indices.dtype == np.int32
    assert connected_components(A)[0] == 1
    L = A.toarray()
    assert_array_equal(L, L.T)
    assert np.triu(L, 1).max() == 0
    assert_allclose(L.sum(axis=1) / L.diagonal(), 0, atol=1e-14)


def test_weights_span_their_decades():
    exponents = np.log10(-scipy.sparse.triu(gallery.weighted_grid((60, 60), decades=6), 1).data)
    assert_allclose(np.quantile(exponents, [0, 0.25, 0.5, 1]), [-3, -1.5, 0, 3], atol=0.1)


def test_star_degrees():
    assert_array_equal(gallery.star_graph(6).diagonal(), [3] + 3 * [6, 5, 5, 5, 5, 5])


def test_kernel_matrix_follows_its_formula():
    points = np.random.default_rng(4).standard_normal((20, 3))
    squared = ((points[:, None] - points) ** 2).sum(axis=-1)
    K = gallery.kernel_matrix(20, dimension=3, bandwidth=2, ridge=0.1, rng=4)
    assert_allclose(K, np.exp(-squared / 8) + 0.1 * np.eye(20))


@pytest.mark.parametrize("m", [12, 30, 5000])
def test_tall_dense_has_the_spectrum(m):
    spectrum = np.r_[np.geomspace(5, 1e-9, 10), 0, 0]
    A = gallery.tall_dense(m, 12, spectrum=spectrum)
    assert A.flags.c_contiguous
    assert_allclose(np.linalg.svd(A, compute_uv=False), spectrum, atol=1e-13)


@pytest.mark.parametrize("n", [40, 41])
def test_tall_sparse_stays_ill_conditioned_after_column_scaling(n):
    A = gallery.tall_sparse(8000, n, per_row=6, condition=1e4).toarray()
    assert np.count_nonzero(A, axis=1).max() == 6
    assert_allclose(np.linalg.svd(A, compute_uv=False), np.geomspace(1, 1e-4, n), rtol=0.15)
    assert np.linalg.cond(A / np.linalg.norm(A, axis=0)) > 8e3


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        (gallery.diffusion, [(4, 4)]),
        (gallery.weighted_grid, [(4, 4)]),
        (gallery.random_graph, [30]),
        (gallery.kernel_matrix, [8]),
        (gallery.tall_dense, [50, 10]),
        (gallery.tall_sparse, [50, 10]),
    ],
)
def test_the_seed_decides(make, arguments):
    assert_array_equal(dense(make(*arguments)), dense(make(*arguments, rng=0)))
    assert not np.array_equal(dense(make(*arguments)), dense(make(*arguments, rng=1)))


@pytest.mark.parametrize("size", [1, 4, 5])
def test_tomography_sums_along_rays(size):
    image = np.random.default_rng(0).random((size, size))
    found = (gallery.tomography(size, 12) @ image.ravel()).reshape(12, -1)
    along, step = np.linspace(-size, size, 20_001, retstep=True)
    s = (np.arange(found.shape[1]) - (found.shape[1] - 1) / 2)[:, None]
    for view, t in zip(found, np.pi * np.arange(12) / 12, strict=True):
        points = s * np.sin(t) + along * np.cos(t), s * np.cos(t) - along * np.sin(t)
        row, column = np.clip(np.floor(np.array(points) + size / 2), -1, size).astype(int) + 1
        assert_allclose(view, np.pad(image, 1)[row, column].sum(axis=1) * step, atol=2e-3)


def test_a_phantom_is_seeded_and_mostly_empty():
    image = gallery.phantom(40)
    assert_array_equal(image, gallery.phantom(40, rng=0))
    assert (image != gallery.phantom(40, rng=1)).any()
    assert 0 < (image > 0).mean() < 0.5 and image.min() == 0 and image.max() <= 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gallery.poisson((3, 0)), "shape"),
        (lambda: gallery.poisson(2.5), "shape"),
        (lambda: gallery.poisson(()), "shape"),
        (lambda: gallery.diffusion(4, decades=-1), "decades"),
        (lambda: gallery.convection_diffusion(4, peclet=np.nan), "peclet"),
        (lambda: gallery.random_graph(9, degree=1), "degree"),
        (lambda: gallery.kernel_matrix(4, bandwidth=0), "bandwidth"),
        (lambda: gallery.tomography(4, 0), "views"),
        (lambda: gallery.phantom(2.5), "size"),
        (lambda: gallery.tall_dense(3, 4), "m must"),
        (lambda: gallery.tall_dense(9, 4, spectrum=[1, 2]), "spectrum"),
        (lambda: gallery.tall_dense(9, 1, spectrum=[1], condition=2), "not both"),
        (lambda: gallery.tall_sparse(90, 20, per_row=3), "per_row"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
