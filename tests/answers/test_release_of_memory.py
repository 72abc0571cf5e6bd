"""A solve takes memory for the steps that it makes, and keeps none once it has returned."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import randlin
from randlin import gallery
from randlin._krylov import _arnoldi
from tests.answers import problems
from tests.answers.forms import in_form, solvers
from tests.least_squares.common import error, gaussian, graded

SYSTEMS = {
    "diffusion": lambda: gallery.diffusion((70, 60), decades=3),
    "convection": lambda: gallery.convection_diffusion((70, 60), peclet=5),
    "indefinite": lambda: gallery.poisson((70, 60)) - 0.4 * sparse.eye_array(4200),
    "singular": lambda: problems.markov_chain((70, 60), drift=0.9),
    "tall": lambda: graded(4200, 60, condition=1e4),
}


@pytest.mark.parametrize("form", ["sparse", "matvec"])
@pytest.mark.parametrize(
    ("name", "system"),
    [
        *((name, "diffusion") for name in ("cg", "gmres", "lsqr", "solve")),
        *((name, "convection") for name in ("gmres", "bicgstab", "lgmres", "gcrotmk")),
        *(("minres", "indefinite"), ("gmres", "singular"), ("lsmr", "tall")),
    ],
)
def test_nothing_waits_for_the_cycle_collector(name, system, form):
    matrix = sparse.csr_array(SYSTEMS[system]())
    A, b = in_form(matrix, form), matrix @ gaussian(matrix.shape[1])
    assert getattr(randlin, name)(A, b).converged
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        getattr(randlin, name)(A, b)
        assert tracemalloc.get_traced_memory()[0] < b.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


@pytest.mark.parametrize(("name", "option"), [("lgmres", "inner_m"), ("gcrotmk", "m")])
def test_a_cycle_without_end_needs_no_square_basis(name, option):
    n = 600_000
    A = sparse.diags_array([-1.0, 9, -2], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    assert getattr(randlin, name)(A, np.ones(n), **{option: 10**9}).converged


@pytest.mark.parametrize(
    ("name", "option"), [("gmres", "restart"), ("lgmres", "inner_m"), ("gcrotmk", "m")]
)
def test_a_few_steps_of_a_long_cycle_reserve_little(name, option):
    n = 12_000
    A = sparse.diags_array([-1.0, 9, -2], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    getattr(randlin, name)(A, np.ones(n))
    tracemalloc.start()
    try:
        assert getattr(randlin, name)(A, np.ones(n), **{option: n}).converged
        assert tracemalloc.get_traced_memory()[1] < 500 * 8 * n
    finally:
        tracemalloc.stop()


@solvers("gmres", "lgmres", "gcrotmk")
def test_a_basis_that_grows_gives_the_same_iterates(name, monkeypatch):
    A, b = gallery.convection_diffusion((14, 15), peclet=0.2), gaussian(210)
    options = {"gmres": {"restart": 30}, "lgmres": {"inner_m": 9}, "gcrotmk": {"m": 2, "k": 9}}

    def solve():
        M = problems.diagonal(np.linspace(1, 2, 210))
        return getattr(randlin, name)(A, b, M=M, rtol=1e-10, precondition=None, **options[name])

    expected = solve()
    monkeypatch.setattr(_arnoldi, "_FIRST_ENTRIES", 0)
    monkeypatch.setattr(_arnoldi, "_FIRST_VECTORS", 1)
    result = solve()
    assert result.iterations == expected.iterations and error(result.x, expected.x) < 1e-13


@pytest.mark.parametrize("drift", [0, 1e-9])
@pytest.mark.parametrize("precondition", ["auto", "factorization"])
def test_cu_stays_short_over_many_solves(drift, precondition):
    A, b, x, CU = gallery.convection_diffusion((7, 8)), gaussian(56), None, []
    for step in range(30):
        x, info = randlin.gcrotmk(A, b + drift * step, x, CU=CU, m=4, precondition=precondition)
        assert info == 0 and len(CU) <= 5
    assert np.array_equal(CU[-1][1], x)
