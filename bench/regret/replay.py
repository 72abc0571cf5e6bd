"""Run the driver on the recordings, which takes no product and so tries a rule in a second."""

import gzip
import json
import math
import statistics

from bench.report import digits, table
from tests.driver.scripted import Script, World
from tests.matrices import REPOSITORY

RECORDINGS = REPOSITORY / "bench" / "regret" / "recordings.json.gz"
# The seconds of Python in a call, and at each checkpoint, which no recording holds.
CALL, CHECKPOINT = 1e-4, 1e-4


def recordings():
    """Return the recording of each system, by its key."""
    return json.loads(gzip.decompress(RECORDINGS.read_bytes())) if RECORDINGS.exists() else {}


def save(recorded):
    short = json.loads(json.dumps(recorded), parse_float=lambda text: float(f"{float(text):.5g}"))
    RECORDINGS.write_bytes(gzip.compress(json.dumps(short).encode(), mtime=0))


def replay(recording):
    """Return the regret, the world after the solve, the winner and the best alternative."""
    scripts, unit = [Script(**script) for script in recording["scripts"]], recording["unit"]
    fixed = recording["entering"] + CALL / unit
    rivals = {script.name: fixed + script.alone() for script in scripts}
    rivals["SciPy or LAPACK"] = recording["outside"]
    best, world = min(rivals, key=rivals.get), World(scripts, **recording["world"])
    winner = world.solve()
    ours = fixed + world.work + world.checkpoints * CHECKPOINT / unit if winner else math.inf
    return max(ours / rivals[best], 1), world, winner, best


def report(keys, shown):
    """Return the mean regret of these systems, and where the work of the `shown` worst went."""
    results = {key: replay(recording) for key, recording in recordings().items() if key in keys}
    rows = []
    for key in sorted(results, key=lambda key: -results[key][0])[:shown]:
        regret, world, _, best = results[key]
        shares = [f"{work / world.work:.0%}" for work in world.spent.values()]
        rows.append([key, digits(regret), best, ", ".join(world.built), *shares])
    mean = statistics.geometric_mean(result[0] for result in results.values())
    header = ["system", "regret", "best", "it built", "steps", "pricing", "set-up", "checks"]
    return "\n".join(
        [f"Mean regret on {len(results)} recordings: {mean:.3f}", "", *table(header, rows)]
    )
