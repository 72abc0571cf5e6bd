"""A least-squares problem whose vectors of length m stay beside the chunks of A."""

import math
from typing import Any

import numpy as np

from randlin import _checks
from randlin._operators._base import Matrix
from randlin._operators._chunked import ChunkedMatrix
from randlin._operators._chunks import fold, is_dask_array, with_known_chunks
from randlin._operators._equations import Equations, fused_pass
from randlin._typing import Array
from randlin._vectors import norm


class ChunkedVector:
    """A checked right-hand side, cut as `A` is. Its entries count as multiplied by `scale`.

    Attributes
    ----------
    norm : float
        Of the entries as given.
    """

    def __init__(self, b: Any, A: ChunkedMatrix) -> None:
        m = A.shape[0]
        if is_dask_array(b):
            b = with_known_chunks(b)
            if b.shape not in ((m,), (m, 1), (1, m)):
                raise ValueError(
                    f"b has shape {b.shape}, which is incompatible with A: expected ({m},)"
                )
            b = b if b.ndim == 1 else b[:, 0] if b.shape[0] == m else b[0]
        else:
            b = _checks.vector(b, m, "b")
        self.dtype = _checks.floating(b.dtype, "b")
        self.chunks, self.scale = A.beside(b), 1.0
        self.norm = float(fold(_norm, self.dtype, self.chunks, combine=math.hypot))
        if not math.isfinite(self.norm):
            raise ValueError("b contains NaN or infinity")


class ChunkedEquations(Equations):
    """Keeps only the residual r on the workers, and describes u as ``A t + c r``.

    A u that was updated in place would depend on all before it. The task graph would then grow
    with the iterations, and a lost worker would mean redoing them. Forming u costs no more, since
    the pass multiplies by A anyway.
    """

    A: ChunkedMatrix

    def __init__(self, A: ChunkedMatrix, b: ChunkedVector) -> None:
        self.A = self.working = A
        self.b = b
        self._start = b.chunks
        self._t: Array | float = 0.0
        self._c = 1.0

    def residual(self, x: Array, out: Array, weight: float = 1.0) -> tuple[Any, float]:
        shared = -x, weight * self.b.scale
        r = self.A.keep(_residual, shared, self.b.chunks)
        return r, self._unpack(fold(_summary, x.size + 1, r), out)

    def restart(self, r: Any) -> None:
        self._start, self._t, self._c = r, 0.0, 1.0

    def advance(self, v: Array, shift: float, out: Array) -> float:
        self._t, self._c = v - shift * self._t, -shift * self._c
        return self._unpack(self.A.fold(_advance, (self._t, self._c), self._start), out)

    def _unpack(self, summary: Array, out: Array) -> float:
        self.A.products += 2
        out[:] = summary[:-1]
        return float(summary[-1].real)

    def normal_block(self, V: Array) -> Array:
        self.A.products += 2 * V.shape[1]
        return self.A.gram_matmat(V, None)


# What follows runs on the workers.


def _norm(i: int, dtype: np.dtype[Any], b: Array) -> float:
    return norm(np.ascontiguousarray(b, np.promote_types(dtype, np.float64)))


def _residual(i: int, shared: tuple[Array, float], A: Matrix, b: Array) -> Array:
    """Return ``u = A t + c b``, then ``A^H u``, then ``u^H u``, in one vector."""
    (t, c), m = shared, A.shape[0]
    packed = np.empty(m + t.size + 1, t.dtype)
    u = np.multiply(b, c, out=packed[:m], dtype=t.dtype)
    packed[-1] = fused_pass(A, t.copy(), -1.0, u, u, packed[m:-1])
    return packed


def _summary(i: int, size: int, packed: Array) -> Array:
    return packed[-size:].copy()


def _advance(i: int, shared: tuple[Array, float], A: Matrix, packed: Array) -> Array:
    return _summary(i, A.shape[1] + 1, _residual(i, shared, A, packed[: A.shape[0]]))
