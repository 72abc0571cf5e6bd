"""The part of a null space that is known."""

from collections.abc import Callable

import numpy as np

from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import epsilon, evening, gaussian, inner, norm

# A product or a curvature within this many roundings of the diagonal's counts as zero.
_ROUNDINGS = 1000


class NullSpace:
    """Null vectors of a Laplacian, one for each component, and orthonormal ones found besides.

    `projection` may give the part of a vector along any number of others.
    """

    def __init__(self) -> None:
        self.projection: Callable[[Array], Array] | None = None
        self.vectors: list[Array] = []
        self._label: Array | None = None
        self._vector: Array | None = None
        self._weights: Array | None = None

    def __bool__(self) -> bool:
        return self._weights is not None or bool(self.vectors or self.projection)

    def add_components(self, label: Array, count: int, vector: Array | None) -> None:
        """Add `vector`, or all ones, cut apart along the `count` components in `label`."""
        self._label, self._vector = label if count > 1 else None, vector
        squares = np.bincount(label, None if vector is None else vector * vector)
        self._weights = 1 / np.where(squares > 0, squares, np.inf)
        found, self.vectors = self.vectors, []
        for u in found:
            self.add(u)

    def add(self, u: Array) -> bool:
        """Add what is new in the null vector `u`, and tell whether anything was."""
        if (new := self._new_part(u)) is not None:
            self.vectors.append(new)
        return new is not None

    def _new_part(self, u: Array) -> Array | None:
        u, before = u.copy(), norm(u)
        self.remove(u)
        if not 1e-3 * before < (size := norm(u)) < np.inf:
            return None
        return u / size

    def consider(self, A: Matrix, u: Array, *, exact: bool = False, lenient: bool = False) -> bool:
        """Add `u` if two products show it to be a null vector of the Hermitian `A`.

        The test is on the scale of the diagonal where the vector lives, so that a badly scaled
        matrix does not pass for singular. Only if `lenient` is it on the scale of whole rows,
        which an empty row needs. A vector that is not `exact` comes from an iteration.
        """
        if (new := self._new_part(u)) is None:
            return False
        rounding = epsilon(new.dtype)
        trial = gaussian(np.random.default_rng(0), len(new), new.dtype)
        trial = trial / norm(trial) if lenient else trial * new
        image, reference = A.matvec(new), A.matvec(trial)
        if lenient:  # Beside a few huge rows, every vector that avoids them would look null.
            weights = evening(abs(reference))
            image, reference = weights * image, weights * reference
        share = _ROUNDINGS * rounding if exact else 10 * rounding**0.4
        flat = abs(inner(new, image)) <= _ROUNDINGS * rounding * abs(inner(trial, reference))
        if null := norm(image) <= share * norm(reference) and (flat or lenient):
            self.vectors.append(new)
        return null

    def remove(self, x: Array) -> None:
        """Project `x` in place onto the orthogonal complement."""
        label, vector, weights = self._label, self._vector, self._weights
        for part in () if weights is None else (x.real, x.imag) if x.dtype.kind == "c" else (x,):
            assert weights is not None
            terms = part if vector is None else vector * part
            if label is None:
                means = np.add.reduce(terms, dtype=np.float64) * weights[0]
            else:
                means = (np.bincount(label, terms) * weights)[label]
            part -= means if vector is None else vector * means
        if self.projection is not None:
            np.subtract(x, self.projection(x), out=x, casting="same_kind")
        for u in self.vectors:
            part = np.sum(u.conj() * x) * u
            np.subtract(x, part if x.dtype.kind == "c" else part.real, out=x, casting="same_kind")

    def nearest(self, x: Array, x0: Array) -> Array:
        """Return `x`, moved within the null space to lie nearest `x0`."""
        if not self:
            return x
        step = x - x0
        self.remove(step)
        step += x0
        return step


class ObliqueNullSpace(NullSpace):
    """That of any square A, as the inverse of ``A + shift I`` shows it.

    That inverse times the shift keeps null vectors, and all but annihilates the range of A. So
    `remove` projects onto the range, where plain steps lie.
    """

    def __init__(self, inverse: Callable[[Array, Array], object], shift: Array | float) -> None:
        super().__init__()
        self._inverse, self._shift = inverse, shift

    def __bool__(self) -> bool:
        return True

    def remove(self, x: Array) -> None:
        part = x.copy()
        for _ in range(2):  # Once leaves the shift over the least eigenvalue of the range.
            self._inverse((self._shift * part).astype(x.dtype, copy=False), part)
        x -= part
