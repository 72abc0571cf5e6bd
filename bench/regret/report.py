"""Turn the measurements of the corpus into regrets, and into tables."""

import math
import statistics
from dataclasses import dataclass

from bench.measure import OURS
from bench.regret.corpus import HELD_OUT
from bench.regret.system import SCIPY
from bench.report import Ratio, digits, error_cell, fastest, ratio, table, time_cell

MEAN_REGRET, WORST_REGRET, LEAST_SPEED, LEAST_SPEED_AT_CLIFF = 1.3, 3, 0.7, 0.5
# The speed against SciPy counts where SciPy takes more seconds than this.
NOTICEABLE = 0.01


@dataclass
class Row:
    """What was measured on one system."""

    key: str
    result: dict

    @property
    def family(self):
        return self.key.partition(": ")[0]

    def record(self, name):
        return self.result["contenders"][name]

    @property
    def best(self):
        """The fastest alternative that converged, or else the one that was stopped soonest."""
        records = self.result["contenders"]
        fit = [name for name in records if records[name]["status"] in ("converged", "stopped")]
        return fastest(self.result, set(fit) - {OURS})

    @property
    def regret(self):
        """The default's time over the best one's: at least 1, and infinite if it is unsolved."""
        ours, best = self.record(OURS), self.best
        if ours["status"] != "converged":
            return math.inf
        return max(1.0, ours["seconds"] / best["seconds"]) if best else 1.0

    @property
    def speed(self):
        """SciPy's time over the default's, or None if SciPy is quick or gives no answer."""
        scipy = self.result["contenders"].get(SCIPY, {"status": "not run"})
        counts = scipy["status"] in ("converged", "stopped") and scipy["seconds"] > NOTICEABLE
        return ratio(self.result, scipy) if counts else None

    def cells(self):
        best = self.best
        winner = [best["winner"], time_cell(best)] if best else ["none", ""]
        if best and best["status"] == "stopped":
            winner[0] = "none"
        default = [time_cell(self.record(OURS)), self.result["method"]]
        timed = SCIPY in self.result["contenders"]
        scipy = [time_cell(self.record(SCIPY)) if timed else "", str(self.speed or "")]
        return [self.key, digits(self.regret), *default, *winner, *scipy]


def summary(rows):
    """Return the mean and the worst regret of the solved systems, and the lowest speed."""
    regrets = [row.regret for row in rows if row.regret < math.inf] or [math.inf]
    speeds = [row.speed for row in rows if row.speed]
    lowest = min(speeds, key=lambda speed: speed.value, default=None)
    return statistics.geometric_mean(regrets), max(regrets), lowest


def unsolved(rows):
    return sum(row.regret == math.inf for row in rows)


def overall_rows(rows):
    mean, worst, lowest = summary(rows)
    limits = [
        ("regret, geometric mean", mean, MEAN_REGRET),
        ("regret, worst", worst, WORST_REGRET),
        ("unsolved by the default", unsolved(rows), 0),
    ]
    for name, value, most in limits:
        yield [name, digits(value), f"at most {most}", "yes" if value <= most else "**no**"]
    if lowest:
        target = f"at least {LEAST_SPEED}"
        yield ["lowest speed against SciPy", str(lowest), target, lowest.verdict(LEAST_SPEED)]


def family_rows(rows):
    for family in dict.fromkeys(row.family for row in rows):
        own = [row for row in rows if row.family == family]
        mean, worst, lowest = summary(own)
        cells = [digits(mean), digits(worst), str(lowest or ""), str(unsolved(own) or "")]
        yield [family, str(len(own)), *cells]


def regrets(title, results, shown):
    """Return the tables, with the `shown` worst systems and all that are too slow against SciPy."""
    rows = [Row(key, result) for key, result in results.items()]
    ranked = sorted(rows, key=lambda row: -row.regret)
    slow = [row for row in ranked[shown:] if row.speed and row.speed.value < LEAST_SPEED]
    lines = [f"### {title}: {len(rows)} systems", ""]
    lines += table(["figure", "value", "target", "met"], overall_rows(rows))
    header = ["family", "systems", "mean regret", "worst", "lowest speed", "unsolved"]
    lines += table(header, family_rows(rows))
    header = ["system", "regret", "default", "it ran", "best", "its time", "SciPy", "speed"]
    return "\n".join(lines + table(header, (row.cells() for row in ranked[:shown] + slow)))


def by_use(results):
    """Part the rows into those that the choice was tuned on, and the others."""
    rows = [Row(key, result) for key, result in results.items()]
    return {
        "used for tuning": [row for row in rows if row.key not in HELD_OUT],
        "held out": [row for row in rows if row.key in HELD_OUT],
    }


def overview(uses):
    """Return the tables of the benchmark page."""

    def cells(use, rows):
        mean, worst, lowest = summary(rows)
        slower = sum(row.speed.value < 1 for row in rows if row.speed)
        counts = [str(unsolved(rows)), digits(mean), digits(worst), str(slower), str(lowest or "")]
        return [f"{len(rows)} {use}", *counts]

    header = ["systems", "unsolved", "mean regret", "worst regret", "slower than the same call"]
    return table([*header, "at worst"], (cells(*item) for item in uses.items() if item[1]))


def cliff_row(key, result):
    ours, scipy = (result["contenders"][name] for name in (OURS, SCIPY))
    speed = ratio(result, scipy)
    speed = Ratio(speed.value, speed.bound and scipy["status"] == "stopped")
    cells = [cell(record) for record in (ours, scipy) for cell in (time_cell, error_cell)]
    return [key, result["method"], *cells, str(speed), speed.verdict(LEAST_SPEED_AT_CLIFF)]


def cliffs(results):
    header = ["call", "randlin ran", "its time", "error", "SciPy", "error", "speed"]
    header.append(f"at least {LEAST_SPEED_AT_CLIFF}")
    return "\n".join(table(header, (cliff_row(*item) for item in results.items())))
