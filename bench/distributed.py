"""randlin on MPI ranks, beside PETSc with tuned hypre and with its default options."""

import math

from bench.report import digits, table, write_section
from bench.specialists import parser_for, run
from bench.specialists.systems import Contender, hypre

TUNED = {
    "poisson_3d": [hypre(agg_num_paths=2)],
    "convection_3d": [hypre(0.5, agg_num_paths=2), hypre(agg_num_paths=2)],
}
OURS = Contender("randlin", "petsc", {"solver": "ours_on_ranks"}, 2)
# It stops on the preconditioned residual, so its time counts whatever the true one is.
DEFAULT = Contender("defaults", "petsc", {"solver": "petsc", "options": {}}, 2, math.inf)
SPEED, STEPS = 0.7, 1.5


def main(argv):
    parser = parser_for("distributed", __doc__)
    parser.add_argument("--save", action="store_true", help="write the tables into the docs")
    arguments, times, counts = parser.parse_args(argv), [], []
    for name, peers in TUNED.items():
        ours = {
            k: run(OURS._replace(ranks=k), name, arguments, runs=1 + (k == 2)) for k in (1, 2, 4)
        }
        tuned = min(run(peer, name, arguments, runs=2)["seconds"] for peer in peers)
        plain, seconds = run(DEFAULT, name, arguments), ours[2]["seconds"]
        met = tuned >= SPEED * seconds and ours[4]["steps"] <= STEPS * ours[2]["steps"]
        figures = map(digits, (seconds, tuned, tuned / seconds, plain["seconds"]))
        times.append([name, *figures, f"{plain['error']:.0e}", "yes" if met else "**no**"])
        for ranks, record in ours.items():
            figures = (record[field] for field in ("steps", "reductions", "megabytes on a rank"))
            counts.append([name, str(ranks), *map(digits, figures)])
    header = ["on two ranks", "randlin, s", "tuned hypre, s", "speed", "PETSc's defaults, s"]
    lines = table([*header, "their residual", "floors met"], times)
    lines += table(["system", "ranks", "steps", "reductions", "peak of a rank, MB"], counts)
    if arguments.save:
        write_section("distributed: python -m bench distributed --save", lines)
    print("\n".join(lines))
