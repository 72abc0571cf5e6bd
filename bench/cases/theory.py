"""Optimal probabilities. The error is the share of the best possible 1 - rho that may be missed."""

import time

import numpy as np

from bench import Figure, Kind, Peer, Race, benchmark
from randlin import theory

KINDS = {"": Kind.OPTIMAL}


def papers_program(A):
    """Solve the semidefinite program as the paper writes it, with SCS at CVXPY's defaults."""
    import cvxpy

    (m, n), Q = A.shape, A / np.linalg.norm(A, axis=1, keepdims=True)
    p, t = cvxpy.Variable(m, nonneg=True), cvxpy.Variable()
    mean = cvxpy.reshape(np.einsum("ij,ik->jki", Q, Q).reshape(-1, m) @ p, (n, n), order="C")
    cvxpy.Problem(cvxpy.Maximize(t), [mean >> t * np.eye(n), cvxpy.sum(p) == 1]).solve("SCS")
    return p.value.clip(0) / p.value.clip(0).sum()


@benchmark("optimal probabilities, uniform 500 x 100")
def against_the_program():
    A = np.random.default_rng(0).random((500, 100))
    bound = theory.optimal_sampling(A, "kaczmarz", rtol=2e-3).upper_bound
    return Race(
        ours=lambda: theory.optimal_probabilities(A, "kaczmarz"),
        peers={"CVXPY": Peer(lambda: papers_program(A), cap=60, threads="one")},
        error=lambda p: 1 - theory.gap(A, "kaczmarz", probabilities=p) / bound,
        tolerance=0.05,
        floors={"CVXPY": 10},
    )


@benchmark("optimal probabilities, uniform 20,000 x 200")
def large():
    A = np.random.default_rng(0).random((20_000, 200))
    start = time.perf_counter()
    best = theory.optimal_sampling(A, "kaczmarz")
    yield Figure("time", time.perf_counter() - start, "s")
    yield Figure("below the bound", 100 * (1 - best.gap / best.upper_bound), "%", at_most=5)
    yield Figure("gain over convenient", best.gap / theory.gap(A, "kaczmarz"), "x")
