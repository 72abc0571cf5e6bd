"""The pytest plugin that runs another library's tests under the patch, with no limit on size."""

from collections import Counter

import randlin
from randlin import _fill
from randlin._patch import _calls

calls = Counter()


def pytest_configure():
    for limits in _fill.LEAST, _calls.LEAST:
        limits.update(dict.fromkeys(limits, 0))
    _calls.observers.append(lambda name, taken, *_: calls.update([(name, taken)]))
    randlin.patch_scipy()


def pytest_terminal_summary(terminalreporter):
    taken = sum(count for (_, taken), count in calls.items() if taken)
    terminalreporter.write_line(f"randlin took {taken} of {calls.total()} calls")
