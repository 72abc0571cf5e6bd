"""Record what each candidate truly costs on a system, as scripts for the driver to replay."""

import math
import sys
import time
from dataclasses import asdict
from functools import partial
from unittest import mock

import numpy as np
from numba.core import event

from bench.regret.system import DIRECT
from randlin._checks import UnsuitableError
from randlin._driver._loop import TRIAL
from randlin._driver._market import pairs
from randlin._driver._plan import Driver
from randlin._krylov._run import Method, Run, Verdict
from randlin._problem._budget import Budget, OverBudgetError
from randlin.preconditioners._candidate import serial_factor
from tests.driver.scripted import Script

# A method is recorded for this multiple of the best time, and then extrapolated.
LONGEST = 2.5
# A set-up is stopped at this multiple of that, and none that is quoted higher is begun.
DEAREST = 3


class Intercepted(Exception):
    """Carries the driver and the test of a call that was about to take its first step."""


def intercept(system):
    def carry(driver, test, solves=1):
        raise Intercepted(driver, test)

    with mock.patch.object(Driver, "solve", carry):
        try:
            system.ours()()
        except Intercepted as call:
            driver, test = call.args
    test.careful, driver.problem.budget = True, Ledger()
    return driver, test, test.start()


class Ledger(Budget):
    """Lists who has asked for what, and when."""

    def __init__(self):
        super().__init__()
        self.entries = []

    def require(self, work=0.0, *, stake=0.0):
        frame = sys._getframe(1)
        charged = frame.f_code.co_name == "charge"
        code = (frame.f_back if charged else frame).f_code
        self.entries.append((code.co_qualname, work, stake, work * charged, time.perf_counter()))
        super().require(work, stake=stake)

    def facts(self, unit):
        """Return the entries as `Script.facts`. Like ones are merged, and each has its own name."""
        facts, ends = [], [*(entry[-1] for entry in self.entries[1:]), time.perf_counter()]
        for (name, work, stake, charge, start), end in zip(self.entries, ends, strict=False):
            last = facts[-1] if facts else [""]
            if (
                last[0].partition("#")[0] == name
                and stake <= 1.5 * last[2]
                and charge < 4 * last[1]
            ):
                last[3:] = last[3] + charge, last[4] + (end - start) / unit
            else:
                count = sum(fact[0].partition("#")[0] == name for fact in facts)
                facts.append([f"{name}#{count}", work, stake, charge, (end - start) / unit])
        return facts


def follow(test, origin, method, seconds):
    """Run a method for up to so many seconds. Return a script of its steps, in seconds too."""
    problem, monitor, start = test.problem, test.monitor, time.perf_counter()
    run = Run(method, recurrence := method.recurrence(problem, monitor.system, method.M))
    monitor.allow(recurrence.most_needed if method.candidate else 0)
    preserves_range = method.preserves_range or (problem.sparse and problem.null_known())
    test.begin(run, lambda: origin)
    run.begin(TRIAL)
    paces = []
    marks, bounds, took, verdict = [0], [0], time.perf_counter() - start, Verdict.GO_ON
    while verdict is Verdict.GO_ON and monitor.running and (took < seconds or run.steps < 8):
        run.checkpoint, start = run.steps + 4 + run.steps // 6, time.perf_counter()
        verdict = test.follow(run)
        took += (batch := time.perf_counter() - start)
        paces += [batch / max(run.steps - marks[-1], 1)] * (run.steps - marks[-1])
        bound = recurrence.steps_to_gain(run.left) / run.left if run.left else math.inf
        marks, bounds = [*marks, run.steps], [*bounds, bound if bound < math.inf else 0]
    lows = np.maximum([run.lows[0]] * (run.steps + 1 - len(run.lows)) + run.lows, 1e-300)
    gains, solved, start = (
        np.log(lows[0] / lows[marks]),
        verdict is Verdict.SOLVED,
        time.perf_counter(),
    )
    if solved:
        gains[-1] = max(gains[-1], gains[-2] + 0.01)
        verdict = Verdict.SOLVED if preserves_range else test.check_range(run, math.inf)
        while verdict is Verdict.GO_ON and monitor.running:
            verdict = test.follow(run)
    return Script(
        method.candidate.name if method.candidate else "plain",
        marks,
        gains.tolist(),
        need=float(gains[-1]) - 0.005 if solved else float(gains[-1]) + max(run.left, 1),
        step=recurrence.step_work,
        truly_step=(pace := float(np.median(paces or [took]))),
        truly_check=time.perf_counter() - start + max(took - pace * run.steps, 0),
        fails=math.inf
        if verdict is Verdict.SOLVED or (monitor.running and verdict is Verdict.GO_ON)
        else run.steps,
        bounds=bounds if any(bounds) else [],
        first_look=recurrence.first_look,
        diagonal=method.diagonal,
        final=bool(recurrence.final),
        preserves_range=bool(preserves_range),
    )


def of_candidate(system, pair, plain, unit, seconds):
    """Return the script of a candidate, or None if it costs nothing to rule out."""
    (candidate, recurrence), (driver, test, origin) = pair, intercept(system)
    problem, budget = driver.problem, driver.problem.budget
    stake, dearest = plain.alone(), DEAREST * seconds / unit
    problem.steps = min(stake / plain.truly_step * 18.4 / plain.need, 10 * max(problem.A.shape))
    quote, method = None, None
    try:
        with budget.lend(dearest, 10 * dearest):
            quote = candidate.formula(problem) if recurrence.suits(problem) else None
    except OverBudgetError:
        budget.entries.append(("the rest", 2 * dearest, 10 * dearest, 0, time.perf_counter()))
    facts = budget.facts(unit)
    script = Script(candidate.name, [0, 1], [0, 0], 1.0, plain.step, plain.truly_step, fails=-1)
    if quote and quote.bytes <= problem.memory:
        charge = setup = quote.setup
        if quote.setup < dearest and (candidate.cheap or min(quote.steps, quote.share) < math.inf):
            start = time.perf_counter()
            try:
                with budget.lend(dearest, stake):
                    method = driver.market.build(pair)
            except OverBudgetError:
                budget.spent = 3 * dearest
            except (UnsuitableError, np.linalg.LinAlgError):
                pass
            setup = (time.perf_counter() - start) / unit * (3 if budget.spent > dearest else 1)
            charge = budget.spent
        if method is not None:
            script = in_work(
                follow(test, origin, method, max(seconds - setup * unit, seconds / 3)), unit
            )
        elif candidate.gives == "exact" and charge >= dearest:  # Its quote is from a count.
            step = plain.step + quote.step
            script = Script(candidate.name, [0, 1], [0, 40], 20.0, step, step, measured=False)
        script.quote, script.charge, script.truly_setup = tuple(quote), charge, setup
        script.plain_work = recurrence.plain_work(problem)
    elif not facts:
        return None
    script.facts, script.gives, script.cheap = facts, candidate.gives, candidate.cheap
    script.claims_range = candidate.preserves_range
    return script


def warm(measure):
    """Measure again if Numba had to load or compile something."""
    with event.install_recorder("numba:compiler_lock") as loads:
        result = measure()
    return measure() if loads.buffer else result


def in_work(script, unit):
    script.truly_step, script.truly_check = script.truly_step / unit, script.truly_check / unit
    return script


def record(system, best, outside):
    """Return the recording of a system, given the `best` time and that of the best `outside` call.

    Direct calls have none, since they take several solves.
    """
    if system.solver in DIRECT:
        return None
    seconds = LONGEST * best
    system.ours()()
    for share in 0.25, 1:  # The first round only warms the caches.
        start = time.perf_counter()
        driver, test, origin = intercept(system)
        problem, entering = driver.problem, time.perf_counter() - start
        sparse = (
            problem.sparse is not None
            and problem.A.shape[0] == problem.A.shape[1]
            and not hasattr(problem, "x0")
        )
        fill_factor = problem.dominance.fill_factor if sparse else 1
        plain = follow(test, origin, Method(driver.recurrences[0]), share * seconds)
    unit = plain.truly_step / plain.step
    scripts = [in_work(plain, unit)]
    for pair in pairs(driver.recurrences):
        if pair.candidate.gives != "entries" and pair.candidate.formula:
            scripts.append(warm(partial(of_candidate, system, pair, plain, unit, seconds)))
    known = set()  # One that does not apply counts only if it has to look at something new.
    for script in sorted(filter(None, scripts[1:]), key=lambda script: not script.quote):
        names = {fact[0] for fact in script.facts}
        if not script.quote and names <= known:
            scripts.remove(script)
        known |= names
    return {
        "unit": unit,
        "serial": serial_factor(problem),
        "entering": entering / unit,
        "outside": outside / unit,
        "world": {
            "product": problem.A.work,
            "dense": problem.sparse is None,
            "n": max(problem.A.shape),
            "null_known": sparse and bool(intercept(system)[0].problem.null_known()),
            "fill_factor": fill_factor,
        },
        "scripts": [asdict(script) for script in scripts if script],
    }
