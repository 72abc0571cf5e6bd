"""The general step, for any sketch, and its three named geometries.

Every geometry turns a sketch into planes ``U v = c`` and directions ``D^H``. A step moves v along
the directions until it lies on the planes: ``v += D^H (U D^H)^+ (c - U v)``. The vector v is x,
or the residual where keeping that spares a product with the adjoint.
"""

import math
from collections.abc import Callable
from copy import copy
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._checks import WORKSPACE
from randlin._operators import Matrix
from randlin._operators._base import BLOCK_ENTRIES, safe_scale
from randlin._projection._geometry import Solve
from randlin._projection._pseudoinverse import Root, dense, gram_root, inverse_root
from randlin._projection._steps import INDEFINITE, Halt, Steps, require_finite, require_room
from randlin._result import Status
from randlin._system import System
from randlin._typing import Array, Block
from randlin._vectors import epsilon, magnitude, norm
from randlin.sketches import Gaussian, Sketch, Subsets, Trigonometric
from randlin.sketches._convert import Custom
from randlin.sketches._discrete import Discrete
from randlin.sketches._sampling import IndexStream, Probabilities, evenness, proportional, rarest

# B is the identity, A, A^H A, or what the function inverts. With A^H A the sketch is A times the
# matrix drawn.
Geometry: TypeAlias = Literal["I", "A", "A^H A"] | Solve

# Multiplications in one product with a batch of Gaussian vectors: speed against Ctrl-C's delay.
_BATCH_WORK = 2e8
# Draws that the caller's function, whose odds are unknown, may take to reach an equation. More
# serves rarer equations, but delays the verdict on a function that never reaches one.
_UNKNOWN_WAIT = 1_000
# Roundings of the largest curvature met so far, within which a curvature has no sign.
_ROUNDINGS = 100
# Planes stay sparse if an array would have this many times their entries, and this many more.
_SPARSE_GAIN, _SMALL = 4, 1_000


class _Planes(NamedTuple):
    """One row for each column of a sketch S. If v is the residual, x moves along ``-S``."""

    U: Block
    D: Block
    c: Array
    S: Block

    def part(self, rows: slice) -> "_Planes":
        return _Planes(self.U[rows], self.D[rows], self.c[rows], self.S[rows])


class _Step(NamedTuple):
    """A sketch, ready to be projected on. `spread` is ``norm(S, "fro") ** 2 / m``."""

    planes: _Planes
    root: Root
    spread: float


class SketchedSteps(Steps):
    """Projections for a sketch that is given as a matrix, in any geometry."""

    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        sketch: Sketch,
        geometry: Geometry,
        relaxation: float = 1.0,
        probabilities: Probabilities = "uniform",
    ) -> None:
        self.b, self._A, self._rng = system.b, system.A, rng
        sketch = _within_memory(sketch, system)
        self._sketch, self._geometry, self._relaxation = sketch, geometry, relaxation
        self._m = system.A.shape[geometry == "A^H A"]
        self._sign = 0.0 if geometry == "A" else 1.0  # The first sketch tells the sign of A.
        self._steepest = 0.0
        self._known: dict[int, _Step] = {}
        self._room = WORKSPACE
        self._p: Array | None = None
        self._square = system.b_norm**2
        self.kept = system.b.copy() if geometry in ("A", "A^H A") else None
        self.cost = sketch.size * (0.25 if isinstance(sketch, Gaussian) and self._A.stored else 1)
        self.complete = isinstance(sketch, Gaussian) and sketch._root is None
        self._draw: Callable[[], _Step] = lambda: self._prepare(sketch._draw(self._m, rng))
        if isinstance(sketch, Discrete):
            self._draw = self._discrete(sketch, probabilities)

    def _discrete(self, sketch: Discrete, rule: Probabilities) -> Callable[[], _Step]:
        m, count = self._m, sketch._count(self._m)

        def piece(j: int) -> _Step:
            step = self._known.get(j) or self._prepare(sketch._matrix(m, np.array([j])))
            size = sum(part.size for part in (*step.planes, step.root.R)) * self.b.itemsize
            if j not in self._known and size <= self._room:
                self._known[j] = step
                self._room -= size
            return step

        if not isinstance(rule, str):
            self._p = rule(self._A) if callable(rule) else rule
        elif rule == "convenient":
            planes = (self._planes(sketch._matrix(m, np.array([j]))) for j in range(count))
            traces = np.array([abs((each.D.conj() * each.U).sum()) for each in planes], np.float64)
            require_finite(traces.max())
            self._p = proportional(traces)
        self.evenness = evenness(self._p, count > 2 * self._A.shape[1])
        shuffle = isinstance(rule, str) and rule == "shuffle"
        stream = IndexStream(count, self._rng, self._p, size=sketch._picks, shuffle=shuffle)
        if isinstance(sketch, Subsets):
            return lambda: self._prepare(sketch._matrix(m, stream.take(1)))
        return lambda: piece(int(stream.take(1)[0]))

    def reset(self, x: Array, r: Array) -> None:
        super().reset(x, r)
        self._square = norm(r) ** 2
        if self.kept is None:  # The right-hand side may have changed.
            for step in self._known.values():
                step.planes.c[:] = step.planes.S.conj() @ self.b

    def wait(self, r: Array) -> float:
        if self._p is not None:
            return rarest(self._p)
        return self._m / self._sketch.size + _UNKNOWN_WAIT * isinstance(self._sketch, Custom)

    def advance(self, x: Array, count: int) -> float:
        if isinstance(self._sketch, Gaussian):
            total, weight = self._gaussian(x, count, self._sketch)
        else:
            total = weight = 0.0
            for _ in range(count):
                step = self._draw()
                square = self._project(x, step)
                if step.spread:
                    total, weight = total + square / step.spread, weight + 1
        if self.kept is not None:
            return norm(self.kept)
        if weight:
            self._square = total / weight
        return math.sqrt(self._square)

    def _planes(self, S: Block) -> _Planes:
        dtype, geometry = self.b.dtype, self._geometry
        if S.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("sketch is complex, but the system is real; make b complex")
        require_room(S.shape[1], self._A.shape[1] * dtype.itemsize)
        S = S.astype(dtype, copy=False)
        W = _sketched(self._A, S, adjoint=self.kept is None)
        if not np.can_cast(W.dtype, dtype, "same_kind"):
            raise TypeError(f"A returned {W.dtype} entries; give the operator the right dtype")
        U, zeros = _rows(W, dtype), np.zeros(S.shape[1], dtype)
        if geometry == "A":
            return _Planes(_rows(S, dtype), U, zeros, S.T)
        if geometry == "A^H A":
            return _Planes(U, U, zeros, S.T)
        D = _rows(geometry(W), dtype) if callable(geometry) and zeros.size else U
        return _Planes(U, D, S.conj().T @ self.b, S.T)

    def _prepare(self, S: Block) -> _Step:
        entries = S.data if sparse.issparse(S) else S
        S = S * safe_scale(entries.astype(np.promote_types(entries.dtype, np.float32)))
        entries = S.data if sparse.issparse(S) else S
        return self._factor(self._planes(S), float(np.vdot(entries, entries).real) / self._m)

    def _factor(self, planes: _Planes, spread: float) -> _Step:
        U, D = planes.U, planes.D
        if U is D:
            return _Step(planes, gram_root(U), spread)
        require_room(U.shape[0], U.shape[0] * U.dtype.itemsize)
        with np.errstate(all="ignore"):
            G = dense(U @ D.conj().T)
        if not self._sign:
            self._sign = float(np.sign(np.nan_to_num(G.trace().real)))
        alike = not isinstance(self._sketch, (Discrete, Custom))
        return _Step(planes, inverse_root((G + G.conj().T) * (self._sign / 2), alike), spread)

    def _project(self, x: Array, step: _Step) -> float:
        """Take one step, and return the squared norm of the sketched residual before it."""
        U, D, c, S = step.planes
        v = x if self.kept is None else self.kept
        with np.errstate(all="ignore"):  # The loop reports divergence.
            s = c - U @ v
            y = self._relaxation * self._sign * step.root.solve(s)
            v += (y.conj() @ D).conj()
            if self.kept is not None:
                x -= y @ S
            square = float(np.vdot(s, s).real)
        if step.root.indefinite and self._geometry == "A":
            raise Halt(Status.BREAKDOWN, INDEFINITE)
        return square

    def _gaussian(self, x: Array, count: int, sketch: Gaussian) -> tuple[float, float]:
        """Take the products of many steps at once, since no sketch depends on the iterate."""
        q, A = sketch.size, self._A
        most = min(BLOCK_ENTRIES / 4 / max(A.shape), _BATCH_WORK / max(A.work, 1))
        most = max(int(most) // q, 1)
        total = 0.0
        for done in range(0, count, most):
            steps = min(most, count - done)
            S = sketch._colour(self._rng.standard_normal((steps * q, self._m)).T)
            spread = 1.0
            if sketch._root is not None:
                S = S * safe_scale(S)
                spread = float(np.vdot(S, S).real) / S.size or 1.0
            planes = self._planes(S)
            if q == 1:
                total += self._single(x, planes) / spread
                continue
            for k in range(0, steps * q, q):
                step = self._factor(planes.part(slice(k, k + q)), q)
                total += self._project(x, step) / (q * spread)
        return total, count

    def _single(self, x: Array, planes: _Planes) -> float:
        """Take a compiled step for each row of `planes`, up to the first that cannot be taken."""
        with np.errstate(all="ignore"):
            G = np.vecdot(planes.D, planes.U).real
            if not self._sign:
                self._sign = float(np.sign(np.nan_to_num(G[abs(G).argmax()])))
            curvature, finite = self._sign * G, np.isfinite(G)
            self._steepest = float(curvature.max(initial=self._steepest, where=finite))
            # Near a null space, rounding alone can give the wrong sign.
            good = finite & (curvature >= -_ROUNDINGS * epsilon(G.dtype) * self._steepest)
            usable = len(G) if good.all() else int(good.argmin())
            U, D, c, S = planes.part(slice(usable))
            weights = np.where(curvature > np.finfo(G.dtype).tiny, self._relaxation / G, 0)[:usable]
            seen = np.empty_like(c)
            _kernels.sweeps.oblique(U, D, weights, c, x if self.kept is None else self.kept, seen)
            if self.kept is not None:
                x -= (weights * seen) @ S
        if usable < len(G):
            require_finite(magnitude(G[usable : usable + 1]))
            raise Halt(Status.BREAKDOWN, INDEFINITE)
        return float(_kernels.vector.sum_squares(0, seen.size, seen))


def _within_memory(sketch: Sketch, system: System) -> Sketch:
    """Return a dense sketch that fits the cap and takes the same steps, or refuse it.

    Once a Gaussian sketch has more columns than A has rank, any number of them gives the solution.
    """
    side, itemsize = max(system.A.shape), max(system.dtype.itemsize, 8)
    if isinstance(sketch, Trigonometric):
        require_room(min(sketch.size, side), side * itemsize)
    if not isinstance(sketch, Gaussian) or sketch.size == 1:
        return sketch
    if sketch.size * max(side, sketch.size) * itemsize > WORKSPACE:
        sketch = copy(sketch)
        sketch.size = min(sketch.size, 2 * min(system.A.shape))
    require_room(sketch.size, side * itemsize)
    return sketch


def _sketched(A: Matrix, S: Block, *, adjoint: bool) -> Block:
    """Return ``A S`` or ``A^H S``, from a few rows or columns if S touches only those.

    It is sparse if they are.
    """
    if S.shape[1] == 0:
        return np.zeros((A.shape[adjoint], 0), S.dtype)
    if sparse.issparse(S) and (A.has_rows if adjoint else A.has_columns):
        S = sparse.csr_array(S)
        touched = np.flatnonzero(np.diff(S.indptr))
        if 0 < touched.size <= max(S.shape[1], S.shape[0] // 8):
            block = A.rows(touched).conj().T if adjoint else A.columns(touched)
            with np.errstate(all="ignore"):
                return block @ S[touched]
    product = A.rmatmat if adjoint else A.matmat
    step = max(WORKSPACE // (S.shape[0] * S.dtype.itemsize), 1)
    if not sparse.issparse(S) or S.shape[1] <= step:
        return product(dense(S))
    return np.hstack([product(dense(S[:, k : k + step])) for k in range(0, S.shape[1], step)])


def _rows(block: Block, dtype: np.dtype[Any]) -> Block:
    """Return the adjoint of `block`, laid out by rows, and dense unless that wastes room."""
    if sparse.issparse(block) and math.prod(block.shape) > _SPARSE_GAIN * block.nnz + _SMALL:
        return sparse.csr_array(block.conj().T, dtype=dtype)
    return np.require(dense(block).conj().T, dtype, ["C", "W"])
