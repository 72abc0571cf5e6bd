"""Sparse least squares with many columns."""

from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Kind, Peer, Race, Summary, applications, benchmark, direct_peers

LSQR, NORMAL, BEST = "SciPy lsqr", "splu on A'A", "the better of both"
GROUP, NAMES = "least-squares applications", applications.names(applications.LEAST_SQUARES)
KINDS = {GROUP: Kind.FITS}
SUMMARIES = [
    Summary(GROUP, LSQR, floor=6),
    Summary(GROUP, LSQR, floor=1.5, worst=True),
    Summary(GROUP, BEST, floor=1.2),
    Summary(GROUP, BEST, floor=0.6, worst=True),
]
TOLERANCE = 1e-10
# With more multiplications than this for each entry of A, the normal matrix is close to dense.
DENSE = 50


def ours(A, b, damp):
    return randlin.lsqr(A, b, damp, TOLERANCE, TOLERANCE)


def superlu(N):
    return sla.splu(N, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def by_normal_equations(factor, A, b, damp):
    """Factor the normal matrix with its diagonal slightly raised, and run CG under that."""
    N = sp.csc_array(A.T @ A + damp**2 * sp.eye_array(A.shape[1]))
    solve = factor(sp.csc_array(N + 1e-11 * sp.diags_array(N.diagonal())))
    M = sla.LinearOperator(N.shape, solve, dtype=N.dtype)
    return sla.cg(N, A.T @ b, rtol=TOLERANCE, M=M, maxiter=50)


def backward_error(A, b, damp):
    """Return an `error` function: the quotient in LSQR's second test, with the Frobenius norm."""
    size = np.hypot(sla.norm(A), damp * A.shape[1] ** 0.5)

    def error(output):
        x = output[0]
        r = b - A @ x
        residual = np.hypot(np.linalg.norm(r), damp * np.linalg.norm(x))
        return float(np.linalg.norm(A.T @ r - damp**2 * x) / (size * residual))

    return error


def problem(name, scale=1.0):
    system = applications.build(name, scale)
    return sp.csr_array(system.A), system.b, system.damp


@benchmark("{}", each=NAMES, groups=GROUP)
def application(name):
    A, *_ = arguments = problem(name)
    plain = partial(sla.lsqr, *arguments, TOLERANCE, TOLERANCE)
    peers = {LSQR: Peer(plain, threads="one", cap=20)}
    if np.square(np.diff(A.indptr), dtype=float).sum() < DENSE * A.nnz:
        peers[NORMAL] = Peer(partial(by_normal_equations, superlu, *arguments), threads="one")
        for name, factor in direct_peers.installed(definite=True).items():
            peers[name] = partial(by_normal_equations, factor, *arguments)
    return Race(
        **applications.both_installs(partial(ours, *arguments)),
        peers=peers,
        error=backward_error(*arguments),
        # SciPy's estimate of the norm outgrows the norm itself, so it stops short of its tolerance.
        tolerance=100 * TOLERANCE,
        best={BEST: [LSQR, NORMAL]},
    )
