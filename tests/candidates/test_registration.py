"""A new preconditioner is one class, one `Candidate` and one line in the list."""

import numpy as np
import pytest
from scipy import fft, sparse

import randlin
from randlin._driver import _candidates
from randlin.preconditioners._base import Preconditioner
from randlin.preconditioners._candidate import Candidate, Quote

SIDE = 100


class SineTransform(Preconditioner):
    """The inverse of the five-point Laplacian on a square."""

    _hermitian = True

    def __init__(self, problem):
        super().__init__(problem.known)
        line = 2 - 2 * np.cos(np.pi * np.arange(1, SIDE + 1) / (SIDE + 1))
        self._eigenvalues, self._work = line + line[:, None], 20 * SIDE**2

    def _apply(self, r, out):
        modes = fft.dstn(r.reshape(SIDE, SIDE), type=1) / self._eigenvalues
        out[:] = fft.idstn(modes, type=1).ravel()


def register(monkeypatch, setup=1e4, build=SineTransform):
    def cost(problem):
        return Quote(setup, step=20 * SIDE**2, steps=2) if problem.A.shape[0] == SIDE**2 else None

    candidate = Candidate("sine", "sine transform", "definite", cost, build, named=True)
    monkeypatch.setattr(_candidates, "CANDIDATES", [candidate, *_candidates.CANDIDATES])


def solve(solver=randlin.cg, **options):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    A = sparse.csr_array(sparse.kronsum(line, line))
    b = np.random.default_rng(0).standard_normal(SIDE**2)
    result = solver(A, b, rtol=1e-8, **options)
    assert result.converged and np.linalg.norm(b - A @ result.x) <= 1e-8 * np.linalg.norm(b)
    return result


@pytest.mark.parametrize("solver", [randlin.cg, randlin.gmres, randlin.solve])
def test_a_cheap_candidate_is_chosen(monkeypatch, solver):
    assert "sine" not in solve(solver).method
    register(monkeypatch)
    assert "sine transform" in solve(solver).method


def test_a_dear_one_runs_only_by_name(monkeypatch):
    register(monkeypatch, setup=1e12)
    assert "sine" not in solve().method
    assert solve(precondition="sine").iterations <= 2


def test_one_that_runs_out_of_memory_is_passed_over(monkeypatch):
    def build(problem):
        raise MemoryError

    register(monkeypatch, build=build)
    assert "Went on without sine transform" in solve().message
