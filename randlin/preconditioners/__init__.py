"""Approximate inverses, each a `LinearOperator` that serves as ``M=`` in SciPy and PyAMG too."""

from randlin.preconditioners._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._equilibration import Equilibration
from randlin.preconditioners._factorization import Factorization
from randlin.preconditioners._incomplete_cholesky import IncompleteCholesky
from randlin.preconditioners._incomplete_lu import IncompleteLU
from randlin.preconditioners._jacobi import Jacobi
from randlin.preconditioners._kaczmarz import KaczmarzSweep
from randlin.preconditioners._multigrid import Multigrid
from randlin.preconditioners._nystrom import Nystrom
from randlin.preconditioners._pivoted_cholesky import PivotedCholesky
from randlin.preconditioners._saddle_point import SaddlePoint
from randlin.preconditioners._sketch import SparseSignSketch
from randlin.preconditioners._symmetric_sweep import SymmetricSweep

__all__ = [
    "ApproximateCholesky",
    "Equilibration",
    "Factorization",
    "IncompleteCholesky",
    "IncompleteLU",
    "Jacobi",
    "KaczmarzSweep",
    "Multigrid",
    "Nystrom",
    "PivotedCholesky",
    "SaddlePoint",
    "SparseSignSketch",
    "SymmetricSweep",
]
