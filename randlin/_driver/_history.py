"""The span of the latest solutions, with their images."""

from typing import Any

import numpy as np

from randlin._operators import DenseMatrix, Matrix
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# A part of an image below this many roundings is no new direction.
_ROUNDINGS = 1000
# Directions whose squared images are below this power of epsilon, beside the largest, are left out.
_DEPENDENT = 0.5
# The share of the solutions that stay when there is no more room.
_KEPT = 2 / 3


def _times(rows: Array, v: Array) -> Array:
    matrix = DenseMatrix(rows, rescale=False)
    matrix.by_blas = False
    return matrix.matvec(v.astype(rows.dtype, copy=False))


def _negligible_sum(v: Array) -> float:
    return float(epsilon(v.dtype) ** _DEPENDENT * norm(v))


def adds_up_to_zero(v: Array) -> bool:
    """Tell whether the sum of `v` is only rounding."""
    return bool(abs(v.sum()) <= len(v) ** 0.5 * _negligible_sum(v))


class History:
    """A basis for the latest solutions.

    Those are nearly dependent. So what is kept of each is the part that the earlier ones did not
    predict, which leaves the images far from dependent.
    """

    def __init__(self, A: Matrix, dtype: np.dtype[Any]) -> None:
        self.kind, self.size = (A.scale, dtype), 0
        self._vectors, self._images = (np.empty((0, n), dtype) for n in A.shape[::-1])
        # The inner products of the images, and the coordinates of the latest solutions.
        self._gram = self._latest = np.empty((0, 0), np.promote_types(dtype, np.float64))

    @property
    def bytes(self) -> int:
        """The memory that it holds."""
        return self._vectors.nbytes + self._images.nbytes

    def _overlaps(self, r: Array) -> Array:
        return _times(self._images[: self.size], r.conj()).conj() if self.size else r[:0]

    def fit(self, r: Array) -> tuple[Array, float]:
        """Return the coordinates whose image is nearest `r`, and the norm of that image.

        If `r` adds up to zero then so does the image, which keeps a sum that A conserves.
        """
        values, directions = np.linalg.eigh(self._gram)
        sound = values > epsilon(r.dtype) ** _DEPENDENT * values.max(initial=0)
        roots, directions = np.sqrt(values[sound]), directions[:, sound]
        parts = directions.conj().T @ self._overlaps(r) / roots
        if parts.size and adds_up_to_zero(r):
            sums = self._images[: self.size].sum(axis=1) @ directions / roots
            if abs(excess := sums @ parts) > _negligible_sum(r):
                parts = parts - excess / np.vdot(sums, sums) * sums.conj()
        return directions @ (parts / roots), float(np.linalg.norm(parts))

    def vector(self, coordinates: Array) -> Array:
        """Return the combination of the solutions."""
        return _times(self._vectors[: self.size].T, coordinates)

    def add(self, d: Array, image: Array, most: int, predicted: Array | None = None) -> None:
        """Take in a solution, or what it has beyond the `predicted` coordinates."""
        length = norm(image)
        if predicted is None:
            predicted = self.fit(image)[0]
            if self.size:
                d = d - self.vector(predicted)
                image = image - _times(self._images[: self.size].T, predicted)
        k, new = self.size, norm(image)
        if new > _ROUNDINGS * epsilon(d.dtype) * max(length, float(np.linalg.norm(predicted))):
            if k == len(self._vectors):
                more = max(min(k, most - k), 1)
                self._vectors, self._images = (
                    np.concatenate([rows, np.empty((more, rows.shape[1]), rows.dtype)])
                    for rows in (self._vectors, self._images)
                )
            np.divide(d, new, out=self._vectors[k])
            np.divide(image, new, out=self._images[k])
            self.size, predicted = k + 1, np.append(predicted, new)
            self._gram = _grown(self._gram, (k + 1, k + 1))
            self._gram[:, k] = self._overlaps(self._images[k])
            self._gram[k] = self._gram[:, k].conj()
        kept = max(int(_KEPT * most), 1)
        latest = self._latest[:, max(self._latest.shape[1] + 1 - kept, 0) :]
        self._latest = _grown(latest, (self.size, latest.shape[1] + 1))
        self._latest[:, -1] = predicted / (np.linalg.norm(predicted) or 1.0)
        if self.size >= most:
            self._cut_back()

    def _cut_back(self) -> None:
        rotation, self._latest = np.linalg.qr(self._latest)
        for rows in (self._vectors, self._images):
            rows[: rotation.shape[1]] = rotation.T.astype(rows.dtype) @ rows[: self.size]
        self.size, self._gram = rotation.shape[1], rotation.conj().T @ self._gram @ rotation

    def refresh(self, A: Matrix) -> None:
        """Take the images under a new matrix."""
        images = self._images[: self.size]
        for vector, image, latest in zip(self._vectors, images, self._latest, strict=False):
            A.matvec(vector, image)
            if 0 < (length := norm(image)) < np.inf:  # An old image may have been tiny by chance.
                vector /= length
                image /= length
                latest *= length
        with np.errstate(all="ignore"):
            self._gram = np.asarray(images.conj() @ images.T, self._gram.dtype)
        if not np.isfinite(self._gram).all():
            self.size, self._gram, self._latest = 0, self._gram[:0, :0], self._latest[:0, :0]


def _grown(block: Array, shape: tuple[int, int]) -> Array:
    grown = np.zeros(shape, block.dtype)
    grown[: block.shape[0], : block.shape[1]] = block
    return grown
