"""Dask arrays: each chunk of rows is an ordinary dense or sparse matrix where it lives."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators._base import Matrix, safe_scale
from randlin._operators._chunks import (
    Chunks,
    checked,
    fold,
    has_sparse_chunks,
    keep,
    measured,
    stack,
)
from randlin._operators._dense import ENTRY_COST, DenseMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array, Block
from randlin._vectors import magnitude, ordinary

# The cost of scheduling one chunk's task, in entries read.
_TASK_COST = 1e6
# Bytes that a chunk may have once those beside it are joined to it.
_LARGEST_JOINED = 2**30


class ChunkedMatrix(Matrix):
    """A two-dimensional Dask array, dense or with SciPy sparse chunks.

    Attributes
    ----------
    edges : ndarray
        The first row of each chunk, and then m.
    """

    has_rows = True
    # Entries that a row method should fetch at once, since every fetch is a round of tasks.
    batch_entries = 2**21

    def __init__(self, array: Any, name: str = "A") -> None:
        array = measured(array, name)
        shape = _checks.shape(array.shape, name)
        super().__init__(shape, _checks.floating(array.dtype, name), 0, name)
        self.edges = np.cumsum([0, *array.chunks[0]])
        self._sparse = has_sparse_chunks(array)
        joined = max(array.chunks[0]) * shape[1] * array.dtype.itemsize
        if array.numblocks[1] > 1 and not self._sparse and joined > _LARGEST_JOINED:
            raise ValueError(
                f"{name} is split across columns, and whole rows would make chunks of "
                f"{joined / 2**30:.1f} GiB; use {name}.rechunk({{0: 'auto', 1: -1}})"
            )
        self._array = array
        self.work = ENTRY_COST * math.prod(shape) + self._overhead
        self._squares: Array | None = None
        self._weights: tuple[Array, Chunks] | None = None

    @property
    def _overhead(self) -> float:
        return _TASK_COST * (len(self.edges) - 1)

    @lazy
    def chunks(self) -> Chunks:
        """The chunks, on the caller's cluster if there is one."""
        # The size of a sparse array is unknown, but rarely what keeps it from fitting.
        size = 0 if self._sparse else _bytes(self._array)
        return Chunks.in_whole_rows(self._array, self.dtype, self.name).settled(size)

    def _on_chunks(self, function: Callable[..., Any], shared: Any) -> tuple[Any, Any, Chunks]:
        """Turn ``function(i, shared, matrix, ...)`` into a task for bare chunks, and its inputs."""
        task = partial(_on_chunk, function, self.shape[1], self.dtype, self.scale, self.name)
        return task, (self.edges, shared), self.chunks  # What is shared travels only once.

    def fold(self, function: Callable[..., Any], shared: Any, *beside: Chunks, **how: Any) -> Any:
        """Do as `fold` does, with each chunk as a `Matrix`. This is one pass."""
        return fold(*self._on_chunks(function, shared), *beside, **how)

    def keep(self, function: Callable[..., Array], shared: Any, *beside: Chunks) -> Chunks:
        """Do as `keep` does, with each chunk as a `Matrix`."""
        return keep(*self._on_chunks(function, shared), *beside)

    def beside(self, values: Any) -> Chunks:
        """Cut an array with m rows as this one is cut, and send it to the cluster."""
        import dask.array

        chunks = (self._array.chunks[0], *values.shape[1:])
        if isinstance(values, np.ndarray):
            values = dask.array.from_array(values, chunks, name=False)
        return Chunks.of(values.rechunk(chunks)).settled(_bytes(values))

    def _matvec(self, x: Array, out: Array) -> None:
        out[:] = self.fold(partial(_call, "matvec"), (x,), combine=stack)

    def _rmatvec(self, y: Array, out: Array) -> None:
        out[:] = self.fold(_adjoint, None, self.beside(y))

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return np.asarray(self.fold(partial(_call, "matmat"), (X,), combine=stack))

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return np.array(self.fold(_adjoint, None, self.beside(Y)))

    def rows(self, indices: Array) -> Block:
        wanted, slots = np.unique(indices, return_inverse=True)
        owners = np.unique(np.searchsorted(self.edges, wanted, "right") - 1).tolist()
        block = self.fold(_rows, (wanted, self.edges), combine=stack, only=owners or [0])
        return block if np.array_equal(wanted, indices) else block[slots]

    def row_squares(self) -> Array:
        return np.array(self.fold(partial(_call, "row_squares"), (), combine=stack))

    def column_squares(self) -> Array:
        if self._squares is None:
            survey = self.fold(_survey, None)
            self._squares, self.work = survey[:-1], survey[-1] + self._overhead
        return self._squares.copy()

    def calibrate(self) -> None:
        if self._squares is not None:
            return
        if not ordinary(math.sqrt(magnitude(self.column_squares())), self.dtype):
            self.scale = safe_scale(np.array([self._largest()], self.dtype))
            self._squares = None
            self.column_squares()

    def _largest(self) -> float:
        sizes = self.fold(_largest, None, combine=stack)
        _checks.finite(sizes, self.name)
        return float(sizes.max())

    def require_finite(self) -> None:
        self._largest()

    def _gram(self, method: str, weights: Array | None, *arguments: Any) -> Array:
        if weights is None:
            return np.array(self.fold(_gram, (method, arguments)))
        if self._weights is None or self._weights[0] is not weights:
            self._weights = weights, self.beside(weights)
        return np.array(self.fold(_gram, (method, arguments), self._weights[1]))

    def gram_matvec(self, v: Array, weights: Array | None, out: Array) -> None:
        out[:] = self._gram("gram_matvec", weights, v.astype(out.dtype))

    def gram_matmat(self, V: Array, weights: Array | None) -> Array:
        """Return ``A^H W A V``, in one pass."""
        return self._gram("gram_matmat", weights, V)

    def gram(self, weights: Array | None) -> Array:
        return self._gram("gram", weights)

    def gram_diagonal(self, weights: Array | None) -> Array:
        return self._gram("gram_diagonal", weights)


def _bytes(array: Any) -> int:
    return int(math.prod(array.shape) * array.dtype.itemsize)  # Query planning has no `nbytes`.


# What follows runs on the workers.


def _on_chunk(
    function: Callable[..., Any],
    width: int,
    dtype: np.dtype[Any],
    scale: float,
    name: str,
    i: int,
    common: tuple[Array, Any],
    block: Block,
    *beside: Array,
) -> Any:
    edges, shared = common
    block = checked(block, (int(edges[i + 1] - edges[i]), width), dtype, name)
    if scale != 1:
        block = block * scale
    matrix = (SparseMatrix if issparse(block) else DenseMatrix)(block, name, rescale=False)
    return function(i, shared, matrix, *beside)


def _call(method: str, i: int, arguments: tuple[Any, ...], A: Matrix) -> Any:
    return getattr(A, method)(*arguments)


def _adjoint(i: int, shared: None, A: Matrix, y: Array) -> Array:
    return A.rmatvec(np.ascontiguousarray(y)) if y.ndim == 1 else A.rmatmat(y)


def _rows(i: int, shared: tuple[Array, Array], A: Matrix) -> Block:
    wanted, edges = shared
    first, last = np.searchsorted(wanted, edges[i : i + 2])
    return A.rows(wanted[first:last] - edges[i])


def _survey(i: int, shared: None, A: Matrix) -> Array:
    with np.errstate(over="ignore"):
        return np.append(A.column_squares(), A.work)


def _largest(i: int, shared: None, A: DenseMatrix | SparseMatrix) -> Array:
    return np.array([magnitude(A.array if isinstance(A, DenseMatrix) else A.arrays.data)])


def _gram(
    i: int, shared: tuple[str, tuple[Array, ...]], A: Matrix, weights: Array | None = None
) -> Array:
    method, arguments = shared
    if method == "gram_matvec":
        out = np.empty_like(arguments[0])
        A.gram_matvec(arguments[0].copy(), weights, out)
        return out
    if method == "gram_matmat":
        image = A.matmat(arguments[0])
        return A.rmatmat(image if weights is None else image * weights[:, None])
    return np.asarray(getattr(A, method)(weights))
