"""The tables of the large systems."""

import statistics

from bench.report import digits, table, write_section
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


def _row(name, result):
    ours, (winner, peer) = result["ours"], best(result)
    ran = ours.get("method", "**unsolved**").rpartition(" + ")[2]
    figures = [
        ours.get("seconds"),
        result.get("one thread", {}).get("seconds"),
        peer.get("seconds"),
        quotient(peer, ours),
        quotient(ours, peer, "megabytes"),
    ]
    return [name, f"{ours.get('unknowns', 0):,}", ran, winner, *map(_cell, figures)]


def _floors(results):
    square = [result for name, result in results.items() if name in SQUARE]
    speeds = [quotient(best(each)[1], each["ours"]) or 1e-9 for each in square]
    peaks = [quotient(each["ours"], best(each)[1], "megabytes") for each in square]
    growths = [quotient(each["ours"], each.get("a tenth")) for each in square]
    figures = [
        (
            "speed over the best specialist's, geometric mean",
            statistics.geometric_mean,
            speeds,
            MEAN,
        ),
        ("the lowest", min, speeds, LEAST),
        ("peak memory over that specialist's, the highest", max, peaks, MEMORY),
        ("multigrid's time over that at a tenth of the size, the highest", max, growths, GROWTH),
    ]
    for name, summary, values, limit in figures:
        if values := list(filter(None, values)):
            value, least = summary(values), summary is not max
            met = "yes" if (value >= limit if least else value <= limit) else "**no**"
            yield [name, digits(value), f"at {'least' if least else 'most'} {limit}", met]


def lines(results):
    header = ["system", "unknowns", "randlin built", "specialist", "randlin, s", "on one thread"]
    header += ["specialist, s", "speed", "memory"]
    rows = table(header, (_row(*item) for item in results.items()))
    return rows + table(["square systems", "value", "target", "met"], _floors(results))


def markdown(results):
    return "\n".join(lines(results))


def write_docs(results):
    write_section("specialists: python -m bench specialists --save", lines(results))
