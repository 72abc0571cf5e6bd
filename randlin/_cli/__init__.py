"""Solve built-in problems, or the caller's files, beside SciPy."""

import argparse
import math
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np

import randlin
from randlin._cli import _outputs
from randlin._cli._compare import METHODS, Problem, compare
from randlin._cli._examples import examples
from randlin._cli._files import read_system
from randlin._cli._terminal import show
from randlin._cli._warm_up import fill_cache

UNCONVERGED, REFUSED, INTERRUPTED = 1, 2, 130
_FORMATS = "Matrix Market, Harwell- or Rutherford-Boeing, .mat, .npy, .npz, CSV or LIBSVM"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see --help)")


def _nonnegative(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a finite number of at least 0, got {text!r}")


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 0, got {text!r}")
    return int(text)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="python -m randlin",
        description="Solve Ax = b, or least squares, and compare with SciPy. "
        "With no files, solve a few built-in problems.",
        epilog="Exit status: 0 if converged, 1 if not, 2 for a bad file or option.",
    )
    add = parser.add_argument
    add("A", nargs="?", type=Path, help=f"{_FORMATS}; compressed or in an archive too")
    add("b", nargs="?", type=Path, help="one column or several; by default A's file's b, or A @ x")
    add("--laplacian", action="store_true", help="A is a graph's edge list or adjacency matrix")
    add("--method", choices=METHODS, metavar="NAME", help=f"one of {', '.join(METHODS)}")
    add("--rtol", type=_nonnegative, default=1e-8, help="relative tolerance (default: 1e-8)")
    add("--maxiter", type=_whole, metavar="N", help="limit on randlin's iterations")
    add("--seed", type=_whole, default=0, help="seed of the solver and of a random b (default: 0)")
    add("-o", "--output", type=Path, metavar="FILE", help="write x as .npy, .mtx or text")
    add("--plot", type=Path, metavar="FILE", help="write the convergence plot (.png, .svg, .pdf)")
    add("--a-name", metavar="NAME", help="A's name in a .npz or .mat file or an archive")
    add("--b-name", metavar="NAME", help="b's name there, or a table's column, or 'random'")
    add(
        "--scipy-seconds",
        type=_nonnegative,
        default=5.0,
        metavar="S",
        help="stop SciPy after this long; 0 leaves it out (default: 5)",
    )
    add("--compile", action="store_true", help="fill the cache of compiled code, and exit")
    add("--version", action="version", version=f"randlin {randlin.__version__}")
    options = parser.parse_intermixed_args(argv)
    if options.compile:
        for name, value in vars(options).items():
            if name != "compile" and value != parser.get_default(name):
                parser.error("--compile takes no files and no other options")
    if options.A is None:
        for name in ("method", "output", "plot", "a_name", "b_name", "laplacian"):
            if getattr(options, name) != parser.get_default(name):
                parser.error(f"--{name.replace('_', '-')} needs a matrix file")
    return options


def _run(options: argparse.Namespace) -> int:
    if options.compile:
        fill_cache()
        return 0
    if options.A is None:
        print("The first run compiles the kernels that it needs. Times are those of warm code.\n")
        problems = examples(options.seed)
    else:
        _outputs.check(options.output, options.plot, inputs=[options.A, options.b])
        system = read_system(
            options.A,
            options.b,
            a_name=options.a_name,
            b_name=options.b_name,
            laplacian=options.laplacian,
            seed=options.seed,
        )
        for note in system.notes:
            show(f"Note: {note}")
        problems = iter([Problem(system.title, system.A, system.b, options.method or "solve")])

    failures = []
    for problem in problems:
        result = compare(
            problem, options.rtol, options.maxiter, options.seed, options.scipy_seconds
        )
        if not np.all(result.converged):
            failures.append(result.message)
        if options.output is not None:
            _outputs.write_solution(options.output, result.x)
        if options.plot is not None:
            _outputs.write_plot(options.plot, result)
    if failures:
        _say(f"not converged: {failures[0]}")
    return UNCONVERGED if failures else 0


def _say(message: object) -> None:
    show(" ".join(["randlin:", *str(message).split()]), sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # A user can do nothing about it.
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return _run(_parse(argv))
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else error)
    except MemoryError as error:
        _say(f"out of memory: {error}".removesuffix(": "))
    except (TypeError, ValueError) as error:
        _say(error)
    except KeyboardInterrupt:
        _say("interrupted")
        return INTERRUPTED
    return REFUSED
