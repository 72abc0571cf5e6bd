"""Run compiled loops on several cores.

Numba's own thread pools either kill a forked child or cannot serve two callers at once, so the
kernels are serial, release the GIL, and are spread over plain Python threads here. A job is cut
into pieces by its size alone, so the bits of a result do not depend on the number of threads.
"""

import os
import threading
from collections.abc import Callable
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

T = TypeVar("T")

# Entries in a piece. Smaller pieces put more cores to work, but waking a thread takes as long
# as a loop over some 50,000 entries.
GRAIN = 150_000
# Pieces in a job. More of them use more cores, at a few microseconds of Python each.
MAX_PIECES = 16


def piece_count(work: float) -> int:
    """Return the power of two into which a job over `work` entries is cut."""
    count = 1
    while count < MAX_PIECES and work >= 2 * count * count * GRAIN:
        count *= 2
    return count


def spread(task: Callable[[int], T], count: int) -> list[T]:
    """Return ``[task(0), ..., task(count - 1)]``, computed on as many threads as are allowed."""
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
    """Run a long call into LAPACK or the like aside, so that this thread still sees Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        return task()
    job = _Job(lambda _: task(), 1)
    runner = threading.Thread(target=job.work, name="randlin", daemon=True)
    runner.start()
    while runner.is_alive():
        runner.join(0.1)
    return job.finish()[0]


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
        self._task = task
        self._unclaimed = list(reversed(range(count)))
        self._results: list[Any] = [None] * count
        self._errors: list[Exception] = []
        self._finished: SimpleQueue[None] = SimpleQueue()

    def work(self) -> None:
        while True:
            try:
                piece = self._unclaimed.pop()
            except IndexError:
                return
            try:
                self._results[piece] = self._task(piece)
            except Exception as error:
                self._errors.append(error)
            self._finished.put(None)

    def finish(self) -> list[T]:
        try:
            self.work()
            for _ in self._results:
                self._finished.get()
        finally:
            self._unclaimed.clear()
        if self._errors:
            raise self._errors[0]
        return self._results


class _Pool:
    """Threads that start on first use and are gone whenever the process forks."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._jobs: SimpleQueue[_Job[Any] | None] = SimpleQueue()
        self._workers: list[threading.Thread] = []

    def offer(self, job: _Job[Any], helpers: int) -> None:
        if not self._lock.acquire(blocking=False):
            return  # A fork or another offer is under way; the owner does the job alone.
        try:
            while len(self._workers) < helpers:
                worker = threading.Thread(target=self._serve, name="randlin", daemon=True)
                worker.start()
                self._workers.append(worker)
            for _ in range(helpers):
                self._jobs.put(job)
        finally:
            self._lock.release()

    def _serve(self) -> None:
        while (job := self._jobs.get()) is not None:
            job.work()
            del job  # Its task holds the caller's arrays.

    def suspend(self) -> None:
        self._lock.acquire()
        for _ in self._workers:
            self._jobs.put(None)
        while self._workers:
            self._workers.pop().join()

    def resume(self) -> None:
        self._lock.release()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_pool.suspend, after_in_parent=_pool.resume, after_in_child=_pool.resume
    )
