"""The tables of the large systems."""

import statistics

from bench.report import digits, table
from bench.specialists.systems import SQUARE

MEAN, LEAST, MEMORY, GROWTH = 1.1, 0.6, 1.5, 14


def best(result):
    """Return the name and the record of the fastest specialist that solved it."""
    solved = [(name, record) for name, record in result["peers"].items() if record]
    return min(solved, key=lambda pair: pair[1]["seconds"], default=("", {}))


def quotient(first, second, field="seconds"):
    return first[field] / second[field] if first and second else None


def _cell(value):
    return "" if value is None else digits(value)


def speeds(results):
    """Return the speed on each square system, which is nearly zero where it is unsolved."""
    square = (result for name, result in results.items() if name in SQUARE)
    return [quotient(best(each)[1], each["ours"]) or 1e-9 for each in square]


def _row(name, result):
    ours, (winner, peer) = result["ours"], best(result)
    ran = ours.get("method", "**unsolved**").rpartition(" + ")[2]
    speed, memory = quotient(peer, ours), quotient(ours, peer, "megabytes")
    cells = [name, f"{ours.get('unknowns', 0):,}", ran, _cell(ours.get("seconds")), winner]
    return [*cells, f"**{_cell(speed)}**" if speed and speed < 1 else _cell(speed), _cell(memory)]


def _floors(results):
    square = [result for name, result in results.items() if name in SQUARE]
    peaks = [quotient(each["ours"], best(each)[1], "megabytes") for each in square]
    growths = [quotient(each["ours"], each.get("a tenth")) for each in square]
    figures = [
        ("speed, geometric mean", statistics.geometric_mean, speeds(results), MEAN),
        ("the lowest", min, speeds(results), LEAST),
        ("peak memory over that specialist's, the highest", max, peaks, MEMORY),
        ("multigrid's time over that at a tenth of the size, the highest", max, growths, GROWTH),
    ]
    for name, summary, values, limit in figures:
        if values := list(filter(None, values)):
            value, least = summary(values), summary is not max
            met = "yes" if (value >= limit if least else value <= limit) else "**no**"
            yield [name, digits(value), f"at {'least' if least else 'most'} {limit}", met]


def _table(results):
    header = ["system", "unknowns", "randlin built", "its time, s", "specialist", "speed", "memory"]
    return table(header, (_row(*item) for item in results.items()))


def overview(results):
    """Return the part of the benchmark page."""
    found = speeds(results)
    mean, lost = digits(statistics.geometric_mean(found)), sum(speed < 1 for speed in found)
    words = (
        f"On the {len(found)} square systems the mean speed is {mean}, and randlin loses {lost}."
    )
    return [words, "", *_table(results)]


def markdown(results):
    gains = (
        [name, digits(gain)]
        for name, result in results.items()
        if (gain := quotient(result.get("one thread"), result["ours"]))
    )
    lines = _table(results) + table(["system", "randlin's speed over that on one thread"], gains)
    return "\n".join(lines + table(["square systems", "value", "target", "met"], _floors(results)))
