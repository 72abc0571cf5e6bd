"""SuperLU factors that any thread can free."""

import ctypes
from collections.abc import Callable
from typing import Any

from randlin._threads._tasks import interruptible


def superlu(task: Callable[[], Any]) -> "SuperLU":
    """Run `task`, which returns the result of ``splu`` or ``spilu``, as `interruptible` would.

    SciPy frees a factor only if the thread that made it drops the last reference, and otherwise
    leaks all of it. So every factor goes through here, or if it is too small for a thread of its
    own, through `SuperLU` alone. Either may be used and dropped on any thread.
    """
    return interruptible(lambda: SuperLU(task))


class SuperLU:
    """Stands for SciPy's ``SuperLU`` object, and can be freed on any thread. See `superlu`.

    SciPy lists SuperLU's allocations in a ledger that it keeps in the thread's state, and frees
    only what the current thread's ledger lists. So each factor has a ledger of its own, which is
    lent to the thread that makes it and to the one that drops it. Keeping the first thread alive
    instead is not safe: a fork or the exit would destroy its ledger, and SciPy then sets an
    exception at an arbitrary place. If SciPy keeps no ledger under this key, nothing is lent.
    """

    _KEY = "scipy.sparse.linalg._dsolve._superlu.__global_object"
    _thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))

    def __init__(self, task: Callable[[], Any]) -> None:
        self._box: list[Any] = []
        self._ledger = None
        self._with_own_ledger(lambda: self._box.append(task()))

    def solve(self, b: Any, trans: str = "N") -> Any:
        """Solve with the matrix, or with its transpose ("T") or adjoint ("H")."""
        return self._box[0].solve(b, trans)

    def __getattr__(self, name: str) -> Any:
        if name not in ("L", "U", "nnz", "perm_c", "perm_r", "shape"):
            raise AttributeError(name)
        value = getattr(self._box[0], name)
        return value.copy() if name.startswith("perm") else value  # A view holds the factor.

    def __reduce__(self) -> Any:
        raise TypeError("a SuperLU factor cannot be pickled or copied")

    def __del__(self) -> None:
        self._with_own_ledger(self._box.clear)

    def _with_own_ledger(self, action: Callable[[], None], ctypes: Any = ctypes) -> None:
        # The module is an argument because a finalizer can outlive the globals.
        state = ctypes.cast(self._thread_state(), ctypes.py_object).value
        theirs = state.pop(self._KEY, None)
        try:
            if self._ledger is not None:
                state[self._KEY] = self._ledger
            action()
        finally:
            self._ledger = state.pop(self._KEY, None)
            if theirs is not None:
                state[self._KEY] = theirs
