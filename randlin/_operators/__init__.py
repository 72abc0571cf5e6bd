"""Every way of reading A. Solvers see a `Matrix`, made by `as_matrix`."""

from randlin._operators._base import Matrix, MissingAccessError
from randlin._operators._chunked import ChunkedMatrix
from randlin._operators._convert import as_matrix, as_square
from randlin._operators._dense import DenseMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import Compressed, SparseMatrix

__all__ = [
    "ChunkedMatrix",
    "Compressed",
    "DenseMatrix",
    "ImplicitMatrix",
    "Matrix",
    "MissingAccessError",
    "SparseMatrix",
    "as_matrix",
    "as_square",
]
