"""Run randlin's benchmarks. Subcommands: regret, soak, specialists and distributed."""

import argparse
import contextlib
import dataclasses
import gc
import os
import platform
import re
import sys
import time
import traceback
from importlib import import_module, metadata
from pathlib import Path
from unittest import mock

import randlin
from bench import against, report
from bench.case import Figure, Race, discover
from bench.measure import OURS, run_race
from tests import matrices

RESULTS = matrices.REPOSITORY / "bench" / "results.json"
PACKAGES = ["numpy", "scipy", "numba", "pyamg", "approx-chol", "kaczmarz-algorithms"]
PACKAGES += ["dask", "cvxpy", "rslab", "cvxopt"]


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    add = parser.add_argument
    add("filter", nargs="*", help="run the cases whose 'topic: name' or group holds any of these")
    add("--list", action="store_true", help="name the cases, and run none")
    add("--skip-saved", action="store_true", help="leave out the cases that the results file has")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--ours", action="store_true", help="time randlin alone, beside the peers' saved times")
    mode("--save", action="store_true", help="merge the measurements into the results file")
    mode("--saved", action="store_true", help="run nothing; print the saved tables in full")
    mode("--docs", action="store_true", help="run nothing; redo the docs from the saved results")
    add("--results", type=Path, default=RESULTS, metavar="FILE", help="default: bench/results.json")
    add("--against", metavar="REVISION", help="time randlin against itself at a git revision")
    arguments = parser.parse_args()
    others = arguments.ours, arguments.docs, arguments.saved, arguments.skip_saved
    if arguments.against and any(others):
        parser.error("--against cannot be combined with --ours, --docs, --saved or --skip-saved")
    return arguments


def describe_machine():
    processor = platform.processor() or platform.machine()
    memory = ""
    with contextlib.suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    with contextlib.suppress(AttributeError, ValueError):
        memory = f", {os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') / 2**30:.0f} GiB"
    versions = [f"Python {platform.python_version()}", f"randlin {randlin.__version__}"]
    for package in PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    hardware = f"{processor}, {os.cpu_count()} cores{memory}, {platform.system()}"
    return f"{hardware}. {', '.join(versions)}."


def run_benchmark(case, summaries, *, ours_only):
    """Return the case's measurements as plain data."""
    races, figures = [], []
    summarised = [summary.peer for summary in summaries if summary.group in case.groups]
    built = case.build()
    for item in [built] if isinstance(built, Race | Figure) else built:
        if isinstance(item, Figure):
            figures.append(item)
            continue
        contenders, outputs = run_race(item, ours_only=ours_only, summarised=summarised)
        races.append(
            {
                "label": item.label,
                "contenders": contenders,
                "floors": dict(item.floors),
                "best": dict(item.best),
            }
        )
        if item.within is not None:
            figures.append(Figure("time", contenders[OURS]["seconds"], "s", at_most=item.within))
        if item.figures is not None:
            figures.extend(item.figures(outputs))
    return {
        "name": case.name,
        "groups": case.groups,
        "races": races,
        "figures": [dataclasses.asdict(each) | {"value": float(each.value)} for each in figures],
        "machine": describe_machine(),
    }


def borrow_peers(measured, saved):
    saved_races = {race["label"]: race["contenders"] for race in saved.get("races", [])}
    for race in measured["races"]:
        race["contenders"] = saved_races.get(race["label"], {}) | race["contenders"]


def write_docs(topics, saved):
    from bench import pages

    keys = [case.key for topic in topics for case in topic.benchmarks]
    results = {key: saved[key] for key in keys if key in saved}
    if not results:
        sys.exit("there are no saved results: run python -m bench --save first")
    pages.write(topics, results)


def main():
    if sys.argv[1:2] in (["regret"], ["soak"], ["specialists"], ["distributed"]):
        return import_module(f"bench.{sys.argv[1]}").main(sys.argv[2:])
    arguments = parse_arguments()
    topics, broken = discover()
    saved = report.read_results(arguments.results)
    if arguments.docs:
        return 1 if broken else write_docs(topics, saved)
    if not matrices.available():
        print(f"The real matrices are left out; {matrices.ABSENT}", file=sys.stderr)

    words = [word.lower() for word in arguments.filter] or [""]
    chosen = [
        case
        for topic in topics
        for case in topic.benchmarks
        if any(word in text.lower() for word in words for text in (case.key, *case.groups))
    ]
    if not chosen:
        return "no case matches: see python -m bench --list"
    if arguments.skip_saved:
        chosen = [case for case in chosen if case.key not in saved]
    if arguments.against:
        # Only running a case shows what it yields, so its saved result has to tell.
        chosen = [case for case in chosen if saved.get(case.key, {}).get("races") != []]
    if arguments.list:
        print("\n".join(case.key for case in chosen))
        return 0
    if arguments.saved:
        print(report.markdown(topics, {c.key: saved[c.key] for c in chosen if c.key in saved}))
        return 0
    if arguments.against:
        options = {"machine": describe_machine(), "keep": arguments.save}
        broken += against.run(arguments.against, chosen, **options)
        return f"could not run: {', '.join(broken)}" if broken else 0

    results = {}
    summaries = {topic.name: topic.summaries for topic in topics}
    for case in chosen:
        start = time.perf_counter()
        try:
            # Starting Dask's workers would leave all later cases on one thread.
            with mock.patch.dict(os.environ):
                summarised = summaries[case.topic]
                results[case.key] = run_benchmark(case, summarised, ours_only=arguments.ours)
        except Exception:
            traceback.print_exc()
            broken.append(case.key)
            continue
        print(f"{case.key}: {time.perf_counter() - start:.1f} s", file=sys.stderr, flush=True)
        if arguments.ours:
            borrow_peers(results[case.key], saved.get(case.key, {}))
        if arguments.save:
            report.save_results(arguments.results, {case.key: results[case.key]})
        gc.collect()
    print(report.markdown(topics, results))
    return f"could not run: {', '.join(broken)}" if broken else 0


if __name__ == "__main__":
    sys.exit(main())
