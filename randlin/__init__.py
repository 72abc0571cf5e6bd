"""Randomized iterative solvers for ``Ax = b``, behind SciPy's call signatures.

Drop-ins for SciPy, which build a preconditioner when one pays
    `cg`, `minres`, `gmres`, `bicgstab`, `lgmres`, `gcrotmk`, `lsqr`, `lsmr`, `spsolve`,
    `factorized`, `splu`, `spsolve_triangular`; and `linalg`, with all of SciPy's other names
For programs that cannot be edited
    `patch_scipy`, `unpatch_scipy`
Choosing the method, and reusing its set-up
    `solve`, `Solver`, `InnerSolver`, `reuse`
The sketch-and-project methods of Gower and Richtárik
    `kaczmarz`, `extended_kaczmarz`, `coordinate_descent`, `randomized_newton`,
    `coordinate_descent_ls`, `gaussian_kaczmarz`, `gaussian_ls`, `gaussian_pd`, `sketch_and_project`
Describing a matrix
    `Operator`, `GramOperator`, `KernelOperator`, `RowAccess`, `ColumnAccess`, `probe`
What every solver returns
    `Result`, `Status`
Subpackages
    `sketches`, `preconditioners`, `theory`, `gallery`, `distributed`
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Its hooks must see a fork that comes before, or during, the first use of a name.
from randlin import (
    _stored,  # noqa: F401  # It finds the modules that old pickles name.
    _threads,  # noqa: F401
)

if TYPE_CHECKING:
    from randlin import distributed, gallery, linalg, preconditioners, sketches, theory
    from randlin._operators._gram import GramOperator
    from randlin._operators._kernel import KernelOperator
    from randlin._operators._operator import ColumnAccess, Operator, RowAccess
    from randlin._patch import patch_scipy, unpatch_scipy
    from randlin._result import Result, Status
    from randlin._solvers._bicgstab import bicgstab
    from randlin._solvers._cg import cg
    from randlin._solvers._direct import factorized, spsolve
    from randlin._solvers._discrete import (
        coordinate_descent,
        coordinate_descent_ls,
        extended_kaczmarz,
        kaczmarz,
        randomized_newton,
    )
    from randlin._solvers._gaussian import gaussian_kaczmarz, gaussian_ls, gaussian_pd
    from randlin._solvers._gmres import gmres
    from randlin._solvers._inner import InnerSolver
    from randlin._solvers._least_squares import lsmr, lsqr
    from randlin._solvers._minres import minres
    from randlin._solvers._probe import probe
    from randlin._solvers._recycling import gcrotmk, lgmres
    from randlin._solvers._reuse import reuse
    from randlin._solvers._sketch_and_project import sketch_and_project
    from randlin._solvers._solver import Solver, solve
    from randlin._solvers._splu import splu
    from randlin._solvers._triangular import spsolve_triangular

__version__ = "0.3.0"

__all__ = [
    "ColumnAccess",
    "GramOperator",
    "InnerSolver",
    "KernelOperator",
    "Operator",
    "Result",
    "RowAccess",
    "Solver",
    "Status",
    "bicgstab",
    "cg",
    "coordinate_descent",
    "coordinate_descent_ls",
    "distributed",
    "extended_kaczmarz",
    "factorized",
    "gallery",
    "gaussian_kaczmarz",
    "gaussian_ls",
    "gaussian_pd",
    "gcrotmk",
    "gmres",
    "kaczmarz",
    "lgmres",
    "linalg",
    "lsmr",
    "lsqr",
    "minres",
    "patch_scipy",
    "preconditioners",
    "probe",
    "randomized_newton",
    "reuse",
    "sketch_and_project",
    "sketches",
    "solve",
    "splu",
    "spsolve",
    "spsolve_triangular",
    "theory",
    "unpatch_scipy",
]

# A name is imported on first use, so a program pays only for the solvers that it calls.
_HOMES = {
    "_operators._gram": ["GramOperator"],
    "_operators._kernel": ["KernelOperator"],
    "_operators._operator": ["ColumnAccess", "Operator", "RowAccess"],
    "_patch": ["patch_scipy", "unpatch_scipy"],
    "_result": ["Result", "Status"],
    "_solvers._bicgstab": ["bicgstab"],
    "_solvers._cg": ["cg"],
    "_solvers._direct": ["factorized", "spsolve"],
    "_solvers._discrete": [
        "coordinate_descent",
        "coordinate_descent_ls",
        "extended_kaczmarz",
        "kaczmarz",
        "randomized_newton",
    ],
    "_solvers._gaussian": ["gaussian_kaczmarz", "gaussian_ls", "gaussian_pd"],
    "_solvers._gmres": ["gmres"],
    "_solvers._inner": ["InnerSolver"],
    "_solvers._least_squares": ["lsmr", "lsqr"],
    "_solvers._minres": ["minres"],
    "_solvers._probe": ["probe"],
    "_solvers._recycling": ["gcrotmk", "lgmres"],
    "_solvers._reuse": ["reuse"],
    "_solvers._sketch_and_project": ["sketch_and_project"],
    "_solvers._solver": ["Solver", "solve"],
    "_solvers._splu": ["splu"],
    "_solvers._triangular": ["spsolve_triangular"],
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'randlin' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f"randlin.{home}"), name)
            return value
    return import_module(f"randlin.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
