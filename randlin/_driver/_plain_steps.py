"""The last word of plain steps, so that trials never cost an answer that SciPy would have given."""

from randlin._convergence import Monitor
from randlin._driver._forecast import forecast
from randlin._driver._loop import TRIAL, Solve
from randlin._krylov._run import Run, Verdict
from randlin._result import Status
from randlin._stopping._base import ConvergenceTest

# Plain steps are made up unless they are forecast to need this many times those that they lack.
_HOPELESS = 30


def make_up(solve: Solve, verdict: Verdict) -> Run:
    """Give the plain run the steps that it would have had alone, where it may do better.

    They count as set-up: in the products, but not in the iterations. Return the run that has the
    answer.
    """
    test, run, plain, monitor = solve.test, solve.leader, solve.plain, solve.monitor
    if run is plain and plain.steps == monitor.iterations:
        return run
    if not plain.started or (plain.failed and plain.steps < solve.limit):
        return run
    guard = test.noise_guard

    def unused() -> int:
        return 0 if plain.failed else solve.limit - plain.steps

    def suspect() -> bool:
        return guard is not None and guard.suspects(run, plain)

    steps = guard.second_opinion(run, plain, unused()) if guard else 0
    cut_short = verdict is not Verdict.SOLVED or (run.tightening < 1 and not run.preserves_range)
    if monitor.status is Status.MAX_ITERATIONS and monitor.extensible:
        steps = 0
    elif monitor.status is Status.MAX_ITERATIONS and not steps and cut_short:
        steps = monitor.maxiter - plain.steps
        ahead = min(forecast(plain), plain.recurrence.most_steps(plain.steps))
        steps *= plain.steps < TRIAL or ahead < _HOPELESS * steps
    latest = test.criterion.latest
    solved = _solves_alone(test, plain, steps)
    if steps > 0 and not solved and suspect():  # Those steps have shown it.
        solved = _solves_alone(test, plain, unused())
    if not (solved or (suspect() and guard and guard.prefer(plain))):
        test.criterion.latest = latest
        return run
    monitor.note("The answer is that of plain steps.")
    solve.turns.append(plain)
    return plain


def _solves_alone(test: ConvergenceTest, plain: Run, steps: int) -> bool:
    if steps <= 0:
        return False
    criterion, monitor = test.criterion, test.monitor
    test.careful = False
    criterion.monitor = Monitor(monitor.system, maxiter=steps)
    while (verdict := test.follow(plain)) is Verdict.GO_ON and criterion.monitor.running:
        pass
    criterion.monitor = monitor
    return verdict is Verdict.SOLVED
