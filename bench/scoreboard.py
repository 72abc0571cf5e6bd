"""Sum up the saved measurements for a reader: by kind of work, beside the best peers."""

from bench.measure import DIRECT, OURS
from bench.report import digits, duration, fastest, geometric_mean, ratio, table, title

# Peers from other libraries. Those that are named in neither set are SciPy's or NumPy's.
SPECIALISTS = {"PyAMG", "Ruge-Stuben", "smoothed aggregation", "approx-chol", "rslab"}
SPECIALISTS |= {"CHOLMOD", "UMFPACK", "kaczmarz-algorithms", "Dask lstsq", "CVXPY"}
# No rivals: randlin used in another way, and peers that are given more than the call has.
ASIDE = {OURS, DIRECT, "randlin gmres", "32 calls of randlin.cg", "sampling", "plain steps"}
ASIDE |= {"splu, given the entries", "Newton with splu, given the Jacobian"}
ASIDE |= {"itself on one BLAS thread", "randlin on the stored matrix"}
ASIDE |= {"randlin, with one more line"}

# The losses that are named for each kind of work. The others are counted.
NAMED_LOSSES = 3


def scipys(race):
    return [name for name in race["contenders"] if name not in SPECIALISTS | ASIDE]


def best_of_scipy(race):
    return fastest(race, scipys(race))


def same_call(race):
    """Return the record of the SciPy call that randlin's replaces, which a race lists first."""
    first = next((name for name in race["contenders"] if name not in (OURS, DIRECT)), None)
    return race["contenders"][first] if first in scipys(race) else None


def best_specialist(race):
    return fastest(race, SPECIALISTS)


def cases_by_kind(topics, results):
    kinds = {}
    for topic in topics:
        for case in topic.benchmarks:
            if case.key in results:
                kinds.setdefault(topic.kind(case), []).append(results[case.key])
    return kinds


def races_by_kind(topics, results):
    """Map each kind of work to its races that have a rival, each with its title."""
    kinds = {
        kind: [
            (title(case, race), race)
            for case in cases
            for race in case["races"]
            if race["contenders"].keys() - ASIDE
        ]
        for kind, cases in cases_by_kind(topics, results).items()
    }
    return {kind: races for kind, races in kinds.items() if races}


def _mean(races, peer, contender=OURS):
    """Return a cell with the mean ratio, and the number of races if some lack the peer."""
    pairs = [(race, peer(race)) for _, race in races if contender in race["contenders"]]
    ratios = [ratio(race, record, contender) for race, record in pairs if record]
    # A peer that fails quickly has not won, so a bound below 1 says nothing.
    ratios = [each for each in ratios if each.value >= 1 or not each.bound]
    if not ratios:
        return ""
    return str(geometric_mean(ratios)) + f" ({len(ratios)})" * (len(ratios) < len(races))


def summary(topics, results):
    header = ["work", "cases", "same call in SciPy", "best of SciPy", "with `direct`", "specialist"]
    rows = (
        [
            kind,
            str(len(races)),
            _mean(races, same_call),
            _mean(races, best_of_scipy),
            _mean(races, best_of_scipy, DIRECT),
            _mean(races, best_specialist),
        ]
        for kind, races in races_by_kind(topics, results).items()
    )
    return table(header, rows)


def losses(topics, results):
    rows = []
    for kind, races in races_by_kind(topics, results).items():
        lost = sorted(
            (speedup.value, name, record["winner"], race["contenders"][OURS]["seconds"])
            for name, race in races
            if (record := best_of_scipy(race))
            and (speedup := ratio(race, record)).value < 1
            and not speedup.bound
        )
        worst = "; ".join(
            f"{name}: **{value:.2g}** against {winner}, in {duration(seconds)}"
            for value, name, winner, seconds in lost[:NAMED_LOSSES]
        )
        rows += [[kind, f"{len(lost)} of {len(races)}", worst]] if lost else []
    return table(["work", "slower in", "the worst, with randlin's time"], rows)


def figures(topics, results):
    """Tabulate the figures that are marked for the page. Namesakes of one kind give a range."""
    values = {}
    for kind, cases in cases_by_kind(topics, results).items():
        for figure in (figure for case in cases for figure in case["figures"] if figure["shown"]):
            values.setdefault((kind, figure["name"], figure["unit"]), []).append(figure["value"])
    rows = []
    for (kind, name, unit), found in values.items():
        span = " to ".join(dict.fromkeys(map(digits, (min(found), max(found)))))
        rows.append([kind, name, f"{span} {unit}".strip()])
    return table(["work", "figure", "value"], rows)


def machines(topics, results):
    return [f"{machine}\n" for machine in dict.fromkeys(c["machine"] for c in results.values())]


# Each fills the part of the benchmark page that bears its name.
PARTS = [summary, losses, figures, machines]
