"""MATLAB and NumPy files and archives, and which of their arrays are A and b."""

import gzip
import io
import struct
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.sparse import csc_array

from randlin._cli._files import _opening
from tests.cli.common import MATRIX, VECTOR, A, B, assert_reads, saved, write

K, F = A.T + np.eye(3), np.ones(3)


def save_hdf5(name, variables):
    """Write the layout of MATLAB's ``save -v7.3``."""
    h5py = pytest.importorskip("h5py")

    def numbers(array):
        if array.dtype.kind == "c":
            return np.rec.fromarrays([array.real, array.imag], names="real,imag")
        return array.astype(np.uint8) if array.dtype == bool else array

    def put(parent, key, value):
        kind = "logical" if getattr(value, "dtype", None) == np.bool_ else "double"
        if isinstance(value, dict):
            item, kind = parent.create_group(key), "struct"
            for field in value:
                put(item, field, value[field])
        elif isinstance(value, str):
            item, kind = parent.create_dataset(key, data=np.uint16([[*value.encode()]]).T), "char"
        elif scipy.sparse.issparse(value):
            item = parent.create_group(key)
            item.attrs["MATLAB_sparse"], item["jc"] = value.shape[0], np.uint64(value.indptr)
            if value.nnz:
                item["ir"], item["data"] = np.uint64(value.indices), numbers(value.data)
        elif np.size(value) == 0:
            item = parent.create_dataset(key, data=np.uint64([0, 0]))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        elif np.asarray(value).dtype.hasobject:
            store = parent.file.require_group("#refs#")
            links = [[put(store, str(len(store)), each).ref] for each in value]
            item, kind = parent.create_dataset(key, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            item = parent.create_dataset(key, data=numbers(np.atleast_2d(value).T))
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            put(file, key, value)
    with open(name, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=[scipy.io.savemat, save_hdf5], ids=["7", "7.3"])
def workspace(request):
    def save(variables):
        request.param("work.mat", variables)
        return "work.mat"

    return save


def cell(*items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


PAIRED = {
    "plain": ({"A": csc_array(A), "b": B, "x": F, "n": 3, "title": "abc"}, "(b)"),
    "rhs": ({"A": A, "RHS": B[:, None], "weights": F}, "(RHS)"),
    "by shape": ({"K": A, "f": B, "tol": 1e-6}, "(f)"),
    "regression": ({"X": A, "y": B}, "(y)"),
    "struct": ({"Problem": {"A": A, "b": B, "aux": {"A": K, "b": F}}, "b": F}, "(Problem.b)"),
    "outermost": ({"A": A, "b": B, "old": {"A": K, "b": F}}, "(b)"),
    "cell": ({"runs": cell("first", {"A": A, "b": B})}, "(runs{2}.b)"),
    "no b": ({"Problem": {"A": A, "Zeros": csc_array(K), "x": F, "aux": {"c": F}}}, None),
    "labelled nodes": ({"Problem": {"A": A, "aux": {"label": F}}}, None),
    "empty b": ({"A": A, "b": np.empty((0, 0)), "name": "abc"}, None),
    "eigenproblem": ({"A": A, "B": K}, None),
    "capital B": ({"A": A, "B": B, "n": 3}, "(B)"),
    "near-null vectors": ({"A": A, "B": F[:, None], "vertices": K[:, :2]}, None),
    "numbered": ({"A2": A, "b1": F, "b2": B}, "(b2)"),
    "another's b": ({"A": A, "old": {"A": K, "b": F}}, None),
}


@pytest.mark.parametrize("case", PAIRED)
def test_a_matrix_gets_its_own_b(case, workspace):
    variables, used = PAIRED[case]
    system = assert_reads(workspace(variables), b=B if used else None)
    assert system.title.endswith(used or "random x")


AMBIGUOUS = {
    "two structs": ({"P": {"A": A, "b": B}, "Q": {"A": K, "b": F}}, "a_name", "P", ["P.A", "Q.A"]),
    "two matrices": ({"K": A, "M": K, "b": B}, "a_name", "K", ["K (3 x 3)", "M"]),
    "two vectors": ({"A": A, "f": B, "g": F}, "b_name", "f", ["f", "g"]),
    "unknown name": ({"A": A, "load": B}, "b_name", "load", ["load", "--b-name random"]),
    "b outside": ({"P": {"A": A}, "b": B}, "b_name", "b", ["P.A"]),
    "f of another": ({"A": A, "K": A.T, "f": B}, "b_name", "f", ["f"]),
    "an area": ({"A": 0.01, "K": A, "f": B}, "a_name", "K", ["A (1 x 1)", "K"]),
    "a width": ({"K": A, "f": B, "b": 0.3}, "b_name", "f", ["b (1 x 1)", "f"]),
    "f outside": ({"model": {"K": A}, "f": B}, "b_name", "f", ["model.K"]),
    "numbered": ({"A1": K, "b1": F, "A2": A, "b2": B}, "a_name", "A2", ["A1"]),
    "endings": ({"K_a": A, "f_a": B, "K_b": K, "f_b": F}, "a_name", "K_a", ["K_b"]),
    "cell of b": ({"A": A, "b": cell(F, B)}, "b_name", "b{2}", ["b{1}"]),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_a_doubt_names_the_choices_and_the_flag(case, workspace, refused):
    variables, option, choice, shown = AMBIGUOUS[case]
    refused(workspace(variables), f"--{option.replace('_', '-')}", *shown)
    assert_reads("work.mat", **{option: choice})


def test_what_is_passed_over_is_named(workspace):
    (note,) = assert_reads(workspace({"A": A, "x": F[:, None], "n": 3}), b=None).notes
    assert "not taken as b: x (3 x 1)" in note


def test_a_row_that_is_passed_over_is_named(workspace):
    (note,) = assert_reads(workspace({"A": A, "run": {"load": F}}), b=None).notes
    assert "run.load (1 x 3)" in note


@pytest.mark.parametrize(
    ("name", "others"),
    [("A", "A2 b2"), ("A1", "A2 b2"), ("K", "f A2 b2"), ("K", "f M b")],
)
def test_the_b_of_another_matrix_is_not_taken(name, others, workspace, refused):
    variables = {other: K if other[0].isupper() else F for other in others.split()}
    refused(f"{workspace(variables | {name: A})} --a-name {name}", "--b-name")


def test_naming_another_matrix_does_not_borrow_the_b_of_the_first(workspace, refused):
    refused(workspace({"A": K, "b": F, "A2": A, "b2": B}) + " --a-name A2", "b2", "--b-name")
    assert_reads("work.mat", a_name="A2", b_name="b2")
    assert_reads("work.mat", a_name="A2", b_name="random", b=None)
    refused("work.mat --a-name Z", "no 'Z'", "A2")
    workspace({"P": {"A": A, "b": B}, "b": F})
    assert_reads("work.mat", "work.mat")


@pytest.mark.parametrize(
    "matrix",
    [
        A[:, :2] * 1j,
        csc_array(A[:, :2] * (1 + 2j)),
        csc_array(A > 0),
        A > 0,
        csc_array((3, 2)),
        np.int32(4 * A),
    ],
)
def test_matlab_types(matrix, workspace):
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    assert_reads(workspace({"A": matrix, "b": K[:, :2]}), A=dense, b=K[:, :2])


def test_a_long_cell_array_is_passed_over_by_name(workspace, refused):
    steps = cell(*[np.ones(1)] * 1001)
    refused(workspace({"steps": steps, "n": 3}), "steps", "more than 1,000 elements")
    refused("work.mat --a-name steps{5}", "more than 1,000 elements")
    assert_reads(workspace({"steps": steps, "K": A, "f": B}))


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(("kind", "encoding"), [(16, "utf-8"), (17, "utf-16-le")])
def test_text_beyond_the_basic_plane_is_passed_over(compressed, kind, encoding):
    """MATLAB gives these four characters the length 8."""
    data = saved(scipy.io.savemat, {"P": {"A": A, "note": "?" * 16, "b": B}})
    data = data.replace(struct.pack("<2i", 1, 16), struct.pack("<2i", 1, 8))
    text = struct.pack("<2I", kind, 16) + ("\N{ROCKET}" * 4).encode(encoding)
    data = data.replace(struct.pack("<2I", 16, 16) + b"?" * 16, text)
    assert text in data
    if compressed:
        packed = zlib.compress(data[128:])
        data = data[:128] + struct.pack("<2I", 15, len(packed)) + packed
    assert_reads(write("work.mat", data))


def test_hdf5_is_an_extra_and_has_a_limit(refused, monkeypatch):
    save_hdf5("work.mat", {"A": A, "b": B, "unused": np.zeros((50, 50))})
    monkeypatch.setattr(_opening, "MAX_UNPACKED", 1000)
    assert_reads("work.mat")
    refused("work.mat --a-name unused", "limit")
    monkeypatch.setitem(sys.modules, "h5py", None)
    refused("work.mat", "'hdf5' extra", "-v7")


def test_numpy_and_matlab_4():
    np.save("A.npy", A.astype(np.float32))
    np.save("b.npy", B[:, None])
    np.savez("both.npz", K=A, f=B, x=F)
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.coo_array(A))
    write("old", saved(scipy.io.savemat, {"K": csc_array(A), "f": B}, format="4"))
    columns = csc_array(A)
    parts = {
        name: getattr(columns, name) for name in ["format", "shape", "data", "indices", "indptr"]
    }
    np.savez("extended.npz", **parts, b=B)
    for files in ["A.npy b.npy", "both.npz", "sparse.npz old", "old both.npz", "extended.npz"]:
        assert_reads(*files.split())


def tar(members):
    with tarfile.open("archive", "w:gz") as archive:
        for name, content in members.items():
            data = content.encode() if isinstance(content, str) else content
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return "archive"


B_FILE, F_FILE, K_FILE = (saved(scipy.io.mmwrite, x) for x in (B[:, None], F[:, None], K))
EXTRAS = {"s_1/s_1_x.mtx": F_FILE, "s_1/s_1_coord.mtx": K_FILE, "s_1/s_1_c.mtx": F_FILE}
EXTRAS |= {"s_1/s_1_nodename.txt": "a\nb\nc\n", "s_1/._s_1.mtx": b"\0\5", "s_1/README.txt": "1 2"}


def test_a_suitesparse_download():
    system = assert_reads(tar(EXTRAS | {"s_1/s_1.mtx": MATRIX, "s_1/s_1_b.mtx": B_FILE}))
    assert "(s_1/s_1.mtx)" in system.title and "(s_1/s_1_b.mtx)" in system.title
    assert_reads("archive", b_name="s_1_x.mtx", b=F)
    assert_reads(tar(EXTRAS | {"s_1/s_1.mtx": MATRIX}), b=None)
    scipy.io.hb_write("A.rb", scipy.sparse.csc_matrix(A))
    rutherford = {"s_1/s_1.rb": Path("A.rb").read_bytes(), "s_1/s_1.txt": "Notes"}
    assert_reads(tar(EXTRAS | rutherford | {"s_1/s_1_b.mtx": B_FILE}))
    assert sorted(path.name for path in Path().iterdir()) == ["A.mtx", "A.rb", "archive", "b.txt"]


def test_other_archives(refused):
    assert_reads(tar({"./A.mtx.gz": gzip.compress(MATRIX.encode()), "./b.csv": f"load\n{VECTOR}"}))
    assert_reads(tar({"data/work.mat": saved(scipy.io.savemat, {"P": {"A": A, "b": B}})}))
    assert_reads(tar({"A.npy": saved(np.save, A), "b.npy": saved(np.save, B), "plot.png": b"\0"}))
    two = {"p.mtx": MATRIX, "p_rhs1.mtx": B_FILE, "q.mtx": K_FILE, "q_b.mtx": F_FILE}
    refused(tar(two), "p.mtx", "q.mtx", "--a-name")
    assert_reads("archive", a_name="p")
    refused(tar({"s/s.mtx": MATRIX, "s/s_b.mtx": B_FILE[:-4]}), "s/s_b.mtx", "promises")
    with zipfile.ZipFile("both.zip", "w") as archive:
        archive.write("A.mtx")
        archive.write("b.txt")
    assert_reads("both.zip")
