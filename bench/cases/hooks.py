"""What each private interface gains."""

import os
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from subprocess import run

import randlin
from bench import Figure, benchmark

PACKAGE = Path(randlin.__file__).parent
HEADER = """
import os, signal, sys, threading, time
import numpy as np
from scipy import sparse
import randlin
from randlin import _kernels, _threads

def square():
    return _kernels.vector.sum_squares(0, 1, np.array([3.0]))

def fastest(call, repeats=7):
    call()
    marks = [time.perf_counter()]
    for _ in range(repeats):
        call()
        marks.append(time.perf_counter())
    return np.diff(marks).min()

def while_importing(module, action):
    def watch(event, arguments):
        if event == "exec" and f"{module}.py" in str(arguments[0]).replace(os.sep, "."):
            action()

    sys.addaudithook(watch)

def fork_fails(other, module, child):
    # Fork just as the `other` thread imports `module`. A child that hangs is ended.
    inside = threading.Event()
    while_importing(module, lambda: (inside.set(), time.sleep(0.2)))
    threading.Thread(target=other).start()
    assert inside.wait(60)
    if (process := os.fork()) == 0:
        signal.alarm(8)
        child()
        sys.exit()
    return int(os.waitpid(process, 0)[1] != 0)
"""
INTERNALS = "from randlin._kernels import _internals\n"
# Start-up is given in processor time, which other load disturbs less.
SOLVE = """
A = randlin.gallery.poisson((30, 30))
randlin.cg(A, np.ones(900), precondition="approximate_cholesky")
"""
START = f"start = time.process_time()\n{{}}\n{SOLVE}\nprint(time.process_time() - start)"
SWEEP = """
A = randlin.gallery.poisson(({0}, {0}))
order, x = np.random.default_rng(0).permutation(A.shape[0]), np.zeros(A.shape[0])
rows, ones = (A.indptr.view("u4"), A.indices.view("u4"), A.data), np.ones_like(x)
arguments = rows, order, order, ones / 20, ones, x, x[:0], x[:0]
print(1e9 * fastest(lambda: _kernels.sweeps.kaczmarz(*arguments)) / x.size)
"""


def output(*parts, may_fail=False, **variables):
    """Return the number that a script prints in a new process, or None if it fails and may."""
    command = [sys.executable, "-P", "-c", "\n".join(map(textwrap.dedent, [HEADER, *parts]))]
    variables = os.environ | {"PYTHONPATH": str(PACKAGE.parent)} | variables
    done = run(command, env=variables, capture_output=True, text=True)
    if done.returncode and not may_fail:
        raise RuntimeError(done.stderr)
    return None if done.returncode else float(done.stdout.split()[-1])


def cold(*parts, may_fail=False):
    """Do as `output` with an empty cache, which other code than the usual one must not share."""
    with tempfile.TemporaryDirectory() as cache:
        return output(*parts, may_fail=may_fail, NUMBA_CACHE_DIR=cache)


def pair(name, unit, measure, removal, instead="without"):
    """Yield what `measure` gives as things are, and after the code that takes the hook away."""
    yield Figure(f"{name}, with", measure(""), unit)
    yield Figure(f"{name}, {instead}", measure(removal), unit)


def without_options(*names):
    return f"""{INTERNALS}
known = _internals.known
_internals.known = lambda **given: {{k: v for k, v in known(**given).items() if k not in {names}}}
"""


@benchmark("cache")
def cache():
    def later_start(change):
        with tempfile.TemporaryDirectory() as cache:
            times = [output(START.format(change), NUMBA_CACHE_DIR=cache) for _ in range(3)]
        return min(times[1:])

    def failures(change):
        with tempfile.TemporaryDirectory() as folder:
            package, cache = (
                shutil.copytree(PACKAGE, Path(folder, "randlin")),
                Path(folder, "cache"),
            )
            script = change, "print(square())"
            variables = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": str(cache)}
            assert output(*script, **variables) == 9
            with (package / "_kernels" / "_compile.py").open("a") as source:
                source.write("abs2 = inline(lambda a: a)\n")
            stale = output(*script, **variables) != 3
            for file in cache.rglob("*.nb?"):
                file.write_bytes(file.read_bytes()[:100])
            return stale + (output(*script, may_fail=True, **variables) is None)

    numbas = INTERNALS + "_internals.adopt = lambda kernel: kernel.enable_caching()", "with Numba's"
    yield from pair("first solve of a later process", "s", later_start, *numbas)
    yield from pair("failures after an edit and after damage", "of 2", failures, *numbas)


@benchmark("compiler's thread")
def compilers_thread():
    interrupted = """
        _kernels.vector
        while_importing("numba.cpython.rangeobj", lambda: os.kill(os.getpid(), signal.SIGINT))
        try:
            square()
        except KeyboardInterrupt:
            print(square())
    """
    forked = """
        import numba
        _kernels.vector
        print(fork_fails(numba.njit(lambda: 0), "numba.cpython.rangeobj", square))
    """
    yield from pair(
        "failed calls after Ctrl-C",
        "of 1",
        lambda change: int(cold(change, interrupted, may_fail=True) != 9),
        INTERNALS + "_internals._compile_aside = lambda compile, signature: compile(signature)",
    )
    unheld = INTERNALS + "_threads._fork._locks.clear()"
    yield from pair("failed children", "of 1", lambda change: cold(change, forked), unheld)


@benchmark("options")
def options():
    yield Figure("first solve ever, with", cold(START.format("")), "s")
    yield Figure("Kaczmarz step, with", cold(SWEEP.format(60)), "ns")
    for names in ["_nrt"], ["no_cfunc_wrapper", "no_cpython_wrapper"]:
        seconds = cold(START.format(without_options(*names)))
        yield Figure(f"first solve ever, without {' and '.join(names)}", seconds, "s")
    for name in "_nrt", "forceinline":
        step = cold(without_options(name), SWEEP.format(60))
        yield Figure(f"Kaczmarz step, without {name}", step, "ns")


@benchmark("intrinsics")
def intrinsics():
    product = """
        A = randlin.gallery.poisson((100, 100))
        arguments = A.indptr.view("u4"), A.indices.view("u4"), A.data, *np.ones((2, 80_000))
        print(1e6 * fastest(lambda: _kernels.panel.multiply(*arguments)))
    """
    loop = """
        import numba

        @numba.njit(inline="always")
        def blend(b, y, i, a, x, j):
            for lane in range(np.uint64(8)):
                at = np.uint64(8) * i + lane
                y[at] = b * y[at] + a * x[np.uint64(8) * j + lane]

        _kernels.panel._blend = blend
    """
    unseen = "import numba; _kernels.sweeps.foresee = numba.njit(lambda A, s, k, w, b, x: None)"
    large = SWEEP.format(1000)
    yield from pair("Kaczmarz step on a large grid", "ns", lambda way: cold(way, large), unseen)
    yield from pair("product with eight vectors", "µs", lambda way: cold(way, product), loop)


@benchmark("SuperLU")
def superlu():
    script = """
        from scipy.sparse.linalg import splu

        A = randlin.gallery.poisson((100, 100)).tocsc()
        for _ in range(30):
            _threads.superlu(lambda: splu(A))
        # The peak that getrusage gives would include the parent's.
        print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3)
    """
    unlisted = "_threads.SuperLU._KEY = 'no such key'"
    yield from pair("peak over 30 factors", "MB", lambda way: output(way, script), unlisted)


@benchmark("fork")
def fork():
    importing = "print(fork_fails(lambda: randlin.cg, 'randlin._system', lambda: randlin.cg))"
    unheld = "_threads._fork._hold_imports = lambda pause: True"
    yield from pair("failed children", "of 1", lambda way: output(way, importing), unheld)
    unread = "_threads._fork.open = lambda *arguments: open('/no such file')"
    suspected = "print(int(_threads._fork._may_be_forked()))"
    yield from pair("new processes taken for forks", "of 1", lambda w: output(w, suspected), unread)


@benchmark("patch")
def patch():
    references = """
        import scipy.sparse.linalg as sla
        from scipy.sparse.linalg import splu
        from randlin._patch import _calls

        A, seen = sparse.eye_array(2, format="csc"), []
        _calls.observers.append(lambda *call: seen.append(call))
        randlin.patch_scipy()
        sla.splu(A), splu(A), sla.factorized(A), sla.eigsh(sparse.block_diag([A, A]), 1, sigma=0)
        print(4 - len(seen))
    """
    renamed = """
        import scipy.sparse.linalg as sla

        randlin.patch_scipy = lambda: setattr(sla, "splu", seen.append)
    """
    warning = """
        import warnings
        from scipy.sparse.linalg import spsolve

        with randlin.patch_scipy(), warnings.catch_warnings(record=True) as seen:
            spsolve(sparse.csc_array([[1.0, 1.0], [1.0, 1.0]]), np.ones(2))
        print(int(seen[0].filename != "<string>"))
    """
    named = "from randlin import _patch; _patch._FILE = '<patch>'"
    yield from pair("calls of splu missed", "of 4", lambda way: output(way, references), renamed)
    yield from pair("warnings at the wrong line", "of 1", lambda way: output(way, warning), named)


@benchmark("operators")
def operators():
    script = """
        from scipy.sparse.linalg import aslinearoperator

        K = randlin.gallery.kernel_matrix(2000, dimension=3, ridge=0)
        A = aslinearoperator(K) + 1e-3 * aslinearoperator(sparse.eye_array(2000))
        b = np.random.default_rng(0).standard_normal(2000)
        print(1e3 * fastest(lambda: randlin.cg(A, b, rtol=1e-8), repeats=3))
    """
    closed = "from randlin._operators import _composite; _composite._kinds = dict"
    yield from pair("cg on a sum", "ms", lambda way: output(way, script), closed)


@benchmark("progress bar")
def progress_bar():
    """Count two faults: the bar fixes the start method, and it draws while another bar does."""
    script = """
        import multiprocessing, tqdm

        bar = _bar.new_bar()
        fixed = multiprocessing.get_start_method(allow_none=True) is not None
        tqdm.tqdm.get_lock().acquire()
        other = threading.Thread(target=bar.refresh, daemon=True)
        other.start()
        other.join(0.2)
        print(fixed + (not other.is_alive()), flush=True)
        os._exit(0)
    """
    for way, lock in [
        ("with", "_bar._thread_lock"),
        ("with tqdm's whole lock", "tqdm.tqdm.get_lock"),
        ("with a lock of its own", "threading.RLock"),
    ]:
        change = f"import tqdm; from randlin._convergence import _bar; _bar._thread_lock = {lock}"
        yield Figure(f"faults, {way}", output(change, script), "of 2")
