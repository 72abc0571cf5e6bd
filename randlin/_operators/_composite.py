"""The matrices inside SciPy's sums, products, multiples, powers and adjoints of operators.

SciPy does not export the classes of these, so they are learnt from examples. Only those very
classes are opened, through the documented ``args``: a subclass may do anything.
"""

import math
from collections.abc import Callable
from functools import cache, reduce
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randlin._operators._algebra import ReadableProduct, Sum, adjoint, is_scaling
from randlin._operators._base import Matrix
from randlin._operators._dense import DenseMatrix
from randlin._operators._implicit import ImplicitMatrix
from randlin._operators._sparse import SparseMatrix
from randlin._typing import Block

# A product of sparse matrices is formed if it takes up to this many terms for each of their
# entries. More would make each step on the result dearer than one on the operator.
_FILL = 16
# A higher power is not formed.
_HIGHEST_POWER = 4


class ClosedError(ValueError):
    """The operator does not hold its entries, or they are too many to form."""


# These include a SciPy whose operators are laid out otherwise.
_CLOSED = (ValueError, TypeError, AttributeError, RecursionError)


class Expression(NamedTuple):
    """How to `form` an operator's matrix, the entries that it holds, and whether any is dense."""

    form: Callable[[], Block]
    entries: int
    dense: bool


@cache
def _kinds() -> dict[type, str]:
    leaf = aslinearoperator(np.eye(1))
    plain = type("Plain", (LinearOperator,), {"_matvec": lambda _, x: x})(float, (1, 1))
    custom = LinearOperator((1, 1), matvec=abs, dtype=float)
    examples = {
        "matrix": leaf,
        "adjoint of matrix": leaf.H,
        "adjoint": plain.H,
        "transpose": plain.T,
        "sum": plain + plain,
        "product": plain @ plain,
        "multiple": 2 * plain,
        "power": plain**2,
    }
    types = [type(example) for example in (*examples.values(), custom)]
    return {type(one): kind for kind, one in examples.items() if types.count(type(one)) == 1}


def _taken_apart(operator: Any) -> tuple[str, tuple[Any, ...]]:
    """Return the kind of an operator and its operands. A power counts as a product."""
    kind = _kinds().get(type(operator))
    if kind is None or {"matvec", "_matvec", "_matmat"} & vars(operator).keys():
        raise ClosedError
    if kind in ("sum", "product") and len(operator.args) != 2:
        raise ClosedError
    if kind != "power":
        return kind.removesuffix(" of matrix"), tuple(operator.args)
    base, power = operator.args
    if not 0 < power <= _HIGHEST_POWER:
        raise ClosedError
    return "product", (base,) * power


def expression(operator: Any, memory: float) -> Expression | None:
    """Take `operator` apart without any arithmetic, or return None if some part is closed."""
    try:
        return _open(operator, memory)
    except _CLOSED:
        return None


def _open(operator: Any, memory: float) -> Expression:
    if not isinstance(operator, LinearOperator):
        return _leaf(operator)
    kind, operands = _taken_apart(operator)
    inner = _open(operands[0], memory)
    if kind == "matrix":
        return inner
    if kind == "adjoint":
        return inner._replace(form=lambda: inner.form().T.conj())
    if kind == "transpose":
        return inner._replace(form=lambda: inner.form().T)
    if kind == "multiple":
        return inner._replace(form=lambda: operands[1] * inner.form())
    parts = [inner, *(_open(operand, memory) for operand in operands[1:])]
    dense = any(part.dense for part in parts)
    if dense and kind != "sum":
        raise ClosedError  # It would cost as many products as it has columns.

    def join(left: Block, right: Block) -> Block:
        return left + right if kind == "sum" else _product(left, right, memory)

    def form() -> Block:
        return reduce(join, (part.form() for part in parts))

    return Expression(form, sum(part.entries for part in parts), dense)


class Assembled(ImplicitMatrix):
    """The caller's operator, with the rows, columns and diagonal that its `parts` give."""

    def __init__(self, operator: Any, parts: Matrix, computed: bool, name: str) -> None:
        names = ("shape", "dtype", "matvec", "rmatvec", "matmat", "rmatmat")
        lines = {"rows": parts.rows, "columns": parts.columns, "diagonal": parts.diagonal}
        own = {each: getattr(operator, each) for each in names}
        super().__init__(SimpleNamespace(**own, **lines), name)
        self._parts, self.work = parts, parts.work
        self.multiplies = not computed  # No search of a kernel or Gram matrix can beat its rows.

    @property
    def cluster(self) -> Any:  # type: ignore[override]
        return self._parts.cluster * self.scale

    def row_work(self) -> float:
        return self._parts.row_work()

    def reading_work(self) -> float:
        return self.shape[0] * self.row_work()


def assembled(operator: Any, name: str) -> Matrix | None:
    """Open an operator whose parts can all be read, unless it had better be formed whole."""
    if type(operator) not in _kinds() or expression(operator, math.inf) is not None:
        return None
    leaves: list[Matrix] = []
    try:
        parts = _parts(operator, leaves)
    except _CLOSED:
        return None
    return Assembled(operator, parts, not all(leaf.stored for leaf in leaves), name)


def _parts(operator: Any, leaves: list[Matrix]) -> Matrix:
    if hasattr(type(operator), "_as_matrix") or not isinstance(operator, LinearOperator):
        leaves.append(_readable_leaf(operator))
        return leaves[-1]
    kind, operands = _taken_apart(operator)
    inner = _parts(operands[0], leaves)
    if kind == "matrix":
        return inner
    if kind == "adjoint" or (kind == "transpose" and inner.dtype.kind != "c"):
        return adjoint(inner)
    if kind == "transpose":
        raise ClosedError
    if kind == "multiple":
        factor = np.full(inner.shape[0], operands[1], operator.dtype)
        if is_scaling(inner):
            return _readable_leaf(sparse.diags_array(factor * inner.diagonal()))
        return ReadableProduct(_readable_leaf(sparse.diags_array(factor)), inner)
    parts = [inner, *(_parts(operand, leaves) for operand in operands[1:])]
    return Sum(*parts) if kind == "sum" else reduce(ReadableProduct, parts)


def _readable_leaf(matrix: Any) -> Matrix:
    if sparse.issparse(matrix):
        return SparseMatrix(matrix, rescale=False)
    if type(matrix) in (np.ndarray, np.matrix):
        return DenseMatrix(np.asarray(matrix), rescale=False)
    own: Matrix = matrix._as_matrix()
    if own.scale != 1 or not own.has_rows:
        raise ClosedError
    return own


def _leaf(matrix: Any) -> Expression:
    if sparse.issparse(matrix):

        def form() -> Block:
            checked = SparseMatrix(matrix, rescale=False)  # SciPy's sums trust the indices.
            return checked.csr

        return Expression(form, matrix.nnz, False)
    if type(matrix) not in (np.ndarray, np.matrix):
        raise ClosedError
    return Expression(lambda: np.asarray(matrix), matrix.size, True)


def _product(left: Block, right: Block, memory: float) -> Block:
    left, right = left.tocsr(), right.tocsr()
    terms = np.diff(right.indptr)[left.indices].sum(dtype=np.float64)
    if terms > _FILL * (left.nnz + right.nnz) or terms * (left.dtype.itemsize + 8) > memory:
        raise ClosedError("a product of its matrices has too many entries")
    return left @ right
