"""SciPy's own tests of gmres."""

import pytest

from tests.conformance import run_scipy_tests

UNSOLVED = "it asserts that a solvable system stays unsolved"
EXCEPTIONS = dict.fromkeys(
    ["TestGMRES::test_atol_legacy", "TestGMRES::test_callback_x_monotonic"], UNSOLVED
)


@pytest.mark.slow
def test_all_pass_without_preconditioning():
    run_scipy_tests("gmres", precondition=None)


@pytest.mark.slow
def test_the_default_fails_only_by_solving():
    run_scipy_tests("gmres", exceptions=EXCEPTIONS)
