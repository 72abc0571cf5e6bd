"""SciPy's own tests of spsolve and factorized. Those of UMFPACK skip themselves without it."""

import pytest

from tests.conformance import run_scipy_tests


@pytest.mark.slow
def test_scipy_suite():
    refusal = "TestFactorized::test_call_with_cast_to_complex_without_umfpack"
    run_scipy_tests("spsolve", "factorized", exceptions={refusal: "a real A takes a complex b"})
