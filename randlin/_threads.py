"""Every thread that randlin starts, and what becomes of it at Ctrl-C, at a fork and at exit.

Numba's own thread pools either kill a forked child or cannot serve two callers at once, so the
kernels are serial, release the GIL, and are spread over plain Python threads here. A job is cut
into pieces by its size alone, so the bits of a result do not depend on the number of threads.

A long call into another library goes through `interruptible`, or `superlu` if it makes a SuperLU
factor. No such call and no piece of a job is under way when the process forks or exits.
"""

import atexit
import contextvars
import ctypes
import logging  # noqa: F401  Its fork hook takes a lock that tasks need, so it must register first.
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache, partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# Entries in a piece. Smaller pieces put more cores to work, but waking a thread takes as long
# as a loop over some 50,000 entries.
GRAIN = 150_000
# Pieces in a job. More of them use more cores, at a few microseconds of Python each.
MAX_PIECES = 16
# Seconds between looks for a signal that another thread received, which wakes no waiting thread.
_POLL = 0.1
# Seconds for which Ctrl-C waits for a piece. A kernel, which may write shared arrays, needs less.
_GRACE = 0.5


def piece_count(work: float) -> int:
    """Return the power of two into which a job over `work` entries is cut."""
    count = 1
    while count < MAX_PIECES and work >= 2 * count * count * GRAIN:
        count *= 2
    return count


def spread(task: Callable[[int], T], count: int) -> list[T]:
    """Return ``[task(0), ..., task(count - 1)]``, computed on as many threads as are allowed."""
    if getattr(_here, "job", None) is not None and _here.job.abandoned:
        raise KeyboardInterrupt  # This ends a piece that is itself a long run of jobs.
    helpers = min(count, thread_limit()) - 1 if count > 1 else 0
    if helpers <= 0:
        return [task(piece) for piece in range(count)]
    job = _Job(task, count)
    _pool.offer(job, helpers)
    return job.finish()


def over_range(kernel: Callable[..., T], size: int, work: float, *arguments: Any) -> list[T]:
    """Call ``kernel(start, stop, *arguments)`` on equal slices of ``range(size)``."""
    if work < 2 * GRAIN:
        return [kernel(0, size, *arguments)]
    count = piece_count(work)
    return spread(lambda k: kernel(size * k // count, size * (k + 1) // count, *arguments), count)


def bound_to_range(kernel: Callable[..., Any], size: int, work: float) -> Callable[..., Any]:
    """Return `over_range` as a function that adds up the results, for use in a tight loop."""
    if work < 2 * GRAIN:
        return partial(kernel, 0, size)
    return lambda *arguments: sum(
        part or 0.0 for part in over_range(kernel, size, work, *arguments)
    )


def interruptible(task: Callable[[], T]) -> T:
    """Return ``task()``, a long call into LAPACK, PyAMG or the compiler, and still see Ctrl-C.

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

    if _start(run) is None:
        return task()
    while True:
        with suppress(Empty):
            value, error = outcome.get(timeout=_POLL)
            break
    if error is None:
        return value
    try:
        raise error
    finally:
        del error  # Its traceback holds this frame, and with it the task's arrays.


def superlu(task: Callable[[], Any]) -> "SuperLU":
    """Run `task`, which returns the result of ``splu`` or ``spilu``, as `interruptible` would.

    Write ``factor = superlu(lambda: splu(A))`` for every factor, however small. SciPy frees a
    factor only if the thread that made it drops the last reference, and otherwise leaks all of
    it. The object returned here, and its method ``solve``, may be used and dropped on any thread.
    """
    return interruptible(lambda: SuperLU(task))


class SuperLU:
    """Stands for SciPy's ``SuperLU`` object, and can be freed on any thread. See `superlu`.

    SciPy lists SuperLU's allocations in a ledger that it keeps in the thread's state, and frees
    only what the current thread's ledger lists. So each factor has a ledger of its own, which is
    lent to the thread that makes it and to the one that drops it. Keeping the first thread alive
    instead is not safe: a fork or the exit would destroy its ledger, and SciPy then sets an
    exception at an arbitrary place. If SciPy keeps no ledger under this key, nothing is lent.
    """

    _KEY = "scipy.sparse.linalg._dsolve._superlu.__global_object"
    _thread_state = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThreadState_GetDict", ctypes.pythonapi))

    def __init__(self, task: Callable[[], Any]) -> None:
        self._box: list[Any] = []
        self._ledger = None
        self._with_own_ledger(lambda: self._box.append(task()))

    def solve(self, b: Any, trans: str = "N") -> Any:
        """Solve with the matrix, or with its transpose ("T") or adjoint ("H")."""
        return self._box[0].solve(b, trans)

    def __getattr__(self, name: str) -> Any:
        if name not in ("L", "U", "nnz", "perm_c", "perm_r", "shape"):
            raise AttributeError(name)
        value = getattr(self._box[0], name)
        return value.copy() if name.startswith("perm") else value  # A view holds the factor.

    def __reduce__(self) -> Any:
        raise TypeError("a SuperLU factor cannot be pickled or copied")

    def __del__(self) -> None:
        self._with_own_ledger(self._box.clear)

    def _with_own_ledger(self, action: Callable[[], None], ctypes: Any = ctypes) -> None:
        # The module is an argument because a finalizer can outlive the globals.
        state = ctypes.cast(self._thread_state(), ctypes.py_object).value
        theirs = state.pop(self._KEY, None)
        try:
            if self._ledger is not None:
                state[self._KEY] = self._ledger
            action()
        finally:
            self._ledger = state.pop(self._KEY, None)
            if theirs is not None:
                state[self._KEY] = theirs


def hold_during_fork(lock: AbstractContextManager[Any]) -> None:
    """Make every fork wait for another library's `lock`, which a child could never get back."""
    _fork_locks.append(lock)


def thread_limit() -> int:
    """Return how many threads a job may use now."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = min(cores or 1, _setting("OMP_NUM_THREADS"), _setting("NUMBA_NUM_THREADS"))
    # threadpoolctl, and joblib through it, impose a limit by lowering BLAS's thread count.
    # A count that comes from BLAS's own variable is meant for BLAS alone.
    for library in _blas_libraries():
        threads = library.get_num_threads()
        if threads and threads < _setting(f"{library.internal_api.upper()}_NUM_THREADS"):
            limit = min(limit, threads)
    return limit


def _setting(variable: str) -> int:
    value = os.environ.get(variable, "").partition(",")[0].strip()
    return max(int(value), 1) if value.isdecimal() else MAX_PIECES


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Job(Generic[T]):
    """Pieces that any thread may claim. The owner works too, so nested jobs cannot deadlock."""

    def __init__(self, task: Callable[[int], T], count: int) -> None:
        self.abandoned = False
        self._task = task
        self._unclaimed = list(reversed(range(count)))
        self._results: list[Any] = [None] * count
        self._errors: list[BaseException] = []
        self._helpers: set[int] = set()
        self._left: SimpleQueue[None] = SimpleQueue()

    def help(self) -> None:
        self._helpers.add(threading.get_ident())
        _here.job = self
        try:
            self._work()
        except BaseException as error:
            self._errors.append(error)
        _here.job = None
        self._helpers.remove(threading.get_ident())
        self._left.put(None)

    def finish(self) -> list[T]:
        try:
            self._work()
            while self._helpers:
                with suppress(Empty):
                    self._left.get(timeout=_POLL)
        except BaseException:
            self.abandoned = True
            self._unclaimed.clear()
            with suppress(Empty):
                while self._helpers:
                    self._left.get(timeout=_GRACE)
            raise
        if self._errors:
            raise self._errors.pop()
        return self._results

    def _work(self) -> None:
        while True:
            try:
                piece = self._unclaimed.pop()
            except IndexError:
                return
            self._results[piece] = self._task(piece)


class _Pool:
    """The threads of `spread`, which start on first use."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[_Job[Any] | None] = SimpleQueue()
        self._workers: list[threading.Thread] = []

    def offer(self, job: _Job[Any], helpers: int) -> None:
        if not self._lock.acquire(blocking=False):
            return  # A fork or another offer is under way; the owner does the job alone.
        try:
            while len(self._workers) < helpers and (worker := _start(self._serve)):
                self._workers.append(worker)
            for _ in self._workers[:helpers]:
                self._jobs.put(job)
        finally:
            self._lock.release()

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            job.help()
            del job  # Its task holds the caller's arrays.

    @contextmanager
    def paused(self) -> Iterator[None]:
        with self._lock:
            workers, self._workers = self._workers, []
            for _ in workers:
                self._jobs.put(None)
            for worker in workers:
                worker.join()
            yield


@contextmanager
def _paused() -> Iterator[None]:
    """Wait until no piece and no task is under way, and hold back new ones."""
    with _pool.paused(), _gate:  # In this order, because a piece may wait for a task.
        for thread in _tasks - {threading.current_thread()}:
            thread.join()
        yield


def _start(serve: Callable[[], None]) -> threading.Thread | None:
    """Start a thread, unless the system or an interpreter that is shutting down refuses."""
    if _exiting.is_set():
        return None
    thread = threading.Thread(target=serve, name="randlin", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def _before_fork() -> None:
    _here.pause = pause = ExitStack()
    pause.enter_context(_paused())
    for lock in _fork_locks:  # These come last, because a task may need them.
        pause.enter_context(lock)


def _after_fork() -> None:
    vars(_here).pop("pause", ExitStack()).close()


def _before_exit() -> None:
    """Wait for work that Ctrl-C left behind: a library that is unloaded under it would crash."""
    _exiting.set()
    with ExitStack() as stack:
        waiting = any(thread.is_alive() for thread in _tasks.copy())
        if waiting and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            # Another Ctrl-C then ends the process on the spot, and unloads nothing.
            for stream in (sys.stdout, sys.stderr):
                with suppress(AttributeError, OSError, ValueError):
                    stream.flush()
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
        stack.enter_context(_paused())


_here = threading.local()
_pool = _Pool()
_tasks: set[threading.Thread] = set()
_gate = threading.RLock()
_fork_locks: list[AbstractContextManager[Any]] = []
_exiting = threading.Event()
atexit.register(_before_exit)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
