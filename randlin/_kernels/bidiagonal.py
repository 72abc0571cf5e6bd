"""The Golub-Kahan bidiagonalisation of ``[A; damp I]``, apart from the products with A.

Golub and Kahan, "Calculating the singular values and pseudo-inverse of a matrix", 1965. The
vector u is kept as ``beta u``, which saves a pass over it.
"""

import math

from randlin._kernels._compile import abs2, kernel
from randlin._kernels._rows import row_add, row_dot
from randlin._kernels._slots import A_SQUARE, ALPHA, BETA, STEPS
from randlin._typing import Array


@kernel
def next_u(square: float, damp: float, v: Array, tail: Array, z: Array, state: Array) -> None:
    """Complete ``beta u = A v - alpha u`` with the damping rows, whose part of u is `tail`.

    `square` and `z` come as ``u^H u`` and ``A^H u`` over the rows of A. `z` leaves as the whole
    product with the unit vector u.
    """
    if damp:
        shift = state[ALPHA] / state[BETA]
        for j in range(v.size):
            tail[j] = damp * v[j] - shift * tail[j]
            square += abs2(tail[j])
            z[j] += damp * tail[j]
    state[BETA] = math.sqrt(square)
    state[A_SQUARE] += state[ALPHA] * state[ALPHA] + square
    state[STEPS] += 1
    inverse = 1 / state[BETA] if square else 0.0
    for j in range(z.size):
        z[j] *= inverse


@kernel
def next_v(z: Array, v: Array, state: Array) -> None:
    """Set ``alpha v = z - beta v``."""
    beta, square = state[BETA], 0.0
    for j in range(v.size):
        v[j] = z[j] - beta * v[j]
        square += abs2(v[j])
    state[ALPHA] = math.sqrt(square)
    inverse = 1 / state[ALPHA] if square else 0.0
    for j in range(v.size):
        v[j] *= inverse


@kernel
def orthogonalise(basis: Array, v: Array) -> None:
    """Remove from `v` its parts along the orthonormal columns of ``basis^H``."""
    for k in range(len(basis)):
        row_add(basis, k, -row_dot(basis, k, v), v)
