"""`reuse`, starts from earlier solutions, adjoint solves, and solvers that pickle."""

import pickle
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from scipy import sparse

import randlin
from randlin import gallery
from randlin.preconditioners import Factorization
from tests.structured import Counted

SIDE = 50
N = SIDE * SIDE
EYE, GRID = sparse.eye_array(N, format="csr"), gallery.diffusion((SIDE, SIDE), decades=3)
FLOW = gallery.convection_diffusion((SIDE, SIDE))
SQUARE = ["cg", "gmres", "minres", "bicgstab", "lgmres", "gcrotmk", "solve"]


def gaussian(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


def moving(step, n=N):
    """Return a right-hand side that moves smoothly through many dimensions."""
    return np.cos(np.arange(n) + step * np.linspace(0, 0.1, n))


def dense_definite(n=300, condition=300, zeros=0, seed=0):
    Q, values = np.linalg.qr(gaussian(n, n, seed=seed))[0], np.linspace(1, condition, n)
    values[:zeros] = 0
    return Q * values @ Q.T


def checked(name, A, b, *x0, **options):
    result = getattr(randlin, name)(A, b, *x0, rtol=1e-8, **options)
    assert result.converged and np.linalg.norm(b - A @ result.x) <= 1.01e-8 * np.linalg.norm(b)
    return result


@pytest.mark.parametrize("name", SQUARE)
@pytest.mark.parametrize(
    "layout", [sparse.csr_array, sparse.coo_array, lambda A: Counted(N, A.dot)]
)
def test_one_matrix_is_set_up_once(name, layout):
    with randlin.reuse():
        results = [checked(name, layout(GRID.copy()), moving(step)) for step in range(12)]
    assert all("Built" not in r.message and r.products <= 8 for r in results[8:])


def test_products_are_counted_with_the_one_that_matches():
    A = Counted(N, GRID.dot)
    with randlin.reuse():
        for name in ("cg", "solve") * 3:
            A.count = 0
            assert getattr(randlin, name)(A, moving(0)).products == A.count


def test_a_call_outside_the_block_keeps_its_bits_and_a_sequence_repeats():
    def sequence():
        with randlin.reuse():
            return [randlin.cg(GRID + step / 50 * EYE, moving(step)).x for step in range(8)]

    alone, first = randlin.cg(GRID, moving(3)).x, sequence()
    assert np.array_equal(first, sequence()) and np.array_equal(
        alone, randlin.cg(GRID, moving(3)).x
    )


@pytest.mark.parametrize("name", ["cg", "gmres", "solve", "spsolve"])
@pytest.mark.parametrize("change", [1e-15, 1e-9, 0.01, 30])
def test_a_change_in_place_is_seen(name, change):
    A, b = sparse.csr_array(GRID + 0.01 * EYE), gaussian(N)
    with randlin.reuse():
        for _ in range(5):
            x = randlin.spsolve(A, b) if name == "spsolve" else checked(name, A, b).x
            assert np.allclose(x, sla.spsolve(A, b), atol=1e-10 if name == "spsolve" else 1e-4)
            A.setdiag(A.diagonal() * (1 + change * (np.arange(N) % 7 == 0)))


@pytest.mark.parametrize("form", [np.asarray, sla.aslinearoperator, lambda A: Counted(300, A.dot)])
def test_an_array_that_is_spoilt_after_its_call_is_not_used_again(form):
    with randlin.reuse():
        for step in range(5):
            A = dense_definite()
            checked("cg", form(A), moving(step, 300))
            A[:] = np.nan


@pytest.mark.parametrize("other", [GRID + 5 * EYE, GRID * 1.2, FLOW])
def test_systems_in_turn_each_keep_their_own(other):
    with randlin.reuse():
        results = [
            checked("gmres", A, gaussian(N, seed=k)) for k in range(10) for A in (GRID, other)
        ]
    assert all(r.iterations <= 6 and "Built" not in r.message for r in results[-4:])


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
def test_earlier_solutions_cut_the_steps_of_a_dense_operator(changing, dtype):
    base, products = dense_definite(), 0
    with randlin.reuse():
        for step in range(100):
            A = Counted(300, (base + changing * step / 300 * np.eye(300)).dot)
            b = moving(step, 300) * (1 if dtype is float else np.exp(0.05j * step))
            products += checked("cg", A, b).products
    assert 2.5 * products < 100 * checked("cg", A, b, precondition=None).products


def test_they_serve_a_matrix_that_changes_under_one_b():
    base, solver = dense_definite(), randlin.Solver(Counted(300, dense_definite().dot))
    steps = []
    for step in range(25):
        solver.update(Counted(300, (base + np.diag(moving(step, 300) / 3)).dot))
        steps.append(solver.solve(np.ones(300), rtol=1e-8).iterations)
    assert np.mean(steps[-8:]) < steps[0] / 2


def test_they_serve_least_squares():
    A = gaussian(900, 300) * np.linspace(1, 2, 300)
    solver = randlin.Solver(sla.LinearOperator(A.shape, A.dot, A.T.dot))
    results = [solver.solve(A @ moving(step, 300), rtol=1e-9) for step in range(20)]
    assert np.allclose(results[-1].x, moving(19, 300), atol=1e-6)
    assert results[-1].iterations < results[0].iterations / 2


def test_unrelated_right_hand_sides_cost_no_further_products():
    A = Counted(300, dense_definite(condition=10).dot)
    solver = randlin.Solver(A)
    results = [solver.solve(gaussian(300, seed=k), rtol=1e-8) for k in range(40)]
    assert all(r.products <= r.iterations + 1 for r in results[10:])


@pytest.mark.parametrize("turning", [0.0, 0.01])
@pytest.mark.parametrize("form", [np.asarray, lambda A: Counted(120, A.dot)])
def test_singular_systems_keep_the_nearest_solution(turning, form):
    G, H = gaussian(120, 100), gaussian(120, 100, seed=1)
    with randlin.reuse():
        for step in range(25):
            A = (G + turning * step * H) @ (G + turning * step * H).T
            x0, b = gaussian(120, seed=step), A @ moving(step, 120)
            expected = x0 + np.linalg.lstsq(A, b - A @ x0, 1e-10)[0]
            assert np.allclose(checked("cg", form(A), b, x0).x, expected, atol=1e-4)


@pytest.mark.parametrize("form", [sparse.csr_array, lambda A: Counted(N, A.dot)])
def test_a_sequence_that_turns_singular_conserves_the_sum(form):
    L = gallery.weighted_grid((SIDE, SIDE), decades=1)
    with randlin.reuse():
        for step, shift in enumerate([1e-3 * (1 + k / 10) for k in range(10)] + [0, 0]):
            A = L + shift * EYE
            x = checked("cg", form(A), A @ (1 + moving(step))).x
            assert abs(x.mean() - (1 + moving(step)).mean() * bool(shift)) < 1e-3


def test_an_easy_sequence_buys_no_factor():
    solver, u = randlin.Solver(EYE + 0.001 * gallery.poisson((SIDE, SIDE))), np.zeros(N)
    for step in range(150):
        u = (result := solver.solve(u + moving(step), u, rtol=1e-6)).x
    assert result.method == "cg"


@pytest.mark.parametrize("name", ["lsqr", "lsmr"])
def test_least_squares_keeps_its_set_up(name):
    A = gallery.tall_sparse(6000, 300, condition=1e4)
    with randlin.reuse():
        for seed in range(4):
            b = gaussian(6000, seed=seed)
            result = getattr(randlin, name)(A.copy(), b, atol=1e-12, btol=1e-12)
            assert np.allclose(result.x, np.linalg.lstsq(A.toarray(), b)[0], rtol=1e-5, atol=1e-5)
    assert "Built" not in result.message and "+" in result.method


def test_an_error_or_a_nested_call_spoils_nothing():
    def nested(x):
        checked("cg", GRID, moving(7))
        raise KeyError

    with randlin.reuse():
        checked("cg", GRID, moving(0))
        with pytest.raises(KeyError):
            randlin.cg(GRID, moving(1), callback=nested)
        with pytest.raises(ValueError, match="NaN"):
            randlin.cg(GRID * np.nan, moving(1))
        checked("cg", GRID, moving(2))


def test_a_block_belongs_to_its_thread_and_may_nest():
    fresh, seen = checked("cg", GRID, moving(0)).iterations, []

    def look():
        seen.append(checked("cg", GRID, moving(0)).iterations)

    with randlin.reuse():
        look()
        (thread := threading.Thread(target=look)).start()
        thread.join()
        with randlin.reuse():
            look()
        look()
    assert seen[:3] == [fresh] * 3 and seen[3] < fresh


@pytest.mark.parametrize("memory", [0, 1e6, 3e6, None])
def test_memory_is_capped_and_freed(memory):
    def loop():
        for step in range(24):
            checked("cg", 3.0 ** (step % 6) * GRID + step / 100 * EYE, moving(step))
            yield tracemalloc.get_traced_memory()[0]

    with randlin.reuse(memory=memory):
        list(loop())
    tracemalloc.start()
    try:
        with randlin.reuse(memory=memory):
            held = max(loop())
        assert held < (3e7 if memory is None else memory + 2e5)
        assert tracemalloc.get_traced_memory()[0] < 2e5
    finally:
        tracemalloc.stop()


def test_a_bad_memory_is_named():
    with pytest.raises(ValueError, match="memory"), randlin.reuse(memory=-1):
        pass


@pytest.mark.parametrize("trans", ["T", "H", "t"])
@pytest.mark.parametrize("form", [sparse.csc_array, sparse.csr_array.toarray, sla.aslinearoperator])
@pytest.mark.parametrize("factor", [1.0, 1 + 0.5j, 1e-200])
def test_the_adjoint_shares_the_set_up(trans, form, factor):
    A = sparse.csr_array(factor * gallery.convection_diffusion((24, 24)))
    solver, b = randlin.Solver(form(A), precondition="factorization"), gaussian(576) + 1j
    for _ in range(2):
        assert solver.solve(b, rtol=1e-10).converged
        result = solver.solve(b, rtol=1e-10, trans=trans)
        assert np.allclose((A.T.conj() if trans == "H" else A.T) @ result.x, b)
        assert result.converged and "Built" not in result.message
        solver.update(form(A := 1.01 * A))


def test_the_adjoint_is_not_factored_again(monkeypatch):
    solver = randlin.Solver(FLOW, precondition="factorization")
    solver.solve(gaussian(N))
    monkeypatch.setattr(Factorization, "__init__", None)
    assert solver.solve(gaussian(N, 3), trans="T").iterations.max() == 1


def test_the_adjoint_of_other_shapes_and_preconditioners():
    A, b = gaussian(40, 15), gaussian(15)
    assert np.allclose(
        randlin.Solver(A).solve(b, trans="T", rtol=1e-12).x, np.linalg.lstsq(A.T, b)[0]
    )
    inverse = np.linalg.inv(A[:15])
    assert randlin.Solver(A[:15], M=inverse).solve(b, trans="T").iterations == 1
    with pytest.raises(TypeError, match="rmatvec"):
        randlin.Solver(Counted(15, inverse.dot)).solve(b, trans="H")
    with pytest.raises(ValueError, match="trans"):
        randlin.Solver(inverse).solve(b, trans="C")


def test_solvers_pickle_without_their_set_up():
    b, exact = gaussian(N), sla.spsolve(FLOW.tocsc(), gaussian(N))
    solver = randlin.Solver(2 * FLOW, precondition="factorization", assume="gen")
    solver.update(FLOW)
    solver.solve(b)
    things = solver, randlin.factorized(FLOW), Factorization(FLOW)
    assert max(len(pickle.dumps(thing)) for thing in things) < 1.2 * len(pickle.dumps(FLOW))
    for _ in range(2):
        things = pickle.loads(pickle.dumps(things))
    for x in things[0].solve(b, rtol=1e-12).x, things[1](b), things[2] @ b:
        assert np.allclose(x, exact)
    assert np.allclose(FLOW.T @ things[1](b, "T"), b) and np.allclose(FLOW.T @ (things[2].H @ b), b)


def laplacian(side):
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    weights = sparse.kronsum(path, path)
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


@pytest.mark.parametrize("seed", range(3))
def test_the_factor_of_a_connected_graph_hides_no_null_vector_of_its_halves(seed):
    halves, bridge = sparse.block_diag([laplacian(14)] * 2).toarray(), np.zeros(392)
    bridge[[0, 199]] = 1, -1
    whole, b = halves + np.outer(bridge, bridge), halves @ gaussian(392, seed=seed)
    with randlin.reuse():
        for x in gaussian(6, 392, seed=seed):
            checked("cg", whole, whole @ x)
        assert np.allclose(checked("cg", halves, b).x, np.linalg.pinv(halves, 1e-10) @ b, atol=1e-5)


def test_a_column_that_empties_leaves_its_unknown_at_zero():
    solver = randlin.Solver(sparse.csr_array(X := gaussian(400, 80)))
    for step in range(12):
        solver.update(sparse.csr_array(A := X * (1 + step / 100) * (np.arange(80) >= step // 11)))
        x = solver.solve(A @ moving(step, 80), rtol=1e-9).x
    assert x[0] == 0 and np.allclose(x[1:], moving(11, 80)[1:])


def test_a_call_with_m_leaves_those_without_alone():
    L = laplacian(SIDE)
    M = sla.aslinearoperator(sparse.diags_array(np.exp(gaussian(N))))
    with randlin.reuse():
        checked("cg", Counted(N, L.dot), b := L @ moving(0), M=M)
        assert abs(checked("cg", Counted(N, L.dot), b).x.mean()) < 1e-12
        steps = [
            checked("cg", GRID, gaussian(N, seed=k), M=M if k == 6 else None).iterations
            for k in range(8)
        ]
    assert steps[7] <= steps[5] <= 2


def test_a_sum_is_conserved_after_a_source_has_ended():
    A, u = EYE + 2 * laplacian(SIDE), 1 + moving(0) ** 2
    with randlin.reuse():
        for step in range(30):
            b = u + moving(step) - moving(step).mean() + 0.05 * (step < 4)
            u = randlin.cg(A, b, u, rtol=1e-4).x
            assert step < 4 or u.sum() == pytest.approx(b.sum(), rel=1e-9)


def test_a_named_preconditioner_meets_the_limit_that_it_meets_outside():
    with randlin.reuse():
        for step in range(4):
            A = GRID + sparse.diags_array(step * abs(gaussian(N, seed=step)))
            checked("cg", A, moving(9 * step), precondition="factorization", maxiter=3)


def test_the_cap_of_the_block_is_on_what_it_keeps():
    A, counts = 50 * np.eye(700, dtype=int) + 1, np.arange(700)
    with randlin.reuse(memory=1e5):
        checked("cg", GRID, moving(0), precondition="factorization")
        checked("cg", A, counts)
        tracemalloc.start()
        checked("cg", 3 * A, counts)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
    assert held < 1e5


def test_the_adjoint_follows_an_m_that_changes_in_place():
    A = gallery.convection_diffusion((12, 12)).toarray() + 0j
    solver = randlin.Solver(A, M=(M := np.linalg.inv(A)))
    solver.solve(np.ones(144), trans="H")
    M[:] = np.linalg.inv(A := A + 5 * abs(A).max() * np.diag(abs(gaussian(144))))
    solver.update(A)
    assert solver.solve(np.ones(144), trans="H").iterations == 1
