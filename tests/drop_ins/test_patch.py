"""`patch_scipy` and ``python -m randlin.patch``."""

import inspect
import os
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import cg as imported_before

import randlin
from randlin import gallery
from randlin._patch import _calls
from tests.matrices import REPOSITORY

A = sparse.csc_array(gallery.poisson((17, 17, 17)))
N = A.shape[0]
B = np.random.default_rng(0).standard_normal(N)
BAND = sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(N * 8, N * 8), format="csc")


@pytest.fixture
def calls(monkeypatch):
    """Whether each call was taken."""
    seen = []
    monkeypatch.setitem(_calls.LEAST, "condition", 0)
    monkeypatch.setattr(_calls, "observers", [lambda _, taken, *__: seen.append(taken)])
    yield seen
    randlin.unpatch_scipy()


@pytest.mark.parametrize("name", [*_calls._ITERATIVE, "spsolve"])
def test_a_large_call_is_taken_and_gives_scipys_types(name, calls):
    expected = getattr(sla, name)(A + sparse.eye_array(N), B)
    with randlin.patch_scipy():
        found = getattr(sla, name)(A=A + sparse.eye_array(N), b=B)
    assert calls == [True] and type(found) is type(expected) and len(found) == len(expected)
    x, theirs = (found, expected) if name == "spsolve" else (found[0], expected[0])
    assert np.allclose(x, theirs, atol=1e-3)


def test_it_reaches_every_reference_nests_and_restores(calls):
    def library(solver=sla.cg):
        return solver(A, B)

    code, signature, attributes = sla.cg.__code__, inspect.signature(sla.cg), dict(vars(sla.cg))
    with randlin.patch_scipy():
        with randlin.patch_scipy():
            library()
        imported_before(A, B, M=sparse.diags_array(1 / A.diagonal()))
        assert imported_before is sla.cg and inspect.signature(sla.cg) == signature
    library()
    randlin.patch_scipy()
    with randlin.patch_scipy():
        pass
    library()
    randlin.unpatch_scipy()
    assert calls == [True] * 3 and sla.cg.__code__ is code and vars(sla.cg) == attributes


LEFT = {
    "small": lambda: sla.cg(A[:900, :900], B[:900])[0],
    "a callback": lambda: sla.cg(A, B, callback=lambda _: None)[0],
    "an M": lambda: sla.gmres(A, B, M=sla.aslinearoperator(sparse.eye_array(N)))[0],
    "a short limit": lambda: sla.lsqr(A, B, iter_lim=100)[0],
    "below rounding": lambda: sla.cg(A, B, rtol=1e-18)[0],
    "NaN": lambda: sla.spsolve(A, B * np.nan),
    "a band": lambda: sla.splu(BAND).solve(np.ones(N * 8)),
    "a band in disguise": lambda: sla.spsolve(
        sparse.kron(np.eye(2) + 1, BAND, "csc"), np.ones(N * 16)
    ),
    "nearly singular": lambda: sla.spsolve(A - sparse.diags_array(A.sum(axis=1)), B),
}


@pytest.mark.parametrize("case", LEFT)
def test_other_calls_get_scipys_bits(case, calls):
    expected = LEFT[case]()
    with randlin.patch_scipy():
        assert np.array_equal(LEFT[case](), expected, equal_nan=True)
    assert calls == [False]


def test_warnings_and_errors_are_the_usual_ones(calls):
    singular = sparse.csc_array(A @ sparse.diags_array(np.arange(N) * 1.0))
    with randlin.patch_scipy():
        with warnings.catch_warnings(record=True, action="always") as seen:
            assert np.isnan(sla.spsolve(singular, B)).all()
        with pytest.raises(RuntimeError, match="exactly singular"):
            sla.splu(singular)
        with pytest.raises(TypeError, match="memory"):
            sla.cg(A, B, memory=1e9)
    assert [(each.category, each.filename) for each in seen] == [(sla.MatrixRankWarning, __file__)]
    assert not any(calls)


def test_the_factor_stands_in_for_superlu(calls):
    with randlin.patch_scipy():
        lu, solve = sla.splu(A, permc_spec=3, relax=1, panel_size=10), sla.factorized(A)
    assert calls == [True, True] and isinstance(lu, sla.SuperLU)
    assert np.allclose(A @ lu.solve(B, "T"), B) and np.allclose(A @ solve(B), B)
    assert "_superlu" not in vars(lu)
    assert np.isnan(lu.solve(B * np.nan)).all() and lu.L.shape == A.shape
    with pytest.raises(TypeError, match="cast"):
        lu.solve(1j * B)


def test_our_own_last_resort_is_not_patched(calls):
    shuffled = A[np.random.default_rng(0).permutation(N)]
    with randlin.patch_scipy():
        assert "SuperLU" in randlin.preconditioners.Factorization(shuffled)._title
    assert calls == []


def test_only_a_true_triangle_is_taken(calls, monkeypatch):
    monkeypatch.setitem(_calls.LEAST, "triangle", 0)
    with randlin.patch_scipy():
        for form in "csr", "csc":
            lower = sparse.tril(A, format=form)
            assert np.allclose(lower @ sla.spsolve_triangular(lower, B), B)
            assert np.allclose(lower.T @ sla.spsolve_triangular(lower.T, B, lower=False), B)
        sla.spsolve_triangular(A, B)
    assert calls == [True] * 4 + [False]


def test_scipys_own_callers_are_reached(calls):
    with randlin.patch_scipy():
        lowest = sla.eigsh(A, 1, sigma=0, v0=abs(B), return_eigenvectors=False)
        decay = solve_ivp(lambda _, u: -(A @ u), (0, 1), B, "BDF", jac=-A, rtol=1e-4)
    assert np.allclose(lowest, 6 - 6 * np.cos(np.pi / 18)) and len(calls) > 2 and all(calls)
    assert np.allclose(decay.y[:, -1], sla.expm_multiply(-A, B), atol=1e-3)


def command(folder, *words):
    environment = os.environ | {"PYTHONPATH": str(REPOSITORY)}
    line = [sys.executable, "-m", "randlin.patch", *words]
    return subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("how", [["work/program.py"], ["-m", "work.program"]])
def test_a_short_program_runs_as_under_python_and_loads_no_numba(how, tmp_path):
    (tmp_path / "work").mkdir()
    (tmp_path / "work/program.py").write_text(
        textwrap.dedent("""
        import atexit, os, pickle, sys, numpy as np
        from scipy import sparse
        from scipy.sparse.linalg import cg, splu

        A = sparse.eye_array(50_000, format="csc")
        splu(A), cg(A[:50, :50], np.ones(50)), cg(A, np.ones(50_000))
        print(__name__, *sys.argv[1:], "numba" in sys.modules, os.path.isabs(__file__))
        class Own: ...
        atexit.register(lambda: print(len(pickle.dumps(Own())) > 0))
        sys.exit(3)
        """)
    )
    run = command(tmp_path, "--report", "--reuse", *how, "--report", "-m", "x")
    assert (run.returncode, run.stdout) == (3, "__main__ --report -m x False True\nTrue\n")
    assert "took 0 of 3" in run.stderr and "banded" in run.stderr


@pytest.mark.slow
def test_the_report_says_what_ran(tmp_path):
    (tmp_path / "beside.py").write_text("import randlin\nA = randlin.gallery.diffusion((80, 80))")
    (tmp_path / "loop.py").write_text(
        "from beside import A\nfrom scipy.sparse.linalg import cg\n"
        "for _ in range(9): cg(A, A.diagonal())"
    )
    run = command(REPOSITORY, "--reuse", "--report", str(tmp_path / "loop.py"))
    assert run.returncode == 0 and "took 9 of 9" in run.stderr and "cg + " in run.stderr
    for words in [], ["absent.py"], ["-m", "absent.module"], ["--fast", "loop.py"]:
        assert command(tmp_path, *words).returncode == 2


def test_an_error_in_an_operator_is_the_callers(calls):
    faults = [ValueError("once")]

    def product(x):
        if faults:
            raise faults.pop()
        return A @ x

    with randlin.patch_scipy(), pytest.raises(ValueError, match="once"):
        sla.cg(sla.LinearOperator(A.shape, product, dtype=float), B)


def test_what_others_have_put_under_scipys_names_is_left_alone(calls, monkeypatch):
    monkeypatch.setattr(sla, "cg", randlin.cg)
    monkeypatch.setattr(sla, "splu", randlin.splu)
    with randlin.patch_scipy():
        assert sla.cg(A, B).converged and sla.splu(A[:9, :9]).solve(B[:9]).any()
    assert calls == []
