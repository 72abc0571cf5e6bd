"""Sparse least squares at ten times the size."""

import time

from bench import Figure, applications, benchmark, peak_megabytes
from bench.cases.sparse_least_squares import NAMES, TOLERANCE, backward_error, ours, problem

KINDS = {"": "least-squares applications, ten times the size"}


@benchmark("{}, ten times the size", each=NAMES, groups="scale 10")
def large(name):
    arguments, results = problem(name, 10), []
    run = applications.installed(lambda: results.append(ours(*arguments)))
    start = time.perf_counter()
    peak = peak_megabytes(run)
    yield Figure("time", time.perf_counter() - start, "s", shown=True)
    yield Figure("peak memory", peak, "MB", shown=True)
    yield Figure("backward error", backward_error(*arguments)(results[0]), at_most=TOLERANCE)
    yield Figure("unknowns", arguments[0].shape[1], shown=True)
