"""Read the entries on a pattern, and check them against the operator with a random vector."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from randlin._problem._probing._colouring import Colouring
from randlin._problem._probing._products import NoiseError, Products
from randlin._typing import Array, Sparse

# A row fails if it misses by this many times the measured noise. Less catches weaker missing
# entries, and raises false alarms where the noise depends on the vector.
MARGIN = 20
# Beyond this relative noise the entries are not worth having.
_MAX_NOISE = 0.05
# On a pattern that has passed before, a miss below this share of the row is taken for noise,
# which saves the product that would measure it.
_TRUSTED_MISS = 1e-2


@dataclass
class Reading:
    """A recovered matrix, the rows in which it fails the check, and by how much each `misses`."""

    matrix: Sparse
    failed: Array
    misses: Array


def read(
    product: Products,
    colouring: Colouring,
    rng: np.random.Generator,
    *,
    leaks: bool = False,
    trusted: bool = False,
) -> Reading:
    """Take a product for each colour, one to check, and one more if there may be noise."""
    product.require(colouring.count + 1)
    weights = rng.uniform(1, 2, colouring.count) * rng.choice([-1, 1], colouring.count)
    matrix, blend = colouring.read(product, weights)
    g, image = product.random(rng)
    misses = abs(image - matrix @ g)
    sizes = row_sizes(matrix)
    allowed = (_TRUSTED_MISS if trusted else product.rounding) * sizes

    if leaks or (misses > allowed).any():
        noise = measure_noise(product(weights[colouring.colours]), blend, sizes)
        bound = noise.max() if leaks else noise_bound(noise, sizes)
        allowed = np.maximum(product.rounding * sizes, MARGIN * bound)
        if leaks:
            _clear_noise(matrix, noise.max())
    matrix.eliminate_zeros()
    return Reading(matrix, np.flatnonzero(misses > allowed), misses)


def measure_noise(y: Array, blend: Array, sizes: Array) -> Array:
    """Compare `y`, the product with a blend of vectors, with the same `blend` of their products.

    They are equal for a linear map, whatever its pattern. So their difference is noise alone.
    """
    noise = abs(y - blend)
    if noise.sum() > _MAX_NOISE * max(abs(y).sum(), sizes.sum()):
        raise NoiseError("its products are too noisy, or it is not linear")
    return noise


def row_sizes(matrix: Sparse) -> Array:
    """Return the rows' absolute sums, which unlike their norms cannot overflow in any units."""
    sizes = csr_array((abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    return sizes @ np.ones(matrix.shape[1], sizes.dtype)


def noise_bound(noise: Array, sizes: Array) -> Array:
    """Bound each row's noise, whether it is alike in all rows or grows with the row's size."""
    sizes = sizes + noise
    relative = np.divide(noise, sizes, out=np.zeros_like(noise), where=sizes > 0)
    return np.minimum(relative.max() * sizes, noise.max())


def _clear_noise(matrix: Sparse, bound: float) -> None:
    """Set to zero the entries that noise alone could explain."""
    sizes = abs(matrix.data)
    keep = sizes > bound
    doubtful = np.flatnonzero(~keep & (sizes > bound / 2))
    if doubtful.size and matrix.shape[0] == matrix.shape[1]:
        # An entry near the bound follows its mirror image, so a symmetric pattern stays so.
        rows = np.searchsorted(matrix.indptr, doubtful, side="right") - 1
        keep[doubtful] = abs(matrix[matrix.indices[doubtful], rows]) > bound
    matrix.data[~keep] = 0
