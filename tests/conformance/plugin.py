"""The pytest plugin that puts one randlin solver under SciPy's tests."""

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
    def __init__(self, solver, keywords, exceptions):
        self.name = solver
        self.exceptions = exceptions
        self.calls = 0
        ours = getattr(randlin, solver)

        @functools.wraps(ours)
        def substitute(*args, **kwargs):
            self.calls += 1
            return ours(*args, **kwargs, **keywords)

        self.substitute = substitute
        # From SciPy 1.18 on, the tests look up which array libraries each solver supports.
        capabilities = getattr(scipy._lib._array_api, "xp_capabilities_table", {})
        if (theirs := getattr(scipy.sparse.linalg, solver)) in capabilities:
            capabilities[substitute] = capabilities[theirs]
        linalg = scipy.sparse.linalg
        for namespace in (linalg, linalg._isolve, linalg._dsolve):
            if hasattr(namespace, solver):
                setattr(namespace, solver, substitute)
        # SciPy's least-squares tests draw their matrix from the global generator on import.
        np.random.seed(0)  # noqa: NPY002

    def concerns_us(self, item):
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        solvers = [getattr(value, "solver", value) for value in parameters]
        solvers = [solver for solver in solvers if callable(solver)]
        if solvers:
            return any(solver is self.substitute for solver in solvers)
        if item.path.stem == f"test_{self.name}" or f"Test{self.name.title()}::" in item.nodeid:
            return True
        return not {self.name, "_SOLVERS"}.isdisjoint(item.function.__code__.co_names)

    def pytest_collection_modifyitems(self, items):
        items[:] = filter(self.concerns_us, items)
        for item in items:
            name = item.nodeid.partition("::")[2]
            reason = self.exceptions.get(name) or self.exceptions.get(name.partition("[")[0])
            if reason:
                item.add_marker(pytest.mark.xfail(reason=reason, strict=True))

    def pytest_sessionfinish(self, session):
        if not self.calls:
            print(f"\nSciPy's tests never called randlin.{self.name}")
            session.exitstatus = pytest.ExitCode.TESTS_FAILED
