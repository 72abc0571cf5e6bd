"""SciPy's own tests of spsolve and factorized. Those of UMFPACK skip themselves without it."""

import pytest

from tests.conformance import run_scipy_tests


@pytest.mark.slow
def test_scipy_suite():
    run_scipy_tests("spsolve", "factorized")
