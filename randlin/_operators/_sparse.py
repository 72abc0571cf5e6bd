"""Sparse matrices. CSR, CSC and DIA are read in place, unless duplicates have to be summed."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from randlin import _checks, _kernels
from randlin._indices import check_before_conversion, check_compressed, unsigned
from randlin._lazy import lazy
from randlin._operators._base import Matrix, conjugated, contiguous, read_only, safe_scale
from randlin._threads import bound_to_range, over_range, piece_count, spread
from randlin._typing import Array, Sparse
from randlin._vectors import accumulate

# Repeated rows are sought after this many products, since looking costs about two; in a matrix with
# this much work; and used if their runs have this mean length.
_BEFORE_RUNS, _RUNS_WORK, _RUN = 12, 30_000, 8


class Compressed(NamedTuple):
    """The arrays of a CSR or CSC matrix as kernels take them: read-only, with unsigned indices."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, matrix: Sparse) -> "Compressed":
        """View a CSR or CSC matrix whose indices are known to be valid."""
        return cls(unsigned(matrix.indptr), unsigned(matrix.indices), contiguous(matrix.data))


class SparseMatrix(Matrix):
    """A sparse matrix with checked indices.

    Attributes
    ----------
    by_rows : bool
        Whether `arrays` is CSR rather than CSC.
    """

    stored = has_rows = has_columns = True

    def __init__(self, matrix: Sparse, name: str = "A", *, rescale: bool = True) -> None:
        shape = _checks.shape(matrix.shape, name)
        dtype = _checks.floating(matrix.dtype, name)
        self.by_rows = matrix.format != "csc"
        self._bands = None
        if matrix.format not in ("csr", "csc"):
            check_before_conversion(matrix, name)
        if matrix.format == "dia" and matrix.dtype == dtype and safe_scale(matrix.data) == 1:
            self._bands = matrix  # Its products are the fastest, so convert only for other uses.
            super().__init__(shape, dtype, 0.6 * matrix.data.size + 2 * shape[0], name)
            return
        super().__init__(shape, dtype, 0, name)
        arrays = self._compress(matrix)
        self.work = float(len(arrays.data) + 2 * (len(arrays.indptr) - 1))
        self.scale = safe_scale(arrays.data) if rescale else 1.0
        if self.scale != 1:
            arrays = arrays._replace(data=contiguous(arrays.data * self.scale))
        self.arrays = arrays

    def _compress(self, matrix: Sparse) -> Compressed:
        if matrix.format not in ("csr", "csc"):
            matrix = matrix.tocsr(copy=True)
        major, minor = self.shape if self.by_rows else self.shape[::-1]
        stored = check_compressed(matrix, major, minor, self.name)
        data = contiguous(matrix.data[:stored].astype(self.dtype, copy=False))
        arrays = Compressed(unsigned(matrix.indptr), unsigned(matrix.indices[:stored]), data)
        # Duplicates that cancel would leave their rounding in every product, and belie every fact.
        pattern, duplicates = arrays[:2], _kernels.duplicates
        if duplicates.excluded(*pattern) or not duplicates.found(*pattern, np.full(minor, -1)):
            return arrays
        # Unlike a sort, the change of format keeps the order in which they are to be added.
        summed = self._container(arrays).asformat("csc" if self.by_rows else "csr")
        summed.sum_duplicates()
        return Compressed.of(summed.asformat(matrix.format))

    def _container(self, arrays: Compressed) -> Sparse:
        indptr, indices, data = arrays
        signed = (indices.view(f"i{indices.itemsize}"), indptr.view(f"i{indptr.itemsize}"))
        container = sparse.csr_array if self.by_rows else sparse.csc_array
        return container((data, *signed), shape=self.shape)

    def copy(self) -> "SparseMatrix":
        """Return the same matrix in arrays of its own."""
        copy = SparseMatrix.__new__(SparseMatrix)
        arrays = Compressed(*(read_only(part.copy()) for part in self.arrays))
        work = len(arrays.data) + 2 * (len(arrays.indptr) - 1)
        Matrix.__init__(copy, self.shape, self.dtype, work, self.name)
        copy.arrays, copy.by_rows, copy.scale, copy._bands = arrays, self.by_rows, self.scale, None
        return copy

    def follow(self, other: Matrix) -> bool:
        assert isinstance(other, SparseMatrix)  # What is known of it may rest on each single entry.
        same = (self.by_rows, self.scale) == (other.by_rows, other.scale)
        return same and all(map(np.array_equal, self.arrays, other.arrays))

    @lazy
    def arrays(self) -> Compressed:
        """The entries without duplicates, perhaps unsorted."""
        return self._compress(self._bands)

    @lazy
    def _canonical(self) -> Sparse:
        matrix = self._container(self.arrays)
        return matrix if matrix.has_canonical_format else matrix.sorted_indices()

    @lazy
    def csr(self) -> Sparse:
        """The matrix in sorted CSR form without duplicates. Copy it before any change."""
        return self._canonical.tocsr()

    @lazy
    def csc(self) -> Sparse:
        """The matrix in sorted CSC form without duplicates. Copy it before any change."""
        return self._canonical.tocsc()

    @lazy
    def has_symmetric_pattern(self) -> bool:
        """Whether each stored entry of a square matrix has a stored mirror image."""
        indptr, indices, _ = Compressed.of(self.csr)
        return bool(_kernels.symbolic.mirrored(indptr, indices, indptr.copy()))

    @property
    def transposed_pattern(self) -> Sparse:
        """The entries by columns, or by rows if those have the same pattern and save a copy."""
        return self.csr if self.has_symmetric_pattern else self.csc

    @lazy
    def by_row_arrays(self) -> Compressed:
        """The entries by rows, in whatever order within a row."""
        return self.arrays if self.by_rows else Compressed.of(self.csr)

    @lazy
    def _gather(self) -> Callable[[Array, Array], float]:
        if self._bands is not None:
            offsets, data = self._bands.offsets.astype(np.int64), self._bands.data
            product = bound_to_range(_kernels.sparse.gather_bands, self.shape[0], self.work)
            return partial(product, contiguous(offsets), contiguous(data))
        cuts = balanced_cuts(self.arrays.indptr, piece_count(self.work))
        pieces = [partial(_kernels.sparse.gather, *cut, *self.arrays) for cut in pairwise(cuts)]
        return pieces[0] if len(pieces) == 1 else partial(_sum_of_pieces, pieces)

    def _scatter(self, y: Array, out: Array) -> None:
        accumulate(_kernels.sparse.scatter, len(y), self.work, out, *self.arrays, y)

    def _matvec(self, x: Array, out: Array) -> None:
        if self.by_rows:
            self._gather(x, out)
        else:
            self._scatter(x, out)

    def _rmatvec(self, y: Array, out: Array) -> None:
        transposed = self._scatter if self.by_rows else self._gather
        if self.dtype.kind == "c":
            conjugated(transposed, y, out)
        else:
            transposed(y, out)

    def curvature(self, p: Array, out: Array) -> float:
        if not self.by_rows:
            return super().curvature(p, out)
        self.products += 1
        patient = self.products > _BEFORE_RUNS and self.work > _RUNS_WORK
        return (self._by_runs if patient else self._gather)(p, out)

    @lazy
    def _by_runs(self) -> Callable[[Array, Array], float]:
        """The product that skips repeated rows, if enough of them repeat. It never verifies."""
        n = self.shape[0]
        starts = np.empty(n // _RUN + 2, np.int64)
        count = 0 if self._bands is not None else _kernels.stencil.find_runs(*self.arrays, starts)
        if not count:
            return self._gather
        product = bound_to_range(_kernels.stencil.curvature, count, self.work / 2)
        return partial(product, starts[: count + 1].copy(), *self.arrays)

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return np.asarray(self._canonical @ X)

    def rmatmat(self, Y: Array) -> Array:
        self.products += Y.shape[1]
        return np.asarray(self._canonical.T @ Y.conj()).conj()

    def rows(self, indices: Array) -> Sparse:
        return self.csr[indices]

    def columns(self, indices: Array) -> Sparse:
        return self.csc[:, indices]

    def width(self, transposed: bool = False) -> float:
        return self.work / max(self.shape[transposed], 1)

    def diagonal(self) -> Array:
        return np.asarray(self._canonical.diagonal())

    def is_diagonal(self) -> bool:
        if self._bands is not None:
            return not self._bands.offsets.any()
        indptr, indices, _ = self.arrays
        if len(indices) >= len(indptr):
            return False
        lines = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr).astype(np.intp))
        return bool((indices == lines).all())

    def row_squares(self) -> Array:
        return self._squares(self.by_rows, self.shape[0])

    def column_squares(self) -> Array:
        return self._squares(not self.by_rows, self.shape[1])

    def _squares(self, compressed_axis: bool, size: int) -> Array:
        matrix = self._canonical
        if not compressed_axis:
            squares = np.square(abs(matrix.data), dtype=np.float64)
            return np.bincount(matrix.indices, squares, size).astype(np.float64, copy=False)
        indptr, _, data = Compressed.of(matrix)
        out = np.empty(size)
        over_range(_kernels.sparse.row_squares, size, self.work, indptr, data, out)
        return out

    def gram_matvec(self, v: Array, weights: Array | None, out: Array) -> None:
        if not self.by_rows:
            super().gram_matvec(v, weights, out)
            return
        arguments = tuple(self.arrays), self._or_empty(weights), v
        accumulate(_kernels.gram.multiply, self.shape[0], self.work, out, *arguments)

    def gram(self, weights: Array | None) -> Array:
        m, n = self.shape
        lower = np.empty((n, n), np.promote_types(self.dtype, np.float64))
        arguments = *Compressed.of(self.csr), self._or_empty(weights)
        work = self.work * (1 + self.work / max(m, 1) / 2)
        accumulate(_kernels.gram.lower_triangle, m, work, lower, *arguments)
        return (lower + np.tril(lower, -1).conj().T).astype(self.dtype, copy=False)

    def gram_diagonal(self, weights: Array | None) -> Array:
        m, n = self.shape
        arguments = *Compressed.of(self.csr), self._or_empty(weights)
        return accumulate(_kernels.gram.diagonal, m, self.work, np.empty(n), *arguments)

    def _or_empty(self, weights: Array | None) -> Array:
        return np.empty(0, np.finfo(self.dtype).dtype) if weights is None else weights

    def require_finite(self) -> None:
        _checks.finite(self.arrays.data, self.name)


def _sum_of_pieces(pieces: Sequence[Callable[..., float]], x: Array, out: Array) -> float:
    return sum(spread(lambda k: pieces[k](x, out), len(pieces)))


def balanced_cuts(indptr: Array, count: int) -> list[int]:
    """Return the ends of `count` runs of rows that have about equally many entries."""
    if count == 1:
        return [0, len(indptr) - 1]
    shares = np.linspace(0, indptr[-1], count + 1)[1:-1].astype(indptr.dtype)
    return [0, *np.searchsorted(indptr, shares).tolist(), len(indptr) - 1]
