"""Which calls the patch takes. Nothing here loads a kernel before it has decided."""

import sys
import time
from collections.abc import Callable
from functools import partial
from inspect import Signature
from typing import Any

import numpy as np
from scipy import sparse

import randlin
from randlin import _fill
from randlin._indices import check_indices

# The least that can repay loading Numba: the unknowns or equations of an iteration, the entries of
# a dense matrix and of a triangle, and the condition number.
LEAST = {"size": 4000, "dense": 2e6, "triangle": 5e6, "condition": 100}
_SMALL = "too small"

# Each is told the function, whether the call was taken, what ran or why not, and the seconds.
observers: list[Callable[[str, bool, str, float], None]] = []

Arguments = dict[str, Any]


class _LeftError(Exception):
    """The call goes to SciPy, for this reason."""


class Call:
    """A call of a patched function. Unless it is `taken`, the `original` runs in its block."""

    taken = False

    def __init__(
        self, name: str, original: Any, signature: Signature, args: Any, kwargs: Arguments
    ) -> None:
        self.original, self._name, self._start = original, name, time.perf_counter()
        shape = getattr(args[0] if args else kwargs.get("A"), "shape", None)
        if type(shape) is not tuple or max(shape, default=0) < _fill.LEAST["unknowns"]:
            self._story = _SMALL
            return
        try:
            bound = signature.bind(*args, **kwargs)
            self.answer, self._story = TAKERS[name](bound.arguments)
            self.taken = True
        except _LeftError as reason:
            self._story = str(reason)
        except (TypeError, ValueError, RuntimeError, MemoryError) as error:
            from randlin._operators._implicit import from_operator

            if from_operator(error):
                raise
            singular = isinstance(error, RuntimeError | np.linalg.LinAlgError)
            self._story = "singular, or in need of pivoting" if singular else f"refused: {error}"

    def __enter__(self) -> "Call":
        return self

    def __exit__(self, *exception: object) -> None:
        for observe in observers:
            observe(self._name, self.taken, self._story, time.perf_counter() - self._start)


def _require(condition: object, reason: str) -> None:
    if not condition:
        raise _LeftError(reason)


def _is_stored_diagonal(M: Any) -> bool:
    if not (sparse.issparse(M) or isinstance(M, np.ndarray)) or M.ndim != 2:
        return False
    stored = M.count_nonzero() if sparse.issparse(M) else np.count_nonzero(M)
    return bool(stored == np.count_nonzero(M.diagonal()))


def _is_quick(A: Any) -> bool:
    """Tell whether Gershgorin's discs show that SciPy is done before Numba has loaded."""
    if not (sparse.issparse(A) and A.shape[0] == A.shape[-1] and A.nnz < LEAST["dense"]):
        return False
    check_indices(A)
    sums = abs(A) @ np.ones(A.shape[0])
    return bool(sums.max() < LEAST["condition"] * (2 * A.diagonal().real - sums).min())


def _iterate(name: str, given: Arguments) -> tuple[Any, str]:
    from randlin._checks import EARLY_STOP

    A, M = given["A"], given.get("M")
    dense = isinstance(A, np.ndarray)
    _require(max(A.shape) >= LEAST["size"] and (not dense or A.size >= LEAST["dense"]), _SMALL)
    _require(given.get("callback") is None and not given.get("show"), "its steps are watched")
    _require(_is_stored_diagonal(M) if M is not None else not hasattr(A, "psolve"), "it has an M")
    _require(given.get("outer_v") is None and given.get("CU") is None, "it recycles vectors")
    _require(not given.get("calc_var"), "it asks for variances")
    limit = given.get("maxiter", given.get("iter_lim"))
    _require(limit is None or limit > EARLY_STOP, "it has a short limit")
    _require("numba" in sys.modules or not _is_quick(A), "too easy")
    result = getattr(randlin, name)(**given)
    # SciPy trusts its estimates, so its program may have relied on a success that we cannot verify.
    _require(result.converged, "not converged")
    return tuple(result), result.method


def _compressed(A: Any) -> Any:
    """Return a square matrix as CSR or CSC, with sound indices."""
    _require(sparse.issparse(A), "not a SciPy sparse matrix")
    _require(A.ndim == 2 and A.shape[0] == A.shape[1], "not square")
    check_indices(A)
    return A if A.format in ("csr", "csc") else A.tocsr()


def _spsolve(given: Arguments) -> tuple[Any, str]:
    A, b, reuse = given["A"], given["b"], sys.modules.get("randlin._solvers._reuse")
    _require(_fill.worth_ordering(_compressed(A)) or (reuse and reuse.reusing()), "small or banded")
    _require(not hasattr(b, "to_scipy_sparse"), "not a SciPy sparse matrix")
    from randlin._solvers._direct import solve_directly
    from randlin._solvers._inverse import SureInverse

    return solve_directly(SureInverse, A, b, given.get("permc_spec"), 0, None), "randlin.spsolve"


def _splu(given: Arguments) -> tuple[Any, str]:
    _require(_fill.worth_ordering(A := _compressed(given["A"])), "small or banded")
    from randlin._solvers._splu import StandIn

    names = "permc_spec", "diag_pivot_thresh", "relax", "panel_size", "options"
    return StandIn(A, [given.get(name) for name in names]), "randlin.splu"


def _substitute(given: Arguments) -> tuple[Any, str]:
    _require((A := _compressed(given["A"])).nnz >= LEAST["triangle"], _SMALL)
    beyond = _fill.reach(A)[bool(given.get("lower", True)) == (A.format == "csr")]
    _require(beyond.max(initial=0) <= 0, "not triangular")
    return randlin.spsolve_triangular(**given), "substitution"


_ITERATIVE = "cg", "gmres", "bicgstab", "lgmres", "gcrotmk", "lsqr", "lsmr"
# SciPy's ``factorized`` calls its ``splu``. The stopping test of ``minres`` differs from ours.
TAKERS: dict[str, Callable[[Arguments], tuple[Any, str]]] = {
    **{name: partial(_iterate, name) for name in _ITERATIVE},
    "spsolve": _spsolve,
    "splu": _splu,
    "spsolve_triangular": _substitute,
}
