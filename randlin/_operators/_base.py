"""The one interface through which solvers read A."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import issparse

from randlin._typing import Array, Block
from randlin._vectors import inner, magnitude, ordinary, unit_scale

# Entries fetched by one call of rows() or columns(): memory against Python's overhead.
BLOCK_ENTRIES = 2**20
# Entries that are looked at to learn a matrix's units.
_SAMPLE = 256


class MissingAccessError(TypeError):
    """An operator lacks the adjoint, rows or columns that a method needs."""


class Matrix(ABC):
    """The caller's matrix times `scale`, with a count of the products taken.

    Vectors are contiguous and of a type that can hold the product. No method returns or changes
    an array that belongs to the caller, except the blocks of `rows` and `columns`. Only read those,
    and copy what must outlast the next call, since an operator may reuse its buffer.

    Attributes
    ----------
    name : str
        The argument it came from, for error messages.
    scale : float
        A power of two. It differs from 1 only if squares of the entries might leave the range.
    work : float
        The cost of one product, in entries read. The automatic choice counts in this unit.
    stored : bool
        Whether the entries sit in memory.
    has_rows, has_columns : bool
        Whether `rows` and `columns` cost less than a product for each index.
    multiplies : bool
        Whether products come from the caller's code, and so may cost far less than the entries.
    multiplies_blocks : bool
        Whether `matmat` costs less than a product for each column.
    accuracy : float
        The relative error of its products, if that is known to be more than rounding.
    cluster : float or ndarray
        A diagonal, if A is known to be that plus a matrix most of whose eigenvalues are small.
    """

    stored = multiplies = False
    cluster: Any = 0.0
    accuracy = 0.0
    _learnt: tuple[str, ...] = ("products", "work")
    multiplies_blocks = True
    has_rows = False
    has_columns = False

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any], work: float, name: str):
        self.shape = shape
        self.dtype = dtype
        self.work = float(work)
        self.name = name
        self.scale = 1.0
        self.products = 0

    @abstractmethod
    def _matvec(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def _rmatvec(self, y: Array, out: Array) -> None: ...

    def matvec(self, x: Array, out: Array | None = None) -> Array:
        """Return ``A x``."""
        if out is None:
            out = np.empty(self.shape[0], np.promote_types(self.dtype, x.dtype))
        self._matvec(x, out)
        self.products += 1
        return out

    def rmatvec(self, y: Array, out: Array | None = None) -> Array:
        """Return ``A^H y``."""
        if out is None:
            out = np.empty(self.shape[1], np.promote_types(self.dtype, y.dtype))
        self._rmatvec(y, out)
        self.products += 1
        return out

    def curvature(self, p: Array, out: Array) -> float:
        """Set ``out = A p`` and return the real part of ``p^H A p``."""
        return inner(p, self.matvec(p, out))

    def matmat(self, X: Array) -> Array:
        """Return ``A X``."""
        return self._by_columns(self.matvec, X, self.shape[0])

    def rmatmat(self, Y: Array) -> Array:
        """Return ``A^H Y``."""
        return self._by_columns(self.rmatvec, Y, self.shape[1])

    def _by_columns(self, product: Callable[[Array, Array], Array], X: Array, size: int) -> Array:
        out = np.empty((X.shape[1], size), np.promote_types(self.dtype, X.dtype))
        for column, target in zip(X.T, out, strict=True):
            product(column.astype(out.dtype), target)
        return out.T

    def has_adjoint(self) -> bool:
        """Tell whether `rmatvec` works."""
        return True

    def rows(self, indices: Array) -> Block:
        """Return ``A[indices]``, dense or CSR."""
        return self.rmatmat(self._unit_vectors(self.shape[0], indices)).T.conj()

    def columns(self, indices: Array) -> Block:
        """Return ``A[:, indices]``, dense or CSC."""
        return self.matmat(self._unit_vectors(self.shape[1], indices))

    def lines(self, indices: Array, transposed: bool = False) -> Block:
        """Return these rows of ``A``, or of ``A^T``, dense or CSR."""
        return self.columns(indices).T if transposed else self.rows(indices)

    def width(self, transposed: bool = False) -> float:
        """Return about how many numbers `lines` handles for each index."""
        direct = self.has_columns if transposed else self.has_rows
        return self.shape[not transposed] if direct else max(self.shape)

    def blocks(self, transposed: bool = False) -> Iterator[tuple[Array, Block]]:
        """Yield all `lines` with their indices, in blocks of about `BLOCK_ENTRIES` numbers."""
        first, count, most = 0, self.shape[transposed], max(self.shape)
        while first < count:
            width = most if count * most <= BLOCK_ENTRIES else self.width(transposed)
            indices = np.arange(first, min(first + _batch(width), count))
            yield indices, self.lines(indices, transposed)
            first += len(indices)

    def _unit_vectors(self, size: int, indices: Array) -> Array:
        units = np.zeros((len(indices), size), self.dtype)
        units[np.arange(len(indices)), indices] = 1
        return units.T

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        out = np.empty(min(self.shape), self.dtype)
        for indices, block in self.blocks(transposed=not self.has_rows):
            if indices[0] >= len(out):
                break
            out[indices[0] : indices[-1] + 1] = block.diagonal(indices[0])
        return out

    def row_squares(self) -> Array:
        """Return the squared norm of each row, in double precision."""
        return self._line_squares(transposed=False)

    def column_squares(self) -> Array:
        """Return the squared norm of each column, in double precision."""
        return self._line_squares(transposed=True)

    def _line_squares(self, transposed: bool) -> Array:
        out = np.empty(self.shape[transposed])
        for indices, block in self.blocks(transposed):
            out[indices] = squared(block).sum(axis=1)
        return out

    def reading_work(self) -> float:
        """Return the cost of reading all entries."""
        return self.work

    def row_work(self) -> float:
        """Return the cost of reading one row."""
        return 2 * self.reading_work() / max(self.shape[0], 1) if self.has_rows else self.work

    def gram_matvec(self, v: Array, weights: Array | None, out: Array) -> None:
        """Set ``out = A^H W A v``, where W is the diagonal matrix of `weights` or the identity."""
        u = self.matvec(v)
        if weights is not None:
            u *= weights
        self.rmatvec(u, out)

    def gram_matmat(self, V: Array, weights: Array | None) -> Array:
        """Return ``A^H W A V``, a few columns at a time."""
        parts = [V[:, :0]]
        for indices in batches(V.shape[1], self.shape[0] // 8):
            U = self.matmat(V[:, indices])
            parts.append(self.rmatmat(U if weights is None else U * weights[:, None]))
        return np.hstack(parts)

    def gram(self, weights: Array | None) -> Array:
        """Return ``A^H W A`` as a dense array."""
        total = np.zeros((self.shape[1],) * 2, self.dtype)
        for indices, block in self.blocks():
            weighted = block if weights is None else block * weights[indices, None]
            total += densified(block.T.conj() @ weighted)
        return total

    def gram_diagonal(self, weights: Array | None) -> Array:
        """Return the diagonal of ``A^H W A``, in double precision."""
        if weights is None:
            return self.column_squares()
        total = np.zeros(self.shape[1])
        for indices, block in self.blocks():
            total += squared(block).T @ weights[indices]
        return total

    def follow(self, other: "Matrix") -> bool:
        """Take the entries or the products from `other`, if it is the same matrix but for rounding.

        What has been learnt of this one stays. Tell whether that could be done.
        """
        learnt = {name: vars(self)[name] for name in self._learnt if name in vars(self)}
        vars(self).clear()
        vars(self).update(vars(other) | learnt)
        return True

    def is_diagonal(self) -> bool:
        """Tell whether the entries are stored, and all lie on the diagonal."""
        return False

    def calibrate(self) -> None:  # noqa: B027
        """Set `scale` if that costs a product. Needed before squaring A, as ``A^H A`` does."""

    def require_finite(self) -> None:  # noqa: B027
        """Raise `ValueError` if a stored entry is NaN or infinite.

        This costs a pass. Any full product exposes such an entry, so a solver that begins with one
        need only ask after a result that is not finite.
        """


def batches(count: int, length: int) -> Iterator[Array]:
    """Cut ``range(count)`` into runs of indices whose rows of `length` entries fit one block."""
    step = _batch(length)
    for start in range(0, count, step):
        yield np.arange(start, min(start + step, count))


def _batch(width: float) -> int:
    return max(int(BLOCK_ENTRIES // max(width, 1)), 1)


def safe_scale(entries: Array) -> float:
    """Return 1, or the power of two that brings entries in extreme units near to one."""
    side = round(_SAMPLE ** (1 / entries.ndim))
    size = magnitude(entries[tuple([slice(0, n, n // side or 1) for n in entries.shape])])
    if ordinary(size, entries.dtype):
        return 1.0
    size = magnitude(entries)
    return 1.0 if ordinary(size, entries.dtype) else unit_scale(size, entries.dtype)


def conjugated(product: Callable[[Array, Array], object], y: Array, out: Array) -> None:
    """Turn a product with ``A^T`` into one with ``A^H``."""
    product(y.conj(), out)
    np.conjugate(out, out=out)


def read_only(values: Array) -> Array:
    """Return a view that cannot be written, so no kernel can change the caller's data."""
    view = values.view()
    view.setflags(write=False)
    return view


def contiguous(values: Array) -> Array:
    """Return `values` as kernels take them: in C order and read-only."""
    return read_only(np.ascontiguousarray(values))


def densified(block: Block) -> Array:
    """Return a dense or sparse block as a dense one."""
    return np.asarray(block.toarray() if issparse(block) else block)


def squared(block: Block) -> Block:
    """Return the squared size of each entry, in double precision."""
    sizes = abs(block).astype(np.float64, copy=False)
    with np.errstate(over="ignore"):
        return sizes * sizes
