"""The probabilities that maximise ``lambda_min(sum_i p_i P_i)``, for projections ``P_i``.

For every positive semidefinite Y of trace one, ``max_i trace(Y P_i)`` bounds that maximum from
above. Both solvers return such a bound as their certificate.
"""

import math
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from randlin import _checks
from randlin._stored import reduced
from randlin._typing import Array, MatrixLike
from randlin._vectors import epsilon
from randlin.sketches._discrete import Discrete
from randlin.theory._lbfgs import descend
from randlin.theory._model import Model, make_model

# The default accuracy is the loose one, and the tight one for as long as it costs little.
_LOOSE, _TIGHT = 0.03, 1e-4
# Multiplications that count as little, and evaluations after which the search ends in any case.
_LITTLE, _EVALUATIONS = 6e8, 6_000
# The first exponent of the softened minimum, its growth, and the L-BFGS steps spent on each.
# A higher exponent is nearer the true minimum, but harder to optimise.
_FIRST_POWER, _GROWTH, _STAGE = 4.0, 3.0, 40
# A stage ends once its own problem is solved to this share of the distance between the bounds.
_SOLVED = 0.3
# Shares of a new certificate that are tried in a mixture with the old one.
_MIXES = np.array([0.02, 0.1, 0.25, 0.5, 1.0])
# Share of the uniform distribution that is mixed in, so that every piece stays in play.
_FLOOR = 1e-9
# Entries of the semidefinite program's constraint beyond which it is refused.
_LARGEST_PROGRAM = 2e7


@dataclass(frozen=True)
class Sampling:
    """What `optimal_sampling` returns.

    Attributes
    ----------
    probabilities : ndarray
        One for each row, column, block or matrix that can be drawn.
    gap : float
        The ``1 - rho`` that they reach.
    upper_bound : float
        No probabilities reach a larger ``1 - rho`` than this.

    Examples
    --------
    >>> from randlin import theory
    >>> import numpy as np
    >>> best = theory.optimal_sampling(np.diag([1.0, 10.0]), "kaczmarz")
    >>> round(best.gap, 3), round(best.upper_bound, 3)
    (0.5, 0.5)
    """

    probabilities: Array
    gap: float
    upper_bound: float

    def __reduce__(self) -> tuple[object, ...]:
        return reduced("theory.Sampling", dict(vars(self)), type(self))


def optimal_sampling(
    A: MatrixLike,
    method: str | None = None,
    *,
    sketch: Any = None,
    B: MatrixLike = None,
    solver: str = "first_order",
    rtol: float | None = None,
) -> Sampling:
    """Find the probabilities with the best rate, and a certificate of how good they are.

    Parameters
    ----------
    A : matrix or operator
        At most 2,000 on its shorter side, with at most 20 million entries.
    method : {"kaczmarz", "coordinate_descent", "coordinate_descent_ls"}, optional
        The solver, with single steps.
    sketch, B : optional
        Instead of `method`, as in `randlin.sketch_and_project`. The sketch must be a fixed list:
        coordinates, a partition or matrices. Its own probabilities are disregarded.
    solver : {"first_order", "sdp"}, optional
        L-BFGS on a softened smallest eigenvalue, or the paper's semidefinite program. The latter
        is far slower and needs CVXPY, from the ``sdp`` extra.
    rtol : float, optional
        The search ends once ``gap >= (1 - rtol) * upper_bound``, or after 6,000 gradients. By
        default 0.03, and down to 1e-4 on small problems.

    Returns
    -------
    Sampling
        The probabilities, their ``1 - rho``, and an upper bound on the best possible.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> A = np.array([[1.0, 0.0], [1.0, 0.0], [0.0, 0.1]])
    >>> theory.optimal_sampling(A, "kaczmarz").probabilities.round(2)
    array([0.25, 0.25, 0.5 ])
    """
    _checks.choice(solver, ["first_order", "sdp"], "solver")
    rtol = None if rtol is None else _checks.positive(rtol, "rtol")
    model = make_model(A, method, sketch=sketch, B=B)
    if not isinstance(model.sketch, Discrete) or model.sketch._picks > 1:
        raise ValueError(f"{method or 'sketch'} has no fixed list of sketches to choose among")
    return optimise(model, solver, rtol)


def optimal_probabilities(
    A: MatrixLike,
    method: str | None = None,
    *,
    sketch: Any = None,
    B: MatrixLike = None,
    solver: str = "first_order",
    rtol: float | None = None,
) -> Array:
    """Return the probabilities with the best rate.

    Parameters
    ----------
    A, method, sketch, B, solver, rtol
        As in `optimal_sampling`, which also returns the rate and a certificate.

    Returns
    -------
    ndarray
        To pass as ``probabilities``.

    Examples
    --------
    >>> import numpy as np
    >>> from randlin import theory
    >>> theory.optimal_probabilities(np.diag([1.0, 10.0]), "coordinate_descent").round(3)
    array([0.5, 0.5])
    """
    return optimal_sampling(A, method, sketch=sketch, B=B, solver=solver, rtol=rtol).probabilities


def optimise(model: Model, solver: str = "first_order", rtol: float | None = None) -> Sampling:
    """Optimise over the pieces of a discrete sketch."""
    Q, owners, traces = model.pieces
    count, r = len(traces), Q.shape[1]
    if solver == "sdp" and count * (r * (1 + np.iscomplexobj(Q))) ** 2 > _LARGEST_PROGRAM:
        raise ValueError(
            f"A is too large for solver='sdp', which stops at {_LARGEST_PROGRAM:.0e} for the "
            "number of sketches times the squared rank; use solver='first_order'"
        )
    U, values, _ = np.linalg.svd(Q, full_matrices=False)
    if len(values) < r or values[-1] <= epsilon(float) * values[0]:
        return Sampling(np.full(count, 1 / count), 0.0, 0.0)  # The pieces miss a direction.
    search = _Search(U, values, owners, count)
    search.evaluate(traces / traces.sum(), _FIRST_POWER)
    if solver == "sdp":
        _semidefinite(search, rtol or 1e-6)
    else:
        _first_order(search, rtol)
    return Sampling(search.best, search.lower, max(search.upper, search.lower))


class _Search:
    """The best probabilities and the best bound so far.

    The stacked bases are ``Q = U diag(s) V^H``. Working with U keeps a tiny eigenvalue accurate:
    its inverse is the largest of the pencil ``(diag(s)^-2, U^H diag(p) U)``.
    """

    def __init__(self, U: Array, s: Array, owners: Array, count: int) -> None:
        self.U, self.s, self.owners, self.count = U, s, owners, count
        self.useful = self.by_piece(U * s) > 1e-9
        self.best = np.full(count, 1 / count)
        self.lower, self.upper = 0.0, 1.0
        self.traces = np.ones(count)  # trace(Y P_i), for the Y behind the bound
        self.unsolved = math.inf  # zero at the optimum of the softened problem
        self.evaluations = 0

    def by_piece(self, rows: Array) -> Array:
        """Add up the squared norms of `rows` within each piece."""
        return np.bincount(self.owners, np.vecdot(rows, rows).real, self.count)

    def evaluate(self, p: Array, power: float) -> tuple[float, Array]:
        """Return the log of ``trace(W^-power) ** (-1 / power)`` and its gradient in p."""
        self.evaluations += 1
        p = (1 - _FLOOR) * p + _FLOOR * self.useful / self.useful.sum()
        H = np.sqrt(p)[self.owners, None] * self.U
        inverse = np.linalg.inv(np.linalg.cholesky(H.conj().T @ H))
        E = inverse / self.s
        mu, vectors = np.linalg.eigh(E @ E.conj().T)
        weights = (mu.clip(0) / mu[-1]) ** power
        total, kept = weights.sum(), weights > 1e-10
        Y = inverse.conj().T @ (vectors[:, kept] * np.sqrt(weights[kept] / total))
        gradient = self.by_piece(self.U @ Y)
        if 1 / mu[-1] > self.lower:
            self.lower, self.best = float(1 / mu[-1]), p
        self.unsolved = float(gradient.max()) - 1
        # Any mixture of two Y is a Y too, and often gives a better bound than either.
        traces = gradient * (total / (weights[kept] @ mu[kept]))
        mixtures = self.traces + _MIXES[:, None] * (traces - self.traces)
        self.traces = mixtures[mixtures.max(axis=1).argmin()]
        self.upper = min(self.upper, float(self.traces.max()))
        return -math.log(mu[-1]) - math.log(total) / power, gradient


def _first_order(search: _Search, rtol: float | None) -> None:
    """Maximise ever sharper softened minima over ``p = z^2 / sum(z^2)``, which needs no bounds."""
    rows, r = search.U.shape
    little = _LITTLE / (rows * r * r + 2e5)
    power = _FIRST_POWER

    def objective(z: Array) -> tuple[float, Array]:
        total = z @ z
        p = z * z / total
        value, gradient = search.evaluate(p, power)
        return -value, 2 * z / total * (gradient @ p - gradient)

    def done() -> bool:
        wanted = rtol or (_TIGHT if search.evaluations < little else _LOOSE)
        return search.lower >= (1 - wanted) * search.upper or search.evaluations >= _EVALUATIONS

    uniform = p = search.useful / search.useful.sum()
    steps = _STAGE
    while not done():
        z = np.sqrt(p)
        for point in islice(descend(objective, z), steps):
            z = point
            if done() or search.unsolved < _SOLVED * (1 - search.lower / search.upper):
                break
        p = z * z / (z @ z)
        search.evaluate(p, power)
        shortfall = 1 - search.lower / search.upper
        # Sharpen only when the softening, and not the search, is what keeps the bounds apart.
        if search.unsolved < shortfall:
            power = min(power * _GROWTH, 1e7)
        else:
            steps += _STAGE
        # The square hides the gradient of a piece that has dropped to zero, so lift it again.
        p = p + 0.01 * min(shortfall, 1 / power) * uniform


def _semidefinite(search: _Search, tolerance: float) -> None:
    """Solve the paper's program (5.4), after a congruence that balances it."""
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError("solver='sdp' needs CVXPY: install the 'sdp' extra") from error

    U, owners, count = search.U, search.owners, search.count
    target = (search.s[-1] / search.s) ** 2
    if np.iscomplexobj(U):
        U = np.block([[U.real, -U.imag], [U.imag, U.real]])
        owners, target = np.tile(owners, 2), np.tile(target, 2)
    r = U.shape[1]
    projections = np.array([U[owners == j].T @ U[owners == j] for j in range(count)])
    w, t = cvxpy.Variable(count, nonneg=True), cvxpy.Variable()
    mean = cvxpy.reshape(projections.reshape(count, -1).T @ w, (r, r), order="C")
    cone = mean >> t * np.diag(target)
    program = cvxpy.Problem(cvxpy.Maximize(t), [cone, cvxpy.sum(w) == count])
    program.solve(solver="SCS", eps=tolerance)
    if w.value is None:
        raise RuntimeError(f"CVXPY could not solve the program: its status is {program.status}")
    p = w.value.clip(0)
    search.evaluate(p / p.sum(), _FIRST_POWER)
    values, vectors = np.linalg.eigh(cone.dual_value)
    Y = (vectors * values.clip(0)) @ vectors.T
    bound = (projections.reshape(count, -1) @ Y.ravel()).max() / (Y.diagonal() @ target)
    search.upper = min(search.upper, float(bound * search.s[-1] ** 2))
