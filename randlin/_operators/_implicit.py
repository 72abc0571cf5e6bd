"""Matrix-free operators: the caller's code, with everything that it returns checked."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators._base import Matrix, MissingAccessError, safe_scale
from randlin._operators._dense import ENTRY_COST
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array, Block
from randlin._vectors import gaussian

# The cost of a product is unknown and no clock may be read, so take that of a small stencil
# written in NumPy. A higher guess builds preconditioners sooner.
_ENTRIES_PER_ROW = 12
# What fetching and checking adds to the cost of a sparse entry.
_FETCH = 8
# Rows that are read to learn what the others are like.
_SAMPLE = 8
_MARK = "_raised_by_an_operator"


def from_operator(error: Exception) -> bool:
    """Tell whether the caller's own code raised this, other than for want of memory."""
    return _MARK in vars(error) and not isinstance(error, MemoryError)


class ImplicitMatrix(Matrix):
    """An object with ``shape`` and any of ``matvec``, ``rmatvec``, ``rows`` and ``columns``."""

    _learnt = (*Matrix._learnt, "scale", "_calibrated")

    def __init__(self, source: Any, name: str = "A") -> None:
        shape = _checks.shape(source.shape, name)
        declared = getattr(source, "dtype", None)
        dtype = _checks.floating(np.float64 if declared is None else declared, name)
        super().__init__(shape, dtype, _ENTRIES_PER_ROW * max(shape), name)
        self.source = source
        self.has_rows = self.offers("rows")
        self.has_columns = self.offers("columns")
        self.multiplies = self._has_matvec = self.offers("matvec")
        self._widths: dict[bool, tuple[float, float]] = {}  # In a sample, and in the last block.
        self._own_type_only = False
        self._adjoint: bool | None = True if self.has_rows or self.has_columns else None
        self._calibrated = False
        if declared is None and min(shape) > 0 and np.iscomplexobj(self._sample()):
            self.dtype = np.dtype(np.complex128)

    def offers(self, method: str) -> bool:
        """Tell whether the caller's object has this method, and does not merely derive it."""
        derived = getattr(self.source, "_derived_products", ())
        return callable(getattr(self.source, method, None)) and method not in derived

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call the caller's code. What it raises is marked, so no failed set-up absorbs it."""
        try:
            return getattr(self.source, method)(*arguments)
        except Exception as error:
            vars(error)[_MARK] = True
            raise

    def _sample(self) -> Array:
        """Return some numbers of the size and kind of the entries, for at most one product."""
        if self.has_rows or self.has_columns:
            try:
                block = self.some_lines(transposed=not self.has_rows)
                return np.asarray(block.data if issparse(block) else block)
            except MemoryError:
                if not self._has_matvec:
                    raise
        self.products += 1
        x = gaussian(np.random.default_rng(0), self.shape[1], self.dtype)
        values = self._returned(self._ask("matvec", x), self.shape[:1], "matvec")
        return values.astype(_checks.floating(values.dtype, f"{self.name}.matvec"), copy=False)

    def some_lines(self, transposed: bool) -> Block:
        """Return a few `lines` from all over the matrix."""
        indices = np.unique(np.linspace(0, self.shape[transposed] - 1, _SAMPLE).astype(np.intp))
        block = self.lines(indices, transposed)
        self._widths[transposed] = (self._note_width(block, transposed),) * 2
        return block

    def _note_width(self, block: Block, transposed: bool) -> float:
        sparse = issparse(block)
        width = float(block.nnz / max(block.shape[0], 1) + 2 if sparse else block.shape[1])
        if not self._has_matvec:
            self.work = max(self.work, (_FETCH if sparse else 1) * width * self.shape[transposed])
        return width

    def width(self, transposed: bool = False) -> float:
        if not (self.has_columns if transposed else self.has_rows) or not min(self.shape):
            return super().width(transposed)
        if transposed not in self._widths:
            try:
                self.some_lines(transposed)
            except MemoryError:  # Products may still serve.
                return super().width(transposed)
        return max(self._widths[transposed])

    def reading_work(self) -> float:
        if not self._has_matvec:
            return self.work
        transposed = not self.has_rows
        if not (self.has_rows or self.has_columns):
            return self.work * self.shape[1]
        # Its products may be as cheap as a stencil's, however many entries there are.
        entries = self.shape[transposed] * self.width(transposed)
        return max(self.work, ENTRY_COST * entries)

    def calibrate(self) -> None:
        if not self._calibrated and min(self.shape) > 0:
            self.scale = safe_scale(self._sample())
        self._calibrated = True

    def _matvec(self, x: Array, out: Array) -> None:
        if self._has_matvec:
            self._call("matvec", x, out)
        else:
            self._from_blocks(x, out, adjoint=False)

    def _rmatvec(self, y: Array, out: Array) -> None:
        try:
            if not self.offers("rmatvec"):
                raise NotImplementedError
            self._call("rmatvec", y, out)
        except NotImplementedError:
            if not (self.has_rows or self.has_columns):
                raise MissingAccessError(
                    f"{self.name} has no rmatvec, rows or columns, so its adjoint is unknown; "
                    "cg, gmres, gaussian_pd and gaussian_ls need only matvec"
                ) from None
            self._from_blocks(y, out, adjoint=True)

    def _offers_block_product(self, method: str, rows: int, columns: int) -> bool:
        """Tell whether it is the caller's. SciPy's default can give ``matvec`` 2-D input."""
        if not (self.offers(method) and isinstance(self.source, LinearOperator)):
            return self.offers(method)
        try:  # Given no columns, the default fails before it has called anything.
            empty = getattr(self.source, method)(np.empty((columns, 0), self.dtype))
        except Exception:
            return False
        return np.shape(empty) == (rows, 0)

    @lazy
    def _has_matmat(self) -> bool:
        return self._offers_block_product("matmat", *self.shape)

    @lazy
    def _has_rmatmat(self) -> bool:
        return self._offers_block_product("rmatmat", *self.shape[::-1])

    @property
    def multiplies_blocks(self) -> bool:  # type: ignore[override]
        return self._has_matmat or not self._has_matvec

    def matmat(self, X: Array) -> Array:
        if X.dtype == self.dtype and self._has_matmat:
            return self._call_on_block("matmat", X, self.shape[0])
        return super().matmat(X) if self._has_matvec else self._in_one_pass(X, adjoint=False)

    def rmatmat(self, Y: Array) -> Array:
        if Y.dtype == self.dtype and self._has_rmatmat:
            return self._call_on_block("rmatmat", Y, self.shape[1])
        derived = (self.has_rows or self.has_columns) and not self.offers("rmatvec")
        return self._in_one_pass(Y, adjoint=True) if derived else super().rmatmat(Y)

    def _call_on_block(self, method: str, X: Array, rows: int) -> Array:
        self.products += X.shape[1]
        out = np.empty((rows, X.shape[1]), X.dtype)
        self._store(self._returned(self._ask(method, X), out.shape, method), out, method)
        return out if self.scale == 1 else out * self.scale

    def _in_one_pass(self, X: Array, adjoint: bool) -> Array:
        self.products += X.shape[1]
        out = np.empty((self.shape[adjoint], X.shape[1]), np.promote_types(self.dtype, X.dtype))
        self._from_blocks(X, out, adjoint)
        return out

    @property
    def streams(self) -> bool:
        """Whether every product with the adjoint has to read the rows."""
        return self.has_rows and not self.offers("rmatvec")

    def there_and_back(
        self, v: Array, between: Callable[[slice, Array], Array], out: Array
    ) -> None:
        """Set ``out = A^H between(A v)`` in one pass. `between` gets a run of rows at a time."""
        out.fill(0)
        for indices, block in self.blocks():
            with np.errstate(all="ignore"):
                image = np.empty(len(indices), out.dtype)
                self._store(block @ v, image, "rows")
                out += block.T @ between(slice(indices[0], indices[-1] + 1), image).conj()
        np.conjugate(out, out=out)
        self.products += 2

    def gram_matvec(self, v: Array, weights: Array | None, out: Array) -> None:
        if not self.streams:
            super().gram_matvec(v, weights, out)
            return
        self.there_and_back(v, lambda rows, u: u if weights is None else u * weights[rows], out)

    def _call(self, method: str, x: Array, out: Array) -> None:
        """Take a product. Some operators, PyAMG's among them, refuse or cut a foreign type."""
        if x.dtype == self.dtype:
            values = self._ask(method, x)
        elif self._own_type_only:
            values = self._in_own_type(method, x)
        else:
            try:
                values = self._ask(method, x)
                self._own_type_only = x.dtype.kind == "c" and not np.iscomplexobj(values)
            except TypeError:
                self._own_type_only = True
            if self._own_type_only:
                self.products += 1
                values = self._in_own_type(method, x)
        self._store(self._returned(values, out.shape, method), out, method)
        if self.scale != 1:
            out *= self.scale

    def _returned(self, values: Any, shape: tuple[int, ...], method: str) -> Array:
        """Check a product. A vector may come in any shape, but a block not transposed."""
        name = f"{self.name}.{method}"
        array = _checks.unmasked(values, name)
        if array.shape == shape:
            return array
        if array.size != math.prod(shape) or (len(shape) == 2 and min(shape) > 1):
            raise ValueError(f"{name} returned shape {array.shape}, expected {shape}")
        return array.reshape(shape)

    def _in_own_type(self, method: str, x: Array) -> Array:
        product = partial(self._ask, method)
        if x.dtype.kind == self.dtype.kind or self.dtype.kind == "c":
            return np.asarray(product(x.astype(self.dtype)))
        self.products += 1
        real = np.array(product(x.real.astype(self.dtype)))
        return real + 1j * np.asarray(product(x.imag.astype(self.dtype)))

    def _store(self, values: Array, out: Array, method: str) -> None:
        if values.dtype == out.dtype:
            out[...] = values
        elif np.can_cast(values.dtype, out.dtype, "same_kind"):
            with np.errstate(over="ignore"):
                out[...] = values
        else:
            raise TypeError(
                f"{self.name}.{method} returned {values.dtype} values in a system of type "
                f"{out.dtype}; give the operator the right dtype"
            )

    def _from_blocks(self, v: Array, out: Array, adjoint: bool) -> None:
        """Multiply a vector or a block by reading every row, or every column, once."""
        by_rows = self.has_rows
        method = "rows" if by_rows else "columns"
        v = v.conj() if adjoint else v
        out.fill(0)
        for indices, block in self.blocks(transposed=not by_rows):
            with np.errstate(all="ignore"):
                if by_rows == adjoint:
                    self._store(out + block.T @ v[indices], out, method)
                else:
                    self._store(block @ v, out[indices[0] : indices[-1] + 1], method)
        if adjoint:
            np.conjugate(out, out=out)

    def has_adjoint(self) -> bool:
        if self._adjoint is None:
            try:
                self.rmatvec(np.zeros(self.shape[0], self.dtype))
                self._adjoint = True
            except MissingAccessError:
                self._adjoint = False
        return self._adjoint

    def rows(self, indices: Array) -> Block:
        if not self.has_rows:
            return super().rows(indices)
        return self._block("rows", indices, (len(indices), self.shape[1]))

    def columns(self, indices: Array) -> Block:
        if not self.has_columns:
            return super().columns(indices)
        return self._block("columns", indices, (self.shape[0], len(indices)))

    def _block(self, method: str, indices: Array, shape: tuple[int, int]) -> Block:
        name = f"{self.name}.{method}"
        block = self._ask(method, np.array(indices, np.intp))
        if np.shape(block) != shape:
            raise ValueError(f"{name} returned shape {np.shape(block)}, expected {shape}")
        if issparse(block):
            checked = SparseMatrix(block, name)
            block = checked.csr if method == "rows" else checked.csc
            factor = self.scale / checked.scale
        else:
            block = _checks.unmasked(block, name)
            block = block.astype(_checks.floating(block.dtype, name), copy=False)
            factor = self.scale
        if (transposed := method == "columns") in self._widths:
            latest = self._note_width(block.T if transposed else block, transposed)
            self._widths[transposed] = self._widths[transposed][0], latest
        return block if factor == 1 else block * factor

    def _offered(self, method: str, size: int) -> Array:
        name = f"{self.name}.{method}()"
        return _checks.vector(self._ask(method), size, name) * self.scale

    def diagonal(self) -> Array:
        if not self.offers("diagonal"):
            return super().diagonal()
        return self._offered("diagonal", min(self.shape))

    def row_squares(self) -> Array:
        if not self.offers("row_norms"):
            return super().row_squares()
        return np.square(abs(self._offered("row_norms", self.shape[0])), dtype=np.float64)

    def column_squares(self) -> Array:
        if not self.offers("column_norms"):
            return super().column_squares()
        return np.square(abs(self._offered("column_norms", self.shape[1])), dtype=np.float64)
