"""Time randlin of this tree against randlin of a git revision.

This process runs the tree. A second one imports the revision's randlin and this tree's cases, and
does as it is told, so only one of the two works at a time.
"""

import contextlib
import gc
import io
import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
import zipfile
from pathlib import Path

from bench import report
from bench.case import Race, discover
from bench.measure import BATCH, MAX_REPEATS, MIN_REPEATS, OutOfTime, settle, time_limit
from tests.matrices import REPOSITORY

SAVED = REPOSITORY / "bench" / "against.json"
# A race is marked where this tree takes more than this multiple of the revision's time.
SLOWER = 1.15
# Seconds spent on the repeats of one race, both sides together.
BUDGET = 1.0
# Within this multiple of the revision's time, a race ends after FEW repeats, or one if it is slow.
CLEAR, FEW = 1.05, 5
# Seconds after which the revision is taken to be unable to answer a request.
PATIENCE = 120


class CannotRun(Exception):
    """The revision fails on a case."""


class Runner:
    """Steps through the races of a case, with the randlin of the process that it is in."""

    def __init__(self, cases):
        self._cases = {case.key: case for case in cases}
        self._races = self.race = None

    def open(self, key):
        self._races = _races(self._cases[key])

    def close(self):
        """Free the case's problem, and end whatever it has started."""
        if self._races is not None:
            self._races.close()
        self._races = self.race = None
        gc.collect()

    def advance(self):
        """Build the next race and return its label, or None after the last."""
        self.race = next(self._races, None)
        settle()
        return None if self.race is None else self.race.label

    def answer(self):
        """Run once, which also compiles, and return the output without randlin's own types."""
        output = self.race.ours()
        settle()
        return tuple(output) if isinstance(output, tuple) else output

    def time(self, calls):
        start = time.perf_counter()
        for _ in range(calls):
            self.race.ours()
        seconds = (time.perf_counter() - start) / calls
        settle()  # The other process cannot see that this one's threads still spin.
        return seconds


def _races(case):
    built = case.build()
    if isinstance(built, Race):
        yield built
    elif hasattr(built, "__iter__"):
        yield from (item for item in built if isinstance(item, Race))


class Revision:
    """A `Runner` in a second process, which imports randlin from `folder`."""

    def __init__(self, folder):
        self._folder, self._process = folder, None

    @property
    def running(self):
        return self._process is not None

    def ask(self, method, *arguments):
        if not self.running:
            path = [self._folder, str(REPOSITORY), *filter(None, [os.environ.get("PYTHONPATH")])]
            self._process = subprocess.Popen(
                # -P keeps the working directory, and the randlin in it, off the path.
                [sys.executable, "-P", "-m", __name__, self._folder],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        try:
            _send(self._process.stdin, (method, arguments))
            failure, value = pickle.load(self._process.stdout)
        except (EOFError, BrokenPipeError):
            self.stop()
            raise CannotRun("its process ended") from None
        if failure:
            raise CannotRun(failure)
        return value

    def close_case(self):
        if self.running:
            with contextlib.suppress(CannotRun):
                self.ask("close")

    def stop(self):
        process, self._process = self._process, None
        if process is not None:
            try:
                process.communicate(timeout=10)  # It ends when its input does.
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _send(stream, message):
    stream.write(pickle.dumps(message))
    stream.flush()


def serve(folder):
    """Answer a `Revision`'s requests until they end."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a case prints must not get among the replies.
    import randlin

    if not Path(randlin.__file__).resolve().is_relative_to(Path(folder).resolve()):
        sys.exit(f"the revision's randlin is hidden by {randlin.__file__}")
    runner = Runner(case for topic in discover()[0] for case in topic.benchmarks)
    with contextlib.closing(runner), contextlib.suppress(EOFError, KeyboardInterrupt):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            try:
                with time_limit(PATIENCE):
                    reply = None, getattr(runner, method)(*arguments)
            except OutOfTime:
                reply = f"no answer within {PATIENCE} s", None
            except Exception as error:
                reply = f"{type(error).__name__}: {error}", None
            _send(replies, reply)


def measure(ours, theirs):
    """Return both sides' records for the race that each has built."""
    race = ours.race
    # Both are judged here, so the other process never computes a reference solution.
    errors = [float(race.error(output)) for output in (theirs.ask("answer"), ours.answer())]
    settle()
    timers = [lambda calls: theirs.ask("time", calls), ours.time]
    samples = [[timer(1)] for timer in timers]
    first = [each[0] for each in samples]
    calls = max(1, int(BATCH / max(first)))
    repeats = min(max(int(BUDGET / sum(first)), MIN_REPEATS), MAX_REPEATS)
    for repeat in range(1, repeats):
        before, now = (statistics.median(times) for times in samples)
        if repeat >= (1 if sum(first) > BUDGET else FEW) and now <= CLEAR * before:
            break
        for side in (1, 0) if repeat % 2 else (0, 1):
            samples[side].append(timers[side](calls))
    before, now = (
        {
            "seconds": statistics.median(times),
            "status": "converged" if error <= race.tolerance else "unconverged",
            "error": error if error < float("inf") else None,
        }
        for times, error in zip(samples, errors, strict=True)
    )
    return {"label": race.label, "repeats": len(samples[0]), "revision": before, "tree": now}


def compare(case, ours, theirs):
    """Return a record for each race of the case, or one that says why the revision has none."""
    records = []
    try:
        ours.open(case.key)
        theirs.ask("open", case.key)
        while (label := ours.advance()) is not None:
            if theirs.ask("advance") != label:
                raise CannotRun("it builds other races")
            try:
                records.append(measure(ours, theirs))
            except CannotRun as reason:
                if not theirs.running:
                    raise
                records.append({"label": label, "skipped": str(reason)})
    except CannotRun as reason:
        records.append({"label": "", "skipped": str(reason)})
    finally:
        ours.close()
        theirs.close_case()
    return records


def markdown(revision, results):
    header = ["case", revision, "its error", "this tree", "error", "ratio", "mark"]
    rows, skipped = [], []
    for key, races in results.items():
        for race in races:
            title = report.title({"name": key}, race)
            if "skipped" in race:
                skipped.append(f"- {title}: {race['skipped']}")
                continue
            before, now = race["revision"], race["tree"]
            ratio = before["seconds"] / now["seconds"]
            marks = ["**slower**"] * (ratio < 1 / SLOWER)
            marks += ["**unconverged**"] * (now["status"] != "converged")
            cells = [
                f(each) for each in (before, now) for f in (report.time_cell, report.error_cell)
            ]
            rows.append([title, *cells, report.digits(ratio), ", ".join(marks)])
    lines = report.table(header, rows)
    if skipped:
        lines += [f"Skipped, because {revision} cannot run them:", "", *skipped, ""]
    return "\n".join(lines)


def save(commit, machine, results):
    """Merge the results into the saved ones, if those are against the same commit and machine."""
    heading = {"commit": commit, "machine": machine}
    saved = report.read_results(SAVED)
    kept = saved["cases"] if heading.items() <= saved.items() else {}
    text = json.dumps(heading | {"cases": kept | results}, indent=1)
    SAVED.write_text(text + "\n", encoding="utf-8")


def git(*arguments):
    return subprocess.run(["git", "-C", REPOSITORY, *arguments], capture_output=True, check=True)


def extract(commit, folder):
    """Put the package as it was at `commit` into `folder`."""
    archive = git("archive", "--format=zip", commit, "randlin").stdout
    zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)


def run(revision, cases, *, machine, keep):
    """Compare the cases and print the table. Return the keys of those that this tree cannot run."""
    try:
        name = git("rev-parse", "--verify", "--end-of-options", f"{revision}^{{commit}}")
        commit = name.stdout.decode().strip()
    except subprocess.CalledProcessError as error:
        sys.exit(f"cannot read randlin at {revision}: {error.stderr.decode().strip()}")

    results, broken = {}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as cleanup:
        extract(commit, folder)
        ours, theirs = Runner(cases), Revision(folder)
        cleanup.callback(theirs.stop)
        for case in cases:
            start = time.perf_counter()
            try:
                results[case.key] = compare(case, ours, theirs)
            except Exception:
                traceback.print_exc()
                broken.append(case.key)
                continue
            print(f"{case.key}: {time.perf_counter() - start:.1f} s", file=sys.stderr, flush=True)
            if keep and results[case.key]:
                save(commit, machine, {case.key: results[case.key]})
    print(markdown(revision, results))
    return broken


if __name__ == "__main__":
    serve(sys.argv[1])
