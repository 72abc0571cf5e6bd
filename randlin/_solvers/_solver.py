"""`solve` and `Solver`: the method is chosen from A, and its set-up is kept."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks, _distributed
from randlin._convergence import Request
from randlin._lazy import lazy
from randlin._operators import as_matrix
from randlin._result import Result
from randlin._solvers._plans import Options, Plans
from randlin._solvers._reuse import lease, unpreconditioned
from randlin._stored import State, Stored, pack, unpack
from randlin._typing import Callback, MatrixLike, Seed


def _options(
    assume: str | None,
    M: MatrixLike,
    precondition: str | None,
    pattern: MatrixLike,
    rng: Seed,
    memory: float | None,
) -> Options:
    assume = _checks.choice(assume, (None, "pos", "sym", "gen"), "assume")
    return Options(assume, M, precondition, pattern, _checks.generator(rng), memory)


class Solver(Stored):
    """Solves many systems with one matrix, or with one that changes slowly, on one set-up.

    The method follows from the shape of `A`, its symmetry and what can be read of it: CG if it is
    Hermitian definite, GMRES if it is any other square matrix, and least squares if it is not
    square. A preconditioner or a factorization is built when it first pays, with the cost of all
    earlier solves counted in. Each solve starts from the best combination of the last solutions,
    for as long as that helps. A pickle holds only `A` and the options.

    Parameters
    ----------
    A : array, sparse matrix or operator, shape (m, n)
        The matrix. It is not copied: after changing it, call `update`.
    assume : {"pos", "sym", "gen"}, optional
        That a square `A` is Hermitian definite, symmetric, or general. By default it is tested.
        A solve with ``damp`` is least squares, which gains nothing from it.
    M : array, sparse matrix or operator, optional
        An approximate inverse of a square `A`. It is used as given, and nothing else is built.
        But a stored diagonal one is only the first that ``"auto"`` tries.
    precondition : str or None, optional
        ``"auto"``, None, or a name: one that `cg` or `gmres` takes if `A` is square, and one that
        `lsqr` takes otherwise.
    pattern : sparse matrix or array_like, optional
        Where a square, matrix-free `A` may be nonzero, as for `probe`. It saves the search.
    rng : seed or Generator, optional
        The source of randomness. The default makes every sequence of calls repeatable.
    memory : float, optional
        The most bytes that any one piece of set-up may take, by default a share of the machine's.

    See Also
    --------
    randlin.solve : The same for a single use.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.gallery.diffusion((60, 60))
    >>> solver = randlin.Solver(A)
    >>> solver.solve(np.ones(3600)).converged
    True
    >>> solver.update(1.01 * A)
    >>> solver.solve(np.ones(3600)).method.endswith("(reused)")
    True
    """

    _stored_as = "Solver"
    _other_names = ("_A", "_options", "_lock", "_plans", "_ranks")
    _ranks: Any = None  # The plan of a distributed matrix.

    def __init__(
        self,
        A: MatrixLike,
        *,
        assume: str | None = None,
        M: MatrixLike = None,
        precondition: str | None = "auto",
        pattern: MatrixLike = None,
        rng: Seed = 0,
        memory: float | None = None,
    ) -> None:
        with _distributed.checking(A):
            self._A, self._options = A, _options(assume, M, precondition, pattern, rng, memory)
        self._lock = threading.RLock()  # The drivers hold the state of the solve under way.
        if _distributed.is_distributed(A):
            self._ranks = _distributed.plan(A, **self._options._asdict())
            self._ranks.lasts = True
        else:
            self._plans  # noqa: B018  # It checks the arguments.

    @lazy
    def _plans(self) -> Plans:
        # While a pickle is being opened, the caller's objects may not be whole yet.
        return Plans(as_matrix(self._A), self._options)

    def _to_stored(self) -> State:
        if self._ranks:
            raise TypeError("a Solver on a distributed matrix cannot be pickled")
        return {
            name: pack(value) for name, value in {"A": self._A, **self._options._asdict()}.items()
        }

    def _from_stored(self, state: State) -> None:
        self._A, self._lock = unpack(state["A"]), threading.RLock()
        self._options = Options(*(unpack(state[name]) for name in Options._fields))

    def update(self, A: MatrixLike) -> None:
        """Replace the matrix by one of the same shape.

        The preconditioner is kept for as long as the iterations that it adds cost less than a new
        one. Every result is verified against the new matrix.

        Parameters
        ----------
        A : array, sparse matrix or operator
            The new matrix. It may be the old object, changed in place.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> solver = randlin.Solver(np.eye(2))
        >>> solver.update(4 * np.eye(2))
        >>> solver.solve([1.0, 2.0]).x
        array([0.25, 0.5 ])
        """
        if self._ranks:
            self._ranks.update(A)
            return
        matrix = as_matrix(A)
        with self._lock:
            if matrix.shape != (shape := self._plans.A.shape):
                raise ValueError(f"A must keep its shape {shape}, got {matrix.shape}")
            self._plans.update(matrix)
            self._A = A

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        damp: float = 0.0,
        trans: str = "N",
        maxiter: int | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve ``A x = b``, in the least-squares sense if `A` is not square.

        Parameters
        ----------
        b : array_like, shape (m,) or (m, k)
            One right-hand side, or one in each column.
        x0 : array_like, shape (n,) or (n, k), optional
            The starting point, by default zero.
        rtol, atol : float, optional
            Success is ``norm(r) <= max(atol, rtol * norm(b))`` for each column, with
            ``r = b - A @ x`` recomputed. In least squares, so is
            ``norm(A^H r) <= rtol * norm(A^H b)``, or an ``A^H r`` at the level of rounding.
        damp : float, optional
            As in `lsqr`: minimise ``norm(r)**2 + damp**2 * norm(x - x0)**2``, whatever the shape
            of `A`. It may change from one call to the next, as in Levenberg-Marquardt.
        trans : {"N", "T", "H"}, optional
            Solve with `A`, its transpose or its adjoint. They share what has been built.
        maxiter : int, optional
            The most iterations for each column. The default is ``200 * n`` for a square `A`.
            Otherwise it is ``10 * min(m, n)``, and a preconditioner extends it.
        callback : callable, optional
            Called as ``callback(x)`` with a copy of each iterate, one column after another. It may
            raise `StopIteration` to end that column.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Result
            The tuple ``x, info``, with attributes. For ``k > 1`` columns ``x`` has shape
            ``(n, k)`` and each column has its own status. A single column gives shape ``(n,)``.

        Examples
        --------
        >>> import numpy as np, randlin
        >>> result = randlin.Solver(np.diag([1.0, 4.0])).solve(np.eye(2))
        >>> result.x, result.converged
        (array([[1.  , 0.  ],
               [0.  , 0.25]]), array([ True,  True]))
        """
        request = Request(rtol, atol, maxiter, callback, progress)
        if self._ranks:
            return self._ranks.solve(b, x0, request, damp=damp, trans=trans not in ("N", "n"))
        damp, trans = _checks.damping(damp), _checks.transposition(trans)
        with self._lock:
            plans = self._plans
            if trans == "N":
                return plans.solve(b, x0, request, damp)
            if trans == "H" or plans.A.dtype.kind != "c":
                return plans.solve_adjoint(b, x0, request, damp)
            rhs, start = (v if v is None or isinstance(v, str) else np.conj(v) for v in (b, x0))
            request = request._replace(callback=_on_conjugates(callback))
            result = plans.solve_adjoint(rhs, start, request, damp)
            np.conjugate(result.x, out=result.x)
            return result

    def __repr__(self) -> str:
        if self._ranks:
            return f"<Solver shape={self._ranks.A.shape}, ranks={self._ranks.comm.size}>"
        return f"<Solver shape={self._plans.A.shape}, method={self._plans.latest.method or None!r}>"


def _on_conjugates(callback: Any) -> Any:
    return (lambda x: callback(x.conj())) if callable(callback) else callback


def solve(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    assume: str | None = None,
    rtol: float = 1e-5,
    atol: float = 0.0,
    damp: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    precondition: str | None = "auto",
    pattern: MatrixLike = None,
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``A x = b`` by a method chosen from the shape, symmetry and storage of `A`.

    This is ``Solver(A, ...).solve(b, ...)``.

    Parameters
    ----------
    A, assume, M, precondition, pattern, rng, memory
        As for `Solver`.
    b, x0, rtol, atol, damp, maxiter, callback, progress
        As for `Solver.solve`. `b` may hold one right-hand side in each column.

    Returns
    -------
    Result
        The tuple ``x, info``, with attributes. `Result.method` says what ran.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> x, info = randlin.solve(np.array([[2.0, 1.0], [0.0, 4.0]]), [4.0, 8.0])
    >>> x, info
    (array([1., 2.]), 0)
    """
    with _distributed.checking(A):
        options = _options(assume, M, precondition, pattern, rng, memory)
    request = Request(rtol, atol, maxiter, callback, progress)
    if _distributed.is_distributed(A):
        return _distributed.plan(A, **options._asdict()).solve(b, x0, request, damp=damp)
    damp = _checks.damping(damp)
    kind = "solve", assume, str(precondition), unpreconditioned(A, M), id(pattern)
    with lease(A, as_matrix, kind, memory) as held:
        plans = held.obtain(lambda: Plans(held.A, options))
        plans.options, matching = options, held.A.products - held.products_before
        result: Result = plans.solve(b, x0, request, damp)
        result.products += matching * held.shared
        return result
