"""A progress bar that leaves nothing behind in the process."""

from functools import cache
from typing import Any

from randlin._threads import hold_during_fork


def new_bar() -> Any:
    """Open one of tqdm's bars."""
    from tqdm.auto import tqdm

    # Without tqdm's watcher thread, which would outlive the solve.
    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(getattr(tqdm, "_lock", _thread_lock()))  # The program may have set its own.
    return bar(desc="randlin", miniters=1)


@cache
def _thread_lock() -> Any:
    """Return the half of tqdm's lock that is for threads.

    The other half is a `multiprocessing.RLock`, and making one fixes the start method for good.
    """
    from tqdm.std import TqdmDefaultWriteLock

    hold_during_fork(TqdmDefaultWriteLock.th_lock)
    return TqdmDefaultWriteLock.th_lock
