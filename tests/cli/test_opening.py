"""Encodings, compression, the limits on size, and files of no known format."""

import bz2
import gzip
import lzma
import pickle
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from randlin._cli._files import _opening
from tests.cli.common import BANNER, MATRIX, VECTOR, A, B, assert_reads, saved, write

SPELLINGS = {
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: f"{text}% Richtárik\n".encode("cp1252"),
    "windows": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: f"\n{text}".replace("\n", "\n \n\n").encode(),
    "comment first": lambda text: f"% by hand\n{text}".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "padding": lambda text: text.replace(" ", " \t").replace("\n", " \n  ").encode(),
    "fortran": lambda text: text.replace("e-", "D-").replace("e+", "D+").encode(),
    "plus": lambda text: text.replace(" 6", " +6").replace("3e", "+3e").encode(),
    "minus sign": lambda text: text.replace("-", "\N{MINUS SIGN}").encode(),
    "gzip": lambda text: gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")),
    "gzip twice": lambda text: gzip.compress(gzip.compress(text.encode())),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_untidy_text_reads_as_clean_text(spelling):
    spell = SPELLINGS[spelling]
    assert_reads(write("A.mtx", spell(MATRIX)), write("b.txt", spell(VECTOR)))


def zipped(name):
    def save(stream):
        with zipfile.ZipFile(stream, "w") as archive:
            archive.writestr(name, "<workbook/>")

    return saved(save)


UNREADABLE = {
    "empty": b"\n",
    "binary": bytes(range(200)),
    "line 1: expected a table of numbers or a known format": b"<html>Not found</html>\n",
    "damaged": gzip.compress(MATRIX.encode())[:-12],
    "longer than it declares": saved(scipy.io.savemat, {})
    + struct.pack("<2I", 15, 99)
    + zlib.compress(struct.pack("<2I", 14, 8) + bytes(16)),
    "pickle": pickle.dumps(A),
    "as CSV": zipped("xl/workbook.xml"),
    "Octave": b"# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n1 1 5\n",
    "never unpickled": saved(np.savez, A=np.array([[{}]])),
    "shape is (3,)": saved(np.save, B),
    "must hold numbers": saved(np.save, np.array([["1"]])),
    "NaN": saved(np.save, A * np.nan),
    "cut short": saved(np.save, A)[:-8],
    "ind": saved(np.savez, format="csr", shape=(1, 1), data=[1], indices=[9**9], indptr=[0, 1]),
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_unreadable_files_get_one_line(cause, refused):
    refused(write("bad", UNREADABLE[cause]), "bad", cause)


def test_running_out_of_memory_is_named(refused, monkeypatch):
    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(_opening, "decompress", exhaust)
    refused("A.mtx b.txt", "b.txt: out of memory")


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_nothing_is_unpickled(refused):
    np.save("trap.npy", np.array([Trap()]))
    np.savez("trap.npz", format="csr", shape=(1, 1), data=np.array([Trap()]))
    refused("trap.npy", "pickle")
    refused("trap.npz", "pickle")
    np.savez("aside.npz", A=A, b=B, settings=np.array([Trap()]))
    assert_reads("aside.npz")
    assert not Path("sprung").exists()


def one_entry(size):
    return scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(size, size))


HUGE = {
    "rows": (f"{BANNER}500000000 500000000 1\n1 1 1\n", "limit of 100,000,000"),
    "rows against b": (f"{BANNER}90000000 90000000 1\n1 1 1\n", "b has 3 numbers"),
    "npz": (saved(scipy.sparse.save_npz, one_entry(10**9)), "limit of"),
    "npz against b": (saved(scipy.sparse.save_npz, one_entry(9 * 10**7)), "b has 3 numbers"),
    "libsvm": ("1 900000000:1\n", "limit of"),
    "boeing": ("t\n3 1 1 1\nRUA 900000000 1 1 0\n(9I8) (9I8) (3E20.9)\n1 2\n1\n1.0\n", "limit of"),
}


@pytest.mark.parametrize("case", HUGE)
def test_a_huge_declared_size_costs_no_memory(case, refused):
    content, cause = HUGE[case]
    tracemalloc.start()
    try:
        refused(f"{write('huge', content)} b.txt", cause)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()


def test_a_sparse_b_of_huge_width_is_refused(refused):
    write("A.mtx", f"{BANNER}1000 1000 1\n1 1 1\n")
    refused(f"A.mtx {write('b.mtx', f'{BANNER}1000 90000000 0')}", "limit of 4 GiB")


ZEROS = np.zeros((200, 200))
PACKED = {
    "gzip": gzip.compress(saved(np.save, ZEROS)),
    "bzip2": bz2.compress(saved(np.save, ZEROS)),
    "xz": lzma.compress(saved(np.save, ZEROS)),
    "text": gzip.compress(f"{BANNER}200 200 0\n".ljust(ZEROS.nbytes).encode()),
    "npz": saved(np.savez_compressed, A=ZEROS),
    "mat": saved(scipy.io.savemat, {"n": 200, "A": ZEROS}, do_compression=True),
}


@pytest.mark.parametrize("packing", PACKED)
def test_the_unpacked_size_is_limited(packing, refused, monkeypatch):
    monkeypatch.setattr(_opening, "MAX_UNPACKED", ZEROS.nbytes + 1000)
    assert_reads(write("packed", PACKED[packing]), A=ZEROS, b=None)
    monkeypatch.setattr(_opening, "MAX_UNPACKED", ZEROS.nbytes - 1000)
    refused("packed", "unpacks to more than the limit")
