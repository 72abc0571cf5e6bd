"""How the ranks agree, above all that one of them has failed."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from randlin._typing import Array


def largest(comm: Any, value: Any) -> float:
    """Return the largest `value` of any rank."""
    return float(comm.allreduce(value, MPI.MAX))


def share(comm: Any, error: BaseException | None) -> None:
    """Raise on all ranks if any has an `error`. Those that have none raise the first's."""
    first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    theirs = pickle.loads(comm.bcast(_pickled(error) if comm.rank == first else None, first))
    if error is None:
        theirs.add_note(f"This was raised on rank {first}.")
    raise theirs if error is None else error


def _pickled(error: Any) -> bytes:
    try:
        pickle.loads(packed := pickle.dumps(error))
    except Exception:  # It may be of any class.
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return packed


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Run a block that does not communicate, and `share` its error."""
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    share(comm, error)


def require_alike(comm: Any, **values: Any) -> None:
    """Refuse arguments that differ between ranks, whose loops would then part."""
    first = comm.bcast(values)
    with together(comm):
        for name, value in values.items():
            if value != first[name]:
                raise ValueError(f"{name} must be the same on all ranks: {first[name]}, {value}")


def refuse(**arguments: Any) -> None:
    """Raise for the first of these that is given."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise ValueError(f"{name} cannot be honoured on a distributed matrix")


def scalars(values: Array, name: str) -> Array:
    """Return `values` in the one number type that this PETSc is built for."""
    if values.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise TypeError(f"{name} is complex, but this PETSc is built for real numbers")
    return values.astype(PETSc.ScalarType, copy=False)
