"""A reaction front in a box of the given sides, by a stiff method of `solve_ivp`."""

import sys
from functools import reduce

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

method, *sides = sys.argv[1], *map(int, sys.argv[2:])
lines = [k * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(k, k)) for k in sides]
L = reduce(sparse.kronsum, lines).tocsr()
result = solve_ivp(
    lambda _, u: L @ u + 10 * u * (1 - u),
    (0, 0.5),
    np.linspace(0, 1, L.shape[0]) ** 8,
    method,
    jac=lambda _, u: (L + sparse.diags_array(10 - 20 * u)).tocsc(),
)
print(result.y[:, -1].mean())
