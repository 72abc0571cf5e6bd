"""The checks that every rank runs. It needs PETSc but not pytest, and aborts all at a failure."""

import contextlib
import doctest
import io
import re
import sys
import traceback

import numpy as np
import scipy.sparse as sp
from mpi4py.MPI import COMM_WORLD as world
from petsc4py import PETSc

import randlin
from randlin import Status, gallery
from randlin.distributed import from_rows

LAST = world.rank == world.size - 1
GRID = sp.csr_array(gallery.diffusion((70, 70), decades=2))
FLOW = sp.csr_array(gallery.convection_diffusion((70, 70), peclet=0.1))
TINY = sp.csr_array(gallery.poisson((6, 6)) + sp.eye_array(36))


def mine(whole):
    """Return this rank's rows. The shares are uneven, and the middle of three ranks has none."""
    cuts = {1: [0, 1], 2: [0, 0.4, 1], 3: [0, 0.3, 0.3, 1]}.get(world.size)
    cuts = cuts or np.linspace(0, 1, world.size + 1)
    return whole[
        int(cuts[world.rank] * whole.shape[0]) : int(cuts[world.rank + 1] * whole.shape[0])
    ]


def joined(part):
    return np.concatenate(world.allgather(part))


def gaussian(n, seed=0):
    return np.random.default_rng([seed, n]).standard_normal(n)


def laplacian(W):
    return sp.csr_array(sp.diags_array(W.sum(axis=1)) - W)


def solved(solver, A, b=None, rtol=1e-8, **options):
    b = A @ gaussian(A.shape[1]) if b is None else b
    result = solver(from_rows(mine(A), world), mine(b), rtol=rtol, **options)
    residual = np.linalg.norm(b - A @ joined(result.x))
    assert result.converged and result.info == 0 and residual <= 1.001 * rtol * np.linalg.norm(b)
    assert np.isclose(result.residual_norm, residual, rtol=1e-3, atol=1e-13 * np.linalg.norm(b))
    assert len(result.history) == result.iterations + 1 and result.products > result.iterations
    assert len(set(world.allgather((result.message, result.method, result.residual_norm)))) == 1
    return result


@contextlib.contextmanager
def raises(kind, words):
    try:
        yield
    except kind as error:
        assert re.search(words, str(error)), error
    else:
        raise AssertionError(f"no {kind.__name__} about {words}")


class Products:
    """A shell around `A`, whose product `spoilt` goes wrong on the last rank."""

    def __init__(self, A, spoilt=0, fault=None):
        self.A, self.left, self.fault = from_rows(mine(A), world), spoilt, fault

    def mult(self, _, x, y):
        self.A.mult(x, y)
        self.left -= 1
        if LAST and self.fault and self.left <= 0:
            self.fault(y)

    def multTranspose(self, _, y, x):
        self.A.multTranspose(y, x)

    def shell(self):
        return PETSc.Mat().createPython(self.A.getSizes(), self).setUp()


def check_the_ladder_goes_as_far_as_needed():
    options = PETSc.Options().getAll()
    assert solved(randlin.cg, TINY).method == "cg + Jacobi"
    assert solved(randlin.cg, -GRID, np.ones(4900)).method == "cg + Jacobi, then cg + BoomerAMG"
    assert solved(randlin.gmres, FLOW, np.ones(4900)).method.endswith("GMRES(30) + BoomerAMG")
    waves = sp.csr_array(gallery.poisson((50, 50)) - 0.7 * sp.eye_array(2500))
    B = sp.eye_array(900, 4900, k=7) - sp.eye_array(900, 4900, k=80)
    for A in waves, sp.block_array([[GRID, B.T], [B, None]], format="csr"):
        assert solved(randlin.solve, A).method.endswith("MUMPS")
    assert PETSc.Options().getAll() == options


def check_each_name():
    for name in None, "jacobi", "multigrid", "incomplete_lu", "factorization":
        for A in sp.csr_array(gallery.poisson((30, 30))), FLOW[:900, :900]:
            assert "then" not in solved(randlin.solve, A, precondition=name).method


def check_units_and_forms():
    for a, b in (1e-100, 1e100), (1e100, 1e-100):
        solved(randlin.cg, a * GRID, b * gaussian(4900))
    rows = sp.coo_array(mine(TINY))
    twice = sp.csr_array(
        (
            np.repeat(rows.data, 2) / 2,
            np.repeat(rows.col, 2).astype(np.int64),
            2 * mine(TINY).indptr.astype(np.int64),
        ),
        rows.shape,
    )
    for form in twice, rows.astype(np.float32), rows.toarray().astype(int):
        x = randlin.cg(from_rows(form), mine(np.ones(36)), rtol=1e-10).x
        assert np.allclose(TINY @ joined(x), 1)
    assert twice.nnz == 2 * rows.nnz
    assert not joined(randlin.cg(from_rows(rows), mine(np.zeros(36)), mine(np.ones(36))).x).any()


def check_petscs_own_objects():
    A, b = from_rows(mine(GRID)), gaussian(4900)
    start, rhs = A.createVecs()
    rhs.array[:], start.array[:] = mine(b), 1
    blocks = PETSc.Mat().createAIJ((4900, 4900), bsize=2)
    first, last = blocks.getOwnershipRange()
    blocks.setValuesCSR(
        *(getattr(GRID[first:last], part) for part in ("indptr", "indices", "data"))
    )
    blocks.assemble()
    for matrix in A, Products(GRID).shell():
        x, info = randlin.cg(matrix, rhs, start, rtol=1e-9)
        assert (
            info == 0
            and isinstance(x, PETSc.Vec)
            and np.allclose(GRID @ joined(x.array), b, atol=1e-6)
        )
    assert np.array_equal(rhs.array, mine(b)) and (start.array == 1).all()
    assert randlin.cg(blocks, b[first:last], rtol=1e-9).method.endswith("GAMG")


def check_laplacians():
    rng = np.random.default_rng(0)
    L = sp.block_diag([gallery.weighted_grid((40, 40)), [[0.0]], gallery.weighted_grid((20, 30))])
    order = rng.permutation(2201)
    for A in sp.csr_array(L), sp.csr_array(L)[order][:, order]:
        inverse, x0 = np.linalg.pinv(A.toarray(), 1e-12, hermitian=True), gaussian(2201, 1)
        for name in "auto", "factorization":
            x = solved(
                randlin.cg, A, b := A @ gaussian(2201), 1e-11, x0=mine(x0), precondition=name
            ).x
            assert np.allclose(joined(x), x0 + inverse @ (b - A @ x0), atol=1e-4)
        result = randlin.cg(from_rows(mine(A)), mine(b := gaussian(2201)), rtol=1e-9)
        assert result.status is Status.INCONSISTENT and result.info > 0
        assert np.allclose(joined(result.x), inverse @ b, atol=1e-4 * abs(inverse @ b).max())


def check_other_singular_systems():
    L = sp.csr_array(gallery.weighted_grid((25, 25), decades=2))
    D = sp.diags_array(L.diagonal() ** -0.5)
    for A in sp.block_diag([L, gallery.poisson((20, 20))], "csr"), sp.csr_array(D @ L @ D):
        b = A @ gaussian(A.shape[0])
        for name in "auto", "multigrid":
            x = joined(solved(randlin.cg, A, b, 1e-10, precondition=name).x)
            assert np.allclose(x, np.linalg.pinv(A.toarray(), 1e-11) @ b, atol=1e-4)
    directed = laplacian(sp.csr_array(sp.diags_array(FLOW.diagonal()) - FLOW)[:700, :700])
    assert abs(joined(solved(randlin.gmres, directed).x)).max() < 10


def check_penalties_and_other_formats():
    A = sp.csr_array(FLOW + sp.diags_array(1e14 * (np.arange(4900) < 5)))
    assert "GMRES" in solved(randlin.gmres, A, np.ones(4900)).method
    blocks = from_rows(mine(FLOW)).convert("baij")
    assert randlin.solve(blocks, mine(np.ones(4900)), rtol=1e-8).method.endswith("BoomerAMG")
    assert randlin.gmres(from_rows(mine(TINY)), mine(np.ones(36)), restart=10**6).converged
    assert randlin.lsqr(from_rows(mine(TINY)), mine(np.zeros(36)), x0=mine(np.ones(36))).converged
    result = randlin.cg(from_rows(mine(1e-100 * TINY)), mine(np.full(36, 1e300)))
    assert result.status is Status.BREAKDOWN


def check_least_squares():
    tall = sp.csr_array(gallery.tall_sparse(900, 120, per_row=4, condition=1e4))
    steps = sp.eye_array(599, 600) - sp.eye_array(599, 600, k=1)
    deficient = sp.vstack([steps, 3 * steps], format="csr")
    for A, damp in (tall, 0), (tall, 0.3), (tall, -0.3), (sp.csr_array(steps), 0), (deficient, 0):
        b, (m, n), matrix = gaussian(A.shape[0]), A.shape, from_rows(mine(A))
        exact = np.linalg.lstsq(np.vstack([A.toarray(), damp * np.eye(n)]), np.r_[b, np.zeros(n)])[
            0
        ]
        result = randlin.lsqr(matrix, mine(b), damp, 1e-12, 1e-12)
        assert len(result) == 10 and result.istop in (1, 2) and result.info == 0
        assert np.isclose(result.r1norm, np.linalg.norm(b - A @ joined(result.x)), atol=1e-9 * m)
        for x in result.x, randlin.solve(matrix, mine(b), damp=damp, rtol=1e-11).x:
            assert np.allclose(joined(x), exact, atol=1e-5 * abs(exact).max())
    assert randlin.lsqr(Products(tall).shell(), mine(gaussian(900)), iter_lim=5).istop == 7


def check_a_solver_keeps_its_set_up():
    solver, b = randlin.Solver(from_rows(mine(GRID))), gaussian(4900)
    first, again = (solver.solve(mine(b), rtol=1e-8) for _ in range(2))
    assert "Built" in first.message and again.method == "cg + BoomerAMG"
    for A, reused in (
        (1.01 * GRID, True),
        (sp.csr_array(gallery.diffusion((70, 70), decades=6, rng=5)), False),
    ):
        solver.update(from_rows(mine(A)))
        result = solver.solve(mine(b), rtol=1e-8)
        assert result.converged and result.method.endswith("(reused)") == reused
        assert np.linalg.norm(b - A @ joined(result.x)) <= 1e-8 * np.linalg.norm(b)
    with raises(ValueError, "sizes"):
        solver.update(from_rows(mine(TINY)))


def check_limits_callbacks_and_progress():
    A, b, seen = from_rows(mine(GRID)), mine(gaussian(4900)), []
    result = randlin.cg(A, b, maxiter=27, rtol=1e-12, callback=seen.append)
    assert (result.info, result.status, len(seen)) == (27, Status.MAX_ITERATIONS, 27)
    assert np.allclose(seen[-1], result.x)
    assert randlin.cg(A, b, rtol=1e-20).status is Status.STAGNATED
    seen.clear()
    flow = from_rows(mine(FLOW))
    result = randlin.gmres(flow, b, restart=4, maxiter=3, callback=seen.append, callback_type="x")
    assert (result.info, result.iterations, len(seen)) == (3, 12, 3)

    def stop(_):
        raise StopIteration

    result = randlin.cg(A, b, callback=stop if LAST else None)
    assert (result.status, result.iterations) == (Status.CALLBACK, 1)
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        randlin.cg(A, b, progress=True)
    assert bool(shown.getvalue()) == (world.rank == 0)


def check_a_fault_on_one_rank_raises_on_all():
    rows, b = mine(TINY), mine(np.ones(36))
    A, spoilt = from_rows(rows), np.nan if LAST else 1.0
    for call, kind, words in [
        (lambda: from_rows(rows * spoilt), ValueError, "NaN"),
        (lambda: from_rows(rows * (1j if LAST else 1)), TypeError, "built for real"),
        (lambda: from_rows(sp.csr_array((1, 2**31 + 5))), ValueError, "32-bit"),
        (lambda: from_rows(np.ones(3) if LAST else rows), ValueError, "rows"),
        (lambda: randlin.cg(A, b * spoilt), ValueError, "NaN"),
        (lambda: randlin.cg(A, b[LAST:]), ValueError, "b"),
        (lambda: randlin.cg(A, b, rtol=-1 if LAST else 1e-5), ValueError, "rtol"),
        (lambda: randlin.cg(A, b, M=A if LAST else None), ValueError, "M cannot"),
        (lambda: randlin.cg(A, b, precondition="nystrom"), ValueError, "precondition"),
        (lambda: randlin.lsqr(A, b, calc_var=True), ValueError, "calc_var"),
        (lambda: randlin.Solver(A).solve(b, trans="T"), ValueError, "trans"),
        (lambda: randlin.gmres(A, b, restart=0 if LAST else 5), ValueError, "restart"),
        (lambda: randlin.lsqr(A, b, iter_lim="x" if LAST else 5), ValueError, "iter_lim"),
        (lambda: randlin.solve(A, b, rng="x" if LAST else 0), TypeError, "rng"),
        (lambda: randlin.solve(A, np.c_[b, b]), ValueError, "columns"),
        (lambda: randlin.lsqr(from_rows(1e-170 * rows), b), ValueError, "rescale"),
        (lambda: randlin.minres(A, b), TypeError, "only cg"),
        (lambda: randlin.cg(A, b, callback=lambda _: 1 / (not LAST)), ZeroDivisionError, ""),
        (lambda: randlin.cg(Products(TINY, 8, lambda _: {}["k"]).shell(), b), KeyError, "k"),
    ]:
        with raises(kind, words):
            call()
    if world.size > 1:
        with raises(ValueError, "same on all ranks"):
            from_rows(rows[:, LAST:])
        with raises(ValueError, "same on all ranks"):
            randlin.cg(A, b, maxiter=5 + world.rank)
    result = randlin.cg(Products(TINY, 8, lambda y: y.array.fill(np.nan)).shell(), b)
    assert result.info == -1 and np.isfinite(result.x).all()
    solved(randlin.cg, TINY)


def check_the_docstring():
    assert world.size > 1 or doctest.testmod(randlin.distributed) == (0, 4)


if __name__ == "__main__":
    try:
        for name, check in list(globals().items()):
            if name.startswith("check_") and any(word in name for word in sys.argv[1:] or [""]):
                check()
                print(name, file=sys.stderr, flush=True) if world.rank == 0 else None
    except BaseException:
        traceback.print_exc()
        world.Abort(1)
