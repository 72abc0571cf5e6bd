"""Loops of related solves."""

import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import scipy.sparse.linalg as sla
from scipy import sparse

import randlin
from bench import Figure, Kind, Peer, Race, benchmark
from bench.cases.structure import PROGRAMS, load_programs
from randlin import gallery
from tests.structured import Counted

KINDS = {"": Kind.STEPS, "solver": Kind.COLUMNS, "newton": Kind.NEWTON_KRYLOV}
SIDE, STEPS, RTOL = 160, 120, 1e-8
N = SIDE * SIDE
SPLU, STALE, PLAIN = "one splu", "cg with a stale splu", "SciPy cg"


def source(step):
    """Return a bump that circles the middle of the grid."""
    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    squares = (x - 0.3 * np.cos(step / 20)) ** 2 + (y - 0.3 * np.sin(step / 20)) ** 2
    return np.exp(-40 * squares).ravel()


def implicit_euler(time_step):
    stiffness = gallery.diffusion((SIDE, SIDE), decades=2)
    return sparse.csr_array(sparse.eye_array(N) + time_step * stiffness)


def best_splu(A):
    return sla.splu(A.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def reusing(run, *arguments):
    with randlin.reuse():
        return run(*arguments)


def stepping(matrices, peer, make_solve, floor):
    """Race time steps. Each contender returns what is needed to recompute all its residuals."""
    sources = [source(step) for step in range(STEPS)]

    def loop(solve):
        states = [np.zeros(N)]
        for A, f in zip(matrices, sources, strict=True):
            states.append(solve(A, states[-1] + f, states[-1])[0])
        return states

    def error(states):
        steps = zip(matrices, sources, states, states[1:], strict=False)
        return max(np.linalg.norm(u + f - A @ v) / np.linalg.norm(u + f) for A, f, u, v in steps)

    ours = partial(reusing, loop, partial(randlin.cg, rtol=RTOL))
    theirs = Peer(lambda: loop(make_solve()), threads="one", cap=30)
    return Race(ours, {peer: theirs}, error, floors={peer: floor})


@benchmark("one matrix")
def one_matrix():
    def factor():
        lu = best_splu(A)
        return lambda _, b, __: (lu.solve(b), 0)

    return stepping([A := implicit_euler(50)] * STEPS, SPLU, factor, 0.9)


@benchmark("a slowly changing matrix")
def changing():
    A, rates = implicit_euler(50), np.random.default_rng(0).random(N)
    matrices = [A + sparse.diags_array(rates * (1 + np.sin(step / 30))) for step in range(STEPS)]

    def stale():
        M = sla.LinearOperator(A.shape, best_splu(matrices[0]).solve, dtype=float)
        return partial(sla.cg, rtol=RTOL, M=M)

    return stepping(matrices, STALE, stale, 3)


@benchmark("easy systems, time step {}", each=[0.01, 0.1])
def easy(time_step):
    matrices = [implicit_euler(time_step)] * STEPS
    return stepping(matrices, PLAIN, lambda: partial(sla.cg, rtol=RTOL), 0.8)


@benchmark("a dense operator")
def dense():
    """Count the products on an even spectrum, in a basis that random signs hide."""
    order = np.random.default_rng(0).permutation(N)
    signs, values = np.where(order % 2, 1.0, -1.0), np.linspace(1, 300, N)

    def mix(x):
        spectrum = np.fft.fft(x, norm="ortho")
        return spectrum.real - spectrum.imag

    def loop(cg):
        A, u = Counted(N, lambda x: signs * mix(values[order] * mix(signs * x))), np.zeros(N)
        for step in range(STEPS):
            u, info = cg(A, source(step), u, rtol=RTOL)
            assert info == 0
        return A.count

    gain = loop(sla.cg) / reusing(loop, randlin.cg)
    return Figure("SciPy's products over ours, a dense operator", gain, at_least=2.5, shown=True)


@benchmark("unrelated right-hand sides", groups="solver")
def unrelated():
    A, B = implicit_euler(50), np.random.default_rng(0).standard_normal((STEPS, N))

    def ours():
        solver = randlin.Solver(A)
        return [solver.solve(b, rtol=RTOL).x for b in B]

    def error(X):
        return max(np.linalg.norm(b - A @ x) / np.linalg.norm(b) for b, x in zip(B, X, strict=True))

    return Race(ours, {SPLU: Peer(lambda: list(map(best_splu(A).solve, B)), threads="one")}, error)


@benchmark("memory over 2,000 steps")
def memory():
    A, u, held = implicit_euler(50), np.zeros(N), []
    reusing(randlin.cg, A, source(0))  # Loading the kernels is no part of it.
    tracemalloc.start()
    with randlin.reuse():
        for step in range(2000):
            u = randlin.cg(A * (1.2 + 0.2 * np.sin(step / 50)), u + source(step), u, rtol=RTOL).x
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    growth = max(held[1000:]) / max(held[:200])
    return Figure("memory in 2,000 steps over that in 200", growth, at_most=1.1)


def factoring_once():
    """Return a library whose `cg` is one `splu` of the first matrix."""
    factors = []

    def cg(A, b, *_, **__):
        factors[:] = factors or [best_splu(A)]
        return factors[0].solve(b), 0

    return SimpleNamespace(cg=cg)


@benchmark("{}", each=["cahn_hilliard"] * PROGRAMS.exists(), groups="newton")
@benchmark("{}", each=["heat_steps"] * PROGRAMS.exists())
def program(name):
    run = getattr(programs := load_programs(), name)
    expected, peers = run(sla).answer, {"SciPy": Peer(partial(run, sla), threads="one", cap=30)}
    if name == "heat_steps":
        peers[SPLU] = Peer(lambda: run(factoring_once()), threads="one")
    return Race(
        ours=partial(reusing, run, randlin),
        peers=peers,
        error=lambda outcome: np.linalg.norm(outcome.answer - expected) / np.linalg.norm(expected),
        tolerance=programs.AGREEMENT,
    )
