"""Sum up the saved measurements for a reader: by kind of work, beside the best peers."""

from bench.kinds import Kind
from bench.measure import DIRECT, OURS
from bench.report import Ratio, digits, duration, fastest, geometric_mean, ratio, table, title

# Peers from other libraries. Those that are named in neither set are SciPy's or NumPy's.
LIBRARIES = {"PyAMG", "Ruge-Stuben", "smoothed aggregation", "approx-chol", "rslab"}
LIBRARIES |= {"CHOLMOD", "UMFPACK", "kaczmarz-algorithms", "Dask lstsq", "CVXPY"}
# No rivals: randlin used in another way, and peers that are given more than the call has.
COLD, REUSING = "randlin, with an empty cache", "randlin, inside reuse()"
ASIDE = {OURS, DIRECT, "randlin gmres", "32 calls of randlin.cg", "sampling", "plain steps"}
ASIDE |= {"splu, given the entries", "Newton with splu, given the Jacobian"}
ASIDE |= {"itself on one BLAS thread", "randlin on the stored matrix"}
ASIDE |= {"randlin, with one more line", COLD, REUSING}


def scipys(race):
    return [name for name in race["contenders"] if name not in LIBRARIES | ASIDE]


def best_of_scipy(race):
    return fastest(race, scipys(race))


def same_call(race):
    """Return the record of the SciPy call that randlin's replaces, which a race lists first."""
    first = next((name for name in race["contenders"] if name not in (OURS, DIRECT)), None)
    return race["contenders"][first] if first in scipys(race) else None


def other_library(race):
    return fastest(race, LIBRARIES)


def by_kind(topics, results):
    """Map each kind of work that has been measured to its cases, in the page's order."""
    kinds = {kind: [] for kind in Kind}
    for topic in topics:
        for case in topic.benchmarks:
            if case.key in results and (kind := topic.kind(case)):
                kinds[kind].append(results[case.key])
    return {kind: cases for kind, cases in kinds.items() if cases}


def rivalled(cases):
    """Return the races that have a rival, each with its title."""
    races = ((title(case, race), race) for case in cases for race in case["races"])
    return [(name, race) for name, race in races if race["contenders"].keys() - ASIDE]


def speeds(races, peer):
    """Return the ratio, the title and the peer's record of each race that has such a peer."""
    found = [(ratio(race, record), name, record) for name, race in races if (record := peer(race))]
    # A peer that fails quickly has not won, so a bound below 1 says nothing.
    return [each for each in found if each[0].value >= 1 or not each[0].bound]


def mean(races, peer):
    """Return a cell with the mean ratio, and the number of races if some lack the peer."""
    ratios = [each for each, _, _ in speeds(races, peer)]
    if not ratios:
        return ""
    return str(geometric_mean(ratios)) + f" ({len(ratios)})" * (len(ratios) < len(races))


def _losses(races):
    """Return cells with the number of races that the best of SciPy wins, and the worst of them."""
    lost = [each for each in speeds(races, best_of_scipy) if each[0].value < 1]
    if not lost:
        return ["", ""]
    worst, name, record = min(lost, key=lambda each: each[0].value)
    took = f"{record['winner']} takes {duration(record['seconds'])}"
    return [str(len(lost)), f"**{worst.value:.2g}** on {name}, where {took}"]


def gains(kinds):
    """Tabulate the mean ratios and the losses."""
    header = ["work", "cases", "same call", "best of SciPy", "other libraries", "lost", "worst"]
    rows = []
    for kind, cases in kinds.items():
        if races := rivalled(cases):
            means = (mean(races, peer) for peer in (same_call, best_of_scipy, other_library))
            rows.append([kind.words, str(len(races)), *means, *_losses(races)])
    return table(header, rows)


def programs(kinds):
    """Tabulate each program's time under SciPy, and its speed in each way of running randlin."""

    def row(name, race):
        scipy, ways = best_of_scipy(race), race["contenders"]
        found = (ratio(race, scipy, way) if way in ways else None for way in (OURS, REUSING, COLD))
        return [name, digits(scipy["seconds"]), *(marked(each) if each else "" for each in found)]

    lines = []
    for kind, cases in kinds.items():
        header = [kind.words, "SciPy, s", "speed", "inside `reuse()`", "the first run ever"]
        rows = [row(*each) for each in rivalled(cases)]
        used = [k for k in range(len(header)) if any(cells[k] for cells in rows)]
        lines += table([header[k] for k in used], ([cells[k] for k in used] for cells in rows))
    return lines


def marked(speed: Ratio):
    """Return a cell that is bold for a loss."""
    return f"**{speed}**" if speed.value < 1 else str(speed)


def figures(kinds):
    """Tabulate the figures that are marked for the page. Namesakes of one kind give a range."""
    values = {}
    for kind, cases in kinds.items():
        for figure in (figure for case in cases for figure in case["figures"] if figure["shown"]):
            values.setdefault((kind, figure["name"], figure["unit"]), []).append(figure["value"])
    rows = []
    for (kind, name, unit), found in values.items():
        span = " to ".join(dict.fromkeys(map(digits, (min(found), max(found)))))
        rows.append([kind.words, name, f"{span} {unit}".strip()])
    return table(["work", "figure", "value"], rows)
