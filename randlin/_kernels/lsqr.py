"""One step of LSQR. Paige and Saunders, ACM Trans. Math. Software 8(1), 1982."""

import math

from randlin._kernels import _slots as at
from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def step(vectors: Array, variance: Array, state: Array) -> None:
    """Update x from the newest `alpha`, `beta` and `v`. Before the first step, only prepare."""
    v, w, x = vectors[at.V], vectors[at.W], vectors[at.X]
    alpha, beta, own = state[at.ALPHA], state[at.BETA], state[at.OWN :]
    if state[at.STEPS] == 0:
        own[0], own[1] = alpha, beta
        return
    rho_bar, phi_bar = own[0], own[1]

    rho = math.hypot(rho_bar, beta)
    c, s = rho_bar / rho, beta / rho
    theta, rho_bar = s * alpha, -c * alpha
    phi, phi_bar = c * phi_bar, s * phi_bar

    for j in range(variance.size):
        variance[j] += abs2(w[j]) / (rho * rho)
    along, back, square = phi / rho, theta / rho, 0.0
    for j in range(x.size):
        square += abs2(w[j])
        x[j] += along * w[j]
        w[j] = v[j] - back * w[j]

    own[0], own[1] = rho_bar, phi_bar
    state[at.R_NORM], state[at.AR_NORM] = phi_bar, phi_bar * alpha * abs(c)
    state[at.INVERSE_SQUARE] += square / (rho * rho)
    state[at.CONDITION] = math.sqrt(state[at.A_SQUARE] * state[at.INVERSE_SQUARE])
