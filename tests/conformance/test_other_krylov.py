"""SciPy's own tests of bicgstab, minres, lgmres and gcrotmk."""

import pytest
import scipy
from numpy.lib import NumpyVersion

from tests.conformance import run_scipy_tests

NAN = "NaN in a stored A raises ValueError"
SOLVED = "it asserts a failure for a system that the one cycle allowed has solved"
TINY = ["rand-diag", "rand", "rand-sym", "rand-sym-pd", "nonsymposdef"]
TINY += ["rand-cmplx", "rand-cmplx-herm", "rand-cmplx-sym-pd"]


def solved_in_a_cycle(solver, cases):
    names = ["sym-nonpd", *cases]
    if NumpyVersion(scipy.__version__) < "1.18.0":  # Later versions of these cases pass.
        names += [f"{case}-F" for case in cases]
    return {f"test_maxiter[{name}-{solver}]": SOLVED for name in names}


EXCEPTIONS = {
    **solved_in_a_cycle("lgmres", TINY),
    **solved_in_a_cycle("gcrotmk", [*TINY, "poisson1d", "neg-poisson1d"]),
    "TestLGMRES::test_nans": NAN,
    "TestGCROTMK::test_nans": NAN,
}


@pytest.mark.slow
def test_scipy_suite():
    solvers = "bicgstab", "minres", "lgmres", "gcrotmk"
    run_scipy_tests(*solvers, exceptions=EXCEPTIONS, precondition=None)
