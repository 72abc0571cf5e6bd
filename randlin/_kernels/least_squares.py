"""The stopping test of LSQR and LSMR on their own estimates, and a chain of their steps."""

import math

from numba import int64

from randlin._kernels import _slots as at
from randlin._kernels import bidiagonal, lsmr, lsqr, passes
from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def distance(state: Array, goal: Array) -> float:
    """Return the factor by which the estimates miss the nearer of the goal's two tests."""
    r, gradient, dx = state[at.R_NORM], state[at.AR_NORM], state[at.DX_NORM]
    if not r + gradient + dx < math.inf:
        return math.nan
    if r == 0 or gradient == 0:
        return 0.0
    A = min(math.sqrt(state[at.A_SQUARE]), goal[at.A_CAP])
    first = goal[at.R] + goal[at.R_AX] * A * state[at.X_NORM] + goal[at.R_DX] * dx
    second = goal[at.G] + (goal[at.G_AR] * A + goal[at.G_R]) * r + goal[at.G_DX] * dx
    return min(r / first, gradient / second)


@kernel
def measure(vectors: Array, norms: Array, state: Array) -> None:
    """Put the plain and the weighted norm of x into `state`."""
    plain = weighted = 0.0
    for j in range(norms.size):
        square = abs2(vectors[at.OFFSET, j] + vectors[at.X, j])
        plain += square
        weighted += square * norms[j] * norms[j]
    state[at.X_NORM], state[at.DX_NORM] = math.sqrt(plain), math.sqrt(weighted)


@kernel
def sparse_steps(
    indptr: Array,
    indices: Array,
    data: Array,
    u: Array,
    damp: float,
    use_lsmr: bool,
    vectors: Array,
    norms: Array,
    variance: Array,
    state: Array,
    goal: Array,
    log: Array,
) -> int:
    """Chain plain steps on a small CSR matrix, where Python would take as long as they do.

    Each row of `log` gets a step's residual norm and distance. Returns the number of steps.
    """
    v, z = vectors[at.V], vectors[at.Z]
    for k in range(len(log)):
        for j in range(z.size):
            z[j] = 0
        shift = state[at.ALPHA] / state[at.BETA]
        # A literal zero would compile it once more.
        square = passes.sparse(int64(0), u.size, indptr, indices, data, v, shift, u, u, z)
        bidiagonal.next_u(square, damp, v, vectors[at.TAIL], z, state)
        bidiagonal.next_v(z, v, state)
        if use_lsmr:
            lsmr.step(vectors, state)
        else:
            lsqr.step(vectors, variance, state)
        measure(vectors, norms, state)
        log[k, 0], log[k, 1] = state[at.R_NORM], distance(state, goal)
        if not log[k, 1] > 1 or state[at.CONDITION] >= goal[at.CONDITION_LIMIT]:
            return k + 1
    return len(log)
