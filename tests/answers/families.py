"""Random members of the families in `problems`, each with its answer by dense algebra."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm
from scipy import sparse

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

    def truth(self, x0):
        """Return the limit of plain iteration from x0, and how much it magnifies rounding."""
        A, b = self.explicit or (self.A, self.b)
        A = dense(A).astype(float)
        rank, r = min(A.shape) - self.nullity, b - A @ x0
        U, values, Vh = np.linalg.svd(A, full_matrices=False)
        U, condition = U[:, :rank], values[0] / values[rank - 1]
        if self.solvers == LEAST_SQUARES:
            x = x0 + Vh[:rank].T @ (U.T @ r / values[:rank])
            return x, condition + condition**2 * norm(b - A @ x) / (values[0] * norm(x))
        # CG and GMRES add to x0 only vectors from the range of A.
        step = U @ np.linalg.solve(U.T @ A @ U, U.T @ r) if self.nullity else np.linalg.solve(A, r)
        return x0 + step, condition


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


FAMILIES = [
    *(ridge, singular_gram, laplacian, curl_curl, markov_chain),
    *(collinear, rank_deficient, fixed_effects),
    *(huge_lines, uneven_units, penalty, single_precision),
    *(identity_rows, stretched_cells, differences, real_unknowns, few_eigenvalues, kernel),
]
