"""Factors that threads share, matrices that are symmetric in disguise, and the cap on memory."""

import logging
import re
import sys

import numpy as np
import pytest
from scipy import sparse

import randlin
from randlin import _cgroups, _memory, gallery
from randlin._driver import _loop
from randlin.preconditioners import Factorization
from randlin.preconditioners._direct import _symbolic
from tests.candidates.problems import shuffled

GRID = sparse.csr_array(gallery.diffusion((13, 13, 13)))
N = GRID.shape[0]
X = np.random.default_rng(0).standard_normal(N)
WAVES = GRID - (0.3 + 0.1j) * sparse.eye_array(N)
UNEVEN = GRID.multiply(np.random.default_rng(1).uniform(0.8, 1, GRID.shape)) + sparse.eye_array(N)


@pytest.fixture(autouse=True)
def default_install(monkeypatch):
    monkeypatch.setenv("RANDLIN_DIRECT", "0")


@pytest.mark.parametrize(
    "A",
    [
        GRID,
        WAVES,
        UNEVEN,
        1j * UNEVEN,
        sparse.triu(UNEVEN, -100),
        shuffled(gallery.poisson((N // 13, 13))),
    ],
)
@pytest.mark.parametrize(("work", "rows"), [(2e4, 7), (3e5, 40)])
def test_tasks_in_any_number_give_the_inverse(A, work, rows, monkeypatch):
    monkeypatch.setattr(_symbolic, "_LEAST_WORK", work)
    monkeypatch.setattr(_symbolic, "_ROWS", rows)
    M = Factorization(A)
    assert "supernodal" in M._title
    assert np.allclose(M @ (A @ X), X) and np.allclose(M.H @ (A.conj().T @ X), X)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert np.array_equal(Factorization(A) @ X, M @ X)


@pytest.mark.parametrize(
    "A", [GRID, WAVES, sparse.block_diag([GRID[:700, :700], WAVES[700:, 700:]])]
)
@pytest.mark.parametrize("weights", [10**X, np.sign(X), (1 + 2j * abs(X)) * 10**X])
def test_weights_on_the_rows_do_not_hide_symmetry(A, weights):
    A = sparse.csr_array(sparse.diags_array(weights) @ A)
    M = Factorization(A)
    assert M._title == "supernodal LDL"
    assert np.allclose(M @ (A @ X), X) and np.allclose(M.H @ (A.conj().T @ X), X, atol=1e-6)


def test_one_entry_that_no_weights_mirror_is_seen():
    A = sparse.lil_array(sparse.diags_array(10**X) @ GRID)
    A[N - 200, N - 201] *= 1.001
    M = Factorization(A)
    assert M._title == "supernodal LU" and np.allclose(M @ (A @ X), X)


@pytest.mark.parametrize(
    ("installed", "container", "addresses", "cap"),
    [(64, None, -1, 16), (64, 12, -1, 3), (64, 100, 32, 8), (6, None, -1, 2), (64, 1, -1, 0.5)],
)
def test_the_default_cap_is_a_share_of_the_least_limit(
    installed, container, addresses, cap, monkeypatch
):
    monkeypatch.setattr(_memory, "_installed", lambda: installed * 2**30)
    monkeypatch.setattr(_memory, "memory_limit", lambda _: container and container * 2**30)
    monkeypatch.setattr(_memory, "_address_space", lambda: addresses * 2**30)
    assert _memory.default_cap() == cap * 2**30


@pytest.mark.skipif(sys.platform != "linux", reason="the paths are Linux's")
@pytest.mark.parametrize(
    ("group", "kind", "name"),
    [
        ("0::/a/b", "cgroup2 cgroup2 rw", "memory.max"),
        ("3:memory:/a/b", "cgroup cgroup rw,memory", "memory.limit_in_bytes"),
    ],
)
def test_a_container_limits_the_memory(group, kind, name, tmp_path):
    (tmp_path / "a/b").mkdir(parents=True)
    assert _cgroups.memory_limit(tmp_path) is None
    (tmp_path / "cgroup").write_text(group + "\n")
    (tmp_path / "mountinfo").write_text(f"2 1 0:3 / {tmp_path} rw - {kind}\n")
    (tmp_path / "a" / name).write_text("5000\n")
    (tmp_path / "a/b" / name).write_text("max\n")
    assert _cgroups.memory_limit(tmp_path) == 5000


def test_a_long_wait_for_want_of_memory_names_the_number_that_would_do(caplog, monkeypatch):
    monkeypatch.setattr(_loop, "_LONG", 0)
    A, b = gallery.poisson((120, 120)) - 0.5 * sparse.eye_array(14_400), np.ones(14_400)
    seen = []
    with caplog.at_level(logging.WARNING, "randlin"):
        randlin.solve(A, b, memory=8e6, maxiter=900, callback=lambda _: seen.append(caplog.text))
    assert len(caplog.records) == 1 and seen[len(seen) // 2]
    needed = float(re.search(r"memory=(\S+)\.", caplog.text)[1])
    assert "supernodal" in randlin.solve(A, b, memory=needed).method


def test_penalty_rows_do_not_pass_a_flow_off_as_symmetric():
    A = sparse.lil_array(GRID + sparse.diags_array(1e30 * (np.arange(N) < 169)))
    A[N - 200, N - 201] *= 1.5
    assert Factorization(A)._title == "supernodal LU"


def test_the_memory_that_a_refusal_names_does():
    with pytest.raises(ValueError, match="memory") as refusal:
        Factorization(GRID, memory=1e4)
    needed = float(re.search(r"needs (\S+) bytes", str(refusal.value))[1])
    assert np.allclose(Factorization(GRID, memory=needed) @ (GRID @ X), X)
