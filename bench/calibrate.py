"""Measure what the candidates cost, and write ``randlin/_costs.py``.

Each spec gives formulas for its set-up, its application and its steps. This times or counts the
real thing on many matrices, and fits a line ``fixed + rate * formula`` to each. Work is in entries
read by a sparse product. Every third matrix is left out of the fit, to check it.
"""

import argparse
import math
import os
import time
from collections import defaultdict

import numpy as np
from randlin._driver._choice import pairs
from scipy.optimize import nnls

from bench import calibration_problems
from bench.__main__ import describe_machine
from randlin import _costs, gallery
from randlin._checks import UnsuitableError
from randlin._convergence import Monitor, ResidualCriterion
from randlin._convergence._least_squares import NormalCriterion
from randlin._krylov._bidiagonal import Bidiagonal
from randlin._krylov._cg import CG
from randlin._krylov._run import QUOTED, Method, Run, Verdict
from randlin._operators import as_matrix
from randlin._problem import Problem
from randlin._problem._least_squares import LeastSquaresProblem
from randlin._solvers._least_squares import least_squares_system
from randlin._solvers._recurrences import CG_FIRST, GMRES_FIRST
from randlin._stopping._least_squares import LeastSquaresTest
from randlin._stopping._residual import ResidualTest
from randlin._system import make_system

# The most work that one measurement may be forecast to take, and the most steps.
MOST_WORK, MOST_STEPS = 6e8, 1500
# A line that misses by more than this factor, in the root mean square of logarithms, is flagged.
TOLERATED = 2.0
# A formula with fewer measurements stands as it is.
LEAST_SAMPLES = 5


def best_time(call, repeats=3, warm=False):
    if not warm:  # It may have to compile.
        call()
    times = []
    while len(times) < repeats and sum(times) < 0.03:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def entry_time(A):
    """Return the seconds that a product with this `Matrix` takes for each unit of its work."""
    x, out = np.ones(A.shape[1], A.dtype), np.empty(A.shape[0], A.dtype)
    return best_time(lambda: A.matvec(x, out), 20) / A.work


class Sample:
    """One matrix, with the means to run any method on it."""

    def __init__(self, A, b, usual_unit):
        self.A, self.b = as_matrix(A), b
        self.square = A.shape[0] == A.shape[1]
        # A large matrix sets its own unit, since threads and the cache bear on all its loops.
        self.unit = entry_time(self.A) if self.A.work > 1e5 else usual_unit
        self.steps = math.inf
        self.recurrences = (Bidiagonal,)
        if self.square:
            self.recurrences = CG_FIRST if self.problem().definite else GMRES_FIRST
        self.steps = self.run(self.problem(), Method(self.recurrences[0]))[0]

    def problem(self):
        kind = Problem if self.square else LeastSquaresProblem
        problem = kind(self.A, np.random.default_rng(0))
        problem.steps, problem.ahead, problem.allowance = self.steps, 2 * MOST_WORK, MOST_WORK
        self.judge(problem, 1).criterion.start()
        return problem

    def judge(self, problem, limit):
        if self.square:
            monitor = Monitor(make_system(self.A, self.b), maxiter=limit)
            return ResidualTest(ResidualCriterion(monitor, rtol=1e-8, atol=0), problem)
        monitor = Monitor(least_squares_system(problem, self.b, None, 0), maxiter=limit)
        return LeastSquaresTest(NormalCriterion(monitor, problem, 1e-8, 0), problem)

    def run(self, problem, method, most=MOST_STEPS):
        """Return the steps that a method needs for 1e-8, and the work of each."""
        work = method.recurrence.plain_work(problem) + (method.M._work if method.M else 0)
        limit = int(min(most, max(MOST_WORK / work, 30)))
        judge = self.judge(problem, limit)
        run = Run(method, method.recurrence(problem, judge.monitor.system, method.M))
        origin, start = judge.start(), time.perf_counter()
        judge.begin(run, lambda: origin)
        while judge.monitor.running:
            progress = judge.step(run, min(judge.monitor.room(), 100))
            if judge.check(run, progress) is not Verdict.GO_ON:
                break
        each = (time.perf_counter() - start) / max(run.steps, 1) / self.unit
        share = 1.0 if judge.criterion.accepted else max(run.gained / QUOTED, 0.1)
        return max(run.steps, 1) / min(share, 1), each

    def measure(self, candidate, recurrence):
        """Yield the name, the formula's value and the measured value of each part of a cost."""
        problem = self.problem()
        cost = candidate.cost(problem)
        if cost is None or not recurrence.suits(problem) or cost.bytes > problem.memory:
            return
        if not (0 < cost.steps < math.inf and cost.setup < MOST_WORK):
            return
        problem.ahead = 2 * cost.setup  # So that nothing is built larger than it was priced.
        partial = dict(problem.partial)

        def build():
            problem.partial = dict(partial)
            return candidate.build(problem, None)

        if (M := build()) is not None:
            yield "setup", cost.setup, best_time(build, warm=True) / self.unit
            r, out = np.random.default_rng(0).standard_normal((2, M.shape[0])).astype(self.b.dtype)
            y = np.zeros(M._rank, r.dtype)
            apply = (lambda: M._apply(r, out)) if self.square else (lambda: M._turn(r, 0.0, y, out))
            yield "step", cost.step, best_time(apply, 10) / self.unit
        steps = self.run(problem, Method(recurrence, candidate, M))[0]
        yield "steps", cost.steps, steps
        if M is not None and M._scaling_only:
            self.steps = min(self.steps, steps)


def samples_of(problem):
    if problem.recurrences[0] is CG and problem.steps > 200:
        each = problem.run(problem.problem(), Method(CG), 200)[1]
        yield "vectors", 2 * problem.A.shape[0] + 6000, max(each - problem.A.work, 0.2 * each)
    for candidate, recurrence in pairs(problem.recurrences):
        if (
            candidate.gives == "entries"
        ):  # They cost the caller's products, which cannot be timed here.
            continue
        try:
            for part, formula, value in problem.measure(candidate, recurrence):
                yield f"{candidate.key}.{part}", formula, value
        except UnsuitableError:
            continue


def fit(key, samples):
    """Return the line whose ratios to the measurements are nearest to one."""
    formulas, values = np.array(samples).T
    line = unchanged = np.array([0.0, 1.0])
    if len(samples) < LEAST_SAMPLES:
        return unchanged
    if not key.endswith(".steps"):
        line = nnls(np.column_stack([1 / values, formulas / values]), np.ones(len(values)))[0]
    if not line[1]:
        line = unchanged
    line = line * math.exp(np.median(np.log(values / (line[0] + line[1] * formulas))))
    # Steps depend on the matrix, not on the machine. Scattered ones say only what the sample held.
    return unchanged if key.endswith(".steps") and spread(line, samples) > TOLERATED else line


def spread(line, samples):
    formulas, values = np.array(samples).T
    return math.exp(math.sqrt(np.mean(np.log(values / (line[0] + line[1] * formulas)) ** 2)))


def write(rates):
    rows = [
        f'    "{key}": ({round(fixed, -2):.0f}, {rate:.4f}, {miss:.2f}),\n'
        for key, (fixed, rate, miss) in sorted(rates.items())
    ]
    machine = describe_machine().split(". ")[0]
    with open(_costs.__file__, "w", encoding="utf-8") as file:
        file.write(
            '"""Measured costs. ``python -m bench.calibrate`` writes this file.\n\n'
            f'{machine}.\n"""\n\n'
            "# For each formula: the fixed part, the rate, and the factor by which they miss.\n"
            f"RATES: dict[str, tuple[float, float, float]] = {{\n{''.join(rows)}}}\n"
        )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.calibrate", description=__doc__)
    parser.add_argument("--check", action="store_true", help="print the fit, and write nothing")
    parser.add_argument("--verbose", action="store_true", help="print every measurement")
    arguments = parser.parse_args()
    os.environ["RANDLIN_DIRECT"] = "0"
    _costs.RATES.clear()
    usual_unit = entry_time(as_matrix(gallery.diffusion((150, 150))))
    fitted, held_out = defaultdict(list), defaultdict(list)
    for index, (name, A, b) in enumerate(calibration_problems.problems()):
        for key, formula, value in samples_of(Sample(A, b, usual_unit)):
            (held_out if index % 3 == 2 else fitted)[key].append((formula, value))
            if arguments.verbose:
                print(f"{name:28} {key:44} {formula:9.2e} {value / formula:7.2f}", flush=True)

    rates = {}
    print(f"An entry takes {1e9 * usual_unit:.2f} ns.\n")
    print(f"{'formula':44} {'samples':>7} {'fixed':>9} {'rate':>7} {'spread':>6} {'held out':>8}")
    for key, samples in sorted(fitted.items()):
        line = fit(key, samples)
        rates[key] = *line, spread(line, samples)
        checked = spread(line, held_out[key]) if held_out[key] else math.nan
        flag = " misses" if checked > TOLERATED else ""
        figures = f"{line[0]:9.2e} {line[1]:7.3g} {rates[key][2]:6.2f} {checked:8.2f}"
        print(f"{key:44} {len(samples):7} {figures}{flag}")
    if not arguments.check:
        write(rates)


if __name__ == "__main__":
    main()
