"""The summaries of the benchmark page, on made-up measurements."""

from bench import scoreboard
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
    topics = [Topic("topic", "Title", cases, [], {"group": "kind"})]
    results = {case.key: {"name": case.name, "races": [races[case.name]]} for case in cases}
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in part(topics, results)[2:-1]
    ]


def test_each_column_has_its_own_peers():
    first = race(randlin=1, direct=0.5, cg=8, splu=2, CHOLMOD=0.25, PyAMG=3, given=0.01)
    second = race(randlin=1, cg=2, splu=8)
    assert rows(scoreboard.summary, first=first, second=second) == [
        ["kind", "2", "4", "2", "4 (1)", "0.25 (1)"]
    ]


def test_a_peer_that_was_stopped_gives_a_bound_and_never_wins():
    assert rows(scoreboard.summary, one=race(randlin=1, cg=-3, splu=5))[0][2:4] == ["> 3", "5"]
    assert rows(scoreboard.losses, one=race(randlin=1, cg=-0.1)) == []


def test_losses_are_counted_and_the_worst_comes_first():
    [(_, count, worst)] = rows(
        scoreboard.losses,
        slow=race(randlin=2, cg=9, splu=1),
        quick=race(randlin=1, cg=2),
        failed=race(randlin=-1, cg=2),
    )
    assert count == "2 of 3"
    assert worst.startswith("failed: **0** against SciPy cg")
    assert "slow: **0.5** against splu" in worst
