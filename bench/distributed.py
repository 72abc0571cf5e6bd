"""randlin on MPI ranks, beside PETSc with tuned hypre and with its default options."""

import math
from pathlib import Path

from bench.report import digits, read_results, save_results, table
from bench.specialists import parser_for, run
from bench.specialists.systems import Contender, hypre

RESULTS = Path(__file__).with_suffix(".json")
TUNED = {
    "poisson_3d": [hypre(agg_num_paths=2)],
    "convection_3d": [hypre(0.5, agg_num_paths=2), hypre(agg_num_paths=2)],
}
OURS = Contender("randlin", "petsc", {"solver": "ours_on_ranks"}, 2)
# It stops on the preconditioned residual, so its time counts whatever the true one is.
DEFAULT = Contender("defaults", "petsc", {"solver": "petsc", "options": {}}, 2, math.inf)
RANKS, SPEED, STEPS = (1, 2, 4), 0.7, 1.5


def measure(name, arguments):
    ours = [run(OURS._replace(ranks=k), name, arguments, runs=1 + (k == 2)) for k in RANKS]
    tuned = [run(peer, name, arguments, runs=2) for peer in TUNED[name]]
    tuned = min(tuned, key=lambda record: record.get("seconds", math.inf))
    defaults = run(DEFAULT, name, arguments)
    if not all([*ours, tuned, defaults]):
        raise SystemExit(f"a contender failed on {name}: see its record above")
    return {"ours": ours, "hypre": tuned, "defaults": defaults}


def overview(results):
    rows = []
    for name, result in results.items():
        seconds = result["ours"][1]["seconds"]
        speeds = (digits(result[peer]["seconds"] / seconds) for peer in ("hypre", "defaults"))
        counts = (
            ", ".join(digits(record[field]) for record in result["ours"])
            for field in ("steps", "megabytes on a rank")
        )
        rows.append([name, digits(seconds), *speeds, *counts])
    header = ["on two ranks", "randlin, s", "against tuned hypre", "against PETSc's defaults"]
    return table([*header, "steps on 1, 2, 4 ranks", "a rank's peak, MB"], rows)


def details(results):
    rows = []
    for name, result in results.items():
        _, two, four = result["ours"]
        fast = result["hypre"]["seconds"] >= SPEED * two["seconds"]
        met = "yes" if fast and four["steps"] <= STEPS * two["steps"] else "**no**"
        reductions = ", ".join(digits(record["reductions"]) for record in result["ours"])
        rows.append([name, reductions, f"{result['defaults']['error']:.0e}", met])
    return table(["system", "reductions", "the defaults' residual", "floors met"], rows)


def main(argv):
    arguments = parser_for("distributed", __doc__)[0].parse_args(argv)
    if arguments.saved:
        results = read_results(RESULTS)
    else:
        results = {name: measure(name, arguments) for name in TUNED}
    if arguments.save:
        save_results(RESULTS, results)
    print("\n".join(overview(results) + details(results)))
