"""Kernel matrices that are computed a tile at a time and never stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks, _kernels
from randlin._operators._base import batches
from randlin._operators._hermitian import (
    HermitianMatrix,
    HermitianOperator,
    checked_ridge,
    on_diagonal,
)
from randlin._operators._stored import StoredOperator
from randlin._stored import State
from randlin._threads import MAX_PIECES, spread
from randlin._typing import Array

Kernel = Callable[[Array, Array], Array]

# Points along a side of a tile. A larger tile has less overhead, but leaves the cache.
_TILE = 256


@dataclass(frozen=True)
class _Radial:
    """A built-in kernel, in the terms of `randlin._kernels.radial`."""

    squared: bool
    root: bool
    rate: float
    linear: float = 0.0
    quadratic: float = 0.0

    def widened(self, factor: float) -> "_Radial":
        """Return the kernel whose length scale is `factor` times this one's."""
        power = 2 if self.squared and not self.root else 1
        return replace(self, rate=self.rate / factor**power)

    def __call__(self, X: Array, Y: Array) -> Array:
        out = np.empty((len(X), len(Y)))
        X, Y = np.array(X, np.float64, order="C"), np.array(Y.T, np.float64, order="C")
        _kernels.radial.distances(X, Y, self.squared, out)
        _kernels.radial.profile(out.reshape(-1), self.root, self.rate, self.linear, self.quadratic)
        return out


_KERNELS: dict[str, Kernel] = {
    "rbf": _Radial(True, False, 0.5),
    "laplace": _Radial(False, False, 1.0),
    "matern": _Radial(True, True, math.sqrt(3), 1.0),
    "matern12": _Radial(True, True, 1.0),
    "matern32": _Radial(True, True, math.sqrt(3), 1.0),
    "matern52": _Radial(True, True, math.sqrt(5), 1.0, 1 / 3),
}


class KernelMatrix(HermitianMatrix):
    """The internal form of `KernelOperator`."""

    def __init__(
        self, points: Array, kernel: Kernel, ridge: Any, dtype: np.dtype[Any], name: str
    ) -> None:
        n, d = points.shape
        super().__init__((n, n), dtype, n * n * (2 + d / 5) / 2, name)
        self._points, self._kernel, self._ridge = points, kernel, ridge
        self.cluster = ridge
        self._built_in = isinstance(kernel, _Radial)

    def _tile(self, left: Any, right: Any) -> Array:
        X, Y = self._points[left], self._points[right]
        tile = _checks.unmasked(self._kernel(X, Y), "kernel(X, Y)")
        if tile.shape != (len(X), len(Y)) or tile.dtype.kind not in "biuf":
            raise ValueError(
                f"kernel(X, Y) must return a real array of shape {(len(X), len(Y))}, "
                f"got {tile.dtype} of shape {tile.shape}"
            )
        return tile

    def _each(self, task: Callable[[int], Any], count: int) -> list[Any]:
        # The caller's own function may not be safe in threads.
        return spread(task, count) if self._built_in else [task(k) for k in range(count)]

    def _product(self, X: Array) -> Array:
        n = self.shape[0]
        spans = [slice(start, start + _TILE) for start in range(0, n, _TILE)]
        out = on_diagonal(self._ridge, X.astype(np.promote_types(X.dtype, np.float64), copy=False))

        def stripe(i: int, count: int, piece: int) -> Array:
            """Use each tile left of the diagonal twice: as it is, and transposed."""
            total = np.zeros_like(out[spans[i]])
            for j in range(piece, i + 1, count):
                tile = self._tile(spans[i], spans[j])
                total += tile @ X[spans[j]]
                if j < i:
                    out[spans[j]] += tile.T @ X[spans[i]]
            return total

        for i, span in enumerate(spans):
            count = min(i // 2 + 1, MAX_PIECES)
            out[span] += sum(self._each(partial(stripe, i, count), count))
        return out

    def _matvec(self, x: Array, out: Array) -> None:
        out[...] = self._product(x)

    def matmat(self, X: Array) -> Array:
        self.products += X.shape[1]
        return self._product(X).astype(np.promote_types(self.dtype, X.dtype), copy=False)

    def rows(self, indices: Array) -> Array:
        n = self.shape[0]
        out = np.empty((len(indices), n), self.dtype)

        def fill(part: slice, k: int) -> None:
            span = slice(k * _TILE, (k + 1) * _TILE)
            out[part, span] = self._tile(indices[part], span)

        for start in range(0, len(indices), _TILE):
            self._each(partial(fill, slice(start, start + _TILE)), -(-n // _TILE))
        out[np.arange(len(indices)), indices] += np.broadcast_to(self._ridge, n)[indices]
        return out

    def diagonal(self) -> Array:
        out = np.ones(self.shape[0], self.dtype)
        if not self._built_in:
            for part in batches(len(out), 2**15):
                out[part] = self._tile(part, part).diagonal()
        return np.asarray(out + self._ridge, self.dtype)


def _checked_bandwidth(bandwidth: Any, dimensions: int) -> Any:
    if np.ndim(bandwidth) == 0:
        return _checks.positive(bandwidth, "bandwidth")
    values = _checks.vector(bandwidth, dimensions, "bandwidth")
    if values.dtype.kind == "c" or not (values > 0).all():
        raise ValueError("bandwidth must hold positive real numbers")
    return values


class KernelOperator(StoredOperator, HermitianOperator):
    """The matrix ``K + ridge I`` with ``K[i, j] = kernel(points[i], points[j])``, never stored.

    It offers rows and the diagonal, so `randlin.cg` can precondition it by pivoted Cholesky.

    Parameters
    ----------
    points : array_like, shape (n, d) or (n,)
        One real point in each row.
    kernel : str or callable, optional
        With ``r`` the distance over `bandwidth`:

        - ``"rbf"``: ``exp(-r**2 / 2)``.
        - ``"laplace"``: ``exp(-r)``, with the distance in the 1-norm.
        - ``"matern12"``, ``"matern32"``, ``"matern52"``: the Matérn kernels of smoothness 1/2, 3/2
          and 5/2. ``"matern"`` is ``"matern32"``.
        - A symmetric function ``kernel(X, Y)`` that returns the block of shape
          ``(len(X), len(Y))``. It receives the points divided by `bandwidth`, in double precision.
    bandwidth : float or array_like of shape (d,), optional
        The length scale, or one for each dimension.
    ridge : float or array_like of shape (n,), optional
        The non-negative numbers added to the diagonal.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> K = randlin.KernelOperator([0.0, 1.0], ridge=0.5)
    >>> K.rows([0]).round(3)
    array([[1.5  , 0.607]])
    """

    _stored_as = "KernelOperator"
    _stored_names = ("_points", "_ridge")
    _other_names = ("_kernel", "_stretch")

    def __init__(
        self,
        points: ArrayLike,
        kernel: str | Kernel = "rbf",
        *,
        bandwidth: ArrayLike = 1.0,
        ridge: ArrayLike = 0.0,
    ) -> None:
        values = _checks.array(points, "points")
        if values.ndim not in (1, 2) or values.dtype.kind == "c":
            raise ValueError(
                f"points must be real, of shape (n, d) or (n,); got {values.dtype} {values.shape}"
            )
        values = values[:, None] if values.ndim == 1 else values
        super().__init__(values.dtype, (len(values), len(values)))
        if not callable(kernel):
            kernel = _KERNELS[_checks.choice(kernel, _KERNELS, "kernel")]
        unit, self._stretch = _checked_bandwidth(bandwidth, values.shape[1]), 1.0
        if isinstance(kernel, _Radial) and np.ndim(unit):
            # Only distances count, and division would round them far from zero.
            values = np.subtract(values, values[:1], dtype=np.float64)
        elif isinstance(kernel, _Radial):
            # Only a power of two divides the points exactly. The rest divides their distances.
            rest, exponent = math.frexp(unit)
            unit, self._stretch = math.ldexp(0.5, exponent), 2 * rest
        self._kernel = kernel
        with np.errstate(over="ignore"):
            self._points = np.divide(values, unit, dtype=np.float64, order="C")
        _checks.finite(self._points, "points / bandwidth")
        self._points.flags.writeable = False
        self._ridge = checked_ridge(ridge, len(values))

    def _to_stored(self) -> State:
        names = (name for name, kernel in _KERNELS.items() if kernel is self._kernel)
        own = {"kernel": next(names, self._kernel), "stretch": self._stretch}
        return super()._to_stored() | own

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._points.flags.writeable = False
        kernel, self._stretch = state["kernel"], state.get("stretch", 1.0)
        self._kernel = _KERNELS[kernel] if isinstance(kernel, str) else kernel

    def _as_matrix(self, name: str = "A") -> KernelMatrix:
        kernel = self._kernel
        if isinstance(kernel, _Radial):
            kernel = kernel.widened(self._stretch)
        return KernelMatrix(self._points, kernel, self._ridge, self.dtype, name)
