"""The candidates. A new preconditioner is its own file and one line here."""

from randlin.preconditioners import _entries
from randlin.preconditioners._composed import _saddle_point
from randlin.preconditioners._composed._normal import of_normal_matrix
from randlin.preconditioners._direct import _factorization
from randlin.preconditioners._incomplete_factors import _incomplete_cholesky, _incomplete_lu
from randlin.preconditioners._multilevel import _multigrid
from randlin.preconditioners._randomized import (
    _approximate_cholesky,
    _nystrom,
    _pivoted_cholesky,
    _sketch,
)
from randlin.preconditioners._relaxation import (
    _diagonal_ilu,
    _equilibration,
    _jacobi,
    _kaczmarz,
    _symmetric_sweep,
    _weighing,
)
from randlin.preconditioners._structured import _fourier, _partial, _scaling, _sparse_part, _split

CANDIDATES = [
    _entries.FORMED,
    _entries.COPIED,
    _entries.OPENED,
    _entries.PROBED,
    _entries.READ,
    _split.SPLIT,
    _jacobi.JACOBI,
    _fourier.FOURIER,
    _fourier.GENERAL_FOURIER,
    _scaling.ESTIMATED,
    _scaling.GENERAL_ESTIMATED,
    _partial.PARTIAL,
    _sparse_part.SPARSE_PART,
    _sparse_part.GENERAL_SPARSE_PART,
    _approximate_cholesky.APPROXIMATE_CHOLESKY,
    _approximate_cholesky.SPLIT_CHOLESKY,
    _symmetric_sweep.SYMMETRIC_SWEEP,
    _multigrid.MULTIGRID,
    _multigrid.BLOCK_MULTIGRID,
    _incomplete_cholesky.INCOMPLETE_CHOLESKY,
    _pivoted_cholesky.PIVOTED_CHOLESKY,
    _nystrom.NYSTROM,
    _equilibration.EQUILIBRATION,
    _diagonal_ilu.DIAGONAL_ILU,
    _multigrid.GENERAL_MULTIGRID,
    _incomplete_lu.INCOMPLETE_LU,
    _saddle_point.SADDLE_POINT,
    _saddle_point.VISCOUS_SADDLE_POINT,
    _kaczmarz.KACZMARZ_SWEEP,
    _kaczmarz.LARGE_KACZMARZ_SWEEP,
    _sketch.SKETCH,
    _weighing.SCALING,
    _weighing.SWEEPS,
    of_normal_matrix(_approximate_cholesky.APPROXIMATE_CHOLESKY),
    of_normal_matrix(_multigrid.MULTIGRID),
    of_normal_matrix(_incomplete_cholesky.INCOMPLETE_CHOLESKY),
    of_normal_matrix(_factorization.FACTORIZATION),
    _factorization.FACTORIZATION,
]
