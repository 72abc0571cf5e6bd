"""The pytest plugin that puts randlin's solvers under SciPy's tests."""

import functools
import json

import numpy as np
import pytest
import scipy._lib._array_api
import scipy.sparse.linalg

import randlin


def pytest_addoption(parser):
    parser.addoption("--substitute", type=json.loads)


def pytest_configure(config):
    config.pluginmanager.register(Substitution(**config.getoption("substitute")))


@pytest.fixture
def xp():
    """The array library. SciPy's conftest has this fixture, but some versions of it need more."""
    return scipy._lib._array_api.array_namespace(np.empty(0))


class Substitution:
    def __init__(self, solvers, keywords, exceptions):
        self.exceptions = exceptions
        self.uncalled = set(solvers)
        self.substitutes = {name: self.install(name, keywords) for name in solvers}
        # SciPy's least-squares tests draw their matrix from the global generator on import.
        np.random.seed(0)  # noqa: NPY002

    def install(self, name, keywords):
        ours, linalg = getattr(randlin, name), scipy.sparse.linalg

        @functools.wraps(ours)
        def substitute(*args, **kwargs):
            self.uncalled.discard(name)
            return ours(*args, **kwargs, **keywords)

        # From SciPy 1.18 on, the tests look up which array libraries each solver supports.
        capabilities = getattr(scipy._lib._array_api, "xp_capabilities_table", {})
        if (theirs := getattr(linalg, name)) in capabilities:
            capabilities[substitute] = capabilities[theirs]
        for namespace in (linalg, linalg._isolve, linalg._dsolve):
            if hasattr(namespace, name):
                setattr(namespace, name, substitute)
        return substitute

    def concerns_us(self, item):
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        solvers = [getattr(value, "solver", value) for value in parameters]
        solvers = [solver for solver in solvers if callable(solver)]
        if solvers:
            return any(solver in self.substitutes.values() for solver in solvers)
        for name in self.substitutes:
            if item.path.stem == f"test_{name}" or f"Test{name.title()}::" in item.nodeid:
                return True
        return not {*self.substitutes, "_SOLVERS"}.isdisjoint(item.function.__code__.co_names)

    def pytest_collection_modifyitems(self, items):
        items[:] = filter(self.concerns_us, items)
        for item in items:
            # SciPy 1.18 adds parameters for batches, of which the first are the plain call.
            name = item.nodeid.partition("::")[2].replace("-batch_b0-batch_A0", "")
            reason = self.exceptions.get(name) or self.exceptions.get(name.partition("[")[0])
            if reason:
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))

    def pytest_sessionfinish(self, session):
        if self.uncalled:
            print(f"\nSciPy's tests never called randlin's {sorted(self.uncalled)}")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
