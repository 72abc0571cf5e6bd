"""From version 0, the bare attributes that 0.1.0 and 0.2.0 pickled, to version 1.

Each function removes from `old` what was randlin's, which leaves the caller's own attributes. An
object of a private class is read only through `vars`, or as a tuple: it may be a stand-in.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from randlin._stored import State, load, pack
from randlin._typing import Array, Sparse


def _taken(old: State, names: str) -> State:
    """Move these attributes into a state. One that is absent becomes None."""
    return {name.lstrip("_"): old.pop(name, None) for name in names.split()}


def _linear(old: State, names: str) -> State:
    _taken(old, "ndim _xp")
    return {"dtype": old.pop("dtype").name} | _taken(old, f"shape {names}")


def attributes(names: str) -> Callable[[State], State]:
    return lambda old: _taken(old, names)


def finite(old: State) -> State:
    return _taken(old, "size probabilities") | {"matrices": list(map(pack, old.pop("_matrices")))}


def inner_solver(old: State) -> State:
    _taken(old, "_plan _last _problem _prober _hard _recycled _failures _wait")
    return _taken(old, "_assume _rng _memory") | {"pattern": pack(old.pop("_pattern"))}


def operator(old: State) -> State:
    given = vars(old.pop("_parts"))
    products = {name: given[name] for name in ("matvec", "rmatvec")}
    return _linear(old, "rows columns diagonal") | products


def kernel_operator(old: State) -> State:
    state = _linear(old, "_points _kernel _ridge")
    if type(kernel := state["kernel"]).__module__.startswith("randlin."):
        terms = vars(kernel)
        smoothness = 5 if terms["quadratic"] else 3 if terms["linear"] else 1
        plain = "rbf" if terms["squared"] else "laplace"
        state["kernel"] = f"matern{smoothness}2" if terms["root"] else plain
    return state


def gram_operator(old: State) -> State:
    return _linear(old, "_weights _ridge") | {"X": pack(_data(old.pop("_X")))}


def _data(matrix: Any) -> Any:
    """Return what the caller gave, from the private class that wrapped it."""
    old = dict(vars(matrix))
    if "_points" in old:
        return load("KernelOperator", 0, old)
    if "X" in old:
        ridge = old["ridge"] / old["scale"]
        return load("GramOperator", 0, old | {"_X": old["X"], "_ridge": ridge})
    if "by_rows" not in old:
        return old["source" if "source" in old else "_array"]
    entries = old["array"] if "array" in old else _entries(matrix)
    return entries if old["scale"] == 1 else entries / old["scale"]


def _entries(matrix: Any) -> Sparse:
    old = vars(matrix)
    if old["_bands"] is not None:
        return sparse.csr_array(old["_bands"])
    return _compressed(old["arrays"], old["shape"], by_rows=old["by_rows"])


def _compressed(arrays: Any, shape: tuple[int, int], *, by_rows: bool = True) -> Sparse:
    indptr, indices = (part.view(f"i{part.itemsize}") for part in arrays[:2])
    container = sparse.csr_array if by_rows else sparse.csc_array
    return container((arrays[2], indices, indptr), shape=shape)


def _arrays(matrix: Sparse) -> tuple[Array, ...]:
    matrix = matrix.tocsr()
    indptr, indices = (part.view(f"u{part.itemsize}") for part in (matrix.indptr, matrix.indices))
    return indptr, indices, matrix.data


def _preconditioner(old: State, names: str) -> State:
    state = _linear(old, f"_scale _work _null_space {names}")
    survey = dict(vars(old.pop("_survey"))) if "_survey" in old else {}
    if survey and "null_space" not in survey:
        state["null_space"] = _surveyed(survey)
    elif (known := survey.get("null_space", state["null_space"])) is not None:
        parts = vars(known)
        labels = parts["_label"]
        if labels is None and parts["_weights"] is not None:
            labels = np.zeros(state["shape"][0], np.intp)
        vectors = parts.get("vectors", [])
        state["null_space"] = {"labels": labels, "vector": parts["_vector"], "vectors": vectors}
    return state


def _surveyed(survey: State) -> State | None:
    """Find the null space of a Laplacian, which 0.1.0 put off until the first product."""
    A, sizes = _entries(survey["A"]), abs(survey["diagonal"])
    v, excess, deficit = survey["dominance" if "dominance" in survey else "_unscaled"]
    if "dominance" not in survey and deficit * len(sizes) >= 1e-3 and survey["foreign"] <= 0.35:
        lengths = np.diff(A.indptr)
        for trial in np.where(sizes == 0, 1, sizes) ** -0.5, np.maximum(lengths - 1, 1) ** 0.5:
            sums = survey["sign"] * (A.real @ trial) / trial + abs(A.imag).sum(axis=1)
            ratios = sums / np.where(sizes == 0, np.inf, sizes)
            ratios[abs(ratios) <= 8 * np.finfo(A.dtype).eps * lengths**0.5] = 0
            if (shortfall := -np.minimum(ratios, 0).mean()) < deficit / 2:
                v, excess, deficit = trial, ratios, shortfall
    labels = connected_components(sparse.tril(A) != 0, directed=False)[1].astype(np.intp)
    singular = ~np.isin(labels, labels[excess != 0])
    if not singular.any():
        return None
    return {"labels": labels, "vector": singular * (1.0 if v is None else v), "vectors": []}


def _mirrored(lower: Sparse, upper: Sparse) -> bool:
    """Tell whether the triangles are a Hermitian matrix's, which 0.1.0 took on trust."""
    defect, size = (abs(part.data).max(initial=0) for part in (lower - upper.T.conj(), lower))
    return bool(defect <= np.finfo(lower.dtype).eps ** 0.5 * size)


def jacobi(old: State) -> State:
    return _preconditioner(old, "_inverse")


def equilibration(old: State) -> State:
    return _preconditioner(old, "_sizes _diagonal")


def low_rank(old: State) -> State:
    _taken(old, "_title _skews")
    return _preconditioner(old, "_F _scaling _root _gain")


def approximate_cholesky(old: State) -> State:
    _taken(old, "_original_rows")
    return _preconditioner(old, "_split _scaling") | {"factor": tuple(old.pop("_factor"))}


def incomplete_factors(old: State) -> State:
    _taken(old, "_budget _entry_bytes _held _memory _setup_work _spent")
    names = "_rows _columns _lower _upper _inverse_pivots _tolerance _shift _entries"
    return _preconditioner(old, names)


def kaczmarz_sweep(old: State) -> State:
    state = _preconditioner(old, "_sweeps _block_size _order _rows _columns")
    _taken(old, "_wide")
    bounds, _, _, _, *factors = old.pop("_arrays")
    equations = pack(old.pop("_equations"))
    return state | {"bounds": bounds, "equations": equations, "factors": tuple(factors)}


def saddle_point(old: State) -> State:
    state = _preconditioner(old, "_first _second _inverse _viscous _mass _F _S")
    return state | {"G": pack(old.pop("_G")), "H": pack(old.pop("_H"))}


def sparse_sign_sketch(old: State) -> State:
    state, factor = _preconditioner(old, "_units rank"), vars(old.pop("_factor"))
    return state | {"W": factor["W"], "lower": factor["_lower"], "size": factor["size"]}


def symmetric_sweep(old: State) -> State:
    state = _preconditioner(old, "_hermitian _block_size _weights _lower _upper _blocks")
    _taken(old, "_forward _backward")
    if state["hermitian"] is None:
        halves = (_compressed(state[half], state["shape"]) for half in ("lower", "upper"))
        state["hermitian"] = _mirrored(*halves)
    if state["blocks"] is not None:
        blocks = vars(state["blocks"])
        state["blocks"] = blocks["_layout"][0], blocks["starts"], blocks["members"], blocks["_sign"]
    return state


def multigrid(old: State) -> State:
    state = _preconditioner(old, "_hermitian _method _coarsest _sign")
    _taken(old, "_wide")
    state["nodes"], levels = tuple(old.pop("_nodes", (1, False))), old.pop("_levels")
    if "_factor" not in old:
        return state | {"levels": [(*level[:3], level[3] and tuple(level[3])) for level in levels]}
    # 0.1.0 kept each level whole, and divided the finest by its largest diagonal entry.
    state["sign"], state["levels"] = old.pop("_factor"), []
    for whole, weights, _, _, P, _ in levels:
        A = _entries(whole)
        lower, upper = sparse.tril(A, -1), sparse.triu(A, 1)
        if not state["levels"]:
            state["hermitian"] = _mirrored(lower, upper)
        below = None if P is None else _arrays(_entries(P))
        state["levels"].append((_arrays(lower), _arrays(upper.T.conj()), weights, below))
    return state
