"""The summaries of the benchmark page, on made-up measurements."""

from bench import Kind, scoreboard
from bench.case import Benchmark, Topic


def race(**seconds):
    """A negative time stands for a contender that was stopped then."""
    names = {"direct": "randlin[direct]", "cg": "SciPy cg", "given": "splu, given the entries"}
    contenders = {
        names.get(name, name): {
            "seconds": abs(time),
            "status": "converged" if time > 0 else "stopped",
        }
        for name, time in seconds.items()
    }
    return {"label": "", "contenders": contenders}


def rows(part, **races):
    cases = [Benchmark(name, "topic", ("group",), None) for name in races]
    topics = [Topic("topic", "Title", cases, [], {"group": Kind.GRIDS})]
    results = {case.key: {"name": case.name, "races": [races[case.name]]} for case in cases}
    lines = part(scoreboard.by_kind(topics, results))
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:-1]]


def test_each_column_has_its_own_peers():
    first = race(randlin=1, direct=0.5, cg=8, splu=2, CHOLMOD=0.25, PyAMG=3, given=0.01)
    second = race(randlin=1, cg=2, splu=8)
    assert rows(scoreboard.gains, first=first, second=second) == [
        [Kind.GRIDS.words, "2", "4", "2", "0.25 (1)", "", ""]
    ]


def test_a_peer_that_was_stopped_gives_a_bound_and_never_wins():
    assert rows(scoreboard.gains, one=race(randlin=1, cg=-3, splu=5))[0][2:4] == ["> 3", "5"]
    assert rows(scoreboard.gains, one=race(randlin=1, cg=-0.1))[0][2:] == [""] * 5


def test_losses_are_counted_and_the_worst_is_named():
    races = {"slow": race(randlin=2, cg=9, splu=1), "quick": race(randlin=1, cg=2)}
    [row] = rows(scoreboard.gains, **races)
    assert row[-2:] == ["1", "**0.5** on slow, where splu takes 1 s"]
    [row] = rows(scoreboard.gains, **races, failed=race(randlin=-1, cg=2))
    assert row[-2:] == ["2", "**0** on failed, where SciPy cg takes 2 s"]


def test_a_program_is_held_against_scipys_better_time_in_each_way_of_running_it():
    times = {"SciPy": 9, "SciPy on one thread": 8, scoreboard.COLD: 16}
    assert rows(scoreboard.programs, heat=race(randlin=2, **times)) == [
        ["heat", "8", "4", "**0.5**"]
    ]
