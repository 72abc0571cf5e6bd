"""From each rank's SciPy rows to a PETSc matrix, and back."""

from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from randlin import _checks
from randlin._distributed._ranks import require_alike, scalars, together
from randlin._indices import check_indices
from randlin._typing import MatrixLike, Sparse


def assemble(rows: MatrixLike, comm: Any) -> Any:
    """Serve `randlin.distributed.from_rows`."""
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    if not isinstance(comm := MPI.COMM_WORLD if comm is None else comm, MPI.Intracomm):
        raise TypeError(f"comm must be a communicator, got {type(comm).__name__}")
    with together(comm):
        block = _checked(rows)
    (k, n), m = block.shape, comm.allreduce(block.shape[0])
    require_alike(comm, **{"the number of columns": n})
    with together(comm):
        if max(m, n, block.nnz) > (most := np.iinfo(PETSc.IntType).max):
            raise ValueError(
                f"this PETSc has {most.bit_length() + 1}-bit indices, which count up to {most:,}; "
                f"the matrix has shape {(m, n)}, with {block.nnz:,} entries on this rank"
            )
        pattern = (
            index.astype(PETSc.IntType, copy=False) for index in (block.indptr, block.indices)
        )
        arrays = *pattern, scalars(block.data, "rows")
    sizes = (k, m), (k if m == n else PETSc.DECIDE, n)
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)


def _checked(rows: MatrixLike) -> Sparse:
    """Return sorted rows without duplicates, of which PETSc would keep only the last."""
    rows = rows if sparse.issparse(rows) else _checks.array(rows, "rows")
    _checks.shape(rows.shape, "rows")
    if sparse.issparse(rows):
        check_indices(rows, "rows")
    block = sparse.csr_array(rows, dtype=_checks.floating(rows.dtype, "rows"))
    if not block.has_canonical_format:
        (block := block.copy()).sum_duplicates()
    _checks.finite(block.data, "rows")
    return block


def local_magnitudes(A: Any) -> Sparse:
    """Return the absolute values of this rank's rows of an AIJ matrix, in arrays of their own."""
    starts, columns, values = A.getValuesCSR()
    shape = A.getLocalSize()[0], A.getSize()[1]
    return sparse.csr_array((abs(values), columns, starts), shape=shape)
