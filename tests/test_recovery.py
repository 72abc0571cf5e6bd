"""Operators with no pattern: peeling, estimates, and the matrices inside SciPy's operators."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy.optimize import newton_krylov
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import aslinearoperator

import randlin
from randlin import gallery
from randlin._operators import _composite, as_matrix
from randlin._problem import Problem, as_problem
from randlin._problem._probing import Prober
from randlin.preconditioners._structured._scaling import ESTIMATED
from tests.meshes import Hidden, laplacian, masked_grid, mesh, social_graph

MESH = mesh(3000)
MILD = mesh(3000, decades=1)
N = MESH.shape[0]


def gaussian(n, seed=0):
    return np.random.default_rng(seed).standard_normal(n)


def skewed(A):
    """Return a matrix of the same pattern and dominance, with no symmetry in its values."""
    return sp.csr_array(sp.diags_array(np.random.default_rng(1).uniform(1, 2, A.shape[0])) @ A)


def hermitian(A):
    phases = sp.diags_array(np.exp(1j * gaussian(A.shape[0])))
    return sp.csr_array(phases @ A @ phases.conj())


def error(found, A):
    return (abs(found - A).sum(axis=1) / np.maximum(abs(A).sum(axis=1), 1e-300)).max()


def residual(A, x, b):
    return np.linalg.norm(b - A @ x) / np.linalg.norm(b)


def core_with_fringe():
    """Return the Laplacian of a graph with a dense core, and with many small components."""
    core = (
        sp.triu(sp.random_array((300, 300), density=0.6, random_state=np.random.default_rng(0)), 1)
        .astype(bool)
        .astype(float)
    )
    fringe = -sp.triu(social_graph(4000, 1), 1)
    core.resize(fringe.shape)
    pairs = sp.kron(sp.eye_array(50), np.array([[0, 1], [0, 0]]))
    edges = sp.block_diag([core + fringe, pairs], format="csr")
    return laplacian(edges + edges.T)


RECOVERABLE = {
    "triangles": (lambda: MESH, 65),
    "tetrahedra": (lambda: mesh(2000, 3), 90),
    "masked": (lambda: masked_grid(60), 65),
    "twelve decades": (lambda: mesh(2000, decades=12), 120),
    "hubs": (lambda: social_graph(3000), 100),
    "nonsymmetric": (lambda: skewed(MESH), 150),
    "complex": (lambda: hermitian(MESH), 65),
    "tall": (lambda: gallery.tall_sparse(3000, 500), 150),
    "tiny": (lambda: 1e-170 * MESH, 65),
    "huge": (lambda: 1e170 * MESH, 65),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", RECOVERABLE)
def test_entries_need_no_pattern(name, seed):
    make, most = RECOVERABLE[name]
    operator = Hidden(A := make())
    found = randlin.probe(operator, rng=seed)
    assert error(found, A) < 1e-10
    assert found.nnz == A.nnz or name == "twelve decades"
    assert operator.calls <= most


def test_single_precision():
    found = randlin.probe(Hidden(A := MILD.astype(np.float32)))
    assert (found.dtype, found.nnz) == (A.dtype, A.nnz)
    assert error(found, A) < 1e-4


@pytest.mark.parametrize(("A", "level"), [(MESH, 1e-8), (MILD, 1e-6), (skewed(MILD), 1e-5)])
def test_noise_is_survived(A, level):
    rng, sizes = np.random.default_rng(0), A.diagonal()

    def product(x):
        return A @ x + level * sizes * np.sqrt(np.mean(x * x)) * rng.standard_normal(N)

    found = randlin.probe(randlin.Operator(A.shape, matvec=product))
    assert found.nnz == A.nnz
    assert error(found, A) < 2000 * level


@pytest.mark.parametrize("kind", ["nonlinear", "random"])
def test_what_is_not_linear_is_given_up_early(kind):
    rng, operator = np.random.default_rng(0), Hidden(MESH)
    spoil = {"nonlinear": lambda y: y * abs(y), "random": lambda y: y * rng.uniform(0, 2, N)}[kind]
    with pytest.raises(ValueError, match="not linear"):
        randlin.probe(randlin.Operator(MESH.shape, matvec=lambda x: spoil(operator @ x)))
    assert operator.calls <= 20


def test_a_search_goes_on_where_its_budget_ended():
    whole, parts = Hidden(A := social_graph(3000, 10)), Hidden(A)
    randlin.probe(whole)
    prober, matrix, rng = Prober(), as_matrix(parts), np.random.default_rng(0)
    assert prober.recover(matrix, rng, budget=whole.calls - 3) is None
    assert error(prober.recover(matrix, rng), A) == 0
    assert parts.calls == whole.calls


def test_the_next_operator_is_read_by_colours():
    prober, rng = Prober(), np.random.default_rng(0)
    prober.require(as_matrix(Hidden(MESH)), rng)
    assert error(prober.require(as_matrix(second := Hidden(MILD)), rng), MILD) == 0
    assert second.calls <= 1.5 * np.diff(MILD.indptr).max()
    other = mesh(N, seed=1)
    assert error(prober.require(as_matrix(Hidden(other)), rng), other) < 1e-10


def test_the_memory_cap_holds():
    result = randlin.cg(Hidden(MESH), gaussian(N), memory=1e6)
    assert result.converged
    assert "probed" not in result.method


@pytest.mark.parametrize(
    ("solver", "A"), [("cg", MESH), ("cg", -MESH), ("solve", MESH), ("gmres", skewed(MESH))]
)
def test_solvers_recover_a_mesh(solver, A):
    operator, b = Hidden(A), gaussian(N)
    result = getattr(randlin, solver)(operator, b, rtol=1e-8)
    assert residual(A, result.x, b) <= 1e-8
    assert result.products == operator.calls <= (300 if solver == "gmres" else 130)


@pytest.mark.parametrize("wide", [False, True])
def test_lsqr_recovers_either_shape(wide):
    A = gallery.tall_sparse(6000, 1000, condition=1e4)
    A = A.T.tocsr() if wide else A
    operator, b = Hidden(A), gaussian(A.shape[0])
    result = randlin.lsqr(operator, b, atol=1e-12, btol=1e-12, iter_lim=20_000)
    expected = np.linalg.lstsq(A.toarray(), b)[0]
    assert np.linalg.norm(result.x - expected) <= 1e-5 * np.linalg.norm(expected)
    assert "probed" in result.method
    assert result.products == operator.calls < 1000


@pytest.mark.parametrize(
    "make", [core_with_fringe, lambda: laplacian(-sp.triu(MESH, 1) - sp.tril(MESH, -1))]
)
def test_a_singular_laplacian_gets_its_shortest_solution(make):
    A = make()
    x, labels = gaussian(A.shape[0]), connected_components(A)[1]
    x -= (np.bincount(labels, x) / np.bincount(labels))[labels]
    ours, theirs = Hidden(A), Hidden(A)
    result = randlin.cg(ours, A @ x, rtol=1e-10)
    sla.cg(theirs, A @ x, rtol=1e-10)
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)
    assert "entries" in result.method
    assert result.products == ours.calls < theirs.calls


@pytest.mark.parametrize("sign", [1, -1])
def test_a_dense_operator_is_scaled_by_an_estimate(sign):
    G, units = gaussian((400, 400)) / 40, 10 ** np.random.default_rng(0).uniform(0, 2, 400)
    A, b = sign * (np.eye(400) + G @ G.T) * units * units[:, None], gaussian(400)
    ours, theirs = Hidden(A), Hidden(A)
    result = randlin.cg(ours, b, rtol=1e-8)
    sla.cg(theirs, b, rtol=1e-8)
    assert residual(A, result.x, b) <= 1e-8
    assert "estimated diagonal" in result.method
    assert result.products == ours.calls < theirs.calls / 3


@pytest.mark.parametrize("shift", [0.1, 1, 10])
@pytest.mark.parametrize("solver", ["cg", "gmres"])
@pytest.mark.parametrize("A", [MILD, social_graph(3000), social_graph(2000, 20)])
def test_easy_operators_lose_little(A, solver, shift):
    A = sp.csr_array(A + shift * sp.eye_array(A.shape[0]))
    A = skewed(A) if solver == "gmres" else A
    ours, theirs, b = Hidden(A), Hidden(A), A @ gaussian(A.shape[0])
    getattr(sla, solver)(theirs, b, rtol=1e-8)
    assert getattr(randlin, solver)(ours, b, rtol=1e-8).converged
    assert ours.calls <= 1.2 * theirs.calls + 10


@pytest.mark.parametrize(
    ("given", "decades", "cubic", "f_tol", "spared"),
    [(False, 2, 30, None, 2), (True, 1, 1, 1e-9, 1)],
)
def test_newton_reads_again_only_when_the_old_preconditioner_stops_paying(
    given, decades, cubic, f_tol, spared
):
    A, results = 100 * mesh(6000, 3, decades=decades), []
    inner = randlin.InnerSolver(pattern=A if given else None)

    def method(J, b, rtol, maxiter, M):
        results.append(inner(J, b, rtol=rtol, maxiter=maxiter))
        return results[-1]

    def F(u):
        return A @ u + u + cubic * u**3 - 3

    assert abs(F(newton_krylov(F, np.zeros(6000), method=method, f_tol=f_tol))).max() < 1e-5
    assert sum("probed" in result.method for result in results) <= len(results) - spared
    assert any(result.method.endswith("(reused)") for result in results), results
    assert sum(result.products for result in results) < 400


B, D = skewed(MILD), sp.diags_array(np.linspace(1, 2, N))
EXPRESSIONS = {
    "matrix": lambda wrap: wrap(MESH),
    "sum": lambda wrap: wrap(MESH) + 0.5 * wrap(MILD.tocoo()),
    "difference": lambda wrap: 3 * wrap(MESH) - wrap(MESH),
    "product": lambda wrap: wrap(D) @ wrap(MESH) @ wrap(D),
    "power": lambda wrap: wrap(MILD) ** 2 + 1e-3 * wrap(D),
    "adjoint": lambda wrap: wrap(B).H @ wrap(B) + wrap(MESH),
    "transpose": lambda wrap: (wrap(MESH) + wrap(MILD)).T,
    "complex": lambda wrap: (2j * wrap(hermitian(MESH))).H * 1j,
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_scipys_operators_are_opened(name):
    A, b = EXPRESSIONS[name](aslinearoperator), gaussian(N)
    result = randlin.cg(A, b, rtol=1e-8)
    assert residual(A, result.x, b) <= 1e-8
    assert "the matrices inside" in result.method
    assert result.products <= 30


def test_an_operator_is_not_taken_for_the_matrix_that_it_holds():
    class Doubled(type(aslinearoperator(MESH))):
        def _matvec(self, x):
            return 2 * (self.A @ x)

    patched = aslinearoperator(MESH)
    patched.A = MILD
    for A in (Doubled(MESH), patched, aslinearoperator(MESH) + Hidden(MILD)):
        result = randlin.cg(A, b := gaussian(N), rtol=1e-8)
        assert residual(A, result.x, b) <= 1e-8
        assert "probed entries" in result.method


def test_a_product_that_fills_in_is_not_formed():
    column = aslinearoperator(sp.csr_array(np.ones((N, 1))))
    with pytest.raises(ValueError, match="too many entries"):
        _composite.expression(column @ column.H, np.inf).form()


@pytest.mark.parametrize("kinds", [dict, lambda: {type(aslinearoperator(MESH)): "sum"}])
def test_another_layout_of_scipys_operators_leaves_probing(kinds, monkeypatch):
    monkeypatch.setattr(_composite, "_kinds", kinds)
    assert "probed entries" in randlin.cg(aslinearoperator(MESH), gaussian(N), rtol=1e-8).method


def with_noise(A, level):
    rng = np.random.default_rng(1)
    return randlin.Operator(
        A.shape, matvec=lambda v: A @ v * (1 + level * rng.standard_normal(len(v)))
    )


def free_grid(side, decades):
    """Return the Laplacian of a grid with random weights, which nothing holds."""
    edges = -sp.triu(gallery.poisson((side, side)), 1, format="csr")
    edges.data = 10 ** np.random.default_rng(0).uniform(-decades / 2, decades / 2, edges.nnz)
    return laplacian(edges + edges.T)


@pytest.mark.parametrize("rtol", [1e-5, 1e-12])
@pytest.mark.parametrize(
    ("solver", "columns"), [("cg", False), ("gmres", False), ("gmres", True), ("lgmres", True)]
)
def test_a_noisy_singular_operator_conserves_the_sum(solver, columns, rtol):
    A = free_grid(50, 1)
    if columns:
        A = sp.csr_array(A @ sp.diags_array(np.random.default_rng(2).uniform(1, 2, 2500)))
    b = gaussian(2500) - gaussian(2500).mean()
    result = getattr(randlin, solver)(with_noise(A, 1e-8), b, rtol=rtol)
    assert "probed entries" in result.method
    assert result.status is not randlin.Status.INCONSISTENT
    assert residual(A, result.x, b) <= 1e-5
    assert abs(result.x.mean()) < 1e-6 * result.x.std()


@pytest.mark.parametrize("shift", [0, 1e-6, 1e-5])
def test_probing_tells_a_shift_from_noise(shift):
    A = sp.csr_array(free_grid(50, 1) + shift * sp.eye_array(2500))
    problem = Problem(as_matrix(with_noise(A, 1e-7)), np.random.default_rng(0))
    assert problem.probe()
    sums = problem.sparse.csr.sum(axis=1) / problem.A.scale
    assert abs(sums.mean() - shift) <= 0.3 * shift + 1e-14


@pytest.mark.parametrize("decades", [2, 3, 4])
def test_a_laplacian_with_a_dense_term_loses_little(decades):
    K, calls = free_grid(60, decades), []
    A = sla.LinearOperator(K.shape, lambda v: calls.append(1) or K @ v + v.mean(), dtype=float)
    b = A @ gaussian(3600)
    calls.clear()
    sla.cg(A, b, rtol=1e-8)
    theirs = len(calls)
    result = randlin.cg(A, b, rtol=1e-8)
    assert result.converged
    assert result.products <= 1.2 * theirs + 10


def test_no_entry_of_an_estimated_diagonal_is_far_too_small():
    A = free_grid(60, 6)
    ratios = 1 / (ESTIMATED.build(as_problem(Hidden(A))) @ A.diagonal())
    assert ratios.min() > 0.25


@pytest.mark.parametrize("seed", range(4))
def test_a_bias_in_the_noise_does_not_hide_symmetry(seed):
    rng, plain = np.random.default_rng(seed), Hidden(MILD)
    biased = Hidden(MILD)
    biased._product = lambda v: MILD @ v + 1e-11 * (0.5 + rng.standard_normal(N))
    for operator in plain, biased:
        assert error(randlin.probe(operator, rng=seed), MILD) < 1e-6
    assert biased.calls <= 1.4 * plain.calls


def test_a_renumbered_grid_takes_few_colours():
    order = np.random.default_rng(0).permutation(3600)
    A = sp.csr_array(gallery.poisson((60, 60))[order][:, order])
    assert error(randlin.probe(operator := Hidden(A), pattern=A), A) == 0
    assert operator.calls <= 9
