"""Start-up, and the overhead of a small call."""

import compileall
import os
import re
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse.linalg as sla

import randlin
from bench import Figure, Kind, Race, against, benchmark, relative_residual

KINDS = {"": Kind.START, "easy": Kind.EASY}

# Each program prints the seconds from the end of SciPy's import to the end of its last line.
PROGRAM = """
import time
import numpy as np, scipy.sparse, scipy.sparse.linalg
rng = np.random.default_rng(0)
tall = rng.standard_normal((400, 20))
square = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400)).tocsr()
start = time.perf_counter()
{}
print(time.perf_counter() - start)
"""
RELEASE = "be8797c"
OPERANDS = {"kaczmarz": "tall", "cg": "square", "lsqr": "tall", "gmres": "square"}


def seconds_in_new_process(code, *, repeats, **variables):
    # An install comes with bytecode, which a checkout lacks under PYTHONDONTWRITEBYTECODE.
    compileall.compile_dir(randlin.__path__[0], quiet=1)
    command = [sys.executable, "-c", PROGRAM.format(code)]
    return statistics.median(
        float(subprocess.check_output(command, env=os.environ | variables)) for _ in range(repeats)
    )


def cold_and_warm(code, most=0.35):
    with tempfile.TemporaryDirectory() as cache:
        ever = seconds_in_new_process(code, repeats=1, NUMBA_CACHE_DIR=cache)
        later = seconds_in_new_process(code, repeats=3, NUMBA_CACHE_DIR=cache)
    yield Figure("import, compile and solve, the first time ever", ever, "s", at_most=5, shown=True)
    yield Figure("import and solve in a later process", later, "s", at_most=most, shown=True)


@benchmark("import")
def import_time():
    for code in ("import randlin", "from randlin import cg, gmres, lsqr, kaczmarz"):
        seconds = seconds_in_new_process(code, repeats=3)
        yield Figure(f"`{code}`, after SciPy's", seconds, "s", at_most=0.1)


@benchmark("first call of {}", each=OPERANDS)
def first_call(solver):
    A = OPERANDS[solver]
    code = f"import randlin; assert randlin.{solver}({A}, {A} @ np.ones({A}.shape[1])).converged"
    yield from cold_and_warm(code)


@benchmark("first call of {} on a grid, beside 0.2.0", each=["cg", "gmres", "lsqr", "spsolve"])
def first_call_beside_a_release(solver):
    code = f"""
import randlin
A = randlin.gallery.convection_diffusion((100, 100), peclet={0.3 * (solver == "gmres")})
randlin.{solver}(A, np.ones(10_000))"""
    with tempfile.TemporaryDirectory() as folder:
        against.extract(RELEASE, folder)
        compileall.compile_dir(folder, quiet=1)
        ours, theirs = (
            seconds_in_new_process(start + code, repeats=1, NUMBA_CACHE_DIR=f"{folder}/cache")
            for start in ("", f"import sys; sys.path.insert(0, {folder!r})")
        )
    yield Figure("the first call ever, over that of 0.2.0", ours / theirs, at_most=0.5)


@benchmark("the README's example")
def readme_example():
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    yield from cold_and_warm(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], most=0.6)


@benchmark("{} on a dense 100 x 100 system", each=OPERANDS, groups="easy")
def small_call(solver):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((100, 100))
    A = np.eye(100) + (G + G.T) / 100
    b = rng.standard_normal(100)
    peer = "lsqr" if solver == "kaczmarz" else solver
    ours, theirs = getattr(randlin, solver), getattr(sla, peer)

    def tolerance(name):
        return {"atol": 0, "btol": 1e-8} if name == "lsqr" else {"rtol": 1e-8}

    return Race(
        ours=lambda: ours(A, b, **tolerance(solver)),
        peers={
            f"SciPy {peer}": lambda: theirs(A, b, **tolerance(peer)),
            "numpy.linalg.solve": lambda: np.linalg.solve(A, b),
        },
        error=relative_residual(A, b),
    )
