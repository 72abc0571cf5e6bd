"""Find the pattern of a tall stencil whose rows and columns lie on grids of different sizes.

The differences along an axis of n nodes number n - 1, so a gradient's entries drift away from any
diagonal. The gaps between the columns of a row stay the same, though, and a modulus that divides
no gap leaves each row one entry per colour. A second product, with a random label on each column,
names that entry's column.
"""

import numpy as np
from scipy.sparse import csr_array

from randlin._problem._probing._products import Products, UnstructuredError
from randlin._typing import Sparse

# Each modulus settles the rows whose gaps it does not divide, for two products per colour.
_MODULI = (3, 5, 7, 11)
# A stencil has few distinct gaps. More would let an unstructured operator cost more products.
_MAX_GAPS = 16


def drifting_pattern(product: Products, rng: np.random.Generator) -> Sparse:
    """Return the pattern. The products must be exact to rounding, for the labels are close."""
    m, n = product.shape
    by_label = rng.permutation(n)
    ladder = 1 + (np.arange(n) + rng.uniform(0.25, 0.75, n)) / n
    labels = ladder[np.argsort(by_label)]
    pattern = csr_array((m, n), dtype=bool)
    unsettled = np.ones(m, bool)
    for modulus in _MODULI:
        found, settled = np.full((m, modulus), -1), unsettled.copy()
        for colour in range(modulus):
            spikes = np.arange(colour, n, modulus)
            plain, labelled = product.of_spikes(spikes), product.of_spikes(spikes, labels[spikes])
            single = abs(labelled) / 2 < abs(plain)
            ratios = (labelled[single] / plain[single]).real
            rungs = np.clip((ratios - 1) * n, 0, n - 1).astype(np.intp)
            exact = abs(ratios - ladder[rungs]) < product.rounding
            found[single, colour] = np.where(exact, by_label[rungs], -1)
            settled &= (found[:, colour] >= 0) | (labelled == 0)

        found = np.sort(found[settled], axis=1)
        gaps = np.diff(found, axis=1)[found[:, :-1] >= 0]
        if len(np.unique(gaps)) > _MAX_GAPS or (unsettled.all() and 10 * gaps.size < m):
            break
        rows = np.repeat(np.flatnonzero(settled), (found >= 0).sum(axis=1))
        pattern += csr_array((np.ones(rows.size, bool), (rows, found[found >= 0])), (m, n))
        unsettled &= ~settled
        if not unsettled.any():
            return pattern
    raise UnstructuredError
