"""Supernodal factorizations by rslab, which the ``direct`` extra installs."""

import os
import sys
import threading
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from queue import SimpleQueue

import numpy as np
from scipy import sparse

from randlin._operators import SparseMatrix
from randlin._problem._ordering import Ordering
from randlin._threads import inherited, thread_limit
from randlin._typing import Array
from randlin.preconditioners._candidate import Quote
from randlin.preconditioners._direct._scaled import Method, Scaled, Solve, words


@cache
def _installed() -> bool:
    return find_spec("rslab") is not None


def available() -> bool:
    """Tell whether rslab may be used now. In a forked child it waits for its threads for ever."""
    return os.environ.get("RANDLIN_DIRECT") != "0" and not inherited("rslab") and _installed()


@cache
def loads() -> bool:
    """Import rslab, and tell whether that worked.

    Its allocator crashes the process if the thread that imported it ends and another starts. So
    unless this is the main thread, one that never ends does the import.
    """
    if threading.current_thread() is threading.main_thread():
        return _imports()
    outcome: SimpleQueue[bool] = SimpleQueue()

    def import_and_stay() -> None:
        outcome.put(_imports())
        threading.Event().wait()

    try:
        threading.Thread(target=import_and_stay, name="randlin-rslab", daemon=True).start()
    except RuntimeError:
        return False
    return outcome.get()


def _imports() -> bool:
    try:
        import_module("rslab")
    except Exception:  # A broken install must not stop the solve.
        return False
    return True


def supernodal(A: SparseMatrix, order: Ordering, symmetric: bool) -> Method:
    """Return ``L D L^T`` if A is its own transpose, and otherwise LU.

    rslab orders the matrix by nested dissection. That costs more than `order` did, and pays only on
    large 3-D meshes, where it leaves about half the flops.
    """
    n, triangles = A.shape[0], 1 if symmetric else 2
    size = triangles * order.entries
    arithmetic = 0.013 * triangles * words(A) * order.flops
    setup = arithmetic + 10 * size + 200 * A.work + 800 * n + 2e7
    cost = Quote(
        setup, 2.5 * size / triangles + 100 * n, 1, 20 * words(A) * size + 100 * A.work + 400 * n
    )
    title = "LDL (rslab)" if symmetric else "LU (rslab)"
    return Method(title, cost, partial(_factor, symmetric))


def _factor(symmetric: bool, S: Scaled) -> Solve:
    rslab, raised = sys.modules["rslab"], sparse.diags_array(S.additions() - S.shift)
    entries = (S.csr() + raised).tocsc()
    try:
        factors = (rslab.ldlt if symmetric else rslab.lu)(
            entries,
            ordering="metis",
            threads=thread_limit(),
            force_accept=True,
            # Left to itself it times its solves to choose, and runs them on all cores.
            solve_par_min_work=sys.maxsize,
        )
    except BaseException as error:  # A panic in Rust is no Exception.
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        raise np.linalg.LinAlgError(f"rslab failed: {error}") from error

    def solve(B: Array, adjoint: bool) -> Array:
        if B.ndim == 1:
            return factors.solve_transpose(B.conj()).conj() if adjoint else factors.solve(B)
        return factors.solve_many(np.ascontiguousarray(B))

    return solve
