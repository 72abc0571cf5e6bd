"""Hold randlin against SciPy on random problems that no test has seen."""

import argparse
import itertools
import math
import time
import traceback
import warnings
from collections import Counter

from tests.answers.families import FAMILIES
from tests.answers.trial import Trial

# The problems of one --seed are numbered from it times this, beyond those of the tests.
STRIDE = 10**6


def parse_arguments(words):
    parser = argparse.ArgumentParser(prog="python -m bench soak", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", help="draw only from the families whose name holds any of these")
    add("--seed", type=int, required=True, help="from 1 up; each gives problems of its own")
    add("--problems", type=int, help="stop after so many (default: 1000, without --minutes)")
    add("--minutes", type=float, help="stop after so long")
    arguments = parser.parse_args(words)
    if arguments.seed < 1:
        parser.error("--seed must be at least 1: the tests use the problems of 0")
    wanted = arguments.families or [""]
    arguments.families = [f for f in FAMILIES if any(word in f.__name__ for word in wanted)]
    if not arguments.families:
        parser.error(f"no family matches; they are {', '.join(f.__name__ for f in FAMILIES)}")
    if arguments.problems is None and arguments.minutes is None:
        arguments.problems = 1000
    return arguments


def fault(family, seed):
    """Say what goes wrong in one trial. An error or a numerical warning is a fault too."""
    trial = Trial(family, seed)
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            return trial.fault()
    except Exception:
        return f"{trial}: {traceback.format_exc()}"


def main(words):
    arguments = parse_arguments(words)
    seeds = itertools.count(STRIDE * arguments.seed)
    draws = ((family, seed) for seed in seeds for family in arguments.families)
    deadline = time.monotonic() + 60 * (arguments.minutes or math.inf)
    count, failures = 0, Counter()
    for family, seed in itertools.islice(draws, arguments.problems):
        if time.monotonic() > deadline:
            break
        count += 1
        if found := fault(family, seed):
            failures[family.__name__] += 1
            print(f"Trial({family.__name__}, {seed}): {found}", flush=True)
    by_family = "".join(f", {number} in {name}" for name, number in failures.most_common())
    print(f"{count} problems, {failures.total()} failures{by_family}")
    return int(bool(failures))
