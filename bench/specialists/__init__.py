"""Large systems, beside hypre, GAMG, PARDISO, CHOLMOD and MUMPS. It needs Linux."""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from bench import applications
from bench.report import read_results, save_results
from bench.specialists import report
from bench.specialists.systems import LEAST_SQUARES, SQUARE, TOLERANCES, Contender, stored
from tests.ranks import on_loopback

HERE = Path(__file__).parent
RESULTS = HERE.parent / "specialists.json"
SCALE, SMALL = 10, 0.3
OURS = Contender("randlin", None, {"solver": "ours"})
# A specialist is stopped at this multiple of the best one's time, and timed again within that.
BEATEN, CLOSE = 2.5, 1.25
# Seconds for start-up and loading, and for a solve when there is none to compare it with.
START, LONGEST = 5, 300


def run(contender, name, arguments, *, runs=1, cap=LONGEST, threads=None, scale=SCALE):
    """Return the record of one process, which is empty if that failed or was stopped."""
    large, small = (stored(name, each, arguments.systems) for each in (scale, SMALL))
    rtol = TOLERANCES.get(name, 1e-8)
    settings = contender.settings | {"runs": runs, "small": str(small), "rtol": rtol}
    folder = contender.environment and arguments.peers / contender.environment / "bin"
    python = folder / "python" if folder else sys.executable
    command = [python, "-P", HERE / "contender.py", large, json.dumps(settings)]
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    environment |= {"RANDLIN_DIRECT": "0", "PYTHONPATH": str(HERE.parents[1])}
    if contender.ranks:
        command, threads = on_loopback(folder / "mpiexec", contender.ranks, *command), 1
    if threads:
        environment |= {"OMP_NUM_THREADS": str(threads)}
    options = {"env": environment, "stdout": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen(command, **options) as process:
        try:
            output = process.communicate(timeout=START + runs * cap)[0]
        except BaseException as stop:
            os.killpg(process.pid, signal.SIGKILL)
            if not isinstance(stop, subprocess.TimeoutExpired):
                raise
    record = json.loads(output.splitlines()[-1]) if process.returncode == 0 else {}
    print(name, contender.name, threads or "", record, file=sys.stderr, flush=True)
    slack = contender.slack if folder and "ours" not in settings["solver"] else 1
    return record if record and record["error"] <= rtol * slack else {}


def _seconds(record):
    return record.get("seconds", float("inf"))


def measure_peers(name, arguments):
    """Return each specialist's best record. Those that are near the best get a second run."""
    records, best = {}, LONGEST / BEATEN
    for peer in (SQUARE | LEAST_SQUARES)[name]:
        found = [run(peer, name, arguments, cap=BEATEN * best)]
        if _seconds(found[0]) < CLOSE * best:  # With one BLAS thread some are faster.
            threads = None if peer.name == "PARDISO" else 1
            found.append(run(peer, name, arguments, runs=2, cap=BEATEN * best, threads=threads))
        records[peer.name] = min([records.get(peer.name, {}), *found], key=_seconds)
        best = min(best, _seconds(records[peer.name]))
    return records


def measure_ours(name, arguments):
    records = {"ours": run(OURS, name, arguments, runs=1 if name == "tomography" else 2)}
    if name in SQUARE and not arguments.ours:
        records["one thread"] = run(OURS, name, arguments, runs=2, threads=1)
        if "multigrid" in records["ours"].get("method", ""):
            records["a tenth"] = run(OURS, name, arguments, runs=5, scale=SCALE / 10)
    return records


def parser_for(command, description):
    """Return a parser, and the function that adds a mode which excludes the others."""
    parser = argparse.ArgumentParser(prog=f"python -m bench {command}", description=description)
    add, scratch = parser.add_argument, Path(tempfile.gettempdir())
    add("--peers", type=Path, default=scratch / "peers", help="the folder of install.sh")
    add("--systems", type=Path, default=scratch / "randlin-systems", help="where they are kept")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--save", action="store_true", help="merge the measurements into the results file")
    mode("--saved", action="store_true", help="run nothing; print the saved tables")
    return parser, mode


def main(argv):
    parser, mode = parser_for("specialists", __doc__)
    parser.add_argument("filter", nargs="*", help="run the systems whose names hold any of these")
    mode("--ours", action="store_true", help="time randlin alone, beside the saved times")
    arguments, saved = parser.parse_args(argv), read_results(RESULTS)
    if arguments.saved:
        return print(report.markdown(saved))
    if not (arguments.ours or arguments.peers.exists()):
        return f"no specialists in {arguments.peers}: run {HERE / 'install.sh'} {arguments.peers}"
    results = {}
    for name in ["poisson_2d", "poisson_3d", *applications.names([*SQUARE, *LEAST_SQUARES][2:])]:
        if any(word in name for word in arguments.filter or [""]):
            peers = saved[name]["peers"] if arguments.ours else measure_peers(name, arguments)
            results[name] = measure_ours(name, arguments) | {"peers": peers}
            if arguments.save:
                save_results(RESULTS, results)
    return print(report.markdown(results))
