"""`memory=` caps the set-up of whatever builds a preconditioner."""

import inspect
import re
import subprocess
import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import linalg as sla

import randlin
from randlin import gallery, preconditioners
from tests import matrices
from tests.answers import problems
from tests.answers.forms import in_form, size, solvers
from tests.definite.problems import residual
from tests.least_squares.common import error, gaussian, graded

# Beside its set-up a solver holds this many vectors, and small objects of this many bytes.
VECTORS, SMALL = 16, 100_000
# GMRES also holds a basis and, if it is flexible, the preconditioned basis. The cycles of `solve`
# and `InnerSolver` are taken to be no longer than this.
CYCLE = 40
# SuperLU's memory is hidden from tracemalloc. A factor that cannot fit shows by so few steps.
BY_A_FACTOR = 4

SOLVERS = ["cg", "gmres", "lsqr", "lsmr", "solve", "Solver", "InnerSolver"]
CLASSES = {
    "ApproximateCholesky": lambda: gallery.poisson((30, 30)),
    "KaczmarzSweep": lambda: gallery.convection_diffusion((30, 30)),
    "Multigrid": lambda: gallery.poisson((30, 30)),
    "Nystrom": lambda: gallery.kernel_matrix(300),
    "PivotedCholesky": lambda: gallery.kernel_matrix(300),
    "SparseSignSketch": lambda: graded(900, 40, condition=100),
    "SymmetricSweep": lambda: gallery.poisson((30, 30)),
}
classes = pytest.mark.parametrize("name", CLASSES)


def traced(call):
    """Return the output of a call and its peak memory, once its kernels are loaded."""
    call()
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def allowance(A, vectors=0):
    return 8 * max(A.shape) * (VECTORS + vectors) + SMALL


def solve_by(name, A, b, memory, rtol=1e-8):
    if name == "Solver":
        return randlin.Solver(A, memory=memory).solve(b, rtol=rtol)
    if name == "InnerSolver":
        return randlin.InnerSolver(memory=memory)(A, b, rtol=rtol, maxiter=200)
    if name in ("lsqr", "lsmr"):
        limit = {"iter_lim" if name == "lsqr" else "maxiter": 5000}
        return getattr(randlin, name)(A, b, atol=rtol, btol=rtol, memory=memory, **limit)
    return getattr(randlin, name)(A, b, rtol=rtol, memory=memory)


@pytest.mark.parametrize("name", [*SOLVERS, *CLASSES])
def test_memory_is_an_optional_keyword(name):
    function = getattr(preconditioners if name in CLASSES else randlin, name)
    parameter = inspect.signature(function).parameters["memory"]
    assert parameter.kind is parameter.KEYWORD_ONLY
    assert parameter.default is not parameter.empty


@pytest.mark.parametrize("name", [*SOLVERS, *CLASSES])
@pytest.mark.parametrize("memory", [-1, np.nan, "plenty", [10**9]], ids=repr)
def test_a_bad_cap_is_refused(name, memory):
    if name in CLASSES:
        call = partial(getattr(preconditioners, name), CLASSES[name]())
    else:
        call = partial(solve_by, name, gallery.poisson((4, 4)), np.ones(16))
    assert call(memory=10**9) is not None
    with pytest.raises((TypeError, ValueError), match="memory"):
        call(memory=memory)


@classes
def test_a_preconditioner_that_cannot_fit_is_refused(name):
    with pytest.raises(ValueError, match="memory"):
        getattr(preconditioners, name)(CLASSES[name](), memory=100)


@classes
def test_an_ample_cap_changes_no_preconditioner(name):
    build = partial(getattr(preconditioners, name), CLASSES[name]())
    expected = build()
    v = gaussian(expected.shape[1])
    assert error(build(memory=10**9) @ v, expected @ v) < 1e-12


@solvers(*SOLVERS)
def test_no_memory_at_all_leaves_plain_iteration(name):
    A, exact = gallery.poisson((12, 14)), gaussian(168)
    assert error(sla.cg(A, A @ exact, rtol=1e-10)[0], exact) < 1e-8

    result = solve_by(name, A, A @ exact, memory=0, rtol=1e-10)
    assert result.converged and error(result.x, exact) < 1e-5


@pytest.mark.slow
@solvers("cg", "solve", "Solver")
@pytest.mark.parametrize("problem", ["grid", "grid behind matvec", "kernel"])
@pytest.mark.parametrize("share", [0.1, 2])
def test_a_definite_solve_stays_within_its_cap(name, problem, share):
    if problem == "kernel":
        A = problems.kernel(700, bandwidth=0.3, ridge=1e-2)[0]
        memory = int(share * size(A) / 8)
    else:
        A = gallery.diffusion((70, 80), decades=1)
        memory = int(share * size(A))
    b = gaussian(A.shape[0])
    assert sla.cg(A, b, rtol=1e-8)[1] == 0

    operand = in_form(A, "matvec") if "matvec" in problem else A
    result, peak = traced(partial(solve_by, name, operand, b, memory))
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert peak <= memory + allowance(A)
    assert problem == "kernel" or result.iterations > BY_A_FACTOR


@pytest.mark.slow
@solvers("gmres", "solve", "InnerSolver")
@pytest.mark.parametrize("problem", ["flow", "flow behind matvec", "dense column"])
def test_a_nonsymmetric_solve_stays_within_its_cap(name, problem):
    if problem == "dense column":
        A = problems.ring_with_a_hub(6000, centre=1.45)
    else:
        A = gallery.convection_diffusion((64, 72), peclet=0.2)
    b, memory = gaussian(A.shape[0]), 4 * size(A)
    assert sla.gmres(A, b, rtol=1e-8)[1] == 0

    operand = in_form(A, "matvec") if "matvec" in problem else A
    result, peak = traced(partial(solve_by, name, operand, b, memory))
    assert result.converged and residual(A, result.x, b) <= 1e-8
    assert peak <= memory + allowance(A, 2 * CYCLE)
    if "flow" in problem and name != "InnerSolver":
        assert result.iterations > BY_A_FACTOR


@pytest.mark.slow
@solvers("lsqr", "lsmr", "solve")
@pytest.mark.parametrize("form", ["dense", "matvec"])
def test_least_squares_stays_within_its_cap(name, form):
    A, b = graded(1500, 240, condition=30), gaussian(1500)
    exact, memory = np.linalg.lstsq(A, b)[0], 200_000
    assert error(sla.lsqr(A, b, atol=1e-9, btol=1e-9)[0], exact) < 1e-6

    result, peak = traced(partial(solve_by, name, in_form(A, form), b, memory, rtol=1e-9))
    assert result.converged and error(result.x, exact) < 1e-5
    assert peak <= memory + allowance(A)


@pytest.mark.slow
def test_a_dense_column_does_not_break_the_cap_when_gmres_stalls():
    """No diagonal helps this ring, and every pair of its rows overlaps in the hub."""
    A, b = problems.ring_with_a_hub(20_000), gaussian(20_000)
    yardstick = residual(A, sla.gmres(A, b, maxiter=3)[0], b)
    assert yardstick <= 1

    memory = 10 * size(A)
    result, peak = traced(partial(randlin.gmres, A, b, restart=20, maxiter=3, memory=memory))
    assert residual(A, result.x, b) <= 1.1 * yardstick
    assert peak <= memory + allowance(A, 2 * 20)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_dense_column_does_not_break_the_default_cap():
    """The resident peak counts what compiled libraries allocate too, which tracemalloc cannot."""
    code = """
import numpy as np, randlin
from tests.answers.problems import ring_with_a_hub
A = ring_with_a_hub(700_000)
assert np.isfinite(randlin.gmres(A, np.sin(np.arange(700_000.0) ** 2), maxiter=3).x).all()
"""
    # The default is 2 GiB. The rest is for the interpreter, the compiler, A and the basis.
    limit, peak = 2.8 * 2**30, 0
    with subprocess.Popen([sys.executable, "-c", code], cwd=matrices.REPOSITORY) as child:
        try:
            while child.poll() is None and peak <= limit:
                status = Path(f"/proc/{child.pid}/status").read_text()
                if found := re.search(r"VmHWM:\s*(\d+) kB", status):
                    peak = 1024 * int(found[1])
                time.sleep(0.02)
        finally:
            child.kill()
    assert 0 < peak <= limit
    assert child.returncode == 0
