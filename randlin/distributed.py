"""Matrices whose rows are spread over MPI ranks, and solved by PETSc.

`randlin.cg`, `randlin.gmres`, `randlin.lsqr`, `randlin.solve` and `randlin.Solver` take what
`from_rows` returns, or any ``petsc4py.PETSc.Mat``. Every such call is collective.
"""

from typing import Any

from randlin._distributed import require_petsc
from randlin._typing import MatrixLike

__all__ = ["from_rows"]


def from_rows(rows: MatrixLike, comm: Any = None) -> Any:
    """Make a distributed matrix from each rank's block of rows. All ranks must call it.

    Parameters
    ----------
    rows : sparse matrix or array_like, shape (k, n)
        This rank's consecutive rows, in rank order, with all `n` columns. They are copied, and
        duplicates are summed. `k` may be zero.
    comm : mpi4py.MPI.Comm or petsc4py.PETSc.Comm, optional
        The ranks, by default all of them.

    Returns
    -------
    petsc4py.PETSc.Mat
        The matrix. If it is square, each rank holds the part of ``x`` that goes with its rows.
        Otherwise ``x`` is cut evenly, as ``getOwnershipRangeColumn()`` tells.

    Raises
    ------
    ValueError, TypeError
        On all ranks, if the rows of any are invalid.
    ImportError
        Without petsc4py and mpi4py.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> from randlin.distributed import from_rows
    >>> A = from_rows(np.diag([1.0, 2.0]))
    >>> randlin.cg(A, [1.0, 4.0]).x
    array([1., 2.])
    """
    require_petsc()
    from randlin._distributed._rows import assemble

    return assemble(rows, comm)
