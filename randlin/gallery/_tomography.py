"""Parallel-beam tomography."""

import math

import numpy as np
import scipy.sparse

from randlin._typing import Seed
from randlin.gallery._common import Values, count

# A chord shorter than this, in pixels, is the rounding error of a ray that grazes a corner.
_GRAZE = 1e-9


def tomography(size: int, views: int) -> scipy.sparse.csr_array:
    """Return the matrix that takes a square image to its sums along parallel rays.

    An entry is the length of a ray within a pixel of side one. View ``k`` has the angle
    ``t = pi * k / views``, and its rays are the lines ``column * cos(t) + row * sin(t) = s``,
    measured from the centre of the image. The detectors ``s`` are one pixel apart, centred, and
    span the diagonal. A ray that misses the image gives a row of zeros.

    Parameters
    ----------
    size : int
        Pixels along a side. They are numbered in C order.
    views : int
        The number of angles.

    Returns
    -------
    csr_array
        With ``size ** 2`` columns. ``(A @ image.ravel()).reshape(views, -1)`` has a row for each
        view and a column for each detector.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import gallery
    >>> (gallery.tomography(2, views=2) @ np.array([1, 2, 3, 4])).reshape(2, -1)
    array([[0., 4., 6., 0.],
           [0., 3., 7., 0.]])
    """
    size, views = count("size", size), count("views", views)
    detectors = size + 2 * math.ceil(size * (math.sqrt(2) - 1) / 2)
    row, column = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    pixels = np.tile(np.arange(size * size, dtype=np.int32), (2, 1))
    blocks = []
    for angle in np.pi * np.arange(views) / views:
        cos, sin = math.cos(angle), math.sin(angle)
        centres = column * cos + row * sin + (detectors - 1) / 2
        rays = np.floor(centres).astype(np.int32) + np.array([[0], [1]], np.int32)
        # The chord of a square is a trapezoid in the distance of the ray from its centre.
        narrow, wide = sorted([abs(cos), abs(sin)])
        slope = ((wide + narrow) / 2 - abs(rays - centres)) / max(narrow, _GRAZE)
        chords = np.minimum(slope, 1) / wide
        hit = chords > _GRAZE
        entries = chords[hit], (rays[hit], pixels[hit])
        blocks.append(scipy.sparse.csr_array(entries, shape=(detectors, size * size)))
    return scipy.sparse.vstack(blocks, format="csr")


def phantom(size: int, *, discs: int = 8, rng: Seed = 0) -> Values:
    """Return an image of random discs on an empty background, for `tomography`.

    Parameters
    ----------
    size : int
        Pixels along a side.
    discs : int, optional
        The number of discs. Each has a density between 0.5 and 1, and covers earlier ones.
    rng : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    ndarray
        Of shape (size, size).

    Examples
    --------
    >>> from randlin import gallery
    >>> image = gallery.phantom(32)
    >>> image.shape, float(image.min())
    ((32, 32), 0.0)
    """
    size, generator = count("size", size), np.random.default_rng(rng)
    row, column = (np.indices((size, size)) + 0.5) / size
    image = np.zeros((size, size))
    for _ in range(count("discs", discs)):
        down, across, radius, density = generator.uniform(
            [0.15, 0.15, 0.04, 0.5], [0.85, 0.85, 0.12, 1]
        )
        image[np.hypot(row - down, column - across) <= radius] = density
    return image
