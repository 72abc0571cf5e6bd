"""Random members of the families in `problems`, each with its answer by dense algebra."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy import sparse
from scipy.linalg import svd

from randlin import gallery
from tests.answers import problems
from tests.gmres.problems import rescaled
from tests.least_squares.common import dense, gaussian, graded

SYMMETRIC, LEAST_SQUARES = ("cg", "gmres", "solve"), ("lsqr", "lsmr")


@dataclass
class Problem:
    A: Any
    b: np.ndarray
    solvers: tuple[str, ...]
    # The dimension of the null space of a square A, or min(m, n) less the rank.
    nullity: int = 0
    # The digits of the tolerance are drawn from this range.
    digits: tuple[float, float] = (4, 10)
    # Where A is an operator: the real matrix and right-hand side that it stands for.
    explicit: tuple[Any, np.ndarray] | None = None
    damp: float = 0.0
    # A start that belongs to the problem.
    x0: np.ndarray | None = None
    # What the noisy data of an ill-posed problem were made from.
    signal: np.ndarray | None = None
    penalised: bool = False

    def in_units(self, A_unit, b_unit):
        given = {"x0": self.x0, "signal": self.signal}
        points = {name: b_unit / A_unit * x for name, x in given.items() if x is not None}
        return replace(
            self, A=A_unit * self.A, b=b_unit * self.b, damp=A_unit * self.damp, **points
        )

    def truth(self, x0):
        """Return the limit of plain iteration from x0, and how much it magnifies rounding."""
        if self.signal is not None:
            return self.signal, 0.0
        A, b = self.explicit or (self.A, self.b)
        A = dense(A).astype(float)
        if self.solvers != LEAST_SQUARES and not self.nullity:
            return regular_truth(A, b)
        rank, r = min(A.shape) - self.nullity, b - A @ x0
        U, values, Vh = svd(A, full_matrices=False, lapack_driver="gesvd")
        U, values = U[:, :rank], values[:rank]
        condition = values[0] / np.hypot(values[-1], self.damp)
        if self.solvers == LEAST_SQUARES:
            x = x0 + Vh[:rank].T @ (U.T @ r * values / (values**2 + self.damp**2))
            return x, condition + condition**2 * norm(b - A @ x) / (values[0] * norm(x))
        # CG and GMRES add to x0 only vectors from the range of A.
        return x0 + U @ np.linalg.solve(U.T @ A @ U, U.T @ r), condition


def regular_truth(A, b):
    """Return x, and Skeel's condition number, which the units of the rows do not inflate."""
    rows = 1 / abs(A).max(axis=1)
    inverse, x = np.linalg.inv(rows[:, None] * A) * rows, np.zeros(len(b))
    for _ in range(3):
        x += inverse @ (b - A.astype(np.longdouble) @ x).astype(float)
    return x, len(b) ** 0.5 * norm(abs(inverse) @ (abs(A) @ abs(x))) / norm(x)


def between(rng, low, high):
    return int(rng.integers(low, high + 1))


def power(rng, low, high):
    return 10 ** rng.uniform(low, high)


def grid(rng):
    return between(rng, 8, 22), between(rng, 8, 22)


def ridge(rng, seed):
    n = between(rng, 100, 400)
    _, A, b, _ = problems.wide_ridge(between(rng, 10, n // 3), n, power(rng, -6, -1), seed)
    return Problem(A, b, SYMMETRIC)


def singular_gram(rng, seed):
    n = between(rng, 40, 260)
    rank = between(rng, 3, 2 * n // 3)
    A = problems.singular_gram(n, rank, rng.uniform(0, 2), seed)[0]
    return Problem(A, A @ rng.standard_normal(n), SYMMETRIC, n - rank)


def laplacian(rng, seed):
    A = gallery.weighted_grid(grid(rng), decades=rng.uniform(0, 3), rng=seed)
    return Problem(A, A @ rng.standard_normal(A.shape[0]), SYMMETRIC, 1)


def curl_curl(rng, seed):
    nodes = between(rng, 5, 7), between(rng, 4, 6), between(rng, 4, 5)
    return Problem(*problems.curl_curl(nodes, power(rng, -10, -3), seed), SYMMETRIC)


def markov_chain(rng, seed):
    Q = problems.markov_chain(grid(rng), rng.uniform(0.6, 1), seed)
    return Problem(Q, Q @ rng.random(Q.shape[0]), ("gmres", "solve"), 1)


def collinear(rng, seed):
    shape = between(rng, 100, 600), between(rng, 8, 60)
    return Problem(*problems.collinear(*shape, power(rng, -8, -2), seed), LEAST_SQUARES)


def rank_deficient(rng, seed):
    m, n = rng.permutation([between(rng, 100, 500), between(rng, 20, 90)])
    rank = between(rng, 2, min(m, n))
    A = graded(m, n, power(rng, 0, 3), rank, seed) * np.logspace(0, rng.uniform(0, 1), n)
    b = problems.with_noise(A @ rng.standard_normal(n), power(rng, -6, 0), seed)
    return Problem(A, b, LEAST_SQUARES, min(m, n) - rank)


def fixed_effects(rng, seed):
    groups = between(rng, 1, 6)
    A, b = problems.fixed_effects(groups * between(rng, 100, 150), groups, seed)
    return Problem(A, b, LEAST_SQUARES, min(A.shape) - np.linalg.matrix_rank(A.toarray()))


def huge_lines(rng, seed):
    m, n = rng.permutation([between(rng, 100, 400), between(rng, 10, 60)])
    A = gaussian(m, n, seed=seed)
    (A if rng.random() < 0.5 else A.T)[: between(rng, 1, 3)] *= power(rng, 1, 7)
    return Problem(A, rng.standard_normal(m), LEAST_SQUARES)


def uneven_units(rng, seed):
    A = gallery.convection_diffusion(grid(rng), peclet=rng.uniform(0, 1))
    A = sparse.csr_array(rescaled(A, rng.uniform(0, 0.6), seed))
    return Problem(A, A @ rng.standard_normal(A.shape[0]), ("gmres", "solve"))


def penalty(rng, seed):
    return Problem(*problems.penalised(between(rng, 80, 400), power(rng, 3, 12), seed), SYMMETRIC)


def single_precision(rng, seed):
    A = gallery.diffusion(grid(rng), decades=1, rng=seed)
    A = (A + power(rng, -1, 0) * sparse.eye_array(A.shape[0])).astype(np.float32)
    return Problem(A, rng.standard_normal(A.shape[0], np.float32), SYMMETRIC, digits=(2, 4))


def identity_rows(rng, seed):
    K, load, rim, _ = problems.membrane(between(rng, 80, 450), seed)
    return Problem(*problems.identity_rows(K, load, rim), SYMMETRIC)


def stretched_cells(rng, seed):
    A, b, _ = problems.stretched_neumann(grid(rng), rng.uniform(1, 1.8), seed)
    return Problem(A, b, SYMMETRIC, 1, digits=(4, 8))


def differences(rng, seed):
    J, b, exact = problems.differenced(grid(rng), power(rng, -3, 7), seed=seed)
    return Problem(J, b, SYMMETRIC, digits=(2, 4), explicit=(exact, b))


def real_unknowns(rng, seed):
    shape = between(rng, 100, 400), between(rng, 10, 50)
    A, b, *explicit = problems.real_unknowns(*shape, power(rng, 0, 3.5), seed)
    return Problem(A, b, LEAST_SQUARES, explicit=tuple(explicit))


def few_eigenvalues(rng, seed):
    n = between(rng, 60, 400)
    A = problems.few_eigenvalues(n, between(rng, 3, 25), power(rng, 1, 4), seed)
    return Problem(A, rng.standard_normal(n), SYMMETRIC)


def kernel(rng, seed):
    n, bandwidth = between(rng, 60, 400), rng.uniform(0.15, 0.6)
    return Problem(*problems.kernel(n, bandwidth, power(rng, -4, -1), seed), ("cg", "solve"))


def graded_unknowns(rng, seed):
    K = gallery.diffusion(grid(rng), decades=rng.uniform(0, 1), rng=seed)
    units = problems.diagonal(10 ** (rng.uniform(0, 4) * rng.uniform(-1, 1, K.shape[0])))
    A = units @ K @ units
    return Problem(A, A @ (rng.random() + rng.standard_normal(K.shape[0])), SYMMETRIC)


def stiff_ties(rng, seed):
    shape = grid(rng) if rng.random() < 0.5 else (between(rng, 100, 500),)
    A = problems.tied(shape, between(rng, 1, 20), power(rng, 2, 10), seed)
    return Problem(A, A @ rng.standard_normal(A.shape[0]), SYMMETRIC)


def huge_penalty(rng, seed):
    K, load, rim, _ = problems.membrane(between(rng, 80, 400), seed)
    A = K + problems.diagonal(power(rng, 12, 120) * rim)
    return Problem(A, load * ~rim, SYMMETRIC, penalised=True)


def boundary_start(rng, seed):
    K, load, rim, nodes = problems.membrane(between(rng, 80, 450), seed)
    A, b = problems.identity_rows(power(rng, -2, 4) * K, load, rim)
    values = rim * (2 + nodes[:, 1])
    return Problem(A, b + values, ("cg", "solve"), x0=values)


def darcy(rng, seed):
    shape = between(rng, 5, 13), between(rng, 5, 13)
    A, b = problems.darcy(shape, power(rng, 0, 5), seed)
    return Problem(A, b, ("gmres", "minres", "solve"), 1, digits=(4, 7))


def light_damping(rng, seed):
    problem = (fixed_effects if rng.random() < 0.7 else rank_deficient)(rng, seed)
    return replace(problem, damp=power(rng, -8, -1) * abs(problem.A).max())


def ill_posed(rng, seed):
    noise = power(rng, -5, -2)
    if rng.random() < 0.5:
        A, b, signal = problems.blurred(between(rng, 100, 400), rng.uniform(1.5, 5), noise, seed)
    else:
        stations, side = between(rng, 100, 400), between(rng, 10, 20)
        A, b, signal = problems.gravity(stations, side, rng.uniform(1.5, 4), noise, seed)
    return Problem(A, b, LEAST_SQUARES, digits=(6, 6), signal=signal)


FAMILIES = [
    *(ridge, singular_gram, laplacian, curl_curl, markov_chain),
    *(collinear, rank_deficient, fixed_effects),
    *(huge_lines, uneven_units, penalty, single_precision),
    *(identity_rows, stretched_cells, differences, real_unknowns, few_eigenvalues, kernel),
    *(graded_unknowns, stiff_ties, huge_penalty, boundary_start, darcy, light_damping, ill_posed),
]
