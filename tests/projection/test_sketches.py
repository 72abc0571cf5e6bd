"""The distributions, against their definitions."""

import collections
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import randlin
from randlin import sketches
from randlin.sketches._sampling import IndexStream
from tests.projection.problems import system

COVARIANCE = np.array([[2.0, 1, 0, 0], [1, 2, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize(
    ("sketch", "moment"),
    [
        (sketches.Coordinates([0.1, 0.2, 0.7, 0]), np.diag([0.1, 0.2, 0.7, 0])),
        (sketches.Subsets(3), 0.75 * np.eye(4)),
        (sketches.Partition(3), 0.5 * np.eye(4)),
        (sketches.Partition([[0, 1], [1, 3]], [0.2, 0.8]), np.diag([0.2, 1, 0, 0.8])),
        (sketches.Finite([np.ones(4), np.eye(4)]), (1 + np.eye(4)) / 2),
        (sketches.Gaussian(2, COVARIANCE / 4), COVARIANCE / 2),
        (sketches.Gaussian(1, sparse.diags_array([1.0, 0.5, 0, 1])), np.diag([1, 0.5, 0, 1])),
        (sketches.SparseSign(5, 2), np.eye(4)),
        (sketches.Trigonometric(2), np.eye(4)),
    ],
)
def test_second_moments(sketch, moment):
    rng = np.random.default_rng(0)
    draws = (sketch.sample(4, rng) for _ in range(800))
    assert_allclose(sum(S @ S.T + np.zeros((4, 4)) for S in draws) / 800, moment, atol=0.13)


@pytest.mark.parametrize("p", [[0.1, 0.2, 0.3, 0.4, 0], [0.95, 0.02, 0.01, 0.02, 0], None])
@pytest.mark.parametrize("size", [1, 2])
def test_sets_are_drawn_in_turn_without_repeats(size, p):
    stream = IndexStream(5, np.random.default_rng(0), p and np.array(p), size=size)
    counts = collections.Counter(map(frozenset, stream.take(40_000).reshape(-1, size).tolist()))
    p, law = p or [0.2] * 5, collections.Counter()
    for run in itertools.permutations(range(5), size):
        law[frozenset(run)] += p[run[0]] * (p[run[1]] / (1 - p[run[0]]) if size == 2 else 1)
    assert all(law[key] > 0 for key in counts)
    for key, chance in law.items():
        assert abs(counts[key] / 40_000 - chance) <= 4.5 * (chance / 40_000) ** 0.5


def test_shuffle_visits_every_index_in_each_round():
    rounds = IndexStream(7, np.random.default_rng(0), size=3, shuffle=True).take(900)
    assert all(len(set(run)) == 7 for run in rounds.reshape(-1, 9))
    assert all(len(set(block)) == 3 for block in rounds.reshape(-1, 3))
    result = randlin.kaczmarz(np.eye(50), np.ones(50), probabilities="shuffle", rtol=0, maxiter=1)
    assert_array_equal(result.x, np.ones(50))


@pytest.mark.parametrize("geometry", ["I", "A", "diagonal"])
@pytest.mark.parametrize(
    "sketch",
    [
        *("coordinates", "subsets", "partition", "gaussian", "sparse_sign", "trigonometric"),
        sketches.Coordinates("convenient"),
        sketches.Coordinates("optimal"),
        sketches.Subsets(2, "shuffle"),
        sketches.Partition(3, "optimal"),
        sketches.Finite(np.eye(5), "convenient"),
        sketches.Gaussian(covariance=np.arange(1.0, 6)),
        [np.eye(5)[:, :2], sparse.csr_array(np.eye(5)[:, 2:])],
        1e170 * np.eye(5),
        lambda rng: 1e-170 * rng.standard_normal(5),
    ],
)
def test_every_sketch_solves(sketch, geometry):
    A = system("gaussian_pd", n=5)[0] + 10 * np.eye(5)
    B = {"I": None, "A": A, "diagonal": A.diagonal()}[geometry]
    x, info = randlin.sketch_and_project(A, A @ np.ones(5), sketch=sketch, B=B)
    assert info == 0
    assert_allclose(x, np.ones(5), atol=1e-3)


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: sketches.Coordinates([0.5, 0.6, -0.1]), "probabilities"),
        (lambda: sketches.Coordinates([1, 1, 1]), "probabilities"),
        (lambda: sketches.Coordinates([0.5, 0.5]), "probabilities"),
        (lambda: sketches.Subsets(0), "size"),
        (lambda: sketches.Partition([[0, 3]]), "block"),
        (lambda: sketches.Partition([[-1]]), "block"),
        (lambda: sketches.Partition([[]]), "block"),
        (lambda: sketches.Gaussian(covariance=-np.eye(3)), "covariance"),
        (lambda: sketches.Gaussian(covariance=np.eye(2)), "covariance"),
        (lambda: sketches.Gaussian, "sketch"),
        (lambda: [], "sketch"),
        (lambda: None, "sketch"),
        (lambda: "hadamard", "sketch"),
        (lambda: np.ones((2, 2)), "sketch"),
        (lambda: 1j * np.ones(3), "sketch"),
        (lambda: lambda rng: np.full(3, np.nan), "sketch"),
    ],
)
def test_a_bad_sketch_is_named(make, word):
    with pytest.raises((TypeError, ValueError), match=word):
        randlin.sketch_and_project(np.eye(3), np.ones(3), sketch=make())
