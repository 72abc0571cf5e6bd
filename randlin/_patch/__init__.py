"""`patch_scipy`: SciPy's solvers hand their large calls to randlin.

Each function keeps its identity, and only its code is swapped. That reaches every reference to it:
a name that was imported earlier, a default argument, or a static method.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from types import FunctionType
from typing import Any

import scipy.sparse.linalg

from randlin._patch._calls import TAKERS, Call
from randlin._unpatched import ORIGINALS

# Warnings pass over a file whose name has these words, and so still name the caller's line.
_FILE = "<randlin's patch, which warnings skip as they do importlib._bootstrap>"
_SOURCE = """
def stand_in(*args, **kwargs):
    begin = "BEGIN"
    with begin(args, kwargs) as call:
        return call.answer if call.taken else call.original(*args, **kwargs)
"""

_lock = threading.RLock()
_patches: set[object] = set()


def _functions() -> dict[str, Any]:
    return {name: inspect.unwrap(getattr(scipy.sparse.linalg, name)) for name in TAKERS}


def _is_scipys(function: Any) -> bool:
    plain = inspect.isfunction(function) and not function.__closure__
    return plain and str(function.__globals__.get("__name__")).startswith("scipy.")


def _copy(function: Any) -> Callable[..., Any]:
    parts = function.__code__, function.__globals__, function.__name__, function.__defaults__
    copy = FunctionType(*parts, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


def _install() -> None:
    template = next(filter(inspect.iscode, compile(_SOURCE, _FILE, "exec").co_consts))
    for name, function in _functions().items():
        # Another library may have put something else there, which is left alone.
        if _is_scipys(function):
            original, signature = _copy(function), inspect.signature(function)
            begin = partial(Call, name, original, signature)
            constants = tuple(begin if each == "BEGIN" else each for each in template.co_consts)
            ORIGINALS[function], function.__signature__ = original, signature  # type: ignore[attr-defined]
            function.__code__ = template.replace(
                co_consts=constants, co_name=name, co_qualname=name
            )


def _restore() -> None:
    for function, original in ORIGINALS.items():
        function.__code__ = original.__code__
        vars(function).pop("__signature__", None)


class _Patch(AbstractContextManager[None]):
    def __enter__(self) -> None:
        with _lock:
            if not _patches:
                _install()
            _patches.add(self)

    def __exit__(self, *exception: object) -> None:
        with _lock:
            _patches.discard(self)
            if not _patches:
                _restore()


def patch_scipy() -> AbstractContextManager[None]:
    """Let SciPy's sparse solvers hand their large calls to randlin, whoever makes them.

    It covers ``cg``, ``gmres``, ``bicgstab``, ``lgmres``, ``gcrotmk``, ``lsqr``, ``lsmr``,
    ``spsolve``, ``splu``, ``factorized`` and ``spsolve_triangular``, in all threads. A call is
    taken only if it can have asked for nothing but the answer, and returns SciPy's own types.

    Returns
    -------
    context manager
        The patch is in force at once. A ``with`` block ends it, unless an outer one remains.

    See Also
    --------
    unpatch_scipy : Ends a patch that has no block.

    Examples
    --------
    >>> import randlin
    >>> from scipy.sparse.linalg import eigsh
    >>> A = randlin.gallery.poisson((18, 18, 18))
    >>> with randlin.patch_scipy():
    ...     values = eigsh(A, 1, sigma=0, return_eigenvectors=False)
    >>> values.round(4)
    array([0.0818])
    """
    (patch := _Patch()).__enter__()
    return patch


def unpatch_scipy() -> None:
    """End every `patch_scipy`, and leave SciPy as it was. Without one it does nothing.

    Examples
    --------
    >>> import randlin
    >>> patch = randlin.patch_scipy()
    >>> randlin.unpatch_scipy()
    """
    with _lock:
        _patches.clear()
        _restore()
