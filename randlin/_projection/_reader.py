"""The rows or columns of a `Matrix`, in the form that the sweep kernels take."""

from typing import Any

import numpy as np
from scipy import sparse

from randlin._checks import WORKSPACE
from randlin._operators import Compressed, DenseMatrix, ImplicitMatrix, Matrix, SparseMatrix
from randlin._operators._base import BLOCK_ENTRIES, contiguous
from randlin._projection._steps import require_finite, require_room
from randlin._typing import Array, Block
from randlin._vectors import magnitude

# A stored matrix is taken whole once this share of its rows has been picked out one by one, which
# has then cost about as much.
_PIECEMEAL_SHARE = 1 / 8
# Entries that one call of a kernel may visit: Python's overhead against the delay of Ctrl-C.
KERNEL_ENTRIES = 2**22


class RowReader:
    """The rows of ``A``, or with `transposed` those of ``A^T``.

    A stored matrix is read in place if its layout suits. Otherwise rows are fetched in batches.
    `sparing` fetches the first rows in any case, for a caller who may never need the rest. With
    `summed`, no sparse row repeats an index.

    Attributes
    ----------
    count, length : int
        The number of rows, and the length of each.
    whole : ndarray, tuple or None
        All rows, if they are at hand.
    """

    def __init__(
        self,
        A: Matrix,
        dtype: np.dtype[Any],
        *,
        transposed: bool = False,
        sparing: bool = False,
        summed: bool = False,
    ) -> None:
        self._summed = summed
        self.A, self.transposed, self.dtype = A, transposed, dtype
        self.count, self.length = A.shape[::-1] if transposed else A.shape
        self.whole: Any = None
        self._fetched = 0
        if isinstance(A, SparseMatrix) or (not sparing and runs_along(A, transposed)):
            self.take_whole()

    @property
    def width(self) -> float:
        """The entries that a row holds, on average."""
        return self.A.width(self.transposed)

    def take_whole(self) -> None:
        """Have all rows at hand from now on, if A is stored and any copy of it fits."""
        A, in_place = self.A, runs_along(self.A, self.transposed)
        if isinstance(A, SparseMatrix):
            as_given = in_place and not self._summed
            arrays = A.arrays if as_given else Compressed.of(A.csc if self.transposed else A.csr)
            self.whole = tuple(arrays)
        elif isinstance(A, DenseMatrix) and (in_place or A.array.nbytes <= WORKSPACE):
            array = A.array.T if self.transposed else A.array
            self.whole = array if in_place else contiguous(array)

    def spare_blas(self) -> None:
        """Keep the products of A from waking the threads of BLAS, since ours will be at work."""
        if isinstance(self.A, DenseMatrix):
            self.A.by_blas = False

    def batch(self) -> tuple[int, int]:
        """Return the least and the most rows that are worth handling at once."""
        entries = getattr(self.A, "batch_entries", None)
        usual = BLOCK_ENTRIES if self.whole is None else KERNEL_ENTRIES
        most = max(int((entries or usual) / self.width), 1)
        return (most if entries else 1), most

    def require_room(self, size: int) -> None:
        """Refuse blocks of `size` rows if they have to be fetched, and are too large for that."""
        if self.whole is None and size > 1:
            require_room(size, self.width * self.dtype.itemsize)

    def read(self, indices: Array) -> Block:
        """Return these rows, dense or CSR. They last only until A is next used."""
        return self.A.lines(indices, self.transposed)

    def squares(self) -> Array:
        """Return the squared norm of every row."""
        return self.A.column_squares() if self.transposed else self.A.row_squares()

    def fetch(self, order: Array) -> tuple[Any, Array, Array | None]:
        """Return rows that include those in `order`, the slot of each, and the index of each row.

        The last is None if the rows are `whole`.
        """
        if self.whole is None and self._fetched >= _PIECEMEAL_SHARE * self.count:
            self.take_whole()
        if self.whole is not None:
            return self.whole, order, None
        self._fetched += order.size
        indices, slots = np.unique(order, return_inverse=True)
        block = self.read(indices)
        if not np.can_cast(block.dtype, self.dtype, "same_kind"):
            raise TypeError(
                f"{self.A.name} returned {block.dtype} entries in a system of type {self.dtype}; "
                "give the operator the right dtype"
            )
        if not self.A.stored:
            # They are kept across products, which may refill the operator's buffer.
            layout = {} if sparse.issparse(block) else {"order": "C"}
            block = block.astype(self.dtype, copy=isinstance(self.A, ImplicitMatrix), **layout)
            require_finite(magnitude(block.data if sparse.issparse(block) else block))
        if sparse.issparse(block):
            block = block.tocsr(copy=self._summed)
            if self._summed:
                block.sum_duplicates()
            return tuple(Compressed.of(block)), slots, indices
        return contiguous(block), slots, indices


def runs_along(A: Matrix, transposed: bool) -> bool:
    """Tell whether the rows of ``A``, or of ``A^T``, lie one after another in memory."""
    return isinstance(A, (DenseMatrix, SparseMatrix)) and A.by_rows != transposed
