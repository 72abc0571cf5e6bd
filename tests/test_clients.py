"""randlin in place of SciPy's solvers under other libraries."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.testing import assert_allclose

import randlin


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 40)) * np.logspace(0, 2, 40) * (rng.random((600, 40)) < 0.3)
    return X, X @ rng.standard_normal((40, 2)) + rng.standard_normal((600, 2)) + 3


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(("solver", "name"), [("sparse_cg", "cg"), ("lsqr", "lsqr")])
def test_scikit_learn_ridge(monkeypatch, regression, solver, name, form, wide):
    Ridge = pytest.importorskip("sklearn.linear_model").Ridge
    X, y = (part[:25] if wide else part for part in regression)
    exact = Ridge(alpha=2.0, solver="svd").fit(X, y)
    results = []

    def ours(*arguments, **options):
        results.append(getattr(randlin, name)(*arguments, **options))
        return results[-1]

    monkeypatch.setattr(sla, name, ours)
    if name == "cg":  # Some releases bind it at import.
        monkeypatch.setattr("sklearn.linear_model._ridge._sparse_linalg_cg", ours, raising=False)
    fitted = Ridge(alpha=2.0, solver=solver, tol=1e-12).fit(form(X), y)
    assert [result.converged for result in results] == [True, True]
    assert_allclose(fitted.coef_, exact.coef_, atol=1e-6)
    assert_allclose(fitted.intercept_, exact.intercept_, atol=1e-5)


def test_networkx_laplacian_gives_the_resistance_distance():
    nx = pytest.importorskip("networkx")
    graph = nx.connected_watts_strogatz_graph(400, 4, 0.02, seed=0)
    L = nx.laplacian_matrix(graph)
    current = np.zeros(400)
    current[[3, 250]] = 1, -1
    potential, info = randlin.cg(L, current, rtol=1e-10)
    assert info == 0
    assert potential @ current == pytest.approx(nx.resistance_distance(graph, 3, 250))
    assert_allclose(potential, sla.cg(L, current, rtol=1e-12)[0], atol=1e-7)


@pytest.mark.parametrize("solver", [randlin.lsqr, randlin.lsmr])
def test_pylops_denoising(solver):
    pylops = pytest.importorskip("pylops")
    shape = (20, 25)
    A = pylops.VStack([pylops.Identity(500), 30 * pylops.Laplacian(shape)])
    b = np.r_[np.random.default_rng(0).standard_normal(500), np.zeros(500)]
    result = solver(A, b, atol=1e-12, btol=1e-12)
    assert result.converged
    assert_allclose(result.x, np.linalg.lstsq(A.todense(), b)[0], atol=1e-7)


@pytest.mark.parametrize("solver", [randlin.cg, randlin.gmres])
def test_pylops_normal_equations(solver):
    pylops = pytest.importorskip("pylops")
    D = pylops.Gradient((20, 25), kind="forward")
    A = pylops.Identity(500) + 100 * D.H @ D
    b = np.random.default_rng(0).standard_normal(500)
    x, info = solver(A, b, rtol=1e-10)
    assert info == 0
    assert_allclose(x, np.linalg.solve(A.todense(), b), atol=1e-8)


def test_scikit_fem():
    skfem = pytest.importorskip("skfem")
    from skfem.models import laplace, unit_load

    basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
    system = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())
    assert_allclose(skfem.solve(*system, solver=randlin.spsolve), skfem.solve(*system), atol=1e-13)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_fipy():
    fipy = pytest.importorskip("fipy")
    from fipy.solvers.scipy import LinearBicgstabSolver, LinearLUSolver

    class Ours(LinearBicgstabSolver):
        solveFnc = staticmethod(randlin.bicgstab)

    def potential(solver):
        mesh = fipy.Grid2D(nx=40, ny=40)
        phi = fipy.CellVariable(mesh=mesh)
        phi.constrain(1.0, mesh.facesLeft)
        (fipy.DiffusionTerm() + 0.01).solve(phi, solver=solver)
        return phi.value

    assert_allclose(potential(Ours(tolerance=1e-11)), potential(LinearLUSolver()), atol=1e-7)


def test_eigsh_in_shift_invert_mode():
    A, sigma = randlin.gallery.poisson((40, 40)), 0.5
    solve = randlin.factorized(A - sigma * sp.eye_array(1600))
    inverse = sla.LinearOperator(A.shape, solve, dtype=A.dtype)
    start = np.random.default_rng(0).standard_normal(1600)
    values, vectors = sla.eigsh(A, 4, sigma=sigma, OPinv=inverse, v0=start)
    assert_allclose(values, sla.eigsh(A.tocsc(), 4, sigma=sigma, v0=start)[0], rtol=1e-12)
    assert_allclose(A @ vectors, vectors * values, atol=1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pymatsolver_gets_a_plain_tuple():
    pymatsolver = pytest.importorskip("pymatsolver")

    @functools.wraps(randlin.bicgstab)
    def bicgstab(*arguments, **options):
        return tuple(randlin.bicgstab(*arguments, **options))

    A = sp.csr_matrix(randlin.gallery.convection_diffusion((20, 20)))
    inverse = pymatsolver.wrap_iterative(bicgstab)(A, rtol=1e-11)
    assert_allclose(inverse @ (A @ np.ones(400)), 1, atol=1e-8)
