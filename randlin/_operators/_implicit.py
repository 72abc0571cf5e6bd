"""Matrix-free operators: the caller's code, with everything that it returns checked."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import issparse
from scipy.sparse.linalg import LinearOperator

from randlin import _checks
from randlin._lazy import lazy
from randlin._operators._base import Matrix, MissingAccessError, batches, safe_scale
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Array, Block
from randlin._vectors import gaussian

# The cost of a product is unknown and no clock may be read, so take that of a small stencil
# written in NumPy. A higher guess builds preconditioners sooner.
_ENTRIES_PER_ROW = 12
_MARK = "_raised_by_an_operator"


def from_operator(error: Exception) -> bool:
    """Tell whether the caller's own code raised this, other than for want of memory."""
    return _MARK in vars(error) and not isinstance(error, MemoryError)


class ImplicitMatrix(Matrix):
    """An object with ``shape`` and any of ``matvec``, ``rmatvec``, ``rows`` and ``columns``."""

    def __init__(self, source: Any, name: str = "A") -> None:
        shape = _checks.shape(source.shape, name)
        declared = getattr(source, "dtype", None)
        dtype = _checks.floating(np.float64 if declared is None else declared, name)
        super().__init__(shape, dtype, _ENTRIES_PER_ROW * max(shape), name)
        self.source = source
        self.has_rows = self.offers("rows")
        self.has_columns = self.offers("columns")
        self._own_type_only = False
        self._adjoint: bool | None = True if self.has_rows or self.has_columns else None
        self._calibrated = False
        if declared is None and min(shape) > 0 and np.iscomplexobj(self._sample()):
            self.dtype = np.dtype(np.complex128)

    def offers(self, method: str) -> bool:
        """Tell whether the caller's object has this method."""
        return callable(getattr(self.source, method, None))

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
            count = self.shape[0 if self.has_rows else 1]
            indices = np.unique(np.linspace(0, count - 1, 8).astype(np.intp))
            try:
                block = self.rows(indices) if self.has_rows else self.columns(indices)
                return np.asarray(block.data if issparse(block) else block)
            except MemoryError:
                if not self.offers("matvec"):
                    raise
        self.products += 1
        x = gaussian(np.random.default_rng(0), self.shape[1], self.dtype)
        values = self._returned(self._ask("matvec", x), self.shape[:1], "matvec")
        return values.astype(_checks.floating(values.dtype, f"{self.name}.matvec"), copy=False)

    def calibrate(self) -> None:
        if not self._calibrated and min(self.shape) > 0:
            self.scale = safe_scale(self._sample())
        self._calibrated = True

    def _matvec(self, x: Array, out: Array) -> None:
        if self.offers("matvec"):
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

    @lazy
    def _has_block_product(self) -> bool:
        """Whether ``matmat`` is the caller's. SciPy's default can give ``matvec`` 2-D input."""
        if not isinstance(self.source, LinearOperator):
            return self.offers("matmat")
        try:  # Given no columns, the default fails before it has called anything.
            empty = self.source.matmat(np.empty((self.shape[1], 0), self.dtype))
        except Exception:
            return False
        return np.shape(empty) == (self.shape[0], 0)

    def matmat(self, X: Array) -> Array:
        if X.dtype != self.dtype or not self._has_block_product:
            return super().matmat(X)
        self.products += X.shape[1]
        out = np.empty((self.shape[0], X.shape[1]), X.dtype)
        self._store(self._returned(self._ask("matmat", X), out.shape, "matmat"), out, "matmat")
        return out if self.scale == 1 else out * self.scale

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
        """Take a product by reading every row, or every column, once."""
        by_rows = self.has_rows
        method = "rows" if by_rows else "columns"
        v = v.conj() if adjoint else v
        out.fill(0)
        for indices in batches(*(self.shape if by_rows else self.shape[::-1])):
            block = self.rows(indices) if by_rows else self.columns(indices).T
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
            block, factor = (
                block.astype(_checks.floating(block.dtype, name), copy=False),
                self.scale,
            )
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
