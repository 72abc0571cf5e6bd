"""``--compile``: calls that between them reach every kernel for the common types.

The calls are made for the code that they compile, so few of them run to convergence.
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import randlin
from randlin import gallery, preconditioners
from randlin._cli._files import _matrix_market
from randlin._cli._terminal import show
from randlin._threads import thread_limit
from randlin._typing import Block, Sparse

Layout = Callable[[Sparse], Block]

_SWEEPS = ("jacobi", "symmetric_sweep", "multigrid")
_DEFINITE = (*_SWEEPS, "approximate_cholesky", "incomplete_cholesky", "factorization")
_LOW_RANK = ("pivoted_cholesky", "nystrom")
_GENERAL = ("equilibration", "diagonal_ilu", "multigrid", "kaczmarz_sweep", "incomplete_lu")
_LEAST_SQUARES = ("sketch", "scaling", "reorthogonalise")


def stages() -> Iterator[tuple[str, Callable[[], None]]]:
    """Yield the name of each group of calls, and a function that makes them."""
    for index in (np.int32, np.int64):
        bits = f"{np.iinfo(index).bits}-bit indices"
        for form in ("csr", "csc"):
            layout = partial(_compressed, form, index)
            yield f"{form.upper()}, {bits}", partial(_small, layout)
        yield f"large grids, {bits}", partial(_grids, partial(_compressed, "csr", index))
    for order in "CF":
        yield f"arrays in {order} order", partial(_small, partial(_dense, order))
    yield "single-precision arrays in least squares", _single
    yield "large blocks", _long_rows
    yield "diagonals and operators", _operators
    yield "large operators", _long_cycles
    yield "Matrix Market files", _text


def fill_cache() -> None:
    """Make all the calls. Raise `OSError` as soon as compiled code cannot be kept."""
    from numba import config

    from randlin._kernels._internals import store

    if config.DISABLE_JIT:
        raise ValueError("--compile has nothing to do while NUMBA_DISABLE_JIT is set")
    with _helpers([name for name, _ in stages()]):
        for name, calls in stages():
            print(f"Compiling for {name}", flush=True)
            calls()
            if store.failure or not store.used:
                reason = store.failure or "this version of Numba is not supported"
                raise OSError(f"compiled code cannot be saved: {reason}")
    show(f"The cache is in {' and '.join(sorted(map(str, store.used)))}")


@contextmanager
def _helpers(names: list[str]) -> Iterator[None]:
    """Let each further core fill the same cache, going backwards from a stage of its own."""
    count, processes = min(thread_limit(), len(names)) - 1, []
    try:
        for k in range(count):
            cut = len(names) * (k + 1) // count
            command = [sys.executable, "-m", __name__, *reversed(names[cut:] + names[:cut])]
            processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _compressed(form: str, index: type, A: Sparse) -> Sparse:
    A = A.asformat(form, copy=True)
    A.indptr, A.indices = A.indptr.astype(index), A.indices.astype(index)
    return A


def _dense(order: str, A: Sparse) -> Block:
    return A.toarray(order)


def _rhs(A: Any, *columns: int) -> Any:
    return A @ np.random.default_rng(0).standard_normal((A.shape[1], *columns))


def _small(layout: Layout) -> None:
    definite = layout(gallery.diffusion((12, 12)))
    general = layout(gallery.convection_diffusion((12, 12)))
    tall = gallery.tall_sparse(300, 20, per_row=4, condition=1e3)
    _definite(definite)
    _definite(layout(gallery.weighted_grid((12, 12))))
    _general(general)
    _triangular(layout)
    _indefinite(layout)
    for A in (layout(tall), layout(tall.T)):
        _least_squares(A)
    _normal_matrix(layout)
    _projections(definite, layout(tall))
    _gram(layout(tall))


def _definite(A: Any) -> None:
    stored = sparse.issparse(A)
    for name in ("auto", None, *(_DEFINITE if stored else ("jacobi", *_LOW_RANK))):
        randlin.cg(A, _rhs(A), precondition=name)
        randlin.solve(A, _rhs(A, 8), assume="pos", precondition=name)
    if stored:
        randlin.cg(A, _rhs(A), M=preconditioners.SymmetricSweep(A, block_size=4))


def _general(A: Any) -> None:
    for name in ("auto", None, *(_GENERAL if sparse.issparse(A) else ())):
        randlin.gmres(A, _rhs(A), rtol=1e-10, precondition=name)
    randlin.gmres(A, _rhs(A), restart=5, maxiter=3)
    for solver in (randlin.bicgstab, randlin.minres, randlin.lgmres, randlin.gcrotmk):
        solver(A, _rhs(A), rtol=1e-14, maxiter=3, precondition=None)
    if sparse.issparse(A):
        randlin.spsolve(A, _rhs(A))
        randlin.factorized(A)(_rhs(A, 2))
    randlin.solve(A, _rhs(A))


def _triangular(layout: Layout) -> None:
    A = layout(sparse.csr_array(([1.0, 2.0, 3.0], [0, 1, 0], [0, 1, 3])))  # Also unsorted.
    randlin.spsolve(A, _rhs(A))
    randlin.spsolve_triangular(A, _rhs(A))
    blocks = sparse.kron(sparse.eye_array(200), [[2.0, 1.0], [1.0, 2.0]], format="csr")
    randlin.spsolve(layout(blocks[::-1]), _rhs(blocks))


def _indefinite(layout: Layout) -> None:
    grid = gallery.poisson((12, 12))
    constraints = sparse.eye_array(40, 144, k=3) - sparse.eye_array(40, 144, k=50)
    saddle = layout(sparse.block_array([[grid, constraints.T], [constraints, None]]))
    _general(saddle)
    if sparse.issparse(saddle):
        randlin.gmres(saddle, _rhs(saddle), precondition="saddle_point")
    shuffled = layout(grid[np.random.default_rng(0).permutation(144)])
    scattered = layout(gallery.tall_sparse(300, 300, per_row=4) + sparse.eye_array(300, k=1))
    _general(scattered)
    for A in saddle, shuffled, scattered:
        randlin.gmres(A, _rhs(A), precondition="factorization")


def _least_squares(A: Any) -> None:
    for name in ("auto", None, *_LEAST_SQUARES, *["sweeps"] * sparse.issparse(A)):
        randlin.lsqr(A, _rhs(A), precondition=name)
        randlin.lsmr(A, _rhs(A), precondition=name)
    randlin.solve(A, _rhs(A))


def _normal_matrix(layout: Layout) -> None:
    differences = sparse.eye_array(199, 200) - sparse.eye_array(199, 200, k=1)
    A = layout(sparse.vstack([differences, differences]))
    for name in _DEFINITE[2:] if sparse.issparse(A) else ():
        randlin.lsqr(A, _rhs(A), precondition=name)


def _projections(definite: Any, tall: Any) -> None:
    for solver, A in [
        (randlin.kaczmarz, tall),
        (randlin.coordinate_descent_ls, tall),
        (randlin.extended_kaczmarz, tall),
        (randlin.gaussian_kaczmarz, tall),
        (randlin.gaussian_ls, tall),
        (randlin.coordinate_descent, definite),
        (randlin.randomized_newton, definite),
        (randlin.gaussian_pd, definite),
    ]:
        for size in (1, 4):
            for accelerate in (False, True):
                solver(A, _rhs(A), block_size=size, accelerate=accelerate, maxiter=2)
    randlin.coordinate_descent(definite, _rhs(definite), bounds=(0, None), maxiter=2)
    randlin.kaczmarz(tall, _rhs(tall), quantile=0.9, rtol=0.1)
    randlin.kaczmarz(tall, _rhs(tall), probabilities="greedy", maxiter=2)


def _gram(X: Any) -> None:
    for weights in (None, np.ones(X.shape[0])):
        A = randlin.GramOperator(X, weights=weights, ridge=1e-3)
        for name in ("auto", None, "jacobi", *_LOW_RANK):
            randlin.cg(A, _rhs(A), precondition=name)
        # So many steps make it worth forming.
        randlin.solve(A, _rhs(A, 64), rtol=1e-12, assume="pos")


def _grids(layout: Layout) -> None:
    """Reach the kernels that pay only on a large matrix, or after many steps."""
    A = layout(gallery.poisson((300, 300)))
    randlin.cg(A, _rhs(A), rtol=1e-12, maxiter=100, precondition=None)
    for name in ("auto", "approximate_cholesky", "factorization"):
        randlin.cg(A, _rhs(A), precondition=name)
    order = np.random.default_rng(0).permutation(A.shape[0])
    randlin.cg(layout(A[order][:, order]), _rhs(A), precondition="multigrid")
    for A in gallery.convection_diffusion((100, 100)), gallery.random_graph(3000):
        randlin.gmres(layout(A), _rhs(A), precondition="factorization")


def _long_rows() -> None:
    """Reach the products that a loop over large dense blocks takes on threads."""
    for A in (wide := np.eye(200, 4000)), wide.T:
        randlin.extended_kaczmarz(A, _rhs(A), block_size=200, maxiter=1)


def _single() -> None:
    for order in "CF":
        A = _dense(order, gallery.tall_sparse(300, 20, condition=1e3).astype(np.float32))
        _least_squares(A)
        _least_squares(A.T)


def _products(A: Sparse) -> Any:
    return randlin.Operator(A.shape, matvec=A.dot, rmatvec=A.T.dot)


def _operators() -> None:
    bands = gallery.poisson((12, 12)).todia()
    randlin.cg(bands, _rhs(bands), precondition=None)
    points = np.random.default_rng(0).standard_normal((100, 3))
    _definite(randlin.KernelOperator(points, ridge=1e-3))
    for name in ("auto", None, "nystrom"):
        randlin.cg(_products(bands), _rhs(bands), precondition=name)
    _general(_products(gallery.convection_diffusion((12, 12))))
    _least_squares(_products(gallery.tall_sparse(300, 20, condition=1e3)))
    randlin.probe(_products(gallery.convection_diffusion((40, 40))))
    graph = gallery.random_graph(300)
    randlin.probe(_products(graph))
    for index in (np.int32, np.int64):
        randlin.probe(_products(graph), pattern=_compressed("csr", index, graph))


def _long_cycles() -> None:
    """Give `gmres` a hard operator whose entries no probing can recover."""
    stored = gallery.convection_diffusion((100, 100))
    A = randlin.Operator(stored.shape, matvec=lambda x: stored @ x + x.mean())
    randlin.gmres(A, _rhs(A), rtol=1e-10, maxiter=100)


def _text() -> None:
    (stored,) = _matrix_market.read(b"%%MatrixMarket matrix array real general\n1 1\n1\n")
    stored.load()


if __name__ == "__main__":  # One of the `_helpers`.
    for wanted in filter(None, map(dict(stages()).get, sys.argv[1:])):
        wanted()
