"""Run an unedited script or module under `randlin.patch_scipy`."""

import argparse
import atexit
import os
import sys
import threading
from collections import defaultdict
from contextlib import nullcontext, suppress
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from typing import Any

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


def _parse(argv: list[str]) -> tuple[argparse.Namespace, ModuleSpec]:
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
    sys.argv = program
    randlin.patch_scipy()  # To find a module imports the packages above it.
    if (spec := _located(program[0], options.module)) is None:
        parser.error(f"there is no {'module' if options.module else 'file'} {program[0]!r}")
    sys.argv[0] = str(spec.origin) if options.module else program[0]
    return options, spec


def _located(name: str, module: bool) -> ModuleSpec | None:
    """Find what ``python`` would run, and set the first entry of the path as it would."""
    if module:
        with suppress(ImportError, ValueError):
            spec = find_spec(name)
            is_package = spec is not None and spec.submodule_search_locations is not None
            return find_spec(f"{name}.__main__") if is_package else spec
        return None
    path = os.path.abspath(name)
    inside = PathFinder.find_spec("__main__", [path])  # A folder or an archive has one.
    if not sys.flags.safe_path:
        del sys.path[0]
    if inside or not sys.flags.safe_path:
        sys.path.insert(0, path if inside else os.path.dirname(os.path.realpath(path)))
    if inside or not os.path.isfile(path):
        return inside
    return spec_from_file_location("__main__", path, loader=SourceFileLoader("__main__", path))


def _main(argv: list[str]) -> None:
    options, spec = _parse(argv)
    if options.report:
        _calls.observers.append((report := _Report()).observe)
        atexit.register(report.show)
    # Unlike runpy's, this module stays for the program's threads and exit handlers.
    program = module_from_spec(spec)
    program.__name__, program.__spec__ = "__main__", spec if options.module else None
    sys.modules[f"{__package__}.patch"], sys.modules["__main__"] = sys.modules[__name__], program
    loader: Any = spec.loader
    code = compile(loader.get_source(spec.name), str(spec.origin), "exec", dont_inherit=True)
    with randlin.reuse() if options.reuse else nullcontext():
        exec(code, vars(program))


if __name__ == "__main__":
    _main(sys.argv[1:])
