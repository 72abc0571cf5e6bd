"""For each kind, the functions that take its state from one version to the next.

The present version is the length of the kind's list. A function that has been released is never
changed, and none imports a class that it serves.
"""

from collections.abc import Callable

from randlin._stored import State
from randlin._stored import _version_0 as v0

UPGRADES: dict[str, list[Callable[[State], State]]] = {
    "Result": [dict],
    "Status": [dict],
    "InnerSolver": [v0.inner_solver],
    "Solver": [dict],
    "factorized": [dict],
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
    "preconditioners.Multigrid": [v0.multigrid],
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
