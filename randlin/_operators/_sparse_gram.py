"""The sparse matrix ``B^H W B`` of a CSR matrix B: its size, its cost and its entries."""

import numpy as np

from randlin import _kernels
from randlin._operators._sparse import Compressed
from randlin._threads import interruptible
from randlin._typing import Array, Sparse

# Rows that are counted to predict its size, one to each bit of a word.
_SAMPLE = 64
# The golden ratio spreads them over the places within a row.
_GOLDEN = (5**0.5 - 1) / 2
# The work of forming it for each multiplication and each entry; and an entry's words at the peak.
_PRODUCT, _ENTRY, WORDS = 4, 15, 3
# With more multiplications it is formed beside the main thread, which then sees Ctrl-C.
_LONG = 3e7


def multiplications(B: Sparse) -> float:
    """Return those that forming it takes."""
    return float(np.square(np.diff(B.indptr), dtype=np.float64).sum())


def gram_work(multiplications: float, entries: float) -> float:
    """Return the cost of forming it, beside a few passes over B."""
    return _PRODUCT * multiplications + _ENTRY * entries


def gram_entries(B: Sparse) -> float:
    """Predict its entries from a few rows, which are picked by their share of the products."""
    n = B.shape[1]
    if not B.nnz:
        return float(n)
    places = np.arange(_SAMPLE)
    squares = np.square(np.diff(B.indptr), dtype=np.float64).cumsum()
    rows = np.searchsorted(squares, (places + 0.5) / _SAMPLE * squares[-1])
    offsets = places * _GOLDEN % 1 * (B.indptr[rows + 1] - B.indptr[rows])
    picked = B.indices[B.indptr[rows] + offsets.astype(np.intp)]
    (bits, reached), products = np.zeros((2, n), np.uint64), np.zeros(n)
    bits[picked] = np.uint64(1) << places.astype(np.uint64)
    _kernels.normal.reach(*Compressed.of(B)[:2], bits, reached, products)
    reached = reached[reached > 0]
    counts = np.array([np.count_nonzero(reached & bit) for bit in bits[picked]])
    return min(float(np.mean(counts / products[picked]) * squares[-1]) + n, float(n) * n)


def sparse_gram(B: Sparse, weights: Array | None = None) -> Sparse:
    """Form it, with sorted rows. W is the diagonal matrix of `weights`, or the identity."""

    def form() -> Sparse:
        right = B.conj(copy=False)
        if weights is not None:
            data = right.data * np.repeat(weights, np.diff(B.indptr))
            right = type(B)((data, B.indices, B.indptr), B.shape)
        # The transpose comes unsorted, and transposing that sorts it.
        return (B.T.tocsr() @ right).T.tocsr()

    return interruptible(form) if multiplications(B) > _LONG else form()
