"""Set-up that keeps positions in 32 bits refuses more, and the automatic choice goes on without."""

import numpy as np
import pytest
from scipy import sparse

import randlin
from randlin import _positions, gallery, preconditioners, sketches

GRID = gallery.poisson((20, 20))  # It has 1,920 entries, and 760 edges.


@pytest.mark.parametrize(
    ("name", "options", "enough"),
    [
        ("Multigrid", {}, 12),
        ("Multigrid", {"near_null": np.vander(np.arange(400.0), 6)}, 13),
        ("ApproximateCholesky", {"split": 2}, 12),
        ("IncompleteCholesky", {"tolerance": 0}, 13),
        ("IncompleteLU", {"tolerance": 0}, 13),
        ("KaczmarzSweep", {"block_size": 1}, 11),
    ],
)
def test_the_same_is_built_or_the_limit_is_named(name, options, enough, monkeypatch):
    def product():
        return getattr(preconditioners, name)(GRID, memory=np.inf, **options) @ np.ones(400)

    expected = product()
    monkeypatch.setattr(_positions, "_BITS", enough)
    assert np.array_equal(product(), expected)
    monkeypatch.setattr(_positions, "_BITS", enough - 1)
    with pytest.raises(ValueError, match=f"positions, but keeps them in {enough - 1} bits"):
        product()


def test_a_factor_that_outgrows_its_positions_is_refused(monkeypatch):
    A = gallery.random_graph(300, degree=6)
    monkeypatch.setattr(_positions, "_BITS", 11)
    assert 2 * sparse.tril(A, -1).nnz < 2**11 - 2
    with pytest.raises(ValueError, match="at most 2,047"):
        preconditioners.ApproximateCholesky(A)


def test_the_true_limits_come_before_any_allocation():
    with pytest.raises(ValueError, match="at most 4,294,967,295"):
        preconditioners.ApproximateCholesky(GRID, split=2**22, memory=np.inf)
    assert sketches.SparseSign(2**31 - 1).sample(3).indices.min() >= 0
    with pytest.raises(ValueError, match="at most 2,147,483,647"):
        sketches.SparseSign(2**31).sample(3)


def test_the_automatic_choice_goes_on_without(monkeypatch):
    A, b = gallery.diffusion((60, 60), decades=4), np.ones(3600)
    monkeypatch.setattr(_positions, "_BITS", 10)
    monkeypatch.setattr(
        "randlin.preconditioners._direct._factorization.methods", lambda *_: iter(())
    )
    result = randlin.cg(A, b, rtol=1e-8)
    assert "Went on without approximate Cholesky" in result.message
    assert "at most 1,023" in result.message
    assert result.converged and np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b)
