"""Loops of GMRES. A basis holds one vector in each row, and a triangle one column in each row."""

import math
from typing import Any

import numpy as np

from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def subtract_and_measure(start: int, stop: int, c: complex, last: Array, v: Array, u: Array) -> Any:
    """Take ``c * last`` from `u` and return ``v^H u``, in one pass."""
    total = u.dtype.type(0)
    for i in range(np.uint64(start), np.uint64(stop)):
        u[i] -= c * last[i]
        total += np.conj(v[i]) * u[i]
    return total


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
        h[k] = coefficient = subtract_and_measure(0, n, coefficient, V[max(k - 1, first)], V[k], u)
        removed += abs2(coefficient)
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
def extend(u: Array, v: Array, w: Array, out: Array, least: float) -> float:
    """Do as `orthonormalize` for two orthonormal vectors in two passes, and return ``norm(w)``.

    The new length comes from Pythagoras. If less than the fraction `least` of `w` is left, that
    is not accurate, so it writes nothing and returns zero.
    """
    along_u = along_v = w.dtype.type(0)
    square = 0.0
    for i in range(w.size):
        along_u += np.conj(u[i]) * w[i]
        along_v += np.conj(v[i]) * w[i]
        square += abs2(w[i])
    left = square - abs2(along_u) - abs2(along_v)
    if not left > least * least * square:
        return 0.0
    factor = 1 / math.sqrt(left)
    for i in range(w.size):
        out[i] = (w[i] - along_u * u[i] - along_v * v[i]) * factor
    return math.sqrt(square)


@kernel
def remove(q: Array, w: Array) -> tuple[complex, float]:
    """Take from `w` its part along the unit vector `q`. Return ``q^H w`` and the norm left."""
    along = w.dtype.type(0)
    for i in range(w.size):
        along += np.conj(q[i]) * w[i]
    left = 0.0
    for i in range(w.size):
        w[i] -= along * q[i]
        left += abs2(w[i])
    return along, math.sqrt(left)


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
def unrotate(j: int, cosines: Array, sines: Array, g: Array) -> None:
    """Drop the residual ``g[j]``, and undo the first `j` rotations on what is left."""
    g[j] = 0
    for k in range(j - 1, -1, -1):
        upper, lower = g[k], g[k + 1]
        g[k] = cosines[k] * upper - np.conj(sines[k]) * lower
        g[k + 1] = sines[k] * upper + np.conj(cosines[k]) * lower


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
    for k in range(0, j - 3, 4):  # Four streams at once hide the wait for memory.
        a, b, c, d = y[k], y[k + 1], y[k + 2], y[k + 3]
        for i in range(out.size):
            out[i] += a * V[k, i] + b * V[k + 1, i] + c * V[k + 2, i] + d * V[k + 3, i]
    for k in range(j - j % 4, j):
        a = y[k]
        for i in range(out.size):
            out[i] += a * V[k, i]


@kernel
def sketch(buckets: Array, w: Array, halves: Array, out: Array) -> None:
    """Add ``w[i]`` to the entries of `out` that ``buckets[:, i]`` name.

    Bucket ``2 k`` stands for ``+out[k]`` and ``2 k + 1`` for ``-out[k]``, so no sign is read.
    """
    for i in range(halves.size):
        halves[i] = 0
    for layer in range(len(buckets)):
        chosen = buckets[layer]
        for i in range(w.size):
            halves[chosen[i]] += w[i]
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
