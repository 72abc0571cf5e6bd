"""Fixtures that every test module can use."""

import os
import signal
from importlib import import_module

import pytest
from threadpoolctl import ThreadpoolController

from tests import matrices

# The quick tests under these names are marked `core`. They have the odd shapes that could take a
# kernel out of bounds, and need few types compiled.
CORE = (
    "tests/candidates/",
    "tests/cli/test_matrix_market.py",
    "tests/definite/test_hard_inputs.py",
    "tests/definite/test_structured.py",
    "tests/drop_ins/",
    "tests/factorization/test_ordering.py",
    "tests/gmres/test_contract.py",
    "tests/gmres/test_hard_inputs.py",
    "tests/least_squares/test_contract.py",
    "tests/projection/test_closed_form.py",
    "tests/projection/test_hard_inputs.py",
    "tests/projection/test_row_rules.py",
    "tests/reuse/test_newton.py",
    "tests/test_operators.py",
    "tests/test_probing.py",
    "tests/test_release.py",
)


@pytest.fixture(scope="session")
def load_matrix():
    """``load_matrix("spd/nos5")`` gives ``(A, b)``. Without the matrices it skips, except in CI."""
    if not matrices.available():
        if os.environ.get("CI", "").lower() in ("true", "1"):
            pytest.fail(matrices.ABSENT, pytrace=False)
        pytest.skip(matrices.ABSENT)
    return matrices.load


@pytest.fixture
def real_system(request, load_matrix):
    """``(A, b)`` for each matrix of the kinds in the test's ``matrices`` mark."""
    return load_matrix(request.param)


@pytest.fixture(scope="session")
def blas():
    import_module("scipy.linalg")  # It has a BLAS of its own.
    return ThreadpoolController().select(user_api="blas")


@pytest.fixture(autouse=True)
def serial_blas(request, blas):
    """Keep BLAS on one thread, except in the tests of threads and processes.

    On busy cores its threads spin while they wait for each other, which can make a dense reference
    solution take ten times as long. BLAS's own variable leaves randlin its threads.
    """
    if request.path.parent.name == "process" or hasattr(request.module, "threadpool_limits"):
        yield
        return
    with pytest.MonkeyPatch.context() as patch, blas.limit(limits=1):
        for library in blas.lib_controllers:
            patch.setenv(f"{library.internal_api.upper()}_NUM_THREADS", "1")
        yield


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would never end.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_itemcollected(item):
    if item.nodeid.startswith(CORE) and not item.get_closest_marker("slow"):
        item.add_marker("core")


def pytest_generate_tests(metafunc):
    mark = metafunc.definition.get_closest_marker("matrices")
    if mark is not None:
        # The stand-in keeps one test alive, so that a missing folder is reported.
        names = matrices.names(*mark.args) or ["absent"]
        metafunc.parametrize("real_system", names, indirect=True)


@pytest.fixture
def only_stencils(monkeypatch):
    """Make the search without a pattern fail, to reach what serves an operator that defeats it."""
    from randlin._problem._probing import Prober, ProbingError

    def fail(*_):
        raise ProbingError("the search is turned off")

    monkeypatch.setattr(Prober, "_peel", fail)
