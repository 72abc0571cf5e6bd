"""Repeated solves leave the process no larger."""

import copy
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import splu

from randlin import _threads, gallery
from tests.process.common import linux, run

# SuperLU reserves far more than it writes, so a leak shows best in the address space: each factor
# of this matrix takes over 30 MB of it. One arena keeps new threads from reserving their own.
REPEAT = """
import gc
from concurrent.futures import ThreadPoolExecutor
from scipy.sparse.linalg import splu

n, offsets = 3000, range(-8, 9)
A = sparse.diags_array([20.0 if k == 0 else -1.0 for k in offsets], offsets=offsets, shape=(n, n))
A, B = A.tocsr(), np.random.default_rng(0).standard_normal((n, 8))

def megabytes():
    gc.collect()
    with open("/proc/self/statm") as sizes:
        return int(sizes.read().split()[0]) * os.sysconf("SC_PAGESIZE") / 1e6

def growth(call):
    for _ in range(5):
        call()
    # A library may reserve a buffer once, at any time. A leak shows in every batch.
    sizes = [megabytes()]
    for _ in range(2):
        for _ in range(20):
            call()
        sizes.append(megabytes())
    return np.diff(sizes).min()

def elsewhere(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()

def factor():
    return _threads.superlu(lambda: splu(A.tocsc()))
"""


def growing(calls):
    """Return the names of the `calls` that make a process grow, each with its megabytes."""
    script = f"""
        for name, call in {calls!r}.items():
            if (size := growth(eval("lambda: " + call))) > 60:
                print(name, size)
    """
    return run(REPEAT + textwrap.dedent(script), MALLOC_ARENA_MAX=1)


@linux
@pytest.mark.slow
def test_a_factor_is_freed_wherever_it_is_dropped():
    calls = {
        "here": "factor().solve(B)",
        "made elsewhere": "elsewhere(factor).solve",
        "dropped elsewhere": "elsewhere([factor()].clear)",
        "through a view": "factor().perm_c",
    }
    assert growing(calls) == ""


@linux
@pytest.mark.slow
def test_solves_that_factor_do_not_grow_the_process():
    calls = {
        "solve": "randlin.solve(A, B, rtol=1e-12)",
        "solve, nonsymmetric": "randlin.solve(A + sparse.eye_array(n, k=1), B, rtol=1e-12)",
        "blocks": "randlin.preconditioners.KaczmarzSweep(randlin.gallery.poisson((170, 170)))",
        "a geometry": "randlin.sketch_and_project(A, B[:, 0], B=A, maxiter=1, sweep=1)",
    }
    assert growing(calls) == ""


@pytest.mark.parametrize("ledger", ["found", "renamed"])
def test_a_factor_behaves_as_scipys(ledger, monkeypatch):
    if ledger == "renamed":  # Made on this thread, the factor is freed without the ledger too.
        monkeypatch.setattr(_threads.SuperLU, "_KEY", "no such key")
        monkeypatch.setattr(_threads._superlu, "interruptible", lambda task: task())
    A, b = gallery.convection_diffusion((6, 6)).tocsc(), np.arange(36.0)
    ours, theirs = _threads.superlu(lambda: splu(A)), splu(A)
    assert_allclose(A @ ours.solve(b), b, atol=1e-10)
    assert_allclose(A.T @ ours.solve(b, "T"), b, atol=1e-10)
    assert_allclose(ours.U.toarray(), theirs.U.toarray())
    assert (ours.perm_r == theirs.perm_r).all() and ours.nnz == theirs.nnz
    with pytest.raises(TypeError, match="pickled or copied"):
        copy.copy(ours)
    with pytest.raises(RuntimeError, match="singular"):
        _threads.superlu(lambda: splu(0 * A))
