"""Randomized iterative solvers for ``Ax = b``, behind SciPy's call signatures."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "_solvers._cg": "cg",
    "_solvers._gmres": "gmres",
    "_solvers._least_squares": "lsqr lsmr",
    "_solvers._discrete": "kaczmarz coordinate_descent randomized_newton "
    "coordinate_descent_ls extended_kaczmarz",
    "_solvers._gaussian": "gaussian_kaczmarz gaussian_ls gaussian_pd",
    "_solvers._sketch_and_project": "sketch_and_project",
    "_solvers._solver": "solve Solver",
    "_solvers._inner": "InnerSolver",
    "_solvers._probe": "probe",
    "_operators._operator": "Operator RowAccess ColumnAccess",
    "_operators._gram": "GramOperator",
    "_operators._kernel": "KernelOperator",
    "_result": "Result Status",
}


def __getattr__(name: str) -> Any:
    if name in ("gallery", "preconditioners", "sketches", "theory"):
        return import_module(f"randlin.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"randlin.{home}"), name)
    raise AttributeError(f"module 'randlin' has no attribute {name!r}")
