"""Memory maps and Dask."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np

import randlin
from bench import Figure, Kind, Peer, Race, benchmark, peak_megabytes, seconds
from bench.cases.least_squares import TIGHT, distance_from
from randlin import gallery

KINDS = {"": Kind.CHUNKED}


@contextmanager
def two_workers():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def on_workers(m, n, rows):
    """Return A with condition number 1e4 and a noisy b, both made and kept on the workers."""
    import dask
    import dask.array as da
    from distributed import wait

    rng = da.random.default_rng(0)
    A = rng.standard_normal((m, n), chunks=(rows, n)) @ gallery.tall_dense(n, n)
    b = A @ np.ones(n) + 0.01 * rng.standard_normal(m, chunks=rows)
    A, b = dask.persist(A, b)
    wait([A, b])
    return A, b


def passes(result):
    """Two products share a pass; the column norms and the sketch take one each."""
    return result.products // 2 + 2


@benchmark("dense 500,000 x 500 on two workers")
def cluster():
    import dask.array as da

    with two_workers():
        A, b = on_workers(500_000, 500, 25_000)
        G, x = (A.T @ A).compute(), np.zeros(500)
        for _ in range(3):
            x += np.linalg.solve(G, (A.T @ (b - A @ x)).compute())
        yield Race(
            ours=lambda: randlin.lsqr(A, b, **TIGHT),
            peers={
                "Dask lstsq": Peer(
                    lambda: da.linalg.lstsq(A, b)[0].compute(), cap=120, threads="one"
                ),
            },
            error=distance_from(x),
            floors={"Dask lstsq": 2},
            figures=lambda outputs: [Figure("passes", passes(outputs["randlin"]), at_most=40)],
        )


@benchmark("ten times the rows on two workers")
def growth():
    with two_workers():
        measured = []
        for m in (100_000, 1_000_000):
            A, b = on_workers(m, 100, 50_000)

            def solve(A=A, b=b):
                return randlin.lsqr(A, b, **TIGHT)

            measured.append((seconds(solve, repeats=1), peak_megabytes(solve)))
    (small_time, small_memory), (large_time, large_memory) = measured
    yield Figure("growth of the time", large_time / small_time, "times", at_most=12)
    yield Figure("client's memory at 100,000 rows", small_memory, "MB")
    # One vector of the longer length would add 8 MB.
    yield Figure("client's memory at 1,000,000 rows", large_memory, "MB", at_most=small_memory + 4)


@benchmark("memory map of 4 GB")
def memory_map():
    m, n, rows = 1_000_000, 500, 20_000
    rng = np.random.default_rng(0)
    block, b = gallery.tall_dense(rows, n), 1e-4 * rng.standard_normal(m)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "A.bin")
        with path.open("wb") as file:
            for first in range(0, m, rows):
                part = block * rng.standard_normal((rows, 1))
                b[first : first + rows] += part.sum(axis=1)
                part.tofile(file)
        A, results = np.memmap(path, np.float64, "r", shape=(m, n)), []
        memory = peak_megabytes(lambda A=A: results.append(randlin.lsqr(A, b, **TIGHT)))
        del A
    assert results[-1].converged
    yield Figure("memory allocated for a map of 4 GB", memory, "MB", at_most=400, shown=True)
    yield Figure("passes", passes(results[-1]))
