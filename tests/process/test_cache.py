"""Whatever is wrong with the cache of compiled code, kernels run the present source."""

import shutil

import pytest

from randlin._kernels._store import Store
from tests.process.common import install, linux, run

COUNT = "product(); print(compilations())"


@pytest.mark.slow
def test_an_upgrade_of_an_inlined_function_takes_effect(tmp_path):
    module = install(tmp_path) / "_kernels" / "_compile.py"
    script = "print(_kernels.vector.sum_squares(0, 1, np.array([3.0])), compilations())"
    variables = {"PYTHONPATH": tmp_path, "NUMBA_CACHE_DIR": ""}
    assert run(script, **variables) == "9.0 1"
    assert run(script, **variables) == "9.0 0"
    module.write_text(module.read_text().replace("(a.real) * a.real", "(a.real) + a.real"))
    assert run(script, **variables) == "6.0 1"
    assert len(list(module.parent.rglob("*.nbc"))) == 1, "the stale file was left behind"


@pytest.mark.slow
def test_a_damaged_file_is_replaced(tmp_path):
    assert run(COUNT, NUMBA_CACHE_DIR=tmp_path) == "1"
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:1000])
    assert [run(COUNT, NUMBA_CACHE_DIR=tmp_path) for _ in range(2)] == ["1", "0"]


DAMAGE = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[:-1],
    "zeroed": lambda data: bytes(len(data)),
    "one byte changed": lambda data: data[:-1] + b"?",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_not_loaded(damage, tmp_path):
    store = Store(str(tmp_path))
    store.save("kernel", b"machine\ncode")
    assert store.load("kernel") == b"machine\ncode"
    (file,) = tmp_path.rglob("kernel")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert store.load("kernel") is None


def test_nothing_is_saved_after_an_upgrade_under_a_running_process(tmp_path, monkeypatch):
    store = Store(str(tmp_path))
    monkeypatch.setattr("randlin._kernels._store._source_digest", lambda: b"newer")
    store.save("kernel", b"code")
    assert store.load("kernel") is None and "changed" in store.failure


@linux
@pytest.mark.slow
def test_a_folder_that_takes_no_more_is_still_read(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); " + COUNT
    assert run(full, NUMBA_CACHE_DIR=tmp_path) == "1"
    assert not any(path.is_file() for path in tmp_path.rglob("*"))
    assert run(COUNT, NUMBA_CACHE_DIR=tmp_path) == "1"
    assert run(full, NUMBA_CACHE_DIR=tmp_path) == "0"


@linux
@pytest.mark.slow
def test_a_zipped_package_uses_the_home_folder_or_else_memory(tmp_path):
    install(tmp_path / "site")
    archive = shutil.make_archive(str(tmp_path / "job"), "zip", tmp_path / "site")
    variables = {"PYTHONPATH": archive, "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": ""}
    assert [run(COUNT, HOME=tmp_path, **variables) for _ in range(2)] == ["1", "0"]
    assert run(COUNT, HOME=archive, **variables) == "1"  # No folder can be made below a file.


@pytest.mark.slow
def test_code_without_bounds_checks_is_not_used_when_they_are_asked_for(tmp_path):
    for checks in (0, 1):
        assert run(COUNT, NUMBA_CACHE_DIR=tmp_path, NUMBA_BOUNDSCHECK=checks) == "1"
