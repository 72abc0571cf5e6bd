"""Time the default call and its alternatives on one system.

Most alternatives lose, and some would spend hours in a compiled set-up that no signal handler can
interrupt. So each is first screened in a forked child, which the system's timer ends at a cap. Only
the few that may be the best are then raced against the default, in this process.
"""

import contextlib
import gc
import math
import multiprocessing
import signal
from dataclasses import replace
from functools import cache

import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from bench import Peer, Race
from bench.measure import OURS, PEER_SLACK, Entrant, run_race, silenced
from bench.regret.system import SCIPY, System
from randlin import gallery

# Seconds after which the default call counts as unsolved.
PATIENCE = 30.0
# If it is unsolved, the caps of the others follow from so many seconds.
IN_PLACE_OF_DEFAULT = 2.0
# An alternative is stopped at this multiple of the best time so far, plus the seconds that a new
# child may lose to page faults.
BEATEN, GRACE = 2.0, 0.03
# A slow default does not let every loser run as long: the cap starts here, and grows if none wins.
FIRST_CAP, GROWTH = 0.5, 4
# So many alternatives are raced, of those that were screened within this multiple of the best.
FINALISTS, CLOSE = 2, 1.3


class StopTimerForNumba(event.Listener):
    """Holds the timer while a kernel is compiled or loaded."""

    depth, left = 0, 0.0

    def on_start(self, _):
        if not self.depth:
            self.left = signal.setitimer(signal.ITIMER_REAL, 0)[0]
        self.depth += 1

    def on_end(self, _):
        self.depth -= 1
        if not self.depth:
            signal.setitimer(signal.ITIMER_REAL, self.left)


@cache
def blas():
    return ThreadpoolController().select(user_api="blas")


def _attempt(system, peer, cap, slack):
    status, error = None, math.nan
    signal.setitimer(signal.ITIMER_REAL, cap)
    try:
        output = peer.run()
    except Exception as failure:
        status = f"raised {type(failure).__name__}"
    seconds = cap - signal.setitimer(signal.ITIMER_REAL, 0)[0]
    if status is None:
        error = float(system.error(output))
        status = "converged" if error <= slack * system.tolerance else "unconverged"
    return {"seconds": seconds, "status": status, "error": error if math.isfinite(error) else None}


def _screen_here(system, peer, cap, slack, pipe):
    gc.disable()  # A collection would copy every page of the parent's objects.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    event.register("numba:compiler_lock", StopTimerForNumba())
    with silenced(), blas().limit(limits=1 if peer.threads == "one" else None):
        record = _attempt(system, peer, cap, slack)
        if record["status"] == "converged" and record["seconds"] < 2 * GRACE:
            # Much of so short a time may have gone to page faults.
            again = _attempt(system, peer, PATIENCE, slack)
            record["seconds"] = min(record["seconds"], again["seconds"])
    pipe.send(record)


def screen(system, peer, cap, slack=PEER_SLACK):
    """Run a call in a child, stop it after `cap` seconds, and return its record."""
    blas()
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    child = context.Process(target=_screen_here, args=(system, peer, cap, slack, writer))
    with reader, writer:
        child.start()
        child.join()
        if reader.poll():
            return reader.recv()
    status = "stopped" if child.exitcode == -signal.SIGALRM else "crashed"
    return {"seconds": cap, "status": status, "error": None}


@cache
def warm_up(solver, dense, dtype):
    """Load the usual modules and kernels here, so that each child need not."""
    A = gallery.poisson((24, 24)).astype(dtype)
    system = System(solver, A.toarray() if dense else A, np.ones(A.shape[0], dtype))
    with silenced():
        for peer in system.alternatives().values():
            with contextlib.suppress(ValueError, TypeError):  # The name does not apply.
                peer.run()


def solved(records):
    """Return the times of the contenders that converged, from the fastest on."""
    times = {name: own["seconds"] for name, own in records.items() if own["status"] == "converged"}
    return dict(sorted(times.items(), key=lambda item: item[1]))


def screen_all(system, peers, default):
    """Return a record of each alternative, given the seconds that the default took."""
    longest = BEATEN * default + GRACE
    records = {SCIPY: screen(system, peers[SCIPY], longest)}
    waiting, ceiling = [name for name in peers if name != SCIPY], FIRST_CAP
    while True:
        for name in waiting:
            best = min([default, *solved(records).values()])
            records[name] = screen(system, peers[name], min(BEATEN * best + GRACE, ceiling))
        if ceiling >= min([longest, *solved(records).values()]):
            return records
        waiting = [name for name in waiting if records[name]["status"] == "stopped"]
        ceiling *= GROWTH


def race(system, peers):
    """Return the median times of the default and of these peers, and what the default ran."""
    peers = {name: replace(peer, cap=PATIENCE) for name, peer in peers.items()}
    contest = Race(system.ours(), peers, system.error, tolerance=system.tolerance)
    with silenced():
        records, outputs = run_race(contest)
    return {"contenders": records, "method": getattr(outputs[OURS], "method", "")}


def race_again(system, records):
    """Race the default against the best alternative, and against SciPy's call if that is near."""
    times = {name: time for name, time in solved(records).items() if name != OURS}
    near = times.get(SCIPY, math.inf) < BEATEN * records[OURS]["seconds"]
    names = {*list(times)[:1], *[SCIPY] * near}
    result = race(
        system, {name: peer for name, peer in system.alternatives().items() if name in names}
    )
    return result if times else result | {"contenders": records | result["contenders"]}


def measure(system, *, scipy_only=False):
    """Return a record of each contender under "contenders", and the default's "method"."""
    warm_up(system.solver, isinstance(system.A, np.ndarray), system.A.dtype)
    peers = system.alternatives()
    default = screen(system, Peer(system.ours()), PATIENCE, slack=1)
    allowed = IN_PLACE_OF_DEFAULT
    if default["status"] == "converged":
        # A run here leaves the children whatever else this system needs loaded.
        with silenced():
            allowed = min(default["seconds"], Entrant(OURS, system.ours(), "all").time(blas()))
    records = screen_all(system, {SCIPY: peers[SCIPY]} if scipy_only else peers, allowed)
    if default["status"] not in ("converged", "unconverged"):
        return {"contenders": {OURS: default} | records, "method": ""}

    times = solved(records)
    close = [name for name in times if times[name] <= CLOSE * min(times.values())][:FINALISTS]
    result = race(system, {name: peers[name] for name in times if name in (SCIPY, *close)})
    for name, record in result["contenders"].items():
        if name in times and record["repeats"] == 1:  # Its one run here may have loaded kernels.
            record["seconds"] = min(record["seconds"], times[name])
    return result | {"contenders": records | result["contenders"]}
