"""One step of LSMR. Fong and Saunders, SIAM J. Sci. Comput. 33(5), 2011."""

import math

from randlin._kernels import _slots as at
from randlin._kernels._compile import abs2, kernel
from randlin._typing import Array


@kernel
def step(vectors: Array, state: Array) -> None:
    """Update x from the newest `alpha`, `beta` and `v`. Before the first step, only prepare."""
    v, h, h_bar, x = vectors[at.V], vectors[at.W], vectors[at.W_BAR], vectors[at.X]
    alpha, beta, own = state[at.ALPHA], state[at.BETA], state[at.OWN :]
    if state[at.STEPS] == 0:
        own[0], own[1], own[7], own[13] = alpha, alpha * beta, beta, math.inf
        own[2] = own[3] = own[4] = own[9] = 1.0
        return
    alpha_bar, zeta_bar, rho_old, rho_bar_old = own[0], own[1], own[2], own[3]
    c_bar, s_bar, zeta_old = own[4], own[5], own[6]

    rho = math.hypot(alpha_bar, beta)
    c, s = alpha_bar / rho, beta / rho
    theta, alpha_bar = s * alpha, c * alpha

    theta_bar, diagonal = s_bar * rho, c_bar * rho
    rho_bar = math.hypot(diagonal, theta)
    c_bar, s_bar = diagonal / rho_bar, theta / rho_bar
    zeta, zeta_bar = c_bar * zeta_bar, -s_bar * zeta_bar

    carry = (theta_bar / rho_old) * (rho / rho_bar_old)
    along, back, square = zeta / (rho * rho_bar), theta / rho, 0.0
    for j in range(x.size):
        square += abs2(h[j])
        h_bar[j] = h[j] - carry * h_bar[j]
        x[j] += along * h_bar[j]
        h[j] = v[j] - back * h[j]

    own[0], own[1], own[2], own[3] = alpha_bar, zeta_bar, rho, rho_bar
    own[4], own[5], own[6] = c_bar, s_bar, zeta
    state[at.AR_NORM] = abs(zeta_bar)
    state[at.INVERSE_SQUARE] += square / (rho * rho)

    # The norm of r, from section 3.2 of the paper.
    beta_ddot, beta_dot, rho_dot, theta_tilde, tau_tilde = own[7], own[8], own[9], own[10], own[11]
    beta_hat, beta_ddot = c * beta_ddot, -s * beta_ddot
    rho_tilde = math.hypot(rho_dot, theta_bar)
    c_tilde, s_tilde = rho_dot / rho_tilde, theta_bar / rho_tilde
    tau_tilde = (zeta_old - theta_tilde * tau_tilde) / rho_tilde
    theta_tilde, rho_dot = s_tilde * rho_bar, c_tilde * rho_bar
    beta_dot = c_tilde * beta_hat - s_tilde * beta_dot
    tau_dot = (zeta - theta_tilde * tau_tilde) / rho_dot
    own[7], own[8], own[9], own[10], own[11] = beta_ddot, beta_dot, rho_dot, theta_tilde, tau_tilde
    state[at.R_NORM] = math.hypot(beta_dot - tau_dot, beta_ddot)

    largest, smallest = own[12], own[13]
    state[at.CONDITION] = max(largest, diagonal) / min(smallest, diagonal)
    own[12], own[13] = max(largest, rho_bar), min(smallest, rho_bar)
