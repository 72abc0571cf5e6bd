"""Approximate inverses, each a `LinearOperator` that serves as ``M=`` in SciPy and PyAMG too."""

from randlin.preconditioners._composed._saddle_point import SaddlePoint
from randlin.preconditioners._direct._factorization import Factorization
from randlin.preconditioners._incomplete_factors._incomplete_cholesky import IncompleteCholesky
from randlin.preconditioners._incomplete_factors._incomplete_lu import IncompleteLU
from randlin.preconditioners._multilevel._multigrid import Multigrid
from randlin.preconditioners._randomized._approximate_cholesky import ApproximateCholesky
from randlin.preconditioners._randomized._nystrom import Nystrom
from randlin.preconditioners._randomized._pivoted_cholesky import PivotedCholesky
from randlin.preconditioners._randomized._sketch import SparseSignSketch
from randlin.preconditioners._relaxation._equilibration import Equilibration
from randlin.preconditioners._relaxation._jacobi import Jacobi
from randlin.preconditioners._relaxation._kaczmarz import KaczmarzSweep
from randlin.preconditioners._relaxation._symmetric_sweep import SymmetricSweep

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
