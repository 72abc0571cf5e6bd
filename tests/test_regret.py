"""The measure of regret: its corpus, its alternatives, and its figures on made-up times."""

import math
import os
import signal
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from bench import Peer
from bench.regret import corpus, recording, replay, report, runner, shared
from bench.regret.system import SCIPY, System, names
from randlin import gallery


def families(keys):
    return {key.partition(": ")[0] for key in keys}


def test_a_third_of_the_families_is_held_out():
    tuning, held_out = families(corpus.TUNING), families(corpus.HELD_OUT)
    outside = {*shared.FOLDERS, "applications"}
    assert len(corpus.TUNING) + len(corpus.HELD_OUT) >= 150
    assert not tuning & held_out
    assert len(held_out) == len(tuning | held_out | outside) // 3


def test_a_system_is_the_same_each_time():
    build = next(iter(corpus.TUNING.values()))
    first, second = build(), build()
    assert (first.A != second.A).nnz == 0
    assert np.array_equal(first.b, second.b)


def test_each_solver_has_its_own_names():
    assert {None, "jacobi", "factorization"} <= set(names("cg"))
    assert "sketch" in set(names("lsqr")) - set(names("gmres"))
    assert not {"auto", "?"} & set(names("gmres"))


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("solver", ["cg", "gmres", "lsqr", "lsmr"])
def test_scipys_alternatives_solve_the_same_problem(solver, form):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((30, 8)) * np.logspace(-1, 1, 8), rng.standard_normal(30)
    G = X.T @ X + 4 * np.eye(8)
    expected = np.linalg.solve(G, X.T @ y)
    if solver in ("cg", "gmres"):
        system = System(solver, form(G), X.T @ y, rtol=1e-10)
    else:
        limit = {"iter_lim" if solver == "lsqr" else "maxiter": 100}
        system = System(solver, form(X), y, damp=2.0, atol=1e-10, btol=1e-10, **limit)
    peers = [peer for name, peer in system.alternatives().items() if "precondition" not in name]
    assert len(peers) == (3 if form is np.asarray else 2)
    for peer in peers:
        output = peer.run()
        assert np.allclose(output[0] if isinstance(output, tuple) else output, expected, rtol=1e-6)
    assert system.error(expected) <= system.tolerance < system.error(1.001 * expected)


def row(ours, scipy, **others):
    """A bare time stands for a contender that converged."""
    contenders = {}
    for name, time in {"randlin": ours, SCIPY: scipy, **others}.items():
        seconds, status = time if isinstance(time, tuple) else (time, "converged")
        contenders[name] = {"seconds": seconds, "status": status, "error": None}
    return report.Row("family: system", {"contenders": contenders, "method": "cg"})


def test_regret_counts_only_answers_and_is_at_least_one():
    beaten = row(8, 4, jacobi=2, wrong=(0.1, "unconverged"), refused=(0, "raised ValueError"))
    ahead, unsolved = row(1, (2, "stopped"), jacobi=3), row((1, "unconverged"), 5)
    assert [beaten.regret, ahead.regret, unsolved.regret] == [4, 1, math.inf]
    assert beaten.best["winner"] == "jacobi"

    quick = row(0.004, 0.001)  # Too quick for its speed to count.
    mean, worst, lowest = report.summary([beaten, ahead, quick])
    assert (mean, worst, lowest.value) == pytest.approx((16 ** (1 / 3), 4, 0.5))
    text = report.regrets("Title", {"a: b": ahead.result, "a: c": unsolved.result}, 2)
    assert "| unsolved by the default | 1 | at most 0 | **no** |" in text


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    ("call", "cap", "status"),
    [
        (lambda: np.ones(2), 60, "converged"),
        (lambda: np.zeros(2), 60, "unconverged"),
        (lambda: int("x"), 60, "raised ValueError"),
        (lambda: os._exit(1), 60, "crashed"),
        (lambda: signal.pause(), 0.01, "stopped"),
    ],
)
def test_screening_tells_how_a_call_ended(call, cap, status):
    system = System("cg", np.eye(2), np.ones(2))
    assert runner.screen(system, Peer(call), cap)["status"] == status


def test_the_rule_keeps_its_regret_on_the_recordings():
    regrets = np.array([replay.replay(each)[0] for each in replay.recordings().values()])
    assert len(regrets) >= 150
    assert np.exp(np.log(regrets).mean()) < 1.4
    assert np.mean(regrets > 3) < 0.03


def test_a_recording_holds_the_steps_that_each_name_takes():
    system = System("cg", gallery.diffusion((40, 40)), np.ones(1600), rtol=1e-8)
    recorded = recording.record(system, best=10.0, outside=math.inf)
    steps = {script["name"]: script["steps"][-1] for script in recorded["scripts"]}
    assert steps["plain"] == system.ours(precondition=None)().iterations
    assert steps["multigrid"] == system.ours(precondition="multigrid")().iterations
    assert replay.replay(recorded)[2] is not None
