"""Solve each stored system that is named, by the default call on all ranks."""

import sys
import traceback

import numpy as np
from mpi4py.MPI import COMM_WORLD as world
from scipy import sparse

import randlin
from randlin.distributed import from_rows

try:
    for path in sys.argv[1:]:
        A, b = sparse.load_npz(path).tocsr(), np.load(f"{path}.npy")
        own = np.array_split(np.arange(len(b)), world.size)[world.rank]
        result = randlin.solve(from_rows(A[own]), b[own], rtol=1e-7)
        residual = np.linalg.norm(b - A @ np.concatenate(world.allgather(result.x)))
        assert result.converged and residual <= 1.01e-7 * np.linalg.norm(b), (path, result)
        if world.rank == 0:
            print(path, result.iterations, result.method, flush=True)
except BaseException:
    traceback.print_exc()
    world.Abort(1)
