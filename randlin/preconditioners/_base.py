"""What all preconditioners share."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from randlin._operators import Matrix
from randlin._typing import Array


class Preconditioner(LinearOperator):
    """An approximate inverse of a square matrix. It is Hermitian unless a subclass says otherwise.

    A subclass writes `_apply`, which randlin's own loops call directly, and sets `_work`, the cost
    of one call in the units of `Matrix.work`. `_apply` may be called from several threads at once.
    """

    _work: float

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.dtype, A.shape)
        self._scale = A.scale

    def _apply(self, r: Array, out: Array) -> float | None:
        """Write the approximate solution for `r` into `out`, in the units of the `Matrix`.

        Both are contiguous and have one type, which is at least as wide as ``self.dtype``.
        Return the real part of ``r^H out`` if it comes for free.
        """
        raise NotImplementedError

    def _apply_as(self, dtype: np.dtype[Any], r: Array, out: Array) -> None:
        """Serve `_apply` for vectors of another type than the `dtype` that it computes in."""
        if r.dtype.kind == dtype.kind or dtype.kind == "c":
            parts = [(r, out)]
        else:
            parts = [(r.real, out.real), (r.imag, out.imag)]
        for source, target in parts:
            solution = np.empty(r.shape, dtype)
            self._apply(source.astype(dtype), solution)
            target[...] = solution

    def _apply_panel(self, R: Array, Z: Array) -> float | None:
        """Do as `_apply` for each column of a C-ordered array."""
        z = np.empty(len(R), R.dtype)
        for column in range(R.shape[1]):
            self._apply(R[:, column].copy(), z)
            Z[:, column] = z
        return None

    def _null_space(self) -> Any:
        """Return the null space of A, if known, for a public product to project out."""
        return None

    def _matvec(self, x: Array) -> Array:
        dtype = np.result_type(self.dtype, x.dtype)
        r = np.require(np.asarray(x).reshape(-1), dtype, ["C", "A", "W"])
        out = np.empty_like(r)
        if (null_space := self._null_space()) is None:
            self._apply(r, out)
        else:
            r = r.copy()
            null_space.remove(r)
            self._apply(r, out)
            null_space.remove(out)
        if self._scale != 1:
            out *= self._scale
        return out

    def _rmatvec(self, x: Array) -> Array:
        return self._matvec(x)

    def _details(self) -> dict[str, Any]:
        """Return what was built, for `repr`."""
        return {}

    def __repr__(self) -> str:
        details = "".join(f", {name}={value}" for name, value in self._details().items())
        return f"<{type(self).__name__} n={self.shape[0]}, dtype={self.dtype}{details}>"
