"""Write the solution and the convergence plot."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io

from randlin._result import Result
from randlin._typing import Array

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
# Text under one of these names would mislead whoever opens it.
_UNWRITTEN_SUFFIXES = (".npz", ".mat", ".gz", ".bz2", ".xz", ".zip")


def check(solution: Path | None, plot: Path | None, inputs: Sequence[Path | None]) -> None:
    """Refuse, before any work is done, an output that cannot or must not be written."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for path in filter(None, [solution, plot]):
        for other, role in taken:
            if _same_file(path, other):
                raise ValueError(f"{path} is {role}, and will not be overwritten")
        if path.is_dir():
            raise ValueError(f"{path} is a folder; name a file to write")
        if not path.parent.is_dir():
            raise ValueError(f"{path} cannot be written: there is no folder {path.parent}")
        taken.append((path, "the file for x"))
    if solution is not None and solution.suffix.lower() in _UNWRITTEN_SUFFIXES:
        raise ValueError(f"x is written as .npy, .mtx or text, not as {solution.suffix}")
    if plot is not None:
        if plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"the plot's name must end in one of {', '.join(_PLOT_SUFFIXES)}")
        try:
            import matplotlib  # noqa: F401
        except ImportError:
            raise ValueError("--plot needs Matplotlib: install randlin's 'plot' extra") from None


def _same_file(one: Path, other: Path) -> bool:
    if one.exists() and other.exists():
        return one.samefile(other)
    return one.resolve() == other.resolve()


def write_solution(path: Path, x: Array) -> None:
    """Write `x` in full precision, in the format that the name suggests."""
    columns = x.reshape(len(x), -1)
    # Given a name rather than a stream, NumPy and SciPy may add a suffix and hit another file.
    with path.open("wb") as stream:
        if path.suffix.lower() == ".npy":
            np.save(stream, x, allow_pickle=False)
        elif path.suffix.lower() == ".mtx":
            scipy.io.mmwrite(stream, columns, precision=17, symmetry="general")
        else:
            number = "%.17g%+.17gj" if x.dtype.kind == "c" else "%.17g"
            np.savetxt(stream, columns, fmt=[number] * columns.shape[1])


def write_plot(path: Path, result: Result) -> None:
    """Draw the residual's history. No display is needed."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    result.plot(figure.subplots())
    figure.savefig(path)
