"""Give noisy entries back the zero sums of their operator.

Rows that sum to zero make a constant a null vector, and columns that do make the sum of x a
conserved quantity. Noise turns either into a regular matrix, whose inverse moves x along the null
vector by noise over noise. Once the sums are exact again, every test for singularity holds as it
does for a stored matrix.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from randlin._problem._probing._products import Products
from randlin._problem._probing._reading import MARGIN, Reading, noise_bound, row_sizes
from randlin._typing import Array, Sparse
from randlin._vectors import epsilon, norm

# Below this power of epsilon, the error of the entries is the rounding of their recovery.
_EXACT = 0.75
# A total or an asymmetry is real from this many standard deviations of its noise. Fewer resolve a
# smaller shift, and miss more singular operators.
_DEVIATIONS = 6


def relative_noise(reading: Reading) -> float:
    """Return the error of the entries over their size, or 0 if it is only rounding."""
    size = row_sizes(reading.matrix).sum(dtype=np.float64)
    level = float(reading.misses.sum(dtype=np.float64) / size) if size else 0.0
    return level if level > epsilon(reading.matrix.dtype) ** _EXACT else 0.0


def with_zero_sums(product: Products, reading: Reading, rng: np.random.Generator) -> Sparse | None:
    """Return the square matrix, with each component singular that is so within its noise.

    If none is, return None. One that comes near it costs a product.
    """
    from scipy.sparse.csgraph import connected_components

    E, misses = reading.matrix, reading.misses
    ones = np.ones(E.shape[0], E.dtype)
    count, label = connected_components(abs(E), directed=False)

    def throughout(holds: Array) -> Array:
        return np.bincount(label[~holds], minlength=count) == 0

    in_row = MARGIN * noise_bound(misses, row_sizes(E))
    in_column = csr_array((np.ones(E.nnz), E.indices, E.indptr), E.shape).T @ in_row
    by_rows = throughout(abs(E @ ones) <= in_row)
    by_columns = throughout(abs(ones @ E) <= in_column)
    singular = by_rows | by_columns
    if singular.any():
        singular &= _unshifted(product, reading, label, in_row, rng)
    if not singular.any():
        return None
    if norm((E - E.T.conj()).data) <= _DEVIATIONS * norm(misses):
        E, by_columns = (E + E.T.conj()) / 2, np.zeros(count, bool)
    # The diagonal can mend only one kind of sum, and it is the columns that conserve.
    sums = np.where(by_columns[label], ones @ E, E @ ones)
    return csr_array(E - diags_array(sums * singular[label]))


def _unshifted(
    product: Products, reading: Reading, label: Array, bounds: Array, rng: np.random.Generator
) -> Array:
    """Tell for each component whether all the operator's entries add up to zero.

    Noise averages out of that total, so it shows a shift that no one row does. But rows that are
    alike are rounded alike, unless a random vector is added to the ones.
    """
    g = rng.standard_normal(len(label)).astype(product.dtype)
    sums = product(1 + g) - reading.matrix @ g
    totals = np.hypot(np.bincount(label, sums.real), np.bincount(label, sums.imag))
    unit = float(reading.misses.max())
    deviations = unit * np.sqrt(np.bincount(label, (reading.misses / unit) ** 2))
    one_row = np.bincount(label, bounds) / np.bincount(label)  # Few rows are a poor sample.
    return np.asarray(totals <= _DEVIATIONS * deviations + one_row)
