"""The headline plot: every application system against the best of SciPy."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bench.cases import applications, sparse_least_squares
from bench.measure import DIRECT, OURS
from bench.report import ratio
from bench.scoreboard import best_of_scipy, best_specialist, races_by_kind

KINDS = [applications.KINDS[group] for group in (applications.DEFINITE, applications.OTHER)]
KINDS += [sparse_least_squares.KINDS[sparse_least_squares.GROUP]]

WIN, LOSS = "#7fb0dd", "#e58f57"
WITH_DIRECT = {"marker": "o", "color": "#12467a", "markerfacecolor": "white", "linestyle": ""}
SPECIALIST = {"marker": "D", "color": "black", "markersize": 4.5, "linestyle": ""}
COLUMNS = {0.03: "randlin", 0.3: "SciPy's call", 0.7: "specialist"}


def write_row(beside, y, cells, **style):
    for x, cell in zip(COLUMNS, cells, strict=True):
        beside.text(x, y, cell, va="center", fontsize=9, **style)


def draw_race(axes, beside, y, race):
    """Draw one row, and return the speeds on it."""
    scipy, specialist = best_of_scipy(race), best_specialist(race)
    speedup = ratio(race, scipy)
    axes.barh(y, speedup.value - 1, 0.7, left=1, color=WIN if speedup.value >= 1 else LOSS)
    cells, marks = [f"{speedup}x", scipy["winner"].removeprefix("SciPy "), ""], []
    if DIRECT in race["contenders"]:
        marks.append((ratio(race, scipy, DIRECT).value, WITH_DIRECT))
    if specialist and specialist["status"] == "converged":
        marks.append((scipy["seconds"] / specialist["seconds"], SPECIALIST))
        cells[2] = specialist["winner"]
    for value, style in marks:
        axes.plot(value, y, **style)
    write_row(beside, y, cells)
    return [speedup.value, *(value for value, _ in marks)]


def plot(topics, results, path):
    """Draw the applications, unless none has been measured."""
    kinds = races_by_kind(topics, results)
    labels, races = [], []
    for kind in filter(kinds.get, KINDS):
        ranked = sorted(kinds[kind], key=lambda each: -ratio(each[1], best_of_scipy(each[1])).value)
        labels += [kind.replace("`", ""), *(name.replace("_", " ") for name, _ in ranked)]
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
    legend.append(Line2D([], [], label=DIRECT, **WITH_DIRECT))
    legend.append(Line2D([], [], label="best specialist", **SPECIALIST))
    figure.legend(handles=legend, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=120)
