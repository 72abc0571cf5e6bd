"""Turn saved measurements into ratios, and into the full tables."""

import json
import statistics
from dataclasses import dataclass

from bench.measure import DIRECT, OURS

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


def fastest(race, names):
    """Return the record of the fastest of these peers that converged, or failed soonest."""
    records = [own | {"winner": name} for name, own in race["contenders"].items() if name in names]
    return min(records, key=lambda r: (r["status"] != "converged", r["seconds"]), default=None)


def peers(race):
    """Return each peer's record, followed by one for each "best of" set."""
    records = {name: record for name, record in race["contenders"].items() if name != OURS}
    best = {label: fastest(race, names) for label, names in race["best"].items()}
    return records | {label: record for label, record in best.items() if record}


def ratio(race, record, contender=OURS):
    ours = race["contenders"][contender]
    if ours["status"] != "converged":
        return Ratio(0.0, bound=False)
    return Ratio(record["seconds"] / ours["seconds"], bound=record["status"] != "converged")


def geometric_mean(ratios):
    values = [each.value for each in ratios]
    mean = statistics.geometric_mean(values) if all(values) else 0.0
    return Ratio(mean, any(each.bound for each in ratios))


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
    contender = DIRECT if summary.direct else OURS
    ratios = [
        ratio(race, record, contender)
        for case in cases
        if summary.group in case["groups"]
        for race in case["races"]
        if contender in race["contenders"]
        and (record := peers(race).get(summary.peer))
        and record["seconds"] > summary.slower_than
        and (record["status"] == "converged" or not summary.solved_only)
    ]
    if not ratios:
        return
    if summary.worst:
        statistic, overall = "worst", min(ratios, key=lambda each: each.value)
    else:
        statistic, overall = "geometric mean", geometric_mean(ratios)
    if summary.direct:
        statistic += ", with the direct extra"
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


def read_results(path):
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def save_results(path, results):
    """Merge the results into the file."""
    path.write_text(json.dumps(read_results(path) | results, indent=1) + "\n", encoding="utf-8")
