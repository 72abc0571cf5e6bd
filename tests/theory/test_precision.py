"""The rates of large operators in single precision."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

from randlin import theory


def diagonal_operator(least, computed_in):
    d = np.r_[least, np.linspace(1, 2, 2099)].astype(np.float32)

    def product(v):
        return d * v.astype(computed_in)

    return LinearOperator((d.size, d.size), product, product, dtype=d.dtype), d.astype(float)


@pytest.mark.parametrize("computed_in", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["kaczmarz", "gaussian_ls"])
@pytest.mark.parametrize("least", [0, 1e-4])
def test_a_small_singular_value_is_told_from_zero(least, method, computed_in):
    A, d = diagonal_operator(least, computed_in)
    assert theory.gap(A, method) == pytest.approx((least or 1) ** 2 / (d @ d), rel=0.01, abs=0)


def test_a_small_eigenvalue_is_found_or_warned_of():
    A, d = diagonal_operator(1e-7, np.float64)
    assert theory.gap(A, "gaussian_pd") == pytest.approx(1e-7 / d.sum(), rel=0.01, abs=0)
    with pytest.warns(UserWarning, match="too coarse"):
        theory.gap(diagonal_operator(1e-7, np.float32)[0], "gaussian_pd")


@pytest.mark.parametrize("name", ["rate", "rate_bounds", "convenient_rate", "iteration_bound"])
def test_the_warning_names_the_callers_line(name):
    with pytest.warns(UserWarning, match="too coarse") as seen:
        getattr(theory, name)(diagonal_operator(1e-7, np.float32)[0], "coordinate_descent")
    assert [each.filename for each in seen] == [__file__]
