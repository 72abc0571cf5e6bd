"""Sparse least squares at ten times the size."""

import time

from bench import Figure, benchmark, peak_megabytes
from bench.cases.sparse_least_squares import NAMES, TOLERANCE, backward_error, ours, problem


@benchmark("{}, ten times the size", each=NAMES, groups="scale 10")
def large(name):
    arguments, outcome = problem(name, 10), {}

    def run():
        start = time.perf_counter()
        outcome["result"] = ours(*arguments)
        outcome["time"] = time.perf_counter() - start

    run()
    yield Figure("unknowns", arguments[0].shape[1])
    yield Figure("time", outcome["time"], "s")
    yield Figure("backward error", backward_error(*arguments)(outcome["result"]), at_most=TOLERANCE)
    yield Figure("peak memory", peak_megabytes(run), "MB")
