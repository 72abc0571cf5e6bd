"""Measure regret: the default call's time over that of the best one-line alternative."""

import argparse
import math
import sys
import time
import traceback
from pathlib import Path

from bench.measure import OURS
from bench.regret import corpus, recording, replay, report, runner, shared
from bench.report import read_results, save_results
from tests.matrices import REPOSITORY

RESULTS = REPOSITORY / "bench" / "regret.json"


def parse_arguments(words):
    parser = argparse.ArgumentParser(prog="python -m bench regret", description=__doc__)
    add = parser.add_argument
    add("filter", nargs="*", help="run the systems whose 'family: name' holds any of these")
    part = parser.add_mutually_exclusive_group().add_argument
    part("--held-out", action="store_true", help="run the families that are not for tuning")
    part("--cliffs", action="store_true", help="run the calls of cliffs.py against SciPy")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--list", action="store_true", help="name the systems, and run none")
    mode("--save", action="store_true", help="merge the measurements into the results file")
    mode("--ours", action="store_true", help="race the default against the saved winner")
    mode("--saved", action="store_true", help="run nothing; print the saved tables")
    mode("--record", action="store_true", help="record every candidate, for --replay")
    mode("--replay", action="store_true", help="run the driver on the recordings")
    add("--skip-saved", action="store_true", help="measure only what the results file lacks")
    add("--results", type=Path, default=RESULTS, metavar="FILE", help="default: bench/regret.json")
    add("--rows", type=int, default=20, metavar="N", help="show the N worst systems (20)")
    return parser.parse_intermixed_args(words)


def choose(arguments):
    """Return the function that builds each chosen system, by its key."""
    if arguments.cliffs:
        builders = shared.cliffs()
    elif arguments.held_out:
        builders = corpus.HELD_OUT
    else:
        builders = corpus.TUNING | shared.systems()
    words = [word.lower() for word in arguments.filter] or [""]
    return {key: builders[key] for key in builders if any(word in key.lower() for word in words)}


def record(chosen, saved):
    """Merge new recordings into the file. The saved times say how long each may take."""
    recorded = replay.recordings()
    for key, build in chosen.items():
        times = runner.solved(saved[key]["contenders"])
        outside = [time for name, time in times.items() if name.startswith(("SciPy", "dense"))]
        if new := recording.record(build(), min(times.values()), min(outside, default=math.inf)):
            recorded[key] = new
    replay.save(recorded)
    return 0


def main(words):
    """Run the command with these arguments, and return its exit status or a complaint."""
    arguments = parse_arguments(words)
    chosen, path = choose(arguments), arguments.results
    if not chosen:
        return "no system matches: see python -m bench regret --list"
    if arguments.list:
        print("\n".join(chosen))
        return 0
    if arguments.replay:
        print(replay.report(chosen, arguments.rows))
        return 0
    saved = read_results(path)
    if (arguments.ours or arguments.saved or arguments.record) and (
        missing := chosen.keys() - saved.keys()
    ):
        if len(missing) == len(chosen):
            return f"{path} holds none of these systems: run with --save first"
        print(f"{len(missing)} systems are left out, since {path} lacks them.", file=sys.stderr)
        chosen = {key: chosen[key] for key in chosen if key in saved}
    if arguments.record:
        return record(chosen, saved)

    results, broken = {}, []
    for key, build in chosen.items():
        if arguments.saved or (arguments.skip_saved and key in saved):
            results[key] = saved[key]
            continue
        start = time.perf_counter()
        try:
            if arguments.ours:
                result = runner.race_again(build(), saved[key]["contenders"])
            else:
                result = runner.measure(build(), scipy_only=arguments.cliffs)
        except Exception:
            traceback.print_exc()
            broken.append(key)
            continue
        results[key], took = result, time.perf_counter() - start
        default = report.time_cell(result["contenders"][OURS])
        print(f"{key}: {default}, measured in {took:.1f} s", file=sys.stderr, flush=True)
        if arguments.save:
            save_results(path, {key: result})

    if arguments.cliffs:
        print(report.cliffs(results))
    elif results:
        title = "Held-out families" if arguments.held_out else "Tuning families"
        print(report.regrets(title, results, arguments.rows))
    return f"could not run: {', '.join(broken)}" if broken else 0
