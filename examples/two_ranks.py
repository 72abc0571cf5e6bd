"""Heat in a cube, on MPI ranks: ``mpiexec -n 2 python examples/two_ranks.py``."""

import numpy as np
from mpi4py import MPI
from scipy import sparse

import randlin
from randlin.distributed import from_rows

world, side = MPI.COMM_WORLD, 64

# Each rank builds the rows of its own planes, and never the whole matrix.
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side), format="csr")
mine = np.array_split(np.arange(side), world.size)[world.rank]
across = sparse.kron(line[mine], sparse.eye_array(side**2))
within = sparse.kron(sparse.eye_array(side, format="csr")[mine], sparse.kronsum(line, line))
A = from_rows(across + within, world)

result = randlin.cg(A, np.ones(len(mine) * side**2), rtol=1e-8)
if world.rank == 0:
    print(f"converged: {result.converged}, in {result.iterations} steps of {result.method}")
