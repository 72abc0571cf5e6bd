"""Turn saved measurements into Markdown tables and the headline plot."""

import statistics
from dataclasses import dataclass

from bench.measure import OURS

RACE_HEADER = ["case", "randlin", "error", "peer", "peer's time", "peer's error", "ratio"]
RACE_HEADER += ["floor", "met"]
SUMMARY_HEADER = ["group", "peer", "cases", "statistic", "ratio", "floor", "met"]
FIGURE_HEADER = ["case", "figure", "value", "target", "met"]


@dataclass
class Ratio:
    """The peer's time over randlin's: a lower bound if the peer did not reach the tolerance."""

    value: float
    bound: bool

    def __str__(self):
        return ("> " if self.bound else "") + digits(self.value)

    def verdict(self, floor):
        if floor is None:
            return ""
        if self.value >= floor:
            return "yes"
        return "undecided" if self.bound else "**no**"


def digits(value):
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds):
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= size:
            return f"{digits(seconds / size)} {unit}"
    return f"{digits(seconds * 1e6)} µs"


def time_cell(record):
    if record["status"] == "converged":
        return duration(record["seconds"])
    return f"{record['status']} after {duration(record['seconds'])}"


def error_cell(record):
    return "" if record["error"] is None else f"{record['error']:.0e}"


def peers(race):
    """Return each peer's record, followed by one for each "best of" set."""
    records = {name: record for name, record in race["contenders"].items() if name != OURS}
    for label, names in race["best"].items():
        members = [name for name in names if name in records]
        converged = [name for name in members if records[name]["status"] == "converged"]
        if converged:
            winner = min(converged, key=lambda name: records[name]["seconds"])
            records[label] = records[winner] | {"winner": winner}
        elif members:
            records[label] = min((records[name] for name in members), key=lambda r: r["seconds"])
    return records


def ratio(race, record):
    ours = race["contenders"][OURS]
    if ours["status"] != "converged":
        return Ratio(0.0, bound=False)
    return Ratio(record["seconds"] / ours["seconds"], bound=record["status"] != "converged")


def title(case, race):
    return ", ".join(filter(None, [case["name"], race["label"]]))


def race_rows(case):
    for race in case["races"]:
        ours = race["contenders"][OURS]
        lead = [title(case, race), time_cell(ours), error_cell(ours)]
        records = peers(race)
        if not records:
            yield [*lead, "", "", "", "", "", "" if ours["status"] == "converged" else "**no**"]
        for name, record in records.items():
            floor, speedup = race["floors"].get(name), ratio(race, record)
            label = f"{name} ({record['winner']})" if "winner" in record else name
            # A peer that fails quickly has not won, so a bound below 1 says nothing.
            shown = "" if speedup.bound and speedup.value < 1 else str(speedup)
            cells = [label, time_cell(record), error_cell(record), shown]
            yield [*lead, *cells, "" if floor is None else digits(floor), speedup.verdict(floor)]
            lead = ["", "", ""]


def figure_rows(case):
    for index, figure in enumerate(case["figures"]):
        value, most, least = figure["value"], figure["at_most"], figure["at_least"]
        limits = [("at least", least), ("at most", most)]
        target = ", ".join(f"{word} {digits(limit)}" for word, limit in limits if limit is not None)
        met = (most is None or value <= most) and (least is None or value >= least)
        verdict = target and ("yes" if met else "**no**")
        shown = f"{digits(value)} {figure['unit']}".strip()
        yield ["" if index else case["name"], figure["name"], shown, target, verdict]


def summary_rows(summary, cases):
    ratios = [
        ratio(race, record)
        for case in cases
        if summary.group in case["groups"]
        for race in case["races"]
        if (record := peers(race).get(summary.peer))
        and record["seconds"] > summary.slower_than
        and (record["status"] == "converged" or not summary.solved_only)
    ]
    if not ratios:
        return
    values = [each.value for each in ratios]
    if summary.worst:
        statistic, overall = "worst", min(ratios, key=lambda each: each.value)
    else:
        mean = statistics.geometric_mean(values) if all(values) else 0.0
        statistic, overall = "geometric mean", Ratio(mean, any(each.bound for each in ratios))
    if summary.solved_only:
        statistic += ", where the peer converges"
    if summary.slower_than:
        statistic += f", where the peer takes over {duration(summary.slower_than)}"
    floor = "" if summary.floor is None else digits(summary.floor)
    cells = [summary.group, summary.peer, str(len(ratios)), statistic, str(overall), floor]
    yield [*cells, overall.verdict(summary.floor)]


def table(header, rows):
    rows = list(rows)
    if not rows:
        return []
    lines = ["| " + " | ".join(row) + " |" for row in [header, *rows]]
    return [lines[0], "|" + "---|" * len(header), *lines[1:], ""]


def markdown(topics, results):
    """Return one section per topic for the cases in `results`."""
    lines = []
    for topic in topics:
        cases = [results[case.key] for case in topic.benchmarks if case.key in results]
        if not cases:
            continue
        lines += [f"### {topic.title}", ""]
        summaries = (row for each in topic.summaries for row in summary_rows(each, cases))
        lines += table(SUMMARY_HEADER, summaries)
        lines += table(RACE_HEADER, (row for case in cases for row in race_rows(case)))
        lines += table(FIGURE_HEADER, (row for case in cases for row in figure_rows(case)))
    return "\n".join(lines)


def plot_headlines(results, path):
    """Draw a bar for the ratio of each race that names a headline peer."""
    from matplotlib.figure import Figure

    bars = [
        (f"{title(case, race)}\nagainst {race['headline']}", ratio(race, record))
        for case in results.values()
        for race in case["races"]
        if (record := peers(race).get(race["headline"]))
    ]
    if not bars:
        return
    bars.sort(key=lambda bar: bar[1].value)
    labels, ratios = zip(*bars, strict=True)
    values = [each.value for each in ratios]
    figure = Figure(figsize=(9, 1 + 0.45 * len(bars)), layout="constrained")
    axes = figure.subplots()
    colours = ["#2b6cb0" if value >= 1 else "#c05621" for value in values]
    drawn = axes.barh(range(len(bars)), [value - 1 for value in values], left=1, color=colours)
    axes.set_yticks(range(len(bars)), labels, fontsize=8)
    axes.bar_label(drawn, [str(each) for each in ratios], padding=3, fontsize=9)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlim=(max(0.01, min(1, *values) / 1.6), 2 * max(1, *values)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    axes.set_xlabel("times faster, set-up included (>: the peer did not converge)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)
