"""Pickle small objects of each public class with one release, and note the values that they give.

From the top of the repository, with the release's ``randlin`` folder inside RELEASE::

    PYTHONPATH=RELEASE:. python -P tests/data/write_pickles.py

That writes ``pickles-VERSION.xz`` here. It leaves out what the release cannot build or pickle.
"""

import lzma
import pickle
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import randlin
from randlin import gallery, preconditioners, sketches, theory


class LabelledMultigrid(preconditioners.Multigrid):
    def __init__(self, A):
        super().__init__(A)
        self.label, self._state = "mine", A.shape[0]


class Doubling(randlin.Operator):
    """It refers to itself, through the method that it passes on."""

    def __init__(self):
        self.label = "mine"
        super().__init__((4, 4), matvec=self.double, rmatvec=self.double)

    def double(self, x):
        return 2 * x


class Model:
    """It is the data of an operator that it holds."""

    def __init__(self, X):
        self.shape, self.rows = X.shape, X.__getitem__
        self.gram = randlin.GramOperator(self)


class Ones(sketches.Sketch):
    def __init__(self):
        self.size, self.label = 2, "mine"

    def _draw(self, m, rng):
        return np.ones((m, self.size))


def linear_kernel(X, Y):
    return X @ Y.T


def normal(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def products(A):
    """SciPy's own operators do not open from one of its releases to the next."""
    return randlin.Operator(A.shape, matvec=partial(np.dot, A), rmatvec=partial(np.dot, A.T))


GRID = gallery.poisson((5, 6))
PHASES = sparse.diags_array(np.exp(1j * np.arange(30)))
UNITS = sparse.diags_array(np.logspace(0, 2, 30))
GRAPH = gallery.weighted_grid((5, 6), decades=1)
ROOTS = sparse.diags_array(GRAPH.diagonal() ** -0.5)
FLOW = gallery.convection_diffusion((5, 6), peclet=0.5)
TALL = normal(20, 4)
DEFINITE = {
    "real": GRID,
    "single": GRID.astype(np.float32),
    "complex": (PHASES @ GRID @ PHASES.conj()).tocsr(),
    "negative and tiny": -1e-200 * GRID.tocsc(),
    "singular": GRAPH,
    "scaled components": sparse.block_diag([UNITS @ GRAPH @ UNITS, GRID[:6, :6]], format="csr"),
}
GENERAL = {"real": FLOW, "complex": (PHASES @ FLOW).tocsr(), "dense": 1e200 * normal(6, 6)}
LOW_RANK = {
    "real": TALL @ TALL.T + np.eye(20),
    "scaled complex": (PHASES @ UNITS @ GRID @ UNITS @ PHASES.conj()).toarray(),
}
RECTANGULAR = {
    "tall": TALL,
    "wide complex": (TALL + 1j * TALL[::-1]).T,
    "single": TALL.astype(np.float32),
    "deficient and huge": 1e80 * TALL[:, [0, 1, 2, 1]],
    "csr": sparse.csr_array(TALL),
    "csc and tiny": sparse.csc_array(1e-80 * TALL),
    "dia": GRID.todia(),
    "operator": products(TALL),
}


def saddle(F):
    B = sparse.eye_array(10, 30) - sparse.eye_array(10, 30, k=1)
    return sparse.block_array([[F, B.T], [B, None]], format="csr")


def used_inner_solver():
    inner = randlin.InnerSolver()
    inner(products(2 * np.eye(5)), np.ones(5))
    return inner


def cases():
    """Yield a name, a class or function, its arguments and its keywords."""

    def each(name, inputs, *options):
        owner = preconditioners if hasattr(preconditioners, name) else randlin
        for label, A in inputs.items() if hasattr(owner, name) else ():
            for keywords in options or [{}]:
                words = [f"{k}={v}" if np.isscalar(v) else k for k, v in keywords.items()]
                yield ", ".join([name, label, *words]), getattr(owner, name), (A,), keywords

    yield from each("Jacobi", DEFINITE)
    yield from each("ApproximateCholesky", DEFINITE)
    yield from each("ApproximateCholesky", {"operator": products(GRAPH.toarray())}, {"split": 2})
    yield from each("IncompleteCholesky", DEFINITE)
    yield from each("SymmetricSweep", DEFINITE | {"flow": FLOW}, {}, {"block_size": 4})
    yield from each("Multigrid", DEFINITE | {"flow": FLOW}, {}, {"method": "aggregation"})
    yield from each("Multigrid", {"normalised": ROOTS @ GRAPH @ ROOTS})
    yield from each("Multigrid", {"deep": gallery.poisson((13, 13)), "diagonal": UNITS})
    yield from each("Multigrid", {"real": GRID}, {"block_size": 2}, {"near_null": np.ones(30)})
    yield from each("Equilibration", GENERAL)
    yield from each("IncompleteLU", GENERAL | {"symmetric": GRID})
    yield from each("KaczmarzSweep", GENERAL, {}, {"block_size": 1, "sweeps": 1})
    yield from each("Nystrom", LOW_RANK, {"rank": 3})
    yield from each("PivotedCholesky", LOW_RANK, {"rank": 3})
    yield from each("SparseSignSketch", RECTANGULAR)
    yield from each("SparseSignSketch", {"tall": TALL}, {"damp": 0.5, "size": 9})
    blocks = {"mass": sparse.eye_array(30), "stiffness": GRID, "flow": FLOW}
    yield from each("SaddlePoint", {label: saddle(F) for label, F in blocks.items()})
    yield "subclass of Multigrid", LabelledMultigrid, (GRID,), {}

    kernel = randlin.KernelOperator(TALL[:5], "laplace", ridge=0.5)
    yield from each("GramOperator", RECTANGULAR | {"kernel": kernel})
    yield from each("GramOperator", {"gram": randlin.GramOperator(TALL, ridge=2.0)})
    yield from each("GramOperator", {"tall": TALL}, {"weights": np.arange(20.0), "ridge": 0.5})
    yield "GramOperator, held by its data", Model, (TALL,), {}
    names = ["rbf", "laplace", "matern12", "matern", "matern52", linear_kernel]
    yield from each("KernelOperator", {"real": TALL[:6]}, *({"kernel": name} for name in names))
    points = {"single": np.linspace(0, 3, 6, dtype=np.float32)}
    yield from each("KernelOperator", points, {"bandwidth": 2.0, "ridge": 0.1})
    yield "Operator, products", products, (TALL,), {}
    rows = {"rows": TALL.__getitem__, "diagonal": TALL.diagonal()}
    columns = {"columns": partial(np.take, 1j * TALL, axis=1), "dtype": "complex128"}
    yield from each("Operator", {"tall": (20, 4)}, rows, columns)
    yield "subclass of Operator", Doubling, (), {}

    p = np.arange(6) / 15
    for label, make, *arguments in [
        ("uniform", sketches.Coordinates),
        ("weighted", sketches.Coordinates, p),
        ("weighted", sketches.Subsets, 2, p),
        ("runs", sketches.Partition, 4),
        ("listed", sketches.Partition, [[0, 1, 2], [2, 5]], [0.3, 0.7]),
        ("mixed", sketches.Finite, [p, sparse.csr_array(TALL[:6]), TALL[:6, :2]]),
        ("white", sketches.Gaussian, 2),
        ("diagonal", sketches.Gaussian, 2, p),
        ("full", sketches.Gaussian, 1, TALL[:6] @ TALL[:6].T),
        ("thin", sketches.SparseSign, 4, 2),
        ("thin", sketches.Trigonometric, 3),
    ]:
        yield f"{make.__name__}, {label}", make, arguments, {}
    yield "subclass of Sketch", Ones, (), {}

    A, b = GRID[:6, :6], np.arange(6.0)
    solvers = "cg minres gmres bicgstab lgmres gcrotmk lsqr lsmr solve kaczmarz gaussian_pd"
    for name in filter(partial(hasattr, randlin), solvers.split()):
        yield f"Result, {name}", getattr(randlin, name), (A, b), {}
    yield "Result, columns", randlin.solve, (A, TALL[:6]), {}
    yield "Result, failure", randlin.cg, (A, 1j * b), {"maxiter": 1}
    yield "Result, variance", randlin.lsqr, (TALL, np.ones(20)), {"calc_var": True}
    wrong = TALL.sum(axis=1) + 9 * (np.arange(20) == 3)
    yield "Result, corrupted", randlin.kaczmarz, (TALL, wrong), {"quantile": 0.8}
    yield "Status", randlin.Status, ("stagnated",), {}
    yield "Bounds", theory.rate_bounds, (TALL, "kaczmarz"), {}
    yield "Expectation", theory.expected_projection, (TALL, "kaczmarz"), {}
    yield "Sampling", theory.optimal_sampling, (TALL, "kaczmarz"), {}
    yield "InnerSolver", randlin.InnerSolver, (), {"assume": "pos", "pattern": GRID, "rng": 3}
    yield "InnerSolver, used", used_inner_solver, (), {}


def values(thing):
    """Return, as arrays by name, what the public interface tells about `thing`."""
    thing = getattr(thing, "gram", thing)
    found = {"class": type(thing).__name__}
    if isinstance(thing, LinearOperator):
        found["dtype"] = thing.dtype.name
        found["product"] = thing @ normal(thing.shape[1], 2).astype(thing.dtype)
        found["complex product"] = thing @ (normal(thing.shape[1], 2) @ [1, 1j])
        with suppress(NotImplementedError):
            adjoint = thing.H @ np.eye(thing.shape[0])
            dense = (thing @ np.eye(thing.shape[1])).conj().T
            if abs(adjoint - dense).max() <= 1e-5 * abs(dense).max():  # 0.1.0 gave false ones.
                found["adjoint"] = adjoint @ normal(thing.shape[0])
        for name, arguments in [("rows", [[2, 0]]), ("columns", [[1]]), ("diagonal", [])]:
            if hasattr(thing, name):
                found[name] = getattr(thing, name)(*map(np.array, arguments))
        if hasattr(thing, "factor"):
            found["factor"] = thing.factor @ np.eye(thing.rank)
    elif isinstance(thing, sketches.Sketch):
        draws = [sparse.csr_array(thing.sample(6, rng)) for rng in range(6)]
        found["draws"] = sparse.hstack(draws).toarray()
    elif isinstance(thing, randlin.Result):
        found |= {f"entry {i}": entry for i, entry in enumerate(thing)}
        found |= {name: value for name, value in vars(thing).items() if name[0] != "_"}
        found["status"] = [status.value for status in np.ravel(thing.status)]
        found["history"] = np.hstack(thing.history)
    elif isinstance(thing, randlin.InnerSolver):
        found["step"] = thing(products(GRID.toarray()), np.ones(30), rtol=1e-13).x
    elif is_dataclass(thing):
        found |= asdict(thing)
    names = "rank size nonzeros probabilities value lower upper label _state"
    found |= {name: getattr(thing, name) for name in names.split() if hasattr(thing, name)}
    if not isinstance(thing, (randlin.Result, randlin.InnerSolver)):
        found["repr"] = repr(thing)
    return {name: np.asarray(value) for name, value in found.items() if value is not None}


def main():
    pickles = {}
    for name, make, arguments, keywords in cases():
        try:
            thing = make(*arguments, **keywords)
        except (TypeError, ValueError) as error:
            print(f"not built: {name}: {error}")
            continue
        # The oldest protocols make objects in another way, and use can leave more attributes.
        forms = [pickle.dumps(thing, 1)]
        given = values(thing)
        try:
            forms.append(pickle.dumps(thing, 4))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            print(f"not pickled after use: {name}: {error}")
        # A compiled loop is pickled as bytecode, which only the same Python and Numba can read.
        # An InnerSolver of 0.2.0 holds the whole driver after use.
        kept = [form for form in forms if b"numba" not in form and b"_escalation" not in form]
        pickles[name] = kept, given
    path = Path(__file__).with_name(f"pickles-{randlin.__version__}.xz")
    path.write_bytes(lzma.compress(pickle.dumps(pickles, 4)))


if __name__ == "__main__":
    from tests.data import write_pickles  # The pickles must not name `__main__`.

    write_pickles.main()
