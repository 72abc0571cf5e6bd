"""MINRES (Paige and Saunders, 1975), for Hermitian operators that may be indefinite."""

import math

import numpy as np

from randlin._analysis import Analysis
from randlin._krylov._smoothed import Smoothed, Source, SymmetricQMR
from randlin._operators import Matrix
from randlin._typing import Array
from randlin._vectors import combine, epsilon, inner, norm
from randlin.preconditioners._spec import Cost, Spec


def _cost(facts: Analysis) -> Cost | None:
    if not facts.affords_diagonal() or facts.signed:
        return None
    return Cost(3 * facts.known.work, 0, facts.steps / 3)


class MINRES(Smoothed):
    """The least residual in the whole Krylov space, by a short recurrence."""

    name = "MINRES"
    alone = Spec("minres", "", "steps", _cost, keeps_invariants=True)
    suits = staticmethod(SymmetricQMR.suits)

    def _source(self, r: Array) -> Source:
        return _minimal_residuals(self.A, r)


def _minimal_residuals(A: Matrix, r: Array) -> Source:
    """Yield the points d of least ``norm(r - A d)`` in growing Krylov spaces, with those residuals.

    Unlike CG it cannot break down, as that does on a spectrum that is symmetric about zero. The
    residual follows the recurrence of Choi (2006), and overwrites `r`.
    """
    phi, tolerance = norm(r), math.sqrt(epsilon(r.dtype))
    v = r / phi
    d, p, v_old, w, w_old = np.zeros((5, len(r)), r.dtype)
    c, s = -1.0, 0.0
    beta = delta_bar = epsilon_next = A_norm = 0.0
    while True:
        A.matvec(v, p)
        combine(-beta, v_old, 1.0, p)
        alpha = inner(v, p)
        beta = norm(p, combine(-alpha, v, 1.0, p))
        A_norm = max(A_norm, math.hypot(alpha, beta))

        delta, gamma_bar = c * delta_bar + s * alpha, s * delta_bar - c * alpha
        epsilon_now, epsilon_next, delta_bar = epsilon_next, s * beta, -c * beta
        # This is norm(A r) / norm(r). Further steps would only run off along the null space.
        if not tolerance * A_norm < math.hypot(gamma_bar, delta_bar) < math.inf:
            return
        gamma = math.hypot(gamma_bar, beta)
        c, s = gamma_bar / gamma, beta / gamma

        combine(-delta / gamma, w, -epsilon_now / gamma, w_old)
        combine(1 / gamma, v, 1.0, w_old)
        w, w_old = w_old, w
        combine(c * phi, w, 1.0, d)
        combine(-c * phi / gamma, p, s * s, r)
        phi *= s
        yield d, r
        if not beta > epsilon(r.dtype) * A_norm:
            return
        v, v_old = np.divide(p, beta, out=v_old), v
