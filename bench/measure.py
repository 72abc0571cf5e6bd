"""Time the contenders of a race."""

import contextlib
import math
import os
import signal
import statistics
import sys
import time
import tracemalloc
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from bench.case import Peer

OURS, DIRECT = "randlin", "randlin[direct]"
# Seconds spent on the repeats of one contender: more give a steadier median and a longer run.
BUDGET = 0.25
MIN_REPEATS, MAX_REPEATS = 3, 15
# A peer slower than this many seconds runs once per thread count: warm-up is then negligible.
SLOW = 0.7
# Quick calls are timed in batches of about this many seconds: a lone one mostly refills caches.
BATCH = 1e-2
# A solver that stops on its own estimate of the error may end this factor above the tolerance.
PEER_SLACK = 2.0
# A peer that runs only for a "best of" row is stopped at this multiple of the best time so far.
BEATEN = 3


class OutOfTime(BaseException):
    """Not an Exception, so that no peer catches it."""


@contextlib.contextmanager
def time_limit(cap):
    """Raise OutOfTime after `cap` seconds, or as soon after as compiled code returns."""
    if cap is None or not hasattr(signal, "setitimer"):
        yield
        return

    def expire(*_):
        raise OutOfTime

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, cap, 0.2)  # Repeat, in case a peer swallows it.
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


@contextlib.contextmanager
def silenced():
    """Discard the peers' warnings and output, that of PyAMG's C++ too."""
    sys.stdout.flush()
    original = os.dup(1)
    with open(os.devnull, "w") as nowhere, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        os.dup2(nowhere.fileno(), 1)
        try:
            yield
        finally:
            sys.stdout.flush()
            os.dup2(original, 1)
            os.close(original)


def settle():
    """Wait until the BLAS threads of the contender before have stopped spinning."""
    for _ in range(60):
        before = time.process_time()
        time.sleep(0.005)
        if time.process_time() - before < 0.001:
            return


@dataclass
class Entrant:
    """One contender at one BLAS thread count."""

    name: str
    run: object
    threads: str
    cap: float | None = None
    status: str = "converged"
    error: float | None = None
    output: object = None
    first: float = 0.0
    repeats: int = 0
    samples: list[float] = field(default_factory=list)

    @property
    def seconds(self):
        return statistics.median(self.samples or [self.first])

    def time(self, blas, calls=1):
        settle()
        with blas.limit(limits=1 if self.threads == "one" else None):
            start = time.perf_counter()
            for _ in range(calls):
                self.output = self.run()
            return (time.perf_counter() - start) / calls

    def try_out(self, blas, race):
        """Run once, judge the answer, and decide how often to repeat."""
        ours = self.name in (OURS, DIRECT)
        start = time.perf_counter()
        try:
            with time_limit(self.cap):
                self.first = self.time(blas)
        except OutOfTime:
            self.status, self.first = "stopped", time.perf_counter() - start
            return
        except Exception as error:
            if ours:
                raise
            self.status = f"raised {type(error).__name__}"
            self.first = time.perf_counter() - start
            return
        error = float(race.error(self.output))
        self.error = error if math.isfinite(error) else None
        if not error <= race.tolerance * (1 if ours else PEER_SLACK):
            self.status = "unconverged"
        if ours or self.first < SLOW:
            self.repeats = min(max(int(BUDGET / self.first), MIN_REPEATS), MAX_REPEATS)


def enter_peer(name, race, entrants, blas, summarised):
    """Try a peer out at each thread count, for no longer than its rows need."""
    peer = race.peers[name]
    peer = peer if isinstance(peer, Peer) else Peer(peer)
    # No peer is stopped before it has had the time to decide a floor.
    cap = peer.cap or max(race.cap, 1.3 * entrants[0].first * max(race.floors.values(), default=1))
    decisive = name in race.floors
    sets = [names for names in race.best.values() if name in names]
    if sets and not (decisive or name in summarised):
        converged = [entrant for entrant in entrants if entrant.status == "converged"]
        leaders = [
            min((each.first for each in converged if each.name in names), default=math.inf)
            for names in sets
        ]
        cap = min(cap, max(BEATEN * max(leaders), BUDGET))
    for threads in [peer.threads] if peer.threads else ["one", "all"]:
        entrants.append(Entrant(name, peer.run, threads, cap))
        entrants[-1].try_out(blas, race)
        if entrants[-1].status == "stopped" and not decisive:
            break


def run_race(race, *, ours_only=False, summarised=()):
    """Return a record of each contender's time and error, and each one's output.

    `summarised` names the peers whose own times enter a summary.
    """
    if callable(race.peers) and not ours_only:
        race = replace(race, peers=race.peers())
    calls = {OURS: race.ours} | ({DIRECT: race.direct} if race.direct and not ours_only else {})
    entrants = [Entrant(name, call, "all") for name, call in calls.items()]
    for entrant in entrants:
        entrant.run()  # Compiles, and loads whatever BLAS libraries randlin needs.
    blas = ThreadpoolController().select(user_api="blas")
    for entrant in entrants:
        entrant.try_out(blas, race)
        entrant.samples.append(entrant.first)
        entrant.repeats -= 1

    with silenced():
        for name in () if ours_only else race.peers:
            enter_peer(name, race, entrants, blas, summarised)
        for repeat in range(MAX_REPEATS):
            for entrant in entrants:
                if repeat < entrant.repeats and not (repeat and outclassed(entrant, entrants)):
                    calls = max(1, int(BATCH / entrant.seconds))
                    entrant.samples.append(entrant.time(blas, calls))

    records, outputs = {}, {}
    for name in dict.fromkeys(entrant.name for entrant in entrants):
        own = [entrant for entrant in entrants if entrant.name == name]
        best = min(own, key=lambda entrant: (entrant.status != "converged", entrant.seconds))
        records[name] = {
            "seconds": best.seconds,
            "status": best.status,
            "error": best.error,
            "threads": best.threads,
            "repeats": max(1, len(best.samples)),
        }
        outputs[name] = best.output
    return records, outputs


def outclassed(entrant, entrants):
    """Return whether the same peer is plainly faster at its other thread count."""
    return any(
        other.name == entrant.name
        and other.status == entrant.status
        and 1.5 * other.seconds < min(entrant.first, *entrant.samples)
        for other in entrants
    )


def seconds(run, repeats=5):
    """Return the median time of ``run()`` after one call to warm up."""
    run()
    samples = []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        samples.append(time.perf_counter() - start)
    return statistics.median(samples)


def peak_megabytes(run):
    """Return the most memory that Python and NumPy held at once for ``run()``, in 1e6 bytes."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()
