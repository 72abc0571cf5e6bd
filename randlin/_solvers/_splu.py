"""The drop-in for SciPy's ``splu``."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU as SciPysFactor
from scipy.sparse.linalg import splu as scipys_splu

from randlin import _checks
from randlin._fill import worth_ordering
from randlin._indices import check_indices
from randlin._lazy import lazy
from randlin._solvers._direct import Factorized, answer_type, square_entries
from randlin._solvers._inverse import Inverse, SureInverse
from randlin._stored import State, Stored, pack, unpack
from randlin._threads import SuperLU, superlu
from randlin._typing import Array, MatrixLike, Seed, Sparse
from randlin._unpatched import unpatched

# From this many entries on, SuperLU runs beside the main thread, which then sees Ctrl-C.
_LONG = 100_000


def splu(
    A: MatrixLike,
    permc_spec: str | int | None = None,
    diag_pivot_thresh: float | None = None,
    relax: int | None = None,
    panel_size: int | None = None,
    options: dict[str, Any] | None = None,
    *,
    rng: Seed = 0,
    memory: float | None = None,
) -> "LU":
    """Set up for many solves with a square sparse matrix, with SciPy's call.

    A large matrix is solved as by `factorized`. A small or banded one goes to SciPy's SuperLU,
    whose solves cost less.

    Parameters
    ----------
    A : sparse matrix or array_like, shape (n, n)
        The matrix, in any format. It is copied.
    permc_spec, diag_pivot_thresh, relax, panel_size, options : optional
        SciPy's choices of ordering and pivoting. They are checked, and hold wherever SuperLU runs.
    rng, memory
        As for `spsolve`.

    Returns
    -------
    object
        It has ``solve(rhs, trans="N")`` and ``shape``, and it pickles. Its ``L``, ``U``,
        ``perm_r``, ``perm_c`` and ``nnz`` are SuperLU's, which factors `A` when one is first read.

    Raises
    ------
    RuntimeError
        If a pivot is exactly zero.
    ValueError, TypeError
        If an argument is invalid, or holds NaN or infinity.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> lu = randlin.splu(np.array([[2.0, 1.0], [0.0, 4.0]]))
    >>> lu.solve(np.array([4.0, 8.0])), lu.U.diagonal()
    (array([1., 2.]), array([2., 4.]))
    """
    hints = [permc_spec, diag_pivot_thresh, relax, panel_size, options and dict(options)]
    _checks.memory(memory)
    lu = LU(_copied(A), hints, _checks.seed(rng), memory)
    lu._solve  # noqa: B018  It sets up.
    return lu


def _copied(A: MatrixLike) -> Sparse:
    check_indices(A := square_entries(A))
    A = sparse.csc_array(A.astype(answer_type(A.dtype)))
    A.sum_duplicates()
    _checks.finite(A.data, "A")
    return A


class LU(Stored):
    """What `splu` returns. A pickle holds the matrix, and sets up again on first use."""

    _stored_as = "splu"
    _stored_names = ("_hints", "_rng", "_memory")
    _other_names = ("_A", "shape", "_superlu", "_ours", "_solve")
    _kind = Inverse

    def __init__(self, A: Sparse, hints: list[Any], rng: Seed, memory: float | None) -> None:
        self._A, self._hints, self._rng, self._memory = A, hints, rng, memory
        self.shape: tuple[int, int] = A.shape

    def _to_stored(self) -> State:
        return super()._to_stored() | {"A": pack(self._A)}

    def _from_stored(self, state: State) -> None:
        LU.__init__(self, **state | {"A": unpack(state["A"])})

    def _by_scipy(self, A: Sparse) -> SuperLU:
        task = partial(unpatched(scipys_splu), A, *self._hints)
        return superlu(task) if A.nnz > _LONG else SuperLU(task)

    @lazy
    def _superlu(self) -> SuperLU:
        return self._by_scipy(self._A)

    @lazy
    def _ours(self) -> Factorized:
        self._by_scipy(sparse.eye_array(1, format="csc"))  # It checks the hints.
        return Factorized(self._A, self._A.dtype, self._rng, self._memory, self._kind).prepared()

    @lazy
    def _solve(self) -> Any:
        return self._ours if worth_ordering(self._A) else self._superlu.solve

    def solve(self, rhs: ArrayLike, trans: str = "N") -> Array:
        """Solve with the matrix (``"N"``), its transpose (``"T"``) or its adjoint (``"H"``)."""
        try:
            x: Array = self._solve(rhs, trans)
        except TypeError:  # SuperLU takes no wider type than its own.
            return self._ours(rhs, trans)
        if not math.isfinite(np.vdot(flat := np.asarray(x), flat).real):
            _checks.finite(np.asarray(rhs), "rhs")
        return x

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return SciPysFactor  # It cannot be subclassed, and programs test for it.

    L = property(lambda self: self._superlu.L, doc="The lower factor, with a unit diagonal.")
    U = property(lambda self: self._superlu.U, doc="The upper factor.")
    perm_r = property(lambda self: self._superlu.perm_r, doc="The place of each row.")
    perm_c = property(lambda self: self._superlu.perm_c, doc="The place of each column.")
    nnz = property(lambda self: self._superlu.nnz, doc="The entries that SuperLU stores.")


class StandIn(LU):
    """What a patched ``splu`` returns. Whatever it would refuse or doubt, SuperLU answers."""

    _kind = SureInverse

    def __init__(self, A: MatrixLike, hints: list[Any]) -> None:
        super().__init__(_copied(A), hints, 0, None)
        self._solve = self._ours

    def solve(self, rhs: ArrayLike, trans: str = "N") -> Array:
        if np.can_cast((b := np.asarray(rhs)).dtype, self._A.dtype):
            try:
                return np.asarray(self._solve(b, trans), self._A.dtype)
            except RuntimeError:
                self._solve = self._superlu.solve
            except (TypeError, ValueError):
                pass
        return np.asarray(self._superlu.solve(rhs, trans))

    def __reduce_ex__(self, protocol: object) -> Any:
        raise TypeError("cannot pickle 'SuperLU' object")
