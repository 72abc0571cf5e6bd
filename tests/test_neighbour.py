"""Threads, fork, Ctrl-C, thread limits and global state, on systems large enough to use threads."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import randlin
from randlin import _threads, gallery


def solution(name):
    if name == "lsqr":
        A = gallery.tall_sparse(40_000, 60, condition=1e3)
    else:
        A = (
            gallery.weighted_grid((220, 220))
            if name == "cg"
            else gallery.convection_diffusion((220, 220))
        )
    result = getattr(randlin, name)(A, A @ np.random.default_rng(0).standard_normal(A.shape[1]))
    assert result.converged
    return result.x


each_solver = pytest.mark.parametrize("name", ["cg", "gmres", "lsqr"])


@pytest.mark.slow
@each_solver
def test_solves_on_two_threads_give_the_bits_of_one_alone(name):
    alone = solution(name)
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(solution, [name] * 4):
            assert_array_equal(x, alone)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork on this platform")
@each_solver
def test_a_forked_pool_can_solve_after_its_parent(name):
    alone = solution(name)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        for x in pool.map_async(solution, [name] * 2).get(120):
            assert_array_equal(x, alone)


def test_bits_do_not_depend_on_the_thread_count(monkeypatch):
    several = solution("cg")
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert_array_equal(solution("cg"), several)


@pytest.mark.parametrize("variable", ["OMP_NUM_THREADS", "NUMBA_NUM_THREADS", None])
def test_a_limit_of_one_keeps_work_on_the_calling_thread(monkeypatch, variable):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    if variable:
        monkeypatch.setenv(variable, "1")
    with threadpool_limits(None if variable else 1):
        assert _threads.thread_limit() == 1
        assert set(_threads.spread(lambda _: threading.get_ident(), 16)) == {threading.get_ident()}


def test_an_error_in_a_piece_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        _threads.spread(lambda k: 1 / (k - 5), 8)


@each_solver
def test_global_state_is_left_alone(name):
    filters, errors = list(warnings.filters), np.geterr()
    state = np.random.get_state()  # noqa: NPY002
    solution(name)
    assert (warnings.filters, np.geterr()) == (filters, errors)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.slow
def test_a_progress_bar_does_not_fix_the_start_method():
    code = """
import multiprocessing, numpy as np, randlin
randlin.cg(np.eye(2), np.ones(2), progress=True)
multiprocessing.set_start_method("spawn")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "randlin: 1it" in done.stderr, done.stderr


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_ends_a_solve_and_leaves_the_threads_usable():
    code = """
import signal, numpy as np, randlin
signal.signal(signal.SIGINT, signal.default_int_handler)
A = randlin.gallery.weighted_grid((400, 400), decades=12)
b = A @ np.arange(160_000.0)
seen = []
def announce(x):
    if not seen:
        seen.append(print("running", flush=True))
try:
    randlin.cg(A, b, rtol=1e-14, precondition=None, callback=announce)
except KeyboardInterrupt:
    print("interrupted", randlin.cg(A, b).converged)
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "interrupted True\n"
        finally:
            child.kill()
