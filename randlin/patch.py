"""Run an unedited script or module under `randlin.patch_scipy`."""

import argparse
import atexit
import os
import runpy
import sys
import threading
from collections import defaultdict
from contextlib import nullcontext

import randlin
from randlin._patch import _calls

__all__: list[str] = []


class _Report:
    """The calls and their seconds, by what became of them."""

    def __init__(self) -> None:
        self._rows = defaultdict[tuple[bool, str, str], list[float]](lambda: [0, 0.0])
        self._lock, self._process = threading.Lock(), os.getpid()

    def observe(self, name: str, taken: bool, story: str, seconds: float) -> None:
        if os.getpid() == self._process:  # A forked child may have inherited the lock held.
            with self._lock:
                row = self._rows[not taken, name, story]
                row[:] = row[0] + 1, row[1] + seconds

    def show(self) -> None:
        if os.getpid() != self._process:
            return
        taken = sum(calls for (left, *_), (calls, _) in self._rows.items() if not left)
        total = sum(calls for calls, _ in self._rows.values())
        lines = [f"randlin took {taken} of {total} calls to SciPy's sparse solvers."]
        for (left, name, story), (calls, seconds) in sorted(self._rows.items()):
            outcome = "left " if left else "taken"
            lines.append(f"  {outcome} {name:<18} {calls:>7} calls {seconds:>9.3f} s  {story}")
        print("\n".join(lines), file=sys.stderr)


def _parse(argv: list[str]) -> tuple[argparse.Namespace, list[str]]:
    parser = argparse.ArgumentParser(
        prog="python -m randlin.patch",
        usage="%(prog)s [--reuse] [--report] (script | -m module) [arguments ...]",
        description="Run a program whose large calls to SciPy's sparse solvers go to randlin.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--reuse", action="store_true", help="let the calls share set-up and earlier solutions")
    add("--report", action="store_true", help="at exit, list the calls that were taken and left")
    add("-m", dest="module", action="store_true", help="the program is a module, as in python -m")
    # All that follows the program's name is its own.
    own = next((k for k, word in enumerate(argv) if not word.startswith("-")), len(argv))
    options, program = parser.parse_args(argv[:own]), argv[own:]
    if not program:
        parser.error("name a script, or a module after -m")
    if not (options.module or os.path.exists(program[0])):
        parser.error(f"there is no file {program[0]!r}")
    return options, program


def _main(argv: list[str]) -> None:
    options, sys.argv = _parse(argv)
    if options.report:
        _calls.observers.append((report := _Report()).observe)
        atexit.register(report.show)
    randlin.patch_scipy()
    with randlin.reuse() if options.reuse else nullcontext():
        if options.module:
            runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
            return
        if not sys.flags.safe_path:
            sys.path[0] = os.path.dirname(os.path.realpath(sys.argv[0]))
        runpy.run_path(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    _main(sys.argv[1:])
