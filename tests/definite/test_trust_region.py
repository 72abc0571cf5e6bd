"""Truncated CG."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import randlin
from randlin import Status, gallery
from tests.definite.problems import gaussian, with_spectrum


def model(A, b, x):
    return np.real(x.conj() @ (A @ x) / 2 - b.conj() @ x)


def cauchy_point(A, b, radius):
    curvature = np.real(b.conj() @ (A @ b))
    reach = radius / np.linalg.norm(b)
    return b * (reach if curvature <= 0 else min(reach, np.linalg.norm(b) ** 2 / curvature))


@pytest.mark.parametrize("scale", [1, 1e-60])
@pytest.mark.parametrize("share", [1e-3, 0.5, 0.99])
def test_stops_on_the_boundary(share, scale):
    A, b = scale * with_spectrum(np.logspace(0, 2, 50), complex_=True), gaussian(50)
    radius = share * np.linalg.norm(np.linalg.solve(A, b))
    result = randlin.cg(A, b, radius=radius)
    assert (result.status, result.converged) == (Status.BOUNDARY, False)
    assert np.linalg.norm(result.x) == pytest.approx(radius)
    assert model(A, b, result.x) <= model(A, b, cauchy_point(A, b, radius)) * (1 - 1e-12)


def test_interior_solution_is_reached():
    A, b = gallery.diffusion((15, 15)), gaussian(225)
    exact = np.linalg.solve(A.toarray(), b)
    x, info = randlin.cg(A, b, rtol=1e-10, radius=1.001 * np.linalg.norm(exact))
    assert info == 0
    assert_allclose(x, exact, atol=1e-7)


@pytest.mark.parametrize("radius", [1e4, np.inf])
@pytest.mark.parametrize("values", [np.linspace(-1, 9, 30), -np.ones(30), np.zeros(30)])
def test_nonpositive_curvature_gives_a_descent_direction(values, radius):
    A, b = with_spectrum(values), gaussian(30)
    result = randlin.cg(A, b, radius=radius)
    assert result.status is Status.NEGATIVE_CURVATURE
    assert b @ result.x > 0
    assert model(A, b, result.x) < 0
    if radius < np.inf:
        assert np.linalg.norm(result.x) == pytest.approx(radius)


def test_radius_is_euclidean_under_a_preconditioner():
    A, b = gallery.diffusion((15, 15)), gaussian(225)
    result = randlin.cg(A, b, radius=0.1, precondition="approximate_cholesky")
    assert np.linalg.norm(result.x) == pytest.approx(0.1)
    assert model(A, b, result.x) < 0
