"""What a fork and the interpreter's exit wait for, and what a forked child must not use."""

import _imp
import atexit
import logging  # noqa: F401  Its fork hook takes a lock that tasks need, so it must register first.
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any

from randlin._threads import _pieces, _tasks

# How often a fork looks whether an import has ended, and the seconds between looks. It goes ahead
# in the end, because that import may be waiting for the thread that forks.
_LOOKS, _BETWEEN_LOOKS = 3000, 0.02
# Linux's flag for a process that has forked and not started another program since.
_PF_FORKNOEXEC = 0x40


def hold_during_fork(lock: AbstractContextManager[Any]) -> None:
    """Make every fork wait for another library's `lock`, which a child could never get back."""
    _locks.append(lock)


def inherited(module: str) -> bool:
    """Tell whether `module` may have been imported before a fork, which ends its threads."""
    return module in _inherited


def _may_be_forked() -> bool:
    """Tell whether this process may have forked before any hook here could see it."""
    try:
        with open("/proc/self/stat", "rb") as file:
            return bool(int(file.read().rpartition(b")")[2].split()[6]) & _PF_FORKNOEXEC)
    except (OSError, ValueError, IndexError):
        return hasattr(os, "fork")


@contextmanager
def _paused() -> Iterator[None]:
    """Wait until no piece and no task is under way, and hold back new ones."""
    with _pieces.pool.paused(), _tasks.paused():  # In this order: a piece may wait for a task.
        yield


def _other_callers() -> Iterator[bool]:
    """Yield, for each other thread that is inside randlin, whether it is importing for it."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    for innermost in frames.values():
        frame: FrameType | None = innermost
        inside = importing = for_randlin = False
        while frame is not None:
            importing |= frame.f_code.co_filename.startswith("<frozen importlib")
            if str(frame.f_globals.get("__name__")).partition(".")[0] == "randlin":
                inside = True
                for_randlin |= importing or frame.f_code.co_name == "<module>"
            frame = frame.f_back
        if inside:
            yield for_randlin


def _hold_imports(pause: ExitStack) -> bool:
    """Keep other threads from starting an import, and tell whether none is in the midst of one.

    A child could neither use nor finish a module that was half imported. randlin, NumPy and SciPy
    all import on first use, so a first solve passes through many.
    """
    if not list(_other_callers()):
        return True
    _imp.acquire_lock()
    pause.callback(_imp.release_lock)
    return not any(_other_callers())


def _before_fork() -> None:
    _here.pause = pause = ExitStack()
    for looks_left in reversed(range(_LOOKS)):
        pause.enter_context(_paused())
        for lock in _locks:  # After the tasks, which may need them.
            pause.enter_context(lock)
        if _hold_imports(pause) or not looks_left:
            return
        pause.close()  # The import may need any of these.
        time.sleep(_BETWEEN_LOOKS)


def _after_fork() -> None:
    vars(_here).pop("pause", ExitStack()).close()


def _in_child() -> None:
    _inherited.update(sys.modules)
    _after_fork()


def _before_exit() -> None:
    """Wait for work that Ctrl-C left behind: a library that is unloaded under it would crash."""
    _tasks.exiting.set()
    with ExitStack() as stack:
        if _tasks.under_way() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            # Another Ctrl-C then ends the process on the spot, and unloads nothing.
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        stack.enter_context(_paused())


_here = threading.local()
_locks: list[AbstractContextManager[Any]] = []
_inherited = set(sys.modules) if _may_be_forked() else set()
atexit.register(_before_exit)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_child)
