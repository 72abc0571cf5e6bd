"""The plots of the benchmark page."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bench.kinds import Kind
from bench.measure import OURS
from bench.report import ratio
from bench.scoreboard import best_of_scipy, other_library, rivalled

KINDS = [Kind.DEFINITE, Kind.OTHER, Kind.FITS]

WIN, LOSS = "#7fb0dd", "#e58f57"
DARK = "#12467a"
LIBRARY = {"marker": "D", "color": "black", "markersize": 4.5, "linestyle": ""}
COLUMNS = {0.03: "randlin", 0.3: "SciPy's call", 0.7: "other library"}


def write_row(beside, y, cells, **style):
    for x, cell in zip(COLUMNS, cells, strict=True):
        beside.text(x, y, cell, va="center", fontsize=9, **style)


def draw_race(axes, beside, y, race):
    """Draw one row, and return the speeds on it."""
    scipy, other = best_of_scipy(race), other_library(race)
    speedup = ratio(race, scipy)
    axes.barh(y, speedup.value - 1, 0.7, left=1, color=WIN if speedup.value >= 1 else LOSS)
    cells, speeds = [f"{speedup}x", scipy["winner"].removeprefix("SciPy "), ""], [speedup.value]
    if other and other["status"] == "converged":
        speeds.append(scipy["seconds"] / other["seconds"])
        axes.plot(speeds[1], y, **LIBRARY)
        cells[2] = other["winner"]
    write_row(beside, y, cells)
    return speeds


def applications(kinds, path):
    """Draw each application beside the best of SciPy, unless none has been measured."""
    labels, races = [], []
    for kind in filter(kinds.get, KINDS):
        own = rivalled(kinds[kind])
        ranked = sorted(own, key=lambda each: -ratio(each[1], best_of_scipy(each[1])).value)
        labels += [kind.words.replace("`", ""), *(name.replace("_", " ") for name, _ in ranked)]
        races += [None, *(race for _, race in ranked)]
    if not races:
        return

    figure = Figure(figsize=(10, 1.3 + 0.26 * len(races)), layout="constrained")
    axes, beside = figure.subplots(ncols=2, sharey=True, width_ratios=[2, 1])
    beside.set_axis_off()
    write_row(beside, 0, COLUMNS.values(), weight="bold")
    drawn = [draw_race(axes, beside, y, race) for y, race in enumerate(races) if race]
    speeds = [speed for row in drawn for speed in row if speed]
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    for label, race in zip(axes.get_yticklabels(), races, strict=True):
        label.set_weight("normal" if race else "bold")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log")
    axes.set_xticks([0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100])
    axes.set(xlim=(min(1, *speeds) / 1.4, 1.3 * max(speeds)), ylim=(len(races) - 0.3, -0.7))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", bottom=False, labelbottom=False)
    axes.tick_params(left=False)
    axes.grid(axis="x", color="0.9")
    axes.set_axisbelow(True)
    axes.set_xlabel("times faster than the better of SciPy's two calls, set-up included")
    axes.spines[["top", "right", "left"]].set_visible(False)
    legend = [Patch(color=WIN, label=OURS), Patch(color=LOSS, label=f"{OURS}, slower than SciPy")]
    legend.append(Line2D([], [], label="best of the other libraries", **LIBRARY))
    figure.legend(handles=legend, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=120)


def regret(uses, path):
    """Draw the spread of the regrets, and each one over the time that is at stake."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    spread, each = figure.subplots(ncols=2, sharey=True)
    uses = {use: [row for row in rows if row.regret < np.inf] for use, rows in uses.items()}
    for (use, rows), color in zip(uses.items(), (WIN, DARK), strict=True):
        regrets = [row.regret for row in rows]
        spread.plot(np.linspace(0, 100, len(rows)), sorted(regrets), color=color, label=use)
        each.scatter([row.record(OURS)["seconds"] for row in rows], regrets, 12, color)
    slower = [row for rows in uses.values() for row in rows if row.speed and row.speed.value < 1]
    points = [row.record(OURS)["seconds"] for row in slower], [row.regret for row in slower]
    each.scatter(*points, 60, "none", edgecolors=LOSS, label="slower than SciPy's same call")
    spread.set(xlabel="% of the systems with at most this regret", ylabel="regret", xlim=(0, 100))
    each.set(xlabel="the default call's time, s", xscale="log", yscale="log")
    each.xaxis.set_major_formatter("{x:g}")
    top = spread.get_ylim()[1]
    ticks = [tick for tick in (1, 1.5, 2, 3, 5, 10, 20, 50) if tick < top]
    spread.set_yticks(ticks, map(str, ticks))
    for axes in spread, each:
        axes.tick_params(which="minor", left=False, labelleft=False)
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=120)
