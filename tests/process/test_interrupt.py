"""Ctrl-C is heard, the next solve works, and the process ends cleanly."""

import signal
import subprocess
import threading

import numpy as np
import pytest

from randlin import _threads
from tests.process.common import command, environment, linux, run

pytestmark = linux

CALLS = {
    "SuperLU": "_threads.superlu(lambda: press() or splu(sparse.csc_array(A)))",
    "LAPACK": "_threads.interruptible(lambda: press() or lu_factor(np.tile(A, (3, 3)) + shift))",
}


@pytest.mark.slow
@pytest.mark.parametrize("library", CALLS)
def test_the_exit_waits_for_an_abandoned_call(library):
    script = f"""
        from scipy.linalg import lu_factor
        from scipy.sparse.linalg import splu

        A, shift = np.random.default_rng(0).standard_normal((900, 900)), np.eye(2700)
        alive = _threads.superlu(lambda: splu(sparse.eye_array(9, format="csc")))
        heard = threading.Event()

        def press():
            os.kill(os.getpid(), signal.SIGINT)
            heard.wait()

        try:
            {CALLS[library]}
        except KeyboardInterrupt:
            print("heard")
            heard.set()
    """
    assert run(script, OPENBLAS_NUM_THREADS=2) == "heard"


@pytest.mark.slow
def test_a_second_ctrl_c_ends_the_wait_at_exit():
    script = """
        import time

        def endless():
            os.kill(os.getpid(), signal.SIGINT)
            while signal.getsignal(signal.SIGINT) != signal.SIG_DFL:
                time.sleep(0.01)
            os.kill(os.getpid(), signal.SIGINT)
            threading.Event().wait()

        try:
            _threads.interruptible(endless)
        except KeyboardInterrupt:
            print("heard")
    """
    done = subprocess.run(command(script), env=environment(), capture_output=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGINT, b"heard\n", b"")


@pytest.mark.slow
def test_a_handler_at_exit_can_still_solve():
    script = """
        import atexit

        atexit.register(lambda: print(_threads.interruptible(int), _threads.spread(int, 3)))
        atexit.register(_threads._fork._before_exit)
    """
    assert run(script) == "0 [0, 1, 2]"


@pytest.mark.slow
@pytest.mark.parametrize("module", ["numba.core.typing.templates", "numba.cpython.rangeobj"])
def test_the_first_kernel_works_after_ctrl_c_inside_numba(module, tmp_path):
    # Numba imports the first module with itself, and the second when it starts to compile.
    script = f"""
        def press(event, arguments):
            if event == "exec" and path in str(arguments[0]).replace(os.sep, "."):
                os.kill(os.getpid(), signal.SIGINT)

        path = "{module}.py"
        sys.addaudithook(press)
        try:
            product()
        except KeyboardInterrupt:
            print("heard")
        product()
    """
    assert run(script, NUMBA_CACHE_DIR=tmp_path) == "heard"


def test_ctrl_c_stops_a_piece_that_would_run_on(monkeypatch):
    monkeypatch.setattr(_threads._pieces, "thread_limit", lambda: 2)
    owner, started, stopped, over = threading.current_thread(), *(threading.Event() for _ in "123")

    def piece(_):
        if threading.current_thread() is owner:
            started.wait(60)
            raise KeyboardInterrupt
        try:
            started.set()
            while not over.is_set():
                _threads.spread(int, 1)
        finally:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        _threads.spread(piece, 2)
    ended = stopped.wait(60)
    over.set()
    assert ended


def test_a_task_has_the_callers_error_state_and_hands_back_its_error():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        _threads.interruptible(lambda: np.ones(1) / 0)


def test_work_is_done_by_the_caller_when_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(_threads._pieces, "pool", _threads._pieces._Pool())
    assert _threads.interruptible(threading.get_ident) == threading.get_ident()
    assert _threads.spread(lambda k: k * k, 4) == [0, 1, 4, 9]
