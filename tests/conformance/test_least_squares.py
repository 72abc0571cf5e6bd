import pytest

from tests.conformance import run_scipy_tests

EXCEPTIONS = {
    # In SciPy 1.18 and later.
    "test_lsmr_maxiter_zero_with_show": "asserts istop 0, a success, for a system left unsolved",
}


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lsqr", "lsmr"])
def test_scipy_suite(solver):
    run_scipy_tests(solver, exceptions=EXCEPTIONS)
