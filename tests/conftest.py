"""Fixtures that every test module can use."""

import os
import signal

import pytest

from tests import matrices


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


def pytest_configure():
    # A shell starts background jobs with Ctrl-C ignored, and the tests of Ctrl-C would never end.
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_generate_tests(metafunc):
    mark = metafunc.definition.get_closest_marker("matrices")
    if mark is not None:
        # The stand-in keeps one test alive, so that a missing folder is reported.
        names = matrices.names(*mark.args) or ["absent"]
        metafunc.parametrize("real_system", names, indirect=True)


@pytest.fixture
def only_stencils(monkeypatch):
    """Make the search without a pattern fail, to reach what serves an operator that defeats it."""
    from randlin._analysis._probing import Prober, ProbingError

    def fail(*_):
        raise ProbingError("the search is turned off")

    monkeypatch.setattr(Prober, "_peel", fail)
