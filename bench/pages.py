"""Write every table and plot of the docs from the saved measurements."""

from bench import distributed, kinds, plots, regret, report, scoreboard, specialists
from bench.kinds import Kind
from bench.regret import report as regrets
from bench.report import digits, read_results, table
from bench.specialists import report as large
from tests.matrices import REPOSITORY

DOCS = REPOSITORY / "docs"
# The rows of the README, with their words where those of the benchmark page would not do.
HEADLINES = {
    Kind.IMPORTED: "whole programs, with one import changed",
    Kind.PATCHED: "whole programs under the patch, small ones included",
    **dict.fromkeys([Kind.HIDDEN, Kind.STRUCTURED, Kind.NEWTON_KRYLOV, Kind.NEWTON_CG]),
    Kind.ACCELERATED: "the paper's methods, accelerated, against plain `lsqr` or `cg`",
    **dict.fromkeys([Kind.DEFINITE, Kind.OTHER, Kind.FITS, Kind.SMALL_SQUARE, Kind.EASY]),
}


def write_section(page, name, lines):
    """Replace the part of a page that begins at the comment ``measured: name``."""
    begin, end = f"<!-- measured: {name} -->", "<!-- end -->"
    before, _, rest = page.read_text(encoding="utf-8").partition(begin)
    if end not in rest:
        raise SystemExit(f"{page} must hold the lines {begin} and {end}")
    text = "\n".join([before + begin, "", *lines, rest[rest.index(end) :]])
    page.write_text(text, encoding="utf-8")


def headline(name, speeds):
    worst = min(speeds, key=lambda speed: speed.value)
    return [name, *map(scoreboard.marked, (report.geometric_mean(speeds), worst))]


def headlines(measured, million):
    rows = []
    for kind in filter(measured.get, HEADLINES):
        races, peer = scoreboard.rivalled(measured[kind]), scoreboard.best_of_scipy
        speeds = [speed for speed, _, _ in scoreboard.speeds(races, peer)]
        rows.append(headline(HEADLINES[kind] or kind.words, speeds))
        if kind is Kind.IMPORTED:
            first = [report.ratio(race, peer(race), scoreboard.COLD) for _, race in races]
            rows.append(headline("the same in the first run ever, which compiles", first))
    speeds = [report.Ratio(speed, bound=False) for speed in large.speeds(million)]
    rows.append(headline("large square systems, against the best tuned specialist", speeds))
    return table(["work", "times as fast", "at worst"], rows)


def hooks(cases):
    """Tabulate figures that are named as "what, way", with the ways of each in one row."""
    ways = {}
    for case in cases:
        for figure in case["figures"]:
            what, _, way = figure["name"].rpartition(", ")
            found = f"{digits(figure['value'])} {figure['unit']} {way}"
            ways.setdefault((case["name"], what), []).append(found)
    rows = ([*names, "; ".join(found)] for names, found in ways.items())
    return table(["case", "figure", "value"], rows)


def write(topics, results):
    measured, page = scoreboard.by_kind(topics, results), DOCS / "benchmarks.md"
    for part in dict.fromkeys(kind.part for kind in Kind):
        own = {kind: cases for kind, cases in measured.items() if kind.part == part}
        races = scoreboard.programs if part == kinds.PROGRAMS else scoreboard.gains
        write_section(page, part, races(own) + scoreboard.figures(own))
    plots.applications(measured, DOCS / "applications.png")

    corpus = regrets.by_use(read_results(regret.RESULTS))
    write_section(page, "regret", regrets.overview(corpus))
    plots.regret(corpus, DOCS / "regret.png")

    million = read_results(specialists.RESULTS)
    write_section(page, "specialists", large.overview(million))
    write_section(page, "ranks", distributed.overview(read_results(distributed.RESULTS)))
    machines = dict.fromkeys(case["machine"] for case in results.values())
    write_section(page, "machine", [f"{machine}\n" for machine in machines])

    write_section(REPOSITORY / "README.md", "headlines", headlines(measured, million))
    cases = [case for key, case in results.items() if key.startswith("hooks: ")]
    write_section(DOCS / "contribute/architecture.md", "hooks", hooks(cases))
