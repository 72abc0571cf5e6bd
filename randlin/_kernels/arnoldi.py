"""Loops of GMRES. A basis holds one vector in each row, and a triangle one column in each row."""

import math

import numpy as np

from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def orthonormalize(V: Array, first: int, j: int, w: Array, h: Array, noise: float) -> float:
    """Write ``V[j]``: the unit vector left of `w` by modified Gram-Schmidt on ``V[first:j]``.

    The coefficients go to ``h[first:j + 1]``. The last is zero if less than the fraction `noise` of
    `w` is left. Returns the norm of `w`.
    """
    n = w.size
    u = V[j]
    for i in range(n):
        u[i] = w[i]
    removed = 0.0
    coefficient = h.dtype.type(0)
    for k in range(first, j):
        # Subtracting the last component and finding the next share one pass over u.
        last, v = V[max(k - 1, first)], V[k]
        total = h.dtype.type(0)
        for i in range(n):
            u[i] -= coefficient * last[i]
            total += np.conj(v[i]) * u[i]
        h[k] = coefficient = total
        removed += abs2(total)
    last = V[max(j - 1, 0)]
    left = 0.0
    for i in range(n):
        u[i] -= coefficient * last[i]
        left += abs2(u[i])
    size, length = math.sqrt(removed + left), math.sqrt(left)
    if length <= noise * size:
        length = 0.0
    h[j] = length
    factor = 1 / length if length else 0.0
    for i in range(n):
        u[i] *= factor
    return size


@kernel
def rotate(j: int, h: Array, cosines: Array, sines: Array, g: Array) -> float:
    """Reduce column `j` of the Hessenberg matrix by Givens rotations, and return the residual."""
    for k in range(j):
        upper, lower = h[k], h[k + 1]
        h[k] = np.conj(cosines[k]) * upper + np.conj(sines[k]) * lower
        h[k + 1] = cosines[k] * lower - sines[k] * upper
    length = math.sqrt(abs2(h[j]) + abs2(h[j + 1]))
    if length:
        cosines[j], sines[j] = h[j] * (1 / length), h[j + 1] * (1 / length)
    else:  # The column adds nothing, so the residual stays.
        cosines[j], sines[j] = 0, 1
    h[j], h[j + 1] = length, 0
    g[j + 1] = -sines[j] * g[j]
    g[j] *= np.conj(cosines[j])
    return math.sqrt(abs2(g[j + 1]))


@kernel
def back_substitute(j: int, R: Array, g: Array, y: Array) -> float:
    """Solve the leading `j` rows of ``R y = g`` and return ``norm(y)``. R has a real diagonal."""
    for i in range(j):
        y[i] = g[i]
    total = 0.0
    for k in range(j - 1, -1, -1):
        column = R[k]
        value = y[k] * (1 / np.float64(column[k].real))
        y[k] = value
        total += abs2(value)
        for i in range(k):
            y[i] -= value * column[i]
    return math.sqrt(total)


@kernel
def expand(j: int, V: Array, y: Array, out: Array) -> None:
    """Set `out` to the combination `y` of the first `j` vectors."""
    for i in range(out.size):
        out[i] = 0
    for k in range(j):
        v, weight = V[k], y[k]
        for i in range(out.size):
            out[i] += weight * v[i]


@kernel
def sketch(buckets: Array, w: Array, halves: Array, out: Array) -> None:
    """Add ``w[i]`` to the three entries of `out` named by ``buckets[i]``.

    Bucket ``2 k`` stands for ``+out[k]`` and ``2 k + 1`` for ``-out[k]``, so no sign is read.
    """
    for i in range(halves.size):
        halves[i] = 0
    for i in range(w.size):
        value = w[i]
        halves[buckets[i, 0]] += value
        halves[buckets[i, 1]] += value
        halves[buckets[i, 2]] += value
    for i in range(out.size):
        out[i] = halves[2 * i] - halves[2 * i + 1]


@kernel
def smooth(x: Array, r: Array, y: Array, s: Array) -> float:
    """Move `x` to the point of least residual on its line to `y`, and return that residual.

    `r` and `s` are the residuals of `x` and `y`; `r` moves too (Zhou and Walker, 1994).
    """
    slope = curvature = 0.0
    for i in range(r.size):
        change = s[i] - r[i]
        slope += np.float64(r[i].real) * change.real + np.float64(r[i].imag) * change.imag
        curvature += abs2(change)
    eta = -slope / curvature if curvature else 0.0
    total = 0.0
    for i in range(r.size):
        x[i] += eta * (y[i] - x[i])
        r[i] += eta * (s[i] - r[i])
        total += abs2(r[i])
    return math.sqrt(total)
