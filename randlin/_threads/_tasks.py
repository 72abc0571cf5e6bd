"""Long calls into other libraries, each on a thread of its own."""

import contextvars
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

# Seconds between looks for a signal that another thread received, which wakes no waiting thread.
POLL = 0.1

exiting = threading.Event()
_here = threading.local()
_tasks: set[threading.Thread] = set()
_gate = threading.RLock()


def interruptible(task: Callable[[], T]) -> T:
    """Return ``task()``, a long call into LAPACK or the compiler, and still see Ctrl-C.

    The task runs on another thread, with the caller's `numpy.errstate`, at a cost of about
    0.2 ms. Ctrl-C ends the wait at once but not the task, so a task must write to nothing
    that a later solve reads, and must not call the user's code. A fork and the interpreter's exit
    wait for it: where the work can be cut into blocks, make each block a task.

    Nothing is heard while the task holds the GIL. `numpy.linalg`, ``@``, SuperLU and SciPy's
    ``getrf`` release it; most of `scipy.linalg` does not, so prefer NumPy's routine.

    A task must not return a SuperLU factor, or anything that holds one. Use `superlu` for that.
    """
    if hasattr(_here, "aside"):
        return task()
    context = contextvars.copy_context()
    outcome: SimpleQueue[tuple[Any, Any]] = SimpleQueue()

    def run() -> None:
        _here.aside = True
        with _gate:  # Whoever pauses the tasks either sees this one or holds it here.
            _tasks.difference_update([thread for thread in _tasks if not thread.is_alive()])
            _tasks.add(threading.current_thread())
        try:
            outcome.put((context.run(task), None))
        except BaseException as error:
            outcome.put((None, error))

    if (thread := start(run)) is None:
        return task()
    while True:
        with suppress(Empty):
            value, error = outcome.get(timeout=POLL)
            break
    thread.join()  # Until it ends, it holds the task's arrays.
    if error is None:
        return value
    try:
        raise error
    finally:
        del error  # Its traceback holds this frame, and with it the task's arrays.


def under_way() -> bool:
    """Tell whether any task is running."""
    return any(thread.is_alive() for thread in _tasks.copy())


@contextmanager
def paused() -> Iterator[None]:
    """Wait until no task is under way, and hold back new ones."""
    with _gate:
        for thread in _tasks - {threading.current_thread()}:
            thread.join()
        yield


def start(serve: Callable[[], None]) -> threading.Thread | None:
    """Start a thread, unless the system or an interpreter that is shutting down refuses."""
    if exiting.is_set():
        return None
    thread = threading.Thread(target=serve, name="randlin", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread
