"""Solves on PETSc. Every decision rests on reduced quantities, so all ranks take the same."""

import sys
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from randlin._distributed._calls import Calls


def is_distributed(A: object) -> bool:
    """Tell whether `A` is PETSc's. It imports nothing."""
    return isinstance(A, getattr(sys.modules.get("petsc4py.PETSc"), "Mat", ()))


def require_petsc() -> None:
    """Import PETSc, or say how to install it."""
    try:
        for name in "mpi4py.MPI", "petsc4py.PETSc":
            import_module(name)
    except ImportError as error:
        raise ImportError(
            "randlin.distributed needs petsc4py and mpi4py. In a clone, install them with "
            "`micromamba create -f environment.yml`, or the same with conda."
        ) from error


def checking(A: object) -> AbstractContextManager[None]:
    """Return a block for checks of arguments. If `A` is distributed, all ranks raise its error."""
    if not is_distributed(A):
        return nullcontext()
    require_petsc()
    from randlin._distributed._ranks import together

    return together(A.comm.tompi4py())  # type: ignore[attr-defined]


def plan(A: Any, **options: Any) -> "Calls":
    """Return the plan of a PETSc matrix."""
    require_petsc()
    from randlin._distributed._calls import Calls

    return Calls(A, **options)
