"""The private names in pickles of 0.1.0 and 0.2.0, and what stands for each once it has gone.

A module that has gone is made up from the table. One that stays, but loses or changes a name of
the table, needs the line ``__getattr__ = former(__name__)``.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from operator import attrgetter
from types import ModuleType
from typing import Any


class _Attributes:
    """The attributes of an object whose class has gone."""


class _Fields(tuple[Any, ...]):
    """The fields of a named tuple whose class has gone."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


def _result(entries: dict[str, Any], details: dict[str, Any]) -> Any:
    load = import_module("randlin._stored").load
    return load("Result", 0, {"entries": entries, "details": details})


def _side_by_side(*blocks: Any) -> Any:
    """Join the chunks of a row. The graph of a Dask array calls this."""
    import numpy as np
    from scipy import sparse

    if any(map(sparse.issparse, blocks)):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.concatenate(blocks, axis=1)


def _public(package: str, *names: str) -> dict[str, str]:
    return {name: package + name for name in names}


def _bare(*names: str) -> dict[str, type]:
    return dict.fromkeys(names, _Attributes)


_P, _S, _T = "preconditioners.", "sketches.", "theory."
# By module and name: the public name of the class, or a stand-in for an upgrade to read or drop.
NAMES: dict[str, dict[str, Any]] = {
    "_result": {"Result": _result, "Status": "Status"},
    "_operators._operator": _public("", "Operator"),
    "_operators._gram": _public("", "GramOperator") | _bare("GramMatrix"),
    "_operators._kernel": _public("", "KernelOperator") | _bare("KernelMatrix", "_Radial"),
    "_operators._dense": _bare("DenseMatrix"),
    "_operators._sparse": {"Compressed": _Fields} | _bare("SparseMatrix", "_sum_of_pieces"),
    "_kernels.sparse": _bare("gather", "gather_bands"),  # Only with the compiler switched off.
    "_operators._implicit": _bare("ImplicitMatrix"),
    "_operators._chunked": _bare("ChunkedMatrix"),
    "_operators._chunks": {"_side_by_side": _side_by_side} | _bare("Chunks", "_itself"),
    "_operators._survey": {"Dominance": _Fields} | _bare("Survey", "NullSpace"),
    "_analysis._null_space": _bare("NullSpace"),
    "_projection._factored": _bare("FactoredBlocks"),
    "preconditioners._approximate_cholesky": _public(_P, "ApproximateCholesky"),
    "preconditioners._elimination": {"Factor": _Fields},
    "preconditioners._equilibration": _public(_P, "Equilibration"),
    "preconditioners._incomplete_cholesky": _public(_P, "IncompleteCholesky"),
    "preconditioners._incomplete_lu": _public(_P, "IncompleteLU"),
    "preconditioners._jacobi": _public(_P, "Jacobi"),
    "preconditioners._kaczmarz": _public(_P, "KaczmarzSweep"),
    "preconditioners._mesh": {"Nodes": _Fields},
    "preconditioners._multigrid": _public(_P, "Multigrid") | {"_Level": _Fields},
    "preconditioners._nystrom": _public(_P, "Nystrom"),
    "preconditioners._pivoted_cholesky": _public(_P, "PivotedCholesky"),
    "preconditioners._saddle_point": _public(_P, "SaddlePoint"),
    "preconditioners._sketch": _public(_P, "SparseSignSketch"),
    "preconditioners._sketch_factor": _bare("SketchFactor"),
    "preconditioners._symmetric_sweep": _public(_P, "SymmetricSweep"),
    "sketches._discrete": _public(_S, "Coordinates", "Finite", "Partition", "Subsets"),
    "sketches._mixing": _public(_S, "Gaussian", "SparseSign", "Trigonometric"),
    "theory._expectation": _public(_T, "Expectation"),
    "theory._optimal": _public(_T, "Sampling"),
    "theory._rates": _public(_T, "Bounds"),
    "_solvers._inner": _public("", "InnerSolver"),
    "_operators._probing": _bare("Prober"),
}


def public_class(kind: str) -> Any:
    """Return the class that has this name under ``randlin``, or that this function returns."""
    if kind == "factorized":
        return import_module("randlin._solvers._direct").Factorized
    if kind == "splu":
        return import_module("randlin._solvers._splu").LU
    return attrgetter(kind)(import_module("randlin"))


def former(module: str) -> Callable[[str], Any]:
    """Return a ``__getattr__`` that gives the names which this module once had."""
    names = NAMES.get(module.removeprefix("randlin."), {})

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return public_class(names[name]) if isinstance(names[name], str) else names[name]

    return find


class _Finder:
    """Makes up the modules of the table, and their packages. A module that exists comes first."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if any(f"randlin.{module}.".startswith(f"{name}.") for module in NAMES) and "." in name:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former(module.__name__)


sys.meta_path.append(_Finder())
