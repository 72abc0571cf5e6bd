"""Wherever SciPy's call meets its tolerance, so does the same call here, with as good an x.

A seed draws a member of a family, its units, a solver, a form of A, a tolerance, a start and a
limit. The environment variable ``RANDLIN_SEEDS`` raises the number of seeds for each family.

Both answers are judged by residuals recomputed from the caller's A. The relative error in x may
be 30 times the largest of these:

- SciPy's error.
- The tolerance. A Krylov method that runs out of eigenvalues ends far below its tolerance, and
  such luck is no promise.
- Rounding level: the unit roundoff times the condition number, taken on the range of A. Least
  squares adds the term in its square, ``cond**2 * norm(r) / (norm(A) * norm(x))``. No stable
  method does better, and that includes the one that gives the truth.

Where SciPy fails, x must still be finite and a success must still be true.
"""

import os
import zlib
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.sparse import linalg as sla

import randlin
from tests.answers.families import FAMILIES, LEAST_SQUARES
from tests.answers.forms import FORMS, cap, in_form
from tests.least_squares.common import dense, error

LEAST_SEEDS = 11
SEEDS = max(LEAST_SEEDS, int(os.environ.get("RANDLIN_SEEDS") or 0))
FACTOR = 30

pytestmark = pytest.mark.slow
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)


class Trial:
    """One random call, and how it went for SciPy."""

    def __init__(self, family, seed):
        rng = np.random.default_rng([zlib.crc32(family.__name__.encode()), seed])
        problem = family(rng, seed)
        self.form, self.A, self.extras = "operator", problem.A, {}
        if problem.explicit is None:
            A_unit, b_unit = (float(unit) for unit in 10 ** rng.uniform(-6, 6, 2))
            problem = replace(problem, A=A_unit * problem.A, b=b_unit * problem.b)
            self.form = str(rng.choice(FORMS))
            self.A, self.extras = in_form(problem.A, self.form), cap(problem.A, self.form)
        self.problem, self.name = problem, str(rng.choice(problem.solvers))
        self.tolerance = 10 ** -rng.uniform(*problem.digits)

        n = problem.A.shape[1]
        self.truth, self.magnification = problem.truth(np.zeros(n))
        self.options = {}
        if rng.random() < 1 / 3:
            distance = 10 ** rng.uniform(-3, 0) * norm(self.truth) / np.sqrt(n)
            x0 = self.truth + distance * rng.standard_normal(n)
            self.options["x0"] = x0.astype(problem.b.dtype)
            self.truth, self.magnification = problem.truth(self.options["x0"].real)
        with np.errstate(all="ignore"):
            self.theirs, self.solved = self.by_scipy(tight=rng.random() < 1 / 3)

    def by_scipy(self, tight):
        """Run SciPy. If `tight`, leave randlin a quarter more than SciPy took, for rounding."""
        A, b, tolerance = self.A, self.problem.b, self.tolerance
        if self.name in LEAST_SQUARES:
            limit = "iter_lim" if self.name == "lsqr" else "maxiter"
            self.options |= {"atol": tolerance, "btol": tolerance, limit: 2000}
            x, istop, steps = getattr(sla, self.name)(A, b, **self.options)[:3]
            claimed = istop in (1, 2)
        else:
            limit, iterates = "maxiter", []
            peer = self.problem.solvers[0] if self.name == "solve" else self.name
            self.options["rtol"] = tolerance
            # SciPy's gmres counts cycles. One that stalls would spend seconds on its default.
            cycles = {"callback_type": "x", "maxiter": 100} if peer == "gmres" else {}
            x, info = getattr(sla, peer)(A, b, callback=iterates.append, **self.options, **cycles)
            claimed, steps = info == 0, len(iterates)
        solved = claimed and self.meets_tolerance(x)
        if tight and solved and self.name != "solve":
            self.options[limit] = steps * 5 // 4 + 2
        return x, solved

    def meets_tolerance(self, x, slack=1.0):
        b, tolerance = self.problem.b, slack * self.tolerance
        r = b - self.A @ x
        if self.name not in LEAST_SQUARES:
            return norm(r) <= tolerance * norm(b)
        size = norm(dense((self.problem.explicit or [self.problem.A])[0]))
        consistent = norm(r) <= tolerance * (norm(b) + size * norm(x))
        return consistent or norm(sla.aslinearoperator(self.A).rmatvec(r)) <= (
            tolerance * size * norm(r)
        )

    def __repr__(self):
        options = {key: value for key, value in self.options.items() if key != "x0"} | self.extras
        start = "warm" if "x0" in self.options else "cold"
        return f"{self.name}, {self.form} {self.A.shape}, {start}, {options}"


@pytest.mark.parametrize("seed", range(SEEDS))
@each_family
def test_never_worse_than_scipy(family, seed):
    trial = Trial(family, seed)
    result = getattr(randlin, trial.name)(trial.A, trial.problem.b, **trial.options, **trial.extras)
    story = f"{trial}: {result.method}: {result.message}"

    assert np.isfinite(result.x).all(), story
    if result.converged:
        # The order of a sum moves a recomputed residual a little. lsqr and lsmr test against an
        # estimate of norm(A), which grows past the true one when their basis loses orthogonality.
        slack = 3 if trial.name in LEAST_SQUARES else 1.05
        assert trial.meets_tolerance(result.x, slack), story
    if trial.solved:
        assert result.converged, story
        rounding = np.finfo(trial.problem.b.dtype).eps * trial.magnification
        yardstick = max(error(trial.theirs, trial.truth), trial.tolerance, rounding)
        assert error(result.x, trial.truth) <= FACTOR * yardstick, story


@each_family
def test_scipy_reaches_the_truth_of_a_family(family):
    """Otherwise the property would hold for want of cases, or against a wrong answer."""
    trials = (Trial(family, seed) for seed in range(LEAST_SEEDS))
    assert any(each.solved and error(each.theirs, each.truth) < 1e-3 for each in trials)
