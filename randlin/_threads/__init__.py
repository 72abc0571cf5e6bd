"""The threads that work for a solve, and what becomes of them at Ctrl-C, at a fork and at exit.

Numba's own thread pools either kill a forked child or cannot serve two callers at once, so the
kernels are serial, release the GIL, and are spread over plain Python threads here. A job is cut
into pieces by its size alone, so the bits of a result do not depend on the number of threads.

A long call into another library goes through `interruptible`, or `superlu` if it makes a SuperLU
factor. No such call and no piece of a job is under way when the process forks or exits.
"""

from randlin._threads._fork import hold_during_fork, inherited
from randlin._threads._limit import MAX_PIECES, thread_limit
from randlin._threads._pieces import GRAIN, bound_to_range, over_range, piece_count, spread
from randlin._threads._spare import Spare
from randlin._threads._superlu import SuperLU, superlu
from randlin._threads._tasks import interruptible

__all__ = [
    "GRAIN",
    "MAX_PIECES",
    "Spare",
    "SuperLU",
    "bound_to_range",
    "hold_during_fork",
    "inherited",
    "interruptible",
    "over_range",
    "piece_count",
    "spread",
    "superlu",
    "thread_limit",
]
