"""The drop-in for SciPy's ``minres``."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from randlin import _checks
from randlin._convergence import Request
from randlin._krylov._minres import NamedMINRES
from randlin._operators import DenseMatrix, Matrix, SparseMatrix, as_square
from randlin._operators._operator import Operator
from randlin._problem._symmetry import is_hermitian
from randlin._result import Result
from randlin._solvers._named import starting_with
from randlin._system import given_preconditioner
from randlin._typing import Array, Callback, MatrixLike, Seed
from randlin._vectors import epsilon


def minres(
    A: MatrixLike,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    shift: float = 0.0,
    maxiter: int | None = None,
    M: MatrixLike = None,
    callback: Callback | None = None,
    show: bool = False,
    check: bool = False,
    precondition: str | None = "auto",
    rng: Seed = 0,
    progress: bool = False,
    memory: float | None = None,
) -> Result:
    """Solve ``(A - shift I) x = b`` for a Hermitian `A`, as `scipy.sparse.linalg.minres` does.

    It starts as MINRES. When that is slow it moves on as `gmres` does, keeping its progress.

    SciPy stops once the residual is small beside ``norm(A) * norm(x)``, or nearly orthogonal to the
    range of `A`. This goes on until it is small beside `b`, which usually takes more steps. An
    inconsistent system gets a least-squares solution, with a positive ``info``.

    Parameters
    ----------
    A, b, x0
        As for `gmres`. `A` may be indefinite, singular or complex.
    rtol : float, optional
        Success is ``norm(b - (A - shift I) @ x) <= rtol * norm(b)``, recomputed.
    shift : float, optional
        What is taken from the diagonal. A stored `A` is copied for that, in double precision.
    maxiter : int, optional
        The most steps, under all methods together. By default ``5 * n``.
    M : array, sparse matrix or operator, optional
        A positive definite preconditioner. Otherwise as for `gmres`.
    callback : callable, optional
        Called as ``callback(x)`` with a copy of each iterate. It may raise `StopIteration`.
    show : bool, optional
        Whether to print a summary of the solve.
    check : bool, optional
        Whether to raise `ValueError` unless `A` and `M` are Hermitian.
    precondition, rng, progress, memory
        As for `gmres`. With ``precondition=None`` only the method named here runs.

    Returns
    -------
    Result
        Unpacks as ``x, info``. ``info`` is 0 exactly when ``x`` meets the tolerance, `maxiter` at
        the limit, the number of steps after another early end, and -1 if an operator returned NaN
        or infinity.

    References
    ----------
    C. C. Paige and M. A. Saunders, "Solution of sparse indefinite systems of linear equations",
    1975.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> x, info = randlin.minres(np.diag([1.0, 2.0, 5.0]), [2.0, 1.0, 4.0], shift=3.0)
    >>> x.round(8), info
    (array([-1., -1.,  2.]), 0)
    """
    show, check = _checks.flag(show, "show"), _checks.flag(check, "check")
    if (offset := _checks.array(shift, "shift")).size != 1 or offset.imag.any():
        raise ValueError(f"shift must be a real number, got {shift!r}")
    single = False
    if shift := float(offset.real.item()):
        matrix = as_square(A)
        A, M = _shifted(matrix, shift), given_preconditioner(matrix, M)
        single = np.result_type(matrix.dtype, _checks.array(b, "b")).char in "fF"
    with starting_with(NamedMINRES, A, b, x0, M, precondition, rng, memory) as call:
        system = call.system
        if check:
            system.A.require_finite()
            # SciPy allows eps ** (1 / 3) in one inner product, where the asymmetry averages out.
            allowed = epsilon(np.float64) ** (1 / 3) * math.sqrt(len(system.b))
            if not (call.driver.problem.hermitian or is_hermitian(system.A, allowed)):
                raise ValueError("A is a non-symmetric matrix, and minres needs a Hermitian one")
            if system.M is not None and not is_hermitian(system.M, allowed):
                raise ValueError(
                    "M is a non-symmetric preconditioner; minres needs a Hermitian one"
                )
        request = Request(rtol, 0.0, _checks.limit(maxiter, "maxiter"), callback, progress)
        result = call.solve(request.monitor(system, 5 * len(system.b)), rtol, 0.0, single)
        if show:
            print(
                f"minres: n = {len(system.b)}, shift = {shift:g}, rtol = {rtol:g}", result, sep="\n"
            )
        return result


def _shifted(A: Matrix, shift: float) -> MatrixLike:
    """Return ``A - shift I`` in the caller's units, with its entries if `A` has them in memory.

    Those are in double precision, since single would round the shift that an eigenvalue needs.
    """
    wide = np.promote_types(A.dtype, np.float64)
    if isinstance(A, SparseMatrix):
        return A.csr.astype(wide) / A.scale - shift * sparse.eye_array(A.shape[0], format="csr")
    if isinstance(A, DenseMatrix) and not A.mapped:
        array = np.divide(A.array, A.scale, dtype=wide)
        np.einsum("ii->i", array)[:] -= shift
        return array

    def product(x: Array) -> Array:
        return A.matvec(np.ascontiguousarray(x)) / A.scale - shift * x

    return Operator(A.shape, matvec=product, dtype=A.dtype)
