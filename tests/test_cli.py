import bz2
import gzip
import io
import lzma
import pickle
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from randlin._cli import main
from randlin._cli._compare import METHODS
from randlin._cli._inputs import read_system

A = np.array([[4.0, -1.5, 0], [-1.5, 5, 0.25], [0, 0.25, 6]])
B = np.array([1.5, -2, 3000])
BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"
MATRIX = BANNER + "% a comment\n3 3 5\n1 1 4\n2 1 -1.5\n2 2 5\n3 2 2.5e-1\n3 3 6\n"
VECTOR = "1.5\n-2\n3e+3\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("A.mtx").write_text(MATRIX)
    Path("b.txt").write_text(VECTOR)


def assert_reads(a_file, b_file=None, a_name=None, b_name=None):
    b_path = b_file and Path(b_file)
    matrix, b, _ = read_system(Path(a_file), b_path, a_name=a_name, b_name=b_name, seed=0)
    assert matrix.dtype == b.dtype == np.float64
    assert_array_equal(matrix @ np.eye(3), A)
    assert_array_equal(b, B)


@pytest.fixture
def refused(capsys):
    def check(arguments, cause, status=2):
        assert main(arguments.split()) == status
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("randlin: ")
        assert cause in line

    return check


def saved(save, *arrays, **options):
    stream = io.BytesIO()
    save(stream, *arrays, **options)
    return stream.getvalue()


def tar_archive():
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("A.mtx"))
    return stream.getvalue()


SPELLINGS = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: f"{text}% Richtárik\n".encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: f"\n{text}".replace("\n", "\n \n\n").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "padding": lambda text: text.replace(" ", " \t").replace("\n", " \n  ").encode(),
    "fortran": lambda text: text.replace("e-", "D-").replace("e+", "D+").encode(),
    "plus": lambda text: text.replace(" 6", " +6").replace("3e", "+3e").encode(),
    "minus sign": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    "gzip": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_untidy_text_reads_as_clean_text(spelling):
    Path("A.mtx").write_bytes(SPELLINGS[spelling](MATRIX))
    Path("b.txt").write_bytes(SPELLINGS[spelling](VECTOR))
    assert_reads("A.mtx", "b.txt")


@pytest.mark.parametrize(
    "text", ["1.5 -2 3000", "1.5,-2,3000", "1.5, -2, 3000", "1.5;-2;3000;", '# b\n"1.5",\n-2\n3000']
)
def test_plain_right_hand_sides(text):
    Path("b.txt").write_text(text)
    assert_reads("A.mtx", "b.txt")


def test_binary_formats():
    np.save("A.npy", A.astype(np.float32))
    np.save("b.npy", B[:, None])
    np.savez("both.npz", A=A, b=B)
    np.savez("named.npz", K=A, f=B)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.coo_array(A))
    scipy.io.savemat("both.mat", {"A": scipy.sparse.csc_array(A), "b": B})
    scipy.io.savemat("old.mat", {"K": A}, format="4")
    scipy.io.savemat("struct.mat", {"Problem": {"name": "x", "A": A, "b": B}})
    scipy.io.mmwrite("dense.mtx", A)
    scipy.io.mmwrite("b.mtx", scipy.sparse.coo_array(B[:, None]))
    for pair in ["A.npy b.npy", "sparse.npz both.mat", "old.mat both.npz", "dense.mtx b.mtx"]:
        assert_reads(*pair.split())
    for single in ["both.npz", "both.mat", "struct.mat"]:
        assert_reads(single)
    assert_reads("named.npz", a_name="K", b_name="f")


BAD_MATRICES = {
    "empty": b"\n",
    "first line is %%MatrixMarket": b"1 0\n0 1\n",
    "banner must": MATRIX.replace("real", "rael").encode(),
    "size is missing": BANNER.encode(),
    "line 5: expected row, column and real value": MATRIX.replace("-1.5", "-1,5").encode(),
    "line 5: expected row, column and integer": MATRIX.replace("real", "integer").encode(),
    "line 8": MATRIX.replace("3 3 6", "3 3 6 7").encode(),
    "promises 5 entries, but it has 4": MATRIX.replace("3 3 6\n", "").encode(),
    "entry 5": MATRIX.replace("3 3 6", "4 3 6").encode(),
    "one triangle": MATRIX.replace("3 3 6", "1 2 -1.5").encode(),
    "must be square": MATRIX.replace("3 3 5", "3 4 5").encode(),
    "NaN": MATRIX.replace(" 6", " nan").encode(),
    "byte-order mark": MATRIX.encode("utf-16-le"),
    "damaged": gzip.compress(MATRIX.encode())[:-12],
    "tar archive": tar_archive(),
    "pickle": pickle.dumps(A),
    "never unpickled": saved(np.savez, A=np.array([[{}]])),
    "shape is (3,)": saved(np.save, B),
    "must hold numbers": saved(np.save, np.array([["1"]])),
    "holds K, M; choose with --a-name": saved(np.savez, K=A, M=A),
    "-v7": b"MATLAB 7.3".ljust(124) + b"\0\2IM",
    "ind": saved(np.savez, format="csr", shape=(1, 1), data=[1], indices=[9**9], indptr=[0, 1]),
}


@pytest.mark.parametrize("cause", BAD_MATRICES)
def test_bad_matrices_get_one_line(cause, refused):
    Path("bad").write_bytes(BAD_MATRICES[cause])
    refused("bad", cause)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2\n", "b has 2 numbers, but A has 3 rows"),
        ("1,5\n2\n", "decimal point"),
        ("1,5 2", "decimal point"),
        ("load\n1\n2\n3\n", "line 1: expected a number, found 'load'"),
        ("1\n(2)\n3\n", "line 2"),
        ("1\n#N/A\n2\n3\n", "line 2"),
        ("1\n2%\n3\n", "line 2"),
        ("1 1\n2 2\n3 3\n", "line 1: expected one number"),
        ("1\ninf\n3\n", "infinity"),
        (MATRIX, "one row or one column"),
    ],
)
def test_bad_right_hand_sides_get_one_line(text, cause, refused):
    Path("b.txt").write_text(text)
    refused("A.mtx b.txt", cause)


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_nothing_is_unpickled(refused):
    np.save("trap.npy", np.array([Trap()]))
    np.savez("trap.npz", format="csr", shape=(1, 1), data=np.array([Trap()]))
    refused("trap.npy", "pickle")
    refused("trap.npz", "pickle")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.mtx", "missing.mtx: No such file"),
        ("A.mtx --rtol fast", "--rtol"),
        ("A.mtx --maxiter -1", "--maxiter"),
        ("A.mtx --method lu", "--method"),
        ("A.mtx --a-name K", "--a-name does not apply"),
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
def test_the_solution_is_written_and_reads_back(name, imaginary):
    Path("b.txt").write_text("\n".join(map(str, (B + imaginary).tolist())))
    assert main(["A.mtx", "-o", name, "b.txt"]) == 0
    x = read_system(Path("A.mtx"), Path(name), a_name=None, b_name=None, seed=0)[1]
    assert_allclose(x, np.linalg.solve(A, B + imaginary), rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_prints_a_verified_row_beside_scipys(method, capsys):
    assert main(["A.mtx", "b.txt", "--method", method, "--maxiter", "999", "--rtol", "1e-6"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:4]]
    assert [row[0] for row in rows] == ["randlin", "SciPy"]
    assert all(float(row[2]) < 1e-5 and row[5] == "converged" for row in rows)


def test_a_failed_solve_says_so_and_still_plots(refused):
    refused("A.mtx b.txt --method cg --maxiter 1 --plot history.png", "not converged", status=1)
    assert Path("history.png").read_bytes().startswith(b"\x89PNG")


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
