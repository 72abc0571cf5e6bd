"""The public way to describe a matrix-free operator."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import DTypeLike

from randlin import _checks
from randlin._operators._base import MissingAccessError
from randlin._operators._batches import all_columns, each_vector
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._stored import StoredOperator
from randlin._stored import State
from randlin._typing import Array, Block

_ENTRIES = ("rows", "columns", "diagonal", "row_norms", "column_norms")
_PRODUCTS = ("matvec", "rmatvec", "matmat", "rmatmat")


@runtime_checkable
class RowAccess(Protocol):
    """An operator whose rows can be read, which opens it to the row methods.

    It may also offer ``diagonal()`` and ``row_norms()``, which each save a pass over the rows.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> class Doubling:
    ...     shape = (3, 3)
    ...
    ...     def rows(self, indices):
    ...         return 2.0 * np.eye(3)[indices]
    >>> isinstance(Doubling(), randlin.RowAccess)
    True
    """

    shape: tuple[int, int]

    def rows(self, indices: Array) -> Block:
        """Return ``A[indices]``, dense or sparse. Indices may repeat and come in any order."""


@runtime_checkable
class ColumnAccess(Protocol):
    """An operator whose columns can be read, which opens it to the column methods.

    It may also offer ``diagonal()`` and ``column_norms()``, which each save a pass.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A = randlin.Operator((3, 3), columns=lambda indices: np.eye(3)[:, indices])
    >>> isinstance(A, randlin.ColumnAccess), isinstance(A, randlin.RowAccess)
    (True, False)
    """

    shape: tuple[int, int]

    def columns(self, indices: Array) -> Block:
        """Return ``A[:, indices]``, dense or sparse. Indices may repeat and come in any order."""


class Operator(StoredOperator):
    """A `LinearOperator` made from any of products, rows and columns.

    Products that are not given are derived from the rows or the columns, a block at a time.

    Parameters
    ----------
    shape : tuple of int
        ``(m, n)``.
    matvec, rmatvec : callable, optional
        ``A @ x`` and ``A.conj().T @ y``, for one-dimensional vectors.
    rows, columns : callable, optional
        ``A[indices]`` and ``A[:, indices]`` for an integer array, as dense or sparse blocks.
    diagonal : callable or array_like, optional
        The main diagonal, or a function without arguments that returns it.
    dtype : dtype, optional
        The type of the entries.
    matmat, rmatmat : callable, optional
        ``A @ X`` and ``A.conj().T @ Y``, for two-dimensional arrays. They serve Gaussian blocks
        and many right-hand sides.
    row_norms, column_norms : callable or array_like, optional
        The 2-norm of each row and of each column, given as `diagonal` is. Each saves a pass.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> j = np.arange(3)
    >>> A = randlin.Operator((3, 3), rows=lambda i: 0.5 ** abs(i[:, None] - j))
    >>> A @ np.ones(3)
    array([1.75, 2.  , 1.75])
    """

    _stored_as = "Operator"
    _other_names = ("_parts", "_products", *_ENTRIES)

    def __init__(
        self,
        shape: tuple[int, int],
        *,
        matvec: Callable[[Array], Any] | None = None,
        rmatvec: Callable[[Array], Any] | None = None,
        rows: Callable[[Array], Block] | None = None,
        columns: Callable[[Array], Block] | None = None,
        diagonal: Any = None,
        dtype: DTypeLike = np.float64,
        matmat: Callable[[Array], Any] | None = None,
        rmatmat: Callable[[Array], Any] | None = None,
        row_norms: Any = None,
        column_norms: Any = None,
    ) -> None:
        super().__init__(_checks.floating(dtype, "dtype"), _checks.shape(shape, "shape"))
        if matvec is None and matmat is None and rows is None and columns is None:
            raise TypeError("Operator needs at least one of matvec, matmat, rows and columns")
        entries = {
            "rows": rows,
            "columns": columns,
            "diagonal": _as_function(diagonal, min(self.shape), "diagonal"),
            "row_norms": _as_function(row_norms, self.shape[0], "row_norms"),
            "column_norms": _as_function(column_norms, self.shape[1], "column_norms"),
        }
        self._products = dict(zip(_PRODUCTS, (matvec, rmatvec, matmat, rmatmat), strict=True))
        given = self._products | entries
        for name, value in given.items():
            _checks.function(value, name)
        # Only what was given becomes an attribute, since solvers ask by looking for one.
        for name, value in entries.items():
            if value is not None:
                setattr(self, name, value)
        for single, block in (("matvec", matmat), ("rmatvec", rmatmat)):
            if given[single] is None and block is not None:
                given[single] = partial(_on_one_column, block)
        self._parts = SimpleNamespace(shape=self.shape, dtype=self.dtype, **given)

    @property
    def _derived_products(self) -> tuple[str, ...]:
        """Those that solvers derive better themselves. A subclass may have written any."""
        if type(self) is not Operator:
            return ()
        return tuple(name for name in _PRODUCTS if getattr(self._parts, name) is None)

    def _to_stored(self) -> State:
        entries = {name: vars(self).get(name) for name in _ENTRIES}
        return super()._to_stored() | self._products | entries

    def _from_stored(self, state: State) -> None:
        # Where no such function was given, the caller may keep something else under its name.
        theirs: State = {name: None for name in _ENTRIES if not callable(state.get(name))}
        Operator.__init__(self, **state | theirs)
        for name in theirs:
            if state.get(name) is not None:
                setattr(self, name, state[name])

    def _matvec(self, x: Array) -> Array:
        return each_vector(ImplicitMatrix(self._parts).matvec, self._widened(x), self.shape)

    def _rmatvec(self, y: Array) -> Array:
        product = partial(_adjoint, ImplicitMatrix(self._parts).rmatvec)
        return each_vector(product, self._widened(y), self.shape[::-1])

    def _matmat(self, X: Array) -> Array:
        if type(self)._matvec is not Operator._matvec:
            return np.asarray(super()._matmat(X))
        return all_columns(ImplicitMatrix(self._parts).matmat, self._widened(X))

    def _rmatmat(self, Y: Array) -> Array:
        if type(self)._rmatvec is not Operator._rmatvec:
            return np.asarray(super()._rmatmat(Y))
        return all_columns(partial(_adjoint, ImplicitMatrix(self._parts).rmatmat), self._widened(Y))

    def _widened(self, x: Array) -> Array:
        return np.asarray(x, np.result_type(self.dtype, x.dtype))


def _as_function(value: Any, size: int, name: str) -> Any:
    """Turn a vector into a function that returns a copy of it."""
    if value is None or callable(value):
        return value
    return _checks.vector(value, size, name).copy().copy


def _on_one_column(product: Callable[[Array], Any], x: Array) -> Any:
    return product(x[:, None])


def _adjoint(product: Callable[[Array], Array], y: Array) -> Array:
    """Take a product, and report a missing adjoint as SciPy does."""
    try:
        return product(y)
    except MissingAccessError as error:
        raise NotImplementedError(str(error)) from None
