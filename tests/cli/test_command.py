"""The options, the printed rows and the outputs."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from randlin._cli import main
from randlin._cli._compare import METHODS
from tests.cli.common import MATRIX, VECTOR, A, B, read, write

DEFINITE = A + A.T
COLUMNS = np.column_stack([B, np.zeros(3), [2, -1, 7]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.mtx", "missing.mtx: No such file"),
        ("A.mtx --rtol fast", "--rtol"),
        ("A.mtx --maxiter -1", "--maxiter"),
        ("A.mtx --method lu", "--method"),
        ("A.mtx --a-name K", "--a-name does not apply"),
        ("A.mtx --b-name f", "--b-name does not apply"),
        ("--laplacian", "needs a matrix file"),
        ("-o x.txt", "needs a matrix file"),
        ("A.mtx -o nowhere/x.txt", "no folder"),
        ("A.mtx -o x.mat", ".npy, .mtx or text"),
        ("A.mtx --plot history", ".png"),
        ("A.mtx -o x.png --plot x.png", "will not be overwritten"),
    ],
)
def test_bad_options_get_one_line(arguments, cause, refused):
    refused(arguments, cause)


def test_inputs_are_never_overwritten(refused):
    Path("soft.png").symlink_to("A.mtx")
    Path("hard.txt").hardlink_to("b.txt")
    for option in ["-o A.mtx", "-o ./b.txt", "-o hard.txt", "--plot soft.png"]:
        refused(f"A.mtx b.txt {option}", "is an input")
    assert (Path("A.mtx").read_text(), Path("b.txt").read_text()) == (MATRIX, VECTOR)


@pytest.mark.parametrize("name", ["x.txt", "x.npy", "x.mtx"])
@pytest.mark.parametrize("imaginary", [0, 2j])
@pytest.mark.parametrize("b", [B, COLUMNS], ids=["one", "several"])
def test_the_solution_is_written_and_reads_back(name, imaginary, b):
    np.savetxt("b.txt", b + imaginary)
    assert main(["A.mtx", "-o", name, "b.txt"]) == 0
    assert_allclose(read("A.mtx", name).b, np.linalg.solve(A, b + imaginary), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("b", [B, COLUMNS], ids=["one", "several"])
def test_every_method_prints_a_verified_row_beside_scipys(method, b, capsys):
    np.savez("both.npz", A=DEFINITE, b=b)
    assert main(f"both.npz --method {method} --maxiter 999 --rtol 1e-9 -o x.npy".split()) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:4]]
    assert [row[0] for row in rows] == ["randlin", "SciPy"]
    assert all(float(row[2]) < 1e-7 and row[5] == "converged" for row in rows)
    assert_allclose(np.load("x.npy"), np.linalg.solve(DEFINITE, b), rtol=1e-5)


def test_a_failed_solve_says_so_and_still_plots(refused):
    refused("A.mtx b.txt --method lsqr --maxiter 1 --plot history.png", "not converged", status=1)
    assert Path("history.png").read_bytes().startswith(b"\x89PNG")


def test_one_failed_column_fails_the_run(capsys):
    np.save("b.npy", np.column_stack([np.zeros(3), B]))
    assert main(["A.mtx", "b.npy", "--method", "lsqr", "--maxiter", "1", "--plot", "h.svg"]) == 1
    printed = capsys.readouterr()
    assert "max iterations" in printed.out and "1 of 2 columns failed" in printed.err


def test_what_was_assumed_is_printed(capsys):
    assert main(["A.mtx", write("b.csv", f"load\n{VECTOR}")]) == 0
    assert "Note: b.csv: line 1 is taken as the header" in capsys.readouterr().out


def test_a_name_that_the_output_cannot_spell_is_escaped(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["A.mtx", write("é行.csv", f"load\n{VECTOR}"), "-o", "x.npy"]) == 0
    assert sys.stdout.buffer.getvalue().decode("cp1252").count("é\\u884c.csv") == 2
    assert_allclose(np.load("x.npy"), np.linalg.solve(A, B), rtol=1e-6)


@pytest.mark.parametrize(
    "arguments", ["one.npz", "two.npz", "A.mtx b.csv --b-name f", "edges --laplacian"]
)
def test_text_from_a_file_cannot_steer_the_terminal(arguments, capsys):
    name = "\x1b[2J\x9b\N{RIGHT-TO-LEFT OVERRIDE}"
    np.savez("one.npz", **{name: A})
    np.savez("two.npz", **{name: A, "K": A})
    write("b.csv", f"{name}\n{VECTOR}")
    write("edges", f"a,{name},-1\n")
    main(arguments.split())
    printed = "".join(capsys.readouterr())
    assert ascii(name)[1:-1] in printed and printed.replace("\n", "").isprintable()


def test_scipy_can_be_stopped_or_left_out(capsys):
    assert main(["A.mtx", "--scipy-seconds", "1e-9"]) == 0
    assert "stopped" in capsys.readouterr().out
    assert main(["A.mtx", "--scipy-seconds", "0"]) == 0
    assert "SciPy" not in capsys.readouterr().out


@pytest.mark.slow
def test_the_main_job():
    run = subprocess.run([sys.executable, "-m", "randlin"], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    rows = [line.split() for line in run.stdout.splitlines() if line.startswith("  randlin")]
    assert len(rows) == run.stdout.count("  SciPy") == 5
    assert all(row[5] == "converged" for row in rows)
    assert "PyAMG" in run.stdout
    assert "kaczmarz" in run.stdout.lower()
