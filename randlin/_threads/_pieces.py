"""Jobs that are cut into pieces, and the pool of threads that share them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from randlin._threads._limit import MAX_PIECES, thread_limit
from randlin._threads._tasks import POLL, start

T = TypeVar("T")

# Entries in a piece. Smaller pieces put more cores to work, but waking a thread takes as long
# as a loop over some 50,000 entries.
GRAIN = 150_000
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
    pool.offer(job, helpers)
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
                    self._left.get(timeout=POLL)
        except BaseException:
            self.abandoned = True
            self._unclaimed.clear()
            with suppress(Empty):
                while self._helpers:
                    self._left.get(timeout=_GRACE)
            raise
        if self._errors:
            raise self._errors.pop()
        # A worker that has not woken yet still has the job, but must not hold the caller's arrays.
        results, self._results = self._results, []
        del self._task
        return results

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
            while len(self._workers) < helpers and (worker := start(self._serve)):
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


_here = threading.local()
pool = _Pool()
