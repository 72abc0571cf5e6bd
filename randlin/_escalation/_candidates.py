"""The candidates. A new preconditioner is its own file and one line here.

Those that are dear to price come last: they then need to look only as far as the best offer so far.
"""

from randlin.preconditioners import (
    _approximate_cholesky,
    _diagonal_ilu,
    _entries,
    _equilibration,
    _factorization,
    _incomplete_cholesky,
    _incomplete_lu,
    _jacobi,
    _kaczmarz,
    _multigrid,
    _nystrom,
    _pivoted_cholesky,
    _saddle_point,
    _sketch,
    _symmetric_sweep,
    _weighing,
)

SPECS = [
    _entries.FORMED,
    _entries.COPIED,
    _entries.OPENED,
    _entries.PROBED,
    _entries.READ,
    _jacobi.JACOBI,
    _approximate_cholesky.APPROXIMATE_CHOLESKY,
    _approximate_cholesky.SPLIT_CHOLESKY,
    _symmetric_sweep.SYMMETRIC_SWEEP,
    _multigrid.MULTIGRID,
    _multigrid.BLOCK_MULTIGRID,
    _incomplete_cholesky.INCOMPLETE_CHOLESKY,
    _pivoted_cholesky.PIVOTED_CHOLESKY,
    _nystrom.NYSTROM,
    _equilibration.EQUILIBRATION,
    _equilibration.SYMMETRIC_EQUILIBRATION,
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
    _factorization.FACTORIZATION,
]
