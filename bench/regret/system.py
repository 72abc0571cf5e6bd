"""A call as a user makes it, the one-line alternatives to it, and the test of an answer."""

import re
from functools import cache, partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import randlin
from bench import Peer, applications, relative_residual

SCIPY = "SciPy"
DIRECT, LEAST_SQUARES = ("spsolve", "factorized"), ("lsqr", "lsmr")
# LSQR tests with an estimate of the norm of A, which outgrows the norm itself in a long run.
NORM_SLACK = 10


@cache
def names(solver):
    """Return what `precondition=` takes besides "auto", as the solver's refusal lists it."""
    if solver in DIRECT:
        return []
    try:
        getattr(randlin, solver)(np.eye(2), np.ones(2), precondition="?")
    except ValueError as refusal:
        return [None, *(name for name in re.findall(r"'(\w+)'", str(refusal)) if name != "auto")]
    raise RuntimeError(f"{solver} accepts an unknown preconditioner")


def column_norms(A):
    return (sla.norm if sp.issparse(A) else np.linalg.norm)(A, axis=0)


def reciprocal(values):
    return 1 / np.where(values == 0, 1, values)


class System:
    """The call ``solver(A, b, **options)``. An answer's `error` must not exceed `tolerance`."""

    def __init__(self, solver, A, b, **options):
        if sp.issparse(A):
            A = (sp.csc_array if solver in DIRECT else sp.csr_array)(A)
            A.sum_duplicates()
            A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
        self.solver, self.A, self.b, self.options = solver, A, b, options
        self.damp = options.get("damp", 0.0)
        if solver in LEAST_SQUARES:
            self.tolerance = NORM_SLACK * options.get("atol", 1e-6)
        else:
            self.tolerance = options.get("rtol", 1e-8 if solver in DIRECT else 1e-5)

    def call(self, library, **more):
        solver = getattr(library, self.solver)
        if self.solver == "factorized":
            return solver(self.A)(self.b)
        return solver(self.A, self.b, **self.options, **more)

    def ours(self, **more):
        """Return randlin's call on the default install."""
        return applications.installed(partial(self.call, randlin, **more))

    def alternatives(self):
        """Return each one's `Peer`: SciPy's same call first, and the usual winners early."""
        calls = {SCIPY: partial(self.call, sla)}
        if self.solver in LEAST_SQUARES:
            calls["SciPy, scaled columns"] = self._with_scaled_columns
        elif self.solver not in DIRECT:
            calls["SciPy, diagonal M"] = self._with_diagonal
        if not sp.issparse(self.A):
            calls["dense solve"] = self._by_lapack
        threads = "one" if sp.issparse(self.A) else "all"
        peers = {name: Peer(call, threads=threads) for name, call in calls.items()}
        for name in names(self.solver):
            peers[f"precondition={name}"] = Peer(self.ours(precondition=name), threads="all")
        return peers

    def error(self, output):
        """Return the relative residual, or the lesser quotient of LSQR's two tests."""
        A, b, norm = self.A, self.b, np.linalg.norm
        if self.solver not in LEAST_SQUARES:
            return relative_residual(A, b)(output)
        x = output[0] if isinstance(output, tuple) else output
        r = b - A @ x
        size = norm(np.hypot(column_norms(A), self.damp))
        residual = np.hypot(norm(r), self.damp * norm(x))
        gradient = norm(A.conj().T @ r - self.damp**2 * x)
        return residual and min(residual / (norm(b) + size * norm(x)), gradient / (size * residual))

    def _with_diagonal(self):
        diagonal = self.A.diagonal()
        inverse = reciprocal(abs(diagonal) if self.solver == "minres" else diagonal)
        return self.call(
            sla, M=sla.LinearOperator(self.A.shape, inverse.__mul__, dtype=self.A.dtype)
        )

    def _undamped(self):
        """Return A and b with the damping as rows, so that a scaling leaves it as it is."""
        A, n = self.A, self.A.shape[1]
        if not self.damp:
            return A, self.b
        rows = self.damp * sp.eye_array(n, format="csr")
        A = sp.vstack([A, rows], format="csr") if sp.issparse(A) else np.vstack([A, rows.toarray()])
        return A, np.append(self.b, np.zeros(n))

    def _with_scaled_columns(self):
        A, b = self._undamped()
        scale = reciprocal(column_norms(A))
        A = A @ sp.diags_array(scale) if sp.issparse(A) else A * scale
        return scale * getattr(sla, self.solver)(A, b, **self.options | {"damp": 0.0})[0]

    def _by_lapack(self):
        if self.solver in LEAST_SQUARES:
            return scipy.linalg.lstsq(*self._undamped())[0]
        return scipy.linalg.solve(self.A, self.b, assume_a="pos" if self.solver == "cg" else "gen")
