"""Block preconditioning of saddle points."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from randlin import gallery
from randlin._problem import as_problem
from randlin._problem._constraints import constraints
from randlin.preconditioners import SaddlePoint
from randlin.preconditioners._composed._saddle_point import SADDLE_POINT, VISCOUS_SADDLE_POINT
from tests.candidates.problems import dense, flow, gaussian, permuted, shuffled, steps, with_phases


def chain(corner=0.0, lower=1.0):
    """A diagonal first block and a tridiagonal Schur complement, whose factor is complete."""
    B = sp.eye_array(19, 20) - sp.eye_array(19, 20, k=1)
    F = sp.diags_array(np.exp(gaussian(20) / 2))
    return sp.block_array([[F, B.T], [lower * B, corner * sp.eye_array(19)]], format="csr")


@pytest.mark.parametrize("corner", [0.0, -1e-8, -0.5, 1e-9])
@pytest.mark.parametrize("sign", [1, -1])
def test_constraints_are_found_in_any_order(corner, sign):
    order = np.random.default_rng(0).permutation(39)
    assert_array_equal(constraints(as_problem(sign * permuted(chain(corner), order))), order >= 20)


@pytest.mark.parametrize(
    "A", [chain(), -chain(), chain(-0.5), chain(lower=-1), shuffled(chain()), with_phases(chain())]
)
def test_exact_blocks_give_the_inverse(A):
    assert_allclose(dense(SaddlePoint(A)) @ A, np.eye(39), atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{}, {"pinned": False}, {"mass": 0.05}, {"mass": 10}, {"viscosity": 0, "mass": 1}],
    ids=str,
)
def test_steps_hardly_grow_with_the_mesh(options):
    coarse, fine = (
        steps(A, SaddlePoint(A)) for A in (shuffled(flow(n, **options)) for n in (16, 48))
    )
    assert fine <= min(1.5 * coarse, 50)


def test_a_nonsymmetric_first_block():
    A = flow(12).tolil()
    A[:132, :132] = gallery.convection_diffusion((11, 12), peclet=0.2)
    M = SaddlePoint(A)
    assert "first=IncompleteLU" in repr(M)
    assert steps(A.tocsr(), M) < 45


def test_each_kind_has_one_price():
    for A, priced in [
        (flow(12, viscosity=0, mass=1), [True, False]),
        (flow(12), [False, True]),
        (gallery.poisson((9, 9)), [False, False]),
    ]:
        costs = [
            candidate.formula(as_problem(A)) for candidate in (SADDLE_POINT, VISCOUS_SADDLE_POINT)
        ]
        assert [cost is not None for cost in costs] == priced


def test_refusals():
    with pytest.raises(ValueError, match="no saddle point"):
        SaddlePoint(gallery.poisson((9, 9)))
    with pytest.raises(NotImplementedError):
        SaddlePoint(chain()).rmatvec(np.ones(39))
    B = sp.hstack([sp.eye_array(3000), np.ones((3000, 1))])
    with pytest.raises(ValueError, match="memory"):
        SaddlePoint(sp.block_array([[sp.eye_array(3001), B.T], [B, None]]), memory=1e7)
