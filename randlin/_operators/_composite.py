"""The matrices inside SciPy's sums, products, multiples, powers and adjoints of operators.

SciPy does not export the classes of these, so they are learnt from examples. Only those very
classes are opened, through the documented ``args``: a subclass may do anything.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from randlin._operators._sparse import SparseMatrix
from randlin._typing import Block

# A product of sparse matrices is formed if it takes up to this many terms for each of their
# entries. More would make each step on the result dearer than one on the operator.
_FILL = 16
# A higher power is not formed.
_HIGHEST_POWER = 4


class ClosedError(ValueError):
    """The operator does not hold its entries, or they are too many to form."""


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


def expression(operator: Any, memory: float) -> Expression | None:
    """Take `operator` apart without any arithmetic, or return None if some part is closed."""
    try:
        return _open(operator, memory)
    except (ValueError, TypeError, AttributeError, RecursionError):
        return None  # That includes a SciPy whose operators are laid out otherwise.


def _open(operator: Any, memory: float) -> Expression:
    kind = _kinds().get(type(operator))
    if kind is None or {"matvec", "_matvec", "_matmat"} & vars(operator).keys():
        raise ClosedError
    first, *rest = operator.args
    inner = _open(first, memory) if isinstance(first, LinearOperator) else _leaf(first)
    if kind == "matrix":
        return inner
    if kind in ("adjoint", "adjoint of matrix"):
        return inner._replace(form=lambda: inner.form().T.conj())
    if kind == "transpose":
        return inner._replace(form=lambda: inner.form().T)
    (second,) = rest
    if kind == "multiple":
        return inner._replace(form=lambda: second * inner.form())
    if kind == "power" and not 0 < second <= _HIGHEST_POWER:
        raise ClosedError
    parts = [inner] * second if kind == "power" else [inner, _open(second, memory)]
    dense = any(part.dense for part in parts)
    if dense and kind != "sum":
        raise ClosedError  # It would cost as many products as it has columns.

    def join(left: Block, right: Block) -> Block:
        return left + right if kind == "sum" else _product(left, right, memory)

    def form() -> Block:
        return reduce(join, (part.form() for part in parts))

    return Expression(form, sum(part.entries for part in parts), dense)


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
