"""One random call, made here and in SciPy, and what is wrong with randlin's answer.

A seed draws a member of a family, its units, a solver, a form of A, a tolerance, a start and a
limit. Both answers are judged by residuals recomputed from the caller's A. Where SciPy meets its
tolerance, so must randlin, and its relative error in x may be 30 times the largest of these:

- SciPy's error.
- The tolerance. A Krylov method that runs out of eigenvalues ends far below its tolerance, and
  such luck is no promise.
- Rounding level: the unit roundoff times the condition number, taken on the range of A. Least
  squares adds the term in its square, ``cond**2 * norm(r) / (norm(A) * norm(x))``. No stable
  method does better, and that includes the one that gives the truth.

An error above one, which is worse than no answer, may be only 3 times that. So may the distance
from the signal behind an ill-posed problem, however SciPy ends.

Wherever SciPy fails, x must still be finite, and the status and the message must be true of it.
"""

import re
import zlib

import numpy as np
from numpy.linalg import norm
from scipy.sparse import linalg as sla

import randlin
from tests.answers.families import LEAST_SQUARES
from tests.answers.forms import FORMS, cap, in_form
from tests.least_squares.common import dense, error

FACTOR, NEAR = 30, 3
# Noise of this share lengthens x by only 4 %, and so cannot be told from detail in the signal.
UNNOTICED = 0.3
# These take the place of gmres in a third of its trials.
RELATIVES = "bicgstab", "lgmres", "gcrotmk"


class Trial:
    """One random call, and how it went for SciPy."""

    def __init__(self, family, seed):
        rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), seed])
        problem = family(rng, seed)
        self.form, self.A, self.extras = "operator", problem.A, {}
        if problem.explicit is None:
            problem = problem.in_units(*(float(unit) for unit in 10 ** rng.uniform(-6, 6, 2)))
            self.form = str(rng.choice(FORMS))
            self.A, self.extras = in_form(problem.A, self.form), cap(problem.A, self.form)
        self.problem, self.name = problem, str(rng.choice(problem.solvers))
        self.tolerance = 10 ** -rng.uniform(*problem.digits)

        n = problem.A.shape[1]
        self.options = {"damp": problem.damp} if problem.damp else {}
        if problem.x0 is not None:
            self.options["x0"] = problem.x0
        elif rng.random() < 1 / 3 and problem.signal is None:
            truth = problem.truth(np.zeros(n))[0]
            distance = 10 ** rng.uniform(-3, 0) * norm(truth) / np.sqrt(n)
            self.options["x0"] = (truth + distance * rng.standard_normal(n)).astype(problem.b.dtype)
        self.x0 = self.options.get("x0", np.zeros(n)).real
        self.truth, self.magnification = problem.truth(self.x0)
        tight = rng.random() < 1 / 3
        if self.name == "gmres" and rng.random() < 1 / 3:
            self.name = str(rng.choice(RELATIVES))
        with np.errstate(all="ignore"):
            self.theirs, self.solved = self.by_scipy(tight)

    def by_scipy(self, tight):
        """Run SciPy. If `tight`, leave randlin a quarter more than SciPy took, for rounding."""
        A, b, tolerance = self.A, self.problem.b, self.tolerance
        if self.name in LEAST_SQUARES:
            limit = "iter_lim" if self.name == "lsqr" else "maxiter"
            self.options |= {"atol": tolerance, "btol": tolerance}
            self.options |= {limit: 2000} if self.problem.signal is None else {}
            x, istop, steps = getattr(sla, self.name)(A, b, **self.options)[:3]
            claimed = istop in (1, 2)
        else:
            limit, iterates = "maxiter", []
            peer = self.problem.solvers[0] if self.name == "solve" else self.name
            self.options["rtol"] = tolerance
            # These count cycles. One that stalls would spend seconds on its default.
            cycles = {"maxiter": 100} if peer in ("gmres", "lgmres", "gcrotmk") else {}
            cycles |= {"callback_type": "x"} if peer == "gmres" else {}
            x, info = getattr(sla, peer)(A, b, callback=iterates.append, **self.options, **cycles)
            claimed, steps = info == 0, len(iterates)
        # Beside a huge penalty, SciPy's x can be right although its true residual is enormous.
        met = claimed and self.meets_tolerance(x)
        solved = met or (claimed and self.problem.penalised and error(x, self.truth) < 1e-3)
        if tight and met and self.name != "solve":
            self.options[limit] = steps * 5 // 4 + 2
        return x, solved

    def meets_tolerance(self, x, slack=1.0):
        b, damp, tolerance = self.problem.b, self.problem.damp, slack * self.tolerance
        r = b - self.A @ x
        if self.name not in LEAST_SQUARES:
            return norm(r) <= tolerance * norm(b)
        size = np.hypot(norm(dense((self.problem.explicit or [self.problem.A])[0])), damp)
        tail = damp * (self.x0 - x)
        left = np.hypot(norm(r), norm(tail))
        gradient = sla.aslinearoperator(self.A).rmatvec(r) + damp * tail
        consistent = left <= tolerance * (norm(b) + size * max(norm(x), norm(x - self.x0)))
        return consistent or norm(gradient) <= tolerance * size * left

    @property
    def close(self):
        """Whether SciPy's answer is a yardstick, and near enough to the truth to confirm that."""
        if self.problem.signal is not None:
            return error(self.theirs, self.truth) < 0.1
        return self.solved and error(self.theirs, self.truth) < 1e-3

    def run(self):
        return getattr(randlin, self.name)(self.A, self.problem.b, **self.options, **self.extras)

    def fault(self):
        """Make the call, and say what is wrong with its result, if anything."""
        result = self.run()
        found = self._untruth(result) or self._inferiority(result)
        return found and f"{found}. {self}: {result.method}: {result.message}"

    def _untruth(self, result):
        if not np.isfinite(result.x).all():
            return "x is not finite"
        # The order of a sum moves a recomputed residual a little. lsqr and lsmr test against an
        # estimate of norm(A), which grows past the true one when their basis loses orthogonality.
        slack = 3 if self.name in LEAST_SQUARES else 1.05
        if result.converged and not self.meets_tolerance(result.x, slack):
            return "a false success"
        if result.status is randlin.Status.INCONSISTENT:  # Every square family is consistent.
            return "called inconsistent"
        left = norm(self.problem.b - self.A @ result.x) / norm(self.problem.b)
        quoted = re.search(r"stagnated at (\S+\d)", result.message)
        # At the floor, another order of the sums gives another residual.
        if quoted and not 1 / NEAR < left / float(quoted[1]) < NEAR:
            return f"the relative residual is {left:.1e}"
        return None

    def _inferiority(self, result):
        ours, theirs = error(result.x, self.truth), error(self.theirs, self.truth)
        if self.problem.signal is not None:
            allowed = max(NEAR * theirs, UNNOTICED)
        elif not self.solved:
            return None
        elif not result.converged:
            # Our tests must hold with unit columns too, for which a tight limit may leave no room.
            stricter = self.name in LEAST_SQUARES and result.status is randlin.Status.MAX_ITERATIONS
            return None if stricter and ours <= 1.01 * theirs else "SciPy alone converges"
        else:
            rounding = np.finfo(self.problem.b.dtype).eps * self.magnification
            yardstick = max(theirs, self.tolerance, rounding)
            allowed = min(FACTOR * yardstick, max(NEAR * yardstick, 1))
        return f"an error of {ours:.1e} against SciPy's {theirs:.1e}" if ours > allowed else None

    def __repr__(self):
        options = {key: value for key, value in self.options.items() if key != "x0"} | self.extras
        start = "warm" if "x0" in self.options else "cold"
        return f"{self.name}, {self.form} {self.A.shape}, {start}, {options}"
