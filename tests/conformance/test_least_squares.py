import pytest

from tests.conformance import run_scipy_tests


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lsqr", "lsmr"])
def test_scipy_suite(solver):
    run_scipy_tests(solver)
