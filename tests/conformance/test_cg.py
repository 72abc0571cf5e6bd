import pytest

from tests.conformance import run_scipy_tests


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"precondition": None}], ids=["default", "plain"])
def test_scipys_own_cg_tests_pass(options):
    run_scipy_tests("cg", **options)
