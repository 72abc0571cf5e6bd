"""A quick part of other libraries' tests, under the patch. The manual has the whole run."""

import re
from importlib.util import find_spec

import pytest

from tests.conformance import run_elsewhere

SUITES = {
    "scipy.sparse.linalg._dsolve.tests.test_linsolve": "not refcount and not threads",
    "scipy.integrate._ivp.tests.test_ivp": "sparse",
    "scipy.optimize.tests.test_least_squares": "sparse or lsmr",
    "sklearn.linear_model.tests.test_ridge": "test_ridge_regression and (sparse_cg or lsqr)",
    "networkx.algorithms.centrality.tests.test_current_flow_closeness": "test",
}


@pytest.mark.slow
@pytest.mark.parametrize("module", SUITES)
def test_suite(module):
    if not (find_spec(module.rpartition(".")[0]) and find_spec(module)):
        pytest.skip("this build was installed without its tests")
    # SciPy's conftest needs more than it installs.
    options = ["--noconftest"] if module.startswith("scipy") else []
    plugin = ["-p", "tests.conformance.patched"]
    output = run_elsewhere("--pyargs", module, "-k", SUITES[module], *options, *plugin)
    assert re.search(r"randlin took [1-9]", output)
