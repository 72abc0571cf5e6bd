"""A child can solve, whatever the other threads of its parent were doing at the fork."""

import textwrap

import pytest

from tests.process.common import linux, run

pytestmark = [linux, pytest.mark.slow]

FORK = """
import warnings
warnings.filterwarnings("ignore", ".*multi-threaded", DeprecationWarning)

def in_child(function):
    if (child := os.fork()) == 0:
        signal.alarm(100)  # A child that hangs must not outlive the test.
        function()
        sys.exit()
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
"""
# What the other thread does, and the module that Numba imports in the midst of it.
MOMENTS = {
    "importing Numba": ("product", "numba.core.typing.templates"),
    "compiling a kernel": ("product", "numba.cpython.rangeobj"),
    "compiling the user's code": ("own_code", "numba.cpython.rangeobj"),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_fork_while_another_thread_is_inside_numba(moment, tmp_path):
    work, module = MOMENTS[moment]
    script = f"""
        def own_code():
            _kernels.vector
            import numba

            numba.njit(lambda: 0)()

        def watch(event, arguments):
            if event == "exec" and "{module}.py" in str(arguments[0]).replace(os.sep, "."):
                inside.set()

        inside = threading.Event()
        sys.addaudithook(watch)
        threading.Thread(target={work}).start()
        assert inside.wait(100)
        print(in_child(product))
    """
    assert run(FORK + textwrap.dedent(script), NUMBA_CACHE_DIR=tmp_path) == "0"


def test_a_child_uses_and_drops_a_factor_of_its_parent():
    script = """
        from scipy.sparse.linalg import splu

        A = randlin.gallery.poisson((30, 30)).tocsc()
        factors = [_threads.superlu(lambda: splu(A))]

        def use():
            assert np.allclose(A @ factors.pop().solve(np.ones(900)), 1)

        print(in_child(use))
        use()
    """
    assert run(FORK + textwrap.dedent(script)) == "0"


def test_fork_while_another_thread_works_out_a_fact_about_its_matrix():
    script = """
        A, b = randlin.gallery.poisson((20, 20)), np.ones(400)

        def solve():
            assert randlin.cg(A, b, precondition="approximate_cholesky").converged

        def pause(frame, event, _):
            caller = event == "call" and frame.f_back and frame.f_back.f_code.co_name
            if caller == "__get__" and "randlin" in frame.f_code.co_filename:
                inside.set()
                forked.wait(100)

        def paused_solve():
            sys.setprofile(pause)
            solve()

        solve()
        inside, forked = threading.Event(), threading.Event()
        threading.Thread(target=paused_solve).start()
        assert inside.wait(100)
        print(in_child(solve))
        forked.set()
    """
    assert run(FORK + textwrap.dedent(script)) == "0"


# What the other thread calls first, and a module that is imported for it.
IMPORTS = {
    "a public name": ("randlin.cg", "randlin._system"),
    "the thread limit": ("_threads.thread_limit()", "threadpoolctl"),
    "a progress bar": ("randlin.cg(np.eye(2), [0, 0], progress=True)", "tqdm.std"),
    "a subpackage": ("__import__('randlin.sketches')", "randlin._checks"),
}


@pytest.mark.parametrize("case", IMPORTS)
def test_fork_while_another_thread_imports_on_first_use(case):
    call, module = IMPORTS[case]
    script = f"""
        import time

        def first_use():
            {call}

        def watch(event, arguments):
            if event == "exec" and "{module}.py" in str(arguments[0]).replace(os.sep, "."):
                inside.set()
                time.sleep(0.2)  # A fork that did not wait would come now.

        sys.stderr = open(os.devnull, "w")
        inside = threading.Event()
        sys.addaudithook(watch)
        threading.Thread(target=first_use).start()
        assert inside.wait(100)
        print(in_child(first_use))
    """
    assert run(FORK + textwrap.dedent(script)) == "0"


def test_fork_while_another_thread_draws_its_progress_bar():
    script = """
        import io, time

        class Slow(io.StringIO):
            def write(self, text):
                inside.set()
                time.sleep(0.05)

        def solve():
            randlin.cg(np.eye(2), [0, 0], progress=True)

        sys.stderr, inside = Slow(), threading.Event()
        threading.Thread(target=solve).start()
        assert inside.wait(100)
        print(in_child(solve))
    """
    assert run(FORK + textwrap.dedent(script)) == "0"


@pytest.mark.parametrize("early", ["import randlin", ""], ids=["in the parent", "in the child"])
def test_a_child_leaves_the_rslab_of_its_parent_alone(early):
    pytest.importorskip("rslab")
    script = f"""
        import os, signal, sys, rslab
        {early}

        def report():
            from randlin.preconditioners._direct import _rslab

            print(_rslab.available(), flush=True)

        in_child(report)
        report()
    """
    assert run(FORK + textwrap.dedent(script), header="").split() == ["False", "True"]
