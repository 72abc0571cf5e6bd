"""Find a grid, and a fast transform on it under which an operator is nearly diagonal."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from randlin._operators import Matrix
from randlin._problem._samples import Sample, Samples
from randlin._typing import Array
from randlin._vectors import epsilon, magnitude

# The transforms for an axis between walls, by SciPy's name and type: for a zero slope, for zeros on
# the next nodes, and for zeros half a cell away.
_WALLS = (("dct", 2), ("dst", 1), ("dst", 2))
# Axes shorter than this number the fields of a system, and are left alone.
_SHORTEST = 5
# Entries that have grown by this factor since half the way there are on the next line of the grid.
_REVIVAL = 1.2
# Unless the operator is anisotropic, they are also this share of the largest off the diagonal.
_STRONG = 0.3
# On the right grid, the diagonal explains at least this share of a typical frequency's image.
_EXPLAINED = 0.3
# A misfit below this leaves nothing for another transform to gain.
_PERFECT = 1e-6
# An axis is periodic if its two ends are tied by this share of what ties neighbours.
_WRAPPED = 0.3
# An image within this many roundings of the typical one is zero.
ROUNDINGS = 20
_TINY = 1e-150


class Transform(NamedTuple):
    """A transform along each axis of `grid`: None for Fourier's, or one of `_WALLS`.

    With `real`, it keeps only the half of the frequencies that determines a real vector.
    """

    grid: tuple[int, ...]
    kinds: tuple[Any, ...]
    real: bool

    def _axes(self, kind: Any) -> list[int]:
        pairs = enumerate(zip(self.grid, self.kinds, strict=True))
        return [axis for axis, (side, own) in pairs if own == kind and side >= _SHORTEST]

    def _along_walls(self, u: Array, prefix: str) -> Array:
        from scipy import fft

        for name, number in _WALLS:
            if axes := self._axes((name, number)):
                u = getattr(fft, f"{prefix}{name}n")(u, number, axes=axes, norm="ortho")
        return u

    def forward(self, x: Array) -> Array:
        """Return the coefficients of a vector."""
        from scipy import fft

        u, axes = self._along_walls(x.reshape(self.grid), ""), self._axes(None)
        return (fft.rfftn if self.real else fft.fftn)(u, axes=axes, norm="ortho") if axes else u

    def backward(self, u: Array) -> Array:
        """Return the vector that has these coefficients."""
        from scipy import fft

        if axes := self._axes(None):
            sides = [self.grid[axis] for axis in axes]
            u = (fft.irfftn if self.real else fft.ifftn)(u, sides, axes, norm="ortho")
        return self._along_walls(u, "i").ravel()

    def around(self, u: Array) -> Iterator[Array]:
        """Yield the neighbours of all coefficients, one direction at a time."""
        whole = self._axes(None)[: -1 if self.real else None]
        for axis, side in enumerate(self.grid):
            places = np.arange(length := u.shape[axis])
            for moved in (places - 1, places + 1) if side >= _SHORTEST else ():
                mirrored = length - 1 - abs(length - 1 - abs(moved))
                yield u.take(moved % length if axis in whole else mirrored, axis)

    def average(self, u: Array) -> Array:
        """Return the mean of each coefficient and its neighbours."""
        count = 1 + 2 * sum(side >= _SHORTEST for side in self.grid)
        return np.asarray(sum(self.around(u), u) / count)


class Fit(NamedTuple):
    """A diagonal that is fitted to random products.

    Attributes
    ----------
    sizes, left : ndarray
        For each coefficient, the size of its image, and the share of it that the diagonal leaves.
    misfit, weighted_misfit : float
        The mean of that; and the same by the images' sizes.
    score : float
        The mean of its logarithm, which also sees the few frequencies that a wrong wall spoils.
    """

    transform: Transform
    sizes: Array
    left: Array
    misfit: float
    weighted_misfit: float
    score: float


def fit(transform: Transform, samples: list[Sample], unit: float) -> Fit:
    """Fit a diagonal by least squares, to samples whose images are of the size `unit`."""
    cross: Any = 0.0
    given: Any = _TINY
    found: Any = _TINY
    for z, y in samples:
        u, v = transform.forward(z), transform.forward(y / unit)
        cross, given, found = cross + u.conj() * v, given + squares(u), found + squares(v)
    left = np.clip(1 - squares(cross) / (given * found), _PERFECT / 10, 1)
    left *= len(samples) / (len(samples) - 1)  # Chance alone explains one sample.
    # Where an image is all rounding, as under dealiasing, a zero explains it.
    counted = np.where(
        found > (ROUNDINGS * epsilon(y.dtype)) ** 2 * found.mean(), left, _PERFECT / 10
    )
    shares = counted.mean(), (left * found).sum() / found.sum(), np.log(counted).mean()
    return Fit(transform, unit * np.sqrt(found / given), left, *map(float, shares))


def squares(u: Array) -> Array:
    """Return the squared size of each entry, in double precision."""
    total = np.square(u.real, dtype=np.float64)
    return total + np.square(u.imag, dtype=np.float64) if u.dtype.kind == "c" else total


def best_fit(samples: Samples) -> Fit | None:
    """Return the fit of the best transform, or None if the operator is nothing like diagonal."""
    A, taken, (j, entries) = samples.A, samples.take(), samples.column
    unit, real = magnitude(taken[0].y), A.dtype.kind != "c"
    if not (unit > 0 and sum(map(magnitude, [entries, *(y for _, y in taken)])) < math.inf):
        return None

    def best_of(transforms: list[Transform], *earlier: Fit) -> Fit:
        fits = [*earlier, *(fit(transform, taken, unit) for transform in transforms)]
        return min(fits, key=lambda each: each.score)

    # The shares hardly depend on the grid, so one is enough to rule out all.
    first, *others = (
        Transform(grid, (None,) * len(grid), real) for grid in _grids(j, abs(entries))
    )
    best = best_of([first])
    if not min(best.misfit, best.weighted_misfit) < 1 - _EXPLAINED:
        return None
    best = best_of(others, best)
    # Walls on one axis show even while another has the wrong transform.
    for axis in _walled_axes(A, best.transform.grid) if best.misfit > _PERFECT else ():
        before, after = best.transform.kinds[:axis], best.transform.kinds[axis + 1 :]
        best = best_of([best.transform._replace(kinds=(*before, w, *after)) for w in _WALLS], best)
    return best if best.misfit < 1 - _EXPLAINED else None


def _walled_axes(A: Matrix, grid: tuple[int, ...]) -> list[int]:
    """List the axes along which the first node is not tied to the last, for one product."""
    corner = abs(A.matvec(np.eye(1, A.shape[1], dtype=A.dtype)[0])).reshape(grid)
    lines = (np.moveaxis(corner, axis, -1)[(0,) * (len(grid) - 1)] for axis in range(len(grid)))
    return [
        axis
        for axis, line in enumerate(lines)
        if len(line) >= _SHORTEST and not line[-2:].max() > _WRAPPED * line[1:3].max()
    ]


def _grids(j: int, sizes: Array) -> list[tuple[int, ...]]:
    """Read likely grids off column `j`, whose entries fall away from its node along each axis."""
    n, ahead = len(sizes), np.roll(sizes, -j)
    ahead[ahead < 1e3 * epsilon(ahead.dtype) * ahead.max()] = 0
    behind, grids = np.roll(ahead[::-1], 1), []
    # One direction alone may have wrapped around, but is all that a node on a wall has.
    for either, least in ((np.minimum, _STRONG), (np.minimum, 0.0), (np.maximum, _STRONG)):
        near, far, sides = either(ahead, behind), np.maximum(ahead, behind), list[int]()
        while len(sides) < 3 and (side := _first_revival(near, far, least)):
            sides.insert(0, side)
            near, far = near[::side], far[::side]
        first = n // math.prod(sides)
        grids.append((first, *sides))
        if sides and first < _SHORTEST:  # That may be a ripple on one axis, and no fields.
            grids.append((first * sides[0], *sides[1:]))
        if sides and first % sides[0] == 0 and 1 < first // sides[0] < _SHORTEST:
            grids.append((first // sides[0], sides[0], *sides))  # It may hold several fields.
    if all(len(grid) == 1 for grid in grids):  # Strong anisotropy hides an axis.
        grids += [(side,) * d for d in (2, 3) if (side := round(n ** (1 / d))) ** d == n]
    return list(dict.fromkeys(grids))


def _first_revival(near: Array, far: Array, least: float) -> int:
    """Return the least divisor of the length at which `near` is well above `far` half way there.

    It must be at least the share `least` of the largest entry.
    """
    n, least = len(near), least * far[1:].max(initial=0)
    small = np.arange(2, math.isqrt(n) + 1)
    small = small[n % small == 0]
    for side in np.unique([small, n // small]).tolist():
        middle = far[max(3 * side // 8, 1) : 5 * side // 8 + 1].max()
        if side >= _SHORTEST and near[side] > max(_REVIVAL * middle, least):
            return int(side)
    return 0
