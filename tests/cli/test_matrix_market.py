"""Matrix Market, and the check of its lines."""

import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from randlin._cli import main
from randlin._cli._files import _matrix_market, _opening
from randlin._cli._files._line_check import count_lines
from tests.cli.common import BANNER, MATRIX, A, B, assert_reads, write

C = A + 1j * A[::-1]
SYMMETRIC = BANNER.replace("general", "symmetric")


@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (A, "general"),
        ((4 * A).astype(int), "general"),
        (C, "general"),
        (A + A.T, "symmetric"),
        (A - A.T, "skew-symmetric"),
        (C + C.T.conj(), "hermitian"),
    ],
)
def test_every_field_and_symmetry(form, matrix, symmetry):
    scipy.io.mmwrite("A.mtx", form(matrix), symmetry=symmetry)
    scipy.io.mmwrite("b.mtx", form(B[:, None]))
    assert_reads("A.mtx", "b.mtx", A=matrix)


@pytest.mark.parametrize(
    ("text", "b"),
    [
        ("array real general\n% loads\n3\n1.5\n-2\n3D3\n", B),
        ("array real general\n3 1\n1.5\n-2\n3000\n", B),
        ("coordinate real general\r\n3 2\r\n 3\t7.5\r\n\r\n1 -2\r\n", [-2, 0, 7.5]),
        ("coordinate complex general\n3 1\n2 1 -4\n", [0, 1 - 4j, 0]),
        ("coordinate pattern general\n3 2\n2\n3\n", [0, 1, 1]),
    ],
)
def test_vectors(text, b):
    assert_reads("A.mtx", write("b.mtx", f"%%MatrixMarket vector {text}"), b=b)


def test_patterns_repeats_and_mixed_triangles():
    pattern = SYMMETRIC.replace("real", "pattern") + "3 3 2\n1 3\n2 1\n"
    assert_reads(write("A.mtx", pattern), A=[[0, 1, 1], [1, 0, 0], [1, 0, 0]], b=None)
    assert_reads(write("A.mtx", f"{BANNER}1 1 2\n1 1 2\n1 1 .5\n"), A=[[2.5]], b=None)


@pytest.mark.parametrize(
    "line",
    [
        *(f"3 3 {value}" for value in ["6,5", "6.5.1", "6-1", "6e", "6e+", "6x", "6 7", "nan"]),
        *(f"3 3 {value}" for value in ["-", "- 6", ".", "--6", "e5"]),
        *["3 3.5", "3 3.5 6", "3 3-6", "3 3", "3;3;6", "3 3 6 % six"],
    ],
)
def test_what_scipy_would_misread_is_refused(line, refused):
    refused(write("A.mtx", MATRIX.replace("3 3 6", line)), "line 10", repr(line))


@pytest.mark.parametrize(("line", "number"), [("3 -3 6", 10), ("3 3 6\n-", 11)])
def test_a_negative_index_and_a_stray_sign_are_refused(line, number, refused):
    refused(write("A.mtx", MATRIX.replace("3 3 6", line)), f"line {number}")


BAD = {
    "banner must": MATRIX.replace("real", "rael"),
    "must read like": MATRIX.replace("MatrixMarket", "MatrixMarkt"),
    "size is missing": BANNER,
    "line 3: expected 3 sizes": MATRIX.replace("3 3 7", "3 3"),
    "decimal point": MATRIX.replace("-1.5", "-1,5"),
    "line 5: expected row, column and a finite integer": MATRIX.replace("real", "integer"),
    "line 4: expected row, column and no value": MATRIX.replace("real", "pattern"),
    "promises 7 entries, but it has 6": MATRIX.replace("3 3 6\n", ""),
    "promises 7 entries, but it has 8": MATRIX + "1 3 1\n",
    "promises 900000000000 entries": f"{BANNER}3 3 900000000000\n1 1 1\n",
    "cannot be pattern": "%%MatrixMarket matrix array pattern general\n1 1\n",
    "line 12": MATRIX.replace("3 3 6", "% last\n\n4 3 6"),
    "one triangle": MATRIX.replace("general", "symmetric"),
    "each entry once": f"{SYMMETRIC}2 2 2\n2 1 1\n2 1 1\n",
    "line 3: expected row and a": f"{BANNER.replace('matrix', 'vector')}3 1\n1 1 5\n",
    "must be square": f"{SYMMETRIC}3 4 0\n",
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files_get_one_line(cause, refused):
    refused(write("bad", BAD[cause]), cause)


@pytest.mark.parametrize("size", [1, 7, 30, 60])
def test_pieces_join_up(size, monkeypatch, refused):
    monkeypatch.setattr(_opening, "_PIECE", size)
    assert_reads(write("A.mtx", MATRIX.replace("2.5e-1\n", "+2.5D-1\r\n%\n\n")), "b.txt")
    refused(write("A.mtx", MATRIX.replace("2.5e-1", "0,25")), "line 9", "0,25")


def test_an_interrupt_while_scipy_reads_is_heard(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_matrix_market, "count_lines", interrupt)
    assert main(["A.mtx"]) == 130


def test_the_line_check_agrees_with_a_regular_expression():
    rng = np.random.default_rng(0)
    real = r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
    good = re.compile(rf"\s*-?\d+\s+{real}\s+{real}\s*")
    numbers = ["1", "-2.", ".5", "3e7", "-4.25E-10", "1e+1", "9" * 150, "0." + "1" * 64]
    for _ in range(300):
        lines = [
            f"{k}{' ' * rng.choice([1, 2, 130])}" + " ".join(rng.choice(numbers, 2))
            for k in range(5)
        ]
        k = rng.integers(5)
        cut = rng.integers(1, 9)
        lines[k] = lines[k][:-cut] + rng.choice(list(" .-+e,0")) + lines[k][-cut:]
        text = "\n".join([*lines, " ", ""]).encode()
        expected = 5 if good.fullmatch(lines[k]) else None
        assert count_lines(text, (int, float, float)) == expected
