"""Wherever SciPy's call meets its tolerance, so does the same call here, with as good an x.

`trial` says what that means. ``python -m bench soak`` tries other seeds.
"""

import pytest

from tests.answers.families import FAMILIES, darcy, ill_posed
from tests.answers.trial import Trial

SEEDS = 11

pytestmark = pytest.mark.slow
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)


@pytest.mark.parametrize("seed", range(SEEDS))
@each_family
def test_never_worse_than_scipy(family, seed):
    assert Trial(family, seed).fault() is None


@pytest.mark.parametrize("seed", [9000024, 9000096])
def test_a_rough_null_vector_is_not_taken_for_a_direction_that_b_needs(seed):
    assert Trial(darcy, seed).fault() is None


@pytest.mark.parametrize("seed", [10000049, 10000055])
def test_a_factor_that_comes_after_the_limit_does_not_undo_its_regularising(seed):
    assert Trial(ill_posed, seed).fault() is None


@each_family
def test_scipy_reaches_the_truth_of_a_family(family):
    """Otherwise the property would hold for want of cases, or against a wrong answer."""
    trials = (Trial(family, seed) for seed in range(SEEDS))
    assert any(each.close for each in trials)
