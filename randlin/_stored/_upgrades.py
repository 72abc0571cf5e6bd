"""For each kind, the functions that take its state from one version to the next.

The present version is the length of the kind's list. A function that has been released is never
changed, and none imports a class that it serves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from randlin._stored import State
from randlin._stored import _version_0 as v0


def _one_slab(state: State) -> State:
    """Let each level of a hierarchy be swept in the order of its rows, and restrict by ``P^H``."""
    levels: list[tuple[Any, ...]] = []
    for L, U, weights, P in reversed(state["levels"]):
        R = None
        if P is not None:
            indptr, indices = (index.astype(np.int32) for index in P[:2])
            shape = len(weights), len(levels[0][2])
            R = sparse.csr_array((P[2], indices, indptr), shape=shape).T.conj().tocsr()
            R = R.indptr.astype(np.uint32), R.indices.astype(np.uint32), R.data
        levels.insert(0, (L, U, weights, np.empty(0), [0, len(weights)], P, R))
    return state | {"levels": levels, "order": None}


UPGRADES: dict[str, list[Callable[[State], State]]] = {
    "Result": [dict],
    "Status": [dict],
    "InnerSolver": [v0.inner_solver],
    "Solver": [dict],
    "factorized": [dict],
    "splu": [dict],
    "Operator": [v0.operator],
    "GramOperator": [v0.gram_operator],
    "KernelOperator": [v0.kernel_operator],
    "preconditioners.ApproximateCholesky": [v0.approximate_cholesky],
    "preconditioners.Equilibration": [v0.equilibration],
    "preconditioners.Factorization": [dict],
    "preconditioners.IncompleteCholesky": [v0.incomplete_factors],
    "preconditioners.IncompleteLU": [v0.incomplete_factors],
    "preconditioners.Jacobi": [v0.jacobi],
    "preconditioners.KaczmarzSweep": [v0.kaczmarz_sweep],
    "preconditioners.Multigrid": [v0.multigrid, _one_slab],
    "preconditioners.Nystrom": [v0.low_rank],
    "preconditioners.PivotedCholesky": [v0.low_rank],
    "preconditioners.SaddlePoint": [v0.saddle_point],
    "preconditioners.SparseSignSketch": [v0.sparse_sign_sketch],
    "preconditioners.SymmetricSweep": [v0.symmetric_sweep],
    "sketches.Coordinates": [v0.attributes("size probabilities _picks")],
    "sketches.Finite": [v0.finite],
    "sketches.Gaussian": [v0.attributes("size _root")],
    "sketches.Partition": [v0.attributes("size probabilities _blocks")],
    "sketches.SparseSign": [v0.attributes("size nonzeros")],
    "sketches.Subsets": [v0.attributes("size probabilities _picks")],
    "sketches.Trigonometric": [v0.attributes("size")],
    "theory.Bounds": [dict],
    "theory.Expectation": [dict],
    "theory.Sampling": [dict],
}
