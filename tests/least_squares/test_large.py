"""Memory maps and Dask arrays."""

import os
import signal
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import randlin
from tests.least_squares.common import TIGHT, both, error, gaussian, graded, truth

da = pytest.importorskip("dask.array")

A, b = graded(3000, 20, 1e4), gaussian(3000)


def chunked(values, rows=700):
    return da.from_array(values, chunks=(rows, *values.shape[1:]))


def mapped(folder, values, order="C"):
    path = folder / "A.bin"
    np.memmap(path, values.dtype, "w+", shape=values.shape, order=order)[:] = values
    return np.memmap(path, values.dtype, "r", shape=values.shape, order=order)


FORMS = {
    "dense": lambda: chunked(A),
    "one chunk": lambda: chunked(A, -1),
    "uneven": lambda: chunked(A, (1, 0, 2000, 999)),
    "split columns": lambda: da.from_array(A, chunks=(1000, 7)),
    "sparse": lambda: chunked(A).map_blocks(sparse.csr_array),
    "split sparse": lambda: da.from_array(A, chunks=(1000, 7)).map_blocks(sparse.coo_array),
    "unknown sizes": lambda: chunked(np.vstack([A, A]))[chunked(np.arange(6000) < 3000)],
}


@both
@pytest.mark.parametrize("form", FORMS)
def test_forms(solve, form):
    result = solve(FORMS[form](), chunked(b, 1300), **TIGHT)
    assert result.istop == 2
    assert "sketch" in result.method
    assert result.products <= 2 * 40
    assert error(result.x, truth(A, b)) < 1e-9
    assert_allclose(result.residual_norm, np.linalg.norm(b - A @ result.x))


@pytest.mark.parametrize("shape", [(900, 15), (15, 900), (30, 30)])
@pytest.mark.parametrize(("damp", "s"), [(0, 1), (0.01, 1), (0, 1e170)])
def test_shapes_rank_damping_and_units(shape, damp, s):
    B, c, x0 = graded(*shape, 100, rank=12), gaussian(shape[0]), gaussian(shape[1])
    result = randlin.lsqr(chunked(s * B, shape[0] // 3), s * c, damp, x0=x0, **TIGHT)
    assert result.converged
    assert error(result.x, truth(B, c, damp, x0)) < 1e-8


@pytest.mark.parametrize("consistent", [False, True])
@pytest.mark.parametrize("condition", [1e2, 1e10])
def test_zero_tolerances(consistent, condition):
    from tests.least_squares.test_accuracy import backward_error

    B = graded(3000, 20, condition)
    c = B @ gaussian(20) + (0 if consistent else 1e-3 * b)
    result = randlin.lsqr(chunked(B, 1500), c, atol=0, btol=0, conlim=0)
    assert result.converged
    assert backward_error(B, c, result.x) < 5e-16


def test_plain_iterates_and_variance():
    B = graded(3000, 20, 5)
    assert_allclose(randlin.lsqr(chunked(B), b, iter_lim=9).x, randlin.lsqr(B, b, iter_lim=9).x)
    var = randlin.lsqr(chunked(A), b, calc_var=True).var
    assert_allclose(var, np.diag(np.linalg.inv(A.T @ A)), rtol=1e-6)


@pytest.mark.slow
def test_types():
    for B, c in [(np.round(1e3 * A).astype(int), b), (A * (1 + 2j), b), (A, b * (1 + 1j))]:
        assert error(randlin.lsqr(chunked(B), chunked(c[:, None]), **TIGHT).x, truth(B, c)) < 1e-8


def test_bad_input():
    spoilt = A.copy()
    spoilt[2500, 3] = np.nan
    for B, c, message in [
        (chunked(spoilt), b, "A contains NaN"),
        (chunked(A), chunked(spoilt[:, 3]), "b contains NaN"),
        (chunked(A), chunked(b[1:]), "b has shape"),
        (chunked(b), b, "A .* shape"),
        (da.zeros((1000, 10**6), chunks=1000), b[:1000], "rechunk"),
    ]:
        with pytest.raises(ValueError, match=message):
            randlin.lsqr(B, c)


def test_scheduling_changes_no_bit():
    import dask

    with dask.config.set(scheduler="synchronous"):
        expected = randlin.lsqr(chunked(A, 300), b).x
    with dask.config.set(scheduler="threads", num_workers=5):
        assert_array_equal(randlin.lsqr(chunked(A, 300), b).x, expected)


@pytest.mark.parametrize("library", ["zarr", "h5py"])
def test_arrays_on_disk(library, tmp_path):
    module = pytest.importorskip(library)
    if library == "zarr":
        chunked(A, 1500).to_zarr(tmp_path / "A")
        x = randlin.lsqr(da.from_zarr(tmp_path / "A"), b, **TIGHT).x
    else:
        with module.File(tmp_path / "A", "w") as file:
            x = randlin.lsqr(chunked(file.create_dataset("A", data=A)), b, **TIGHT).x
    assert error(x, truth(A, b)) < 1e-9


@pytest.mark.parametrize("kind", ["dense", "sparse", "map"])
def test_other_solvers(kind, tmp_path):
    B, x, weights = graded(3000, 20, 10), gaussian(20), 1 + b**2
    X = mapped(tmp_path, B) if kind == "map" else chunked(B)
    if kind == "sparse":
        X = X.map_blocks(sparse.csr_array)
    for solve, right, expected in [(randlin.solve, b, truth(B, b)), (randlin.kaczmarz, B @ x, x)]:
        result = solve(X, chunked(right), rtol=1e-10)
        assert result.info == 0
        assert error(result.x, expected) < 1e-7
    G = B.T @ (weights[:, None] * B) + 0.1 * np.eye(20)
    operator = randlin.GramOperator(X, weights=weights, ridge=0.1)
    assert_allclose(operator @ np.eye(20), G)
    for precondition in ("auto", "jacobi", "pivoted_cholesky"):
        result = randlin.cg(operator, G @ x, rtol=1e-10, precondition=precondition)
        assert result.info == 0
        assert error(result.x, x) < 1e-8


@pytest.mark.parametrize(("dtype", "order"), [("f8", "C"), ("f8", "F"), (">i2", "C")])
@pytest.mark.slow
def test_a_memory_map_is_never_copied(dtype, order, tmp_path):
    B = (randlin.gallery.tall_dense(100_000, 80, condition=100) * 1e5).astype(dtype)
    X, c = mapped(tmp_path, B, order), gaussian(100_000)
    randlin.lsqr(X[:2000], c[:2000])
    tracemalloc.start()
    result = randlin.lsqr(X, c, atol=1e-9, btol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * B.size / 2
    B = B.astype(float)
    assert error(result.x, np.linalg.solve(B.T @ B, B.T @ c)) < 1e-6


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with cluster.get_client() as connected:
        yield connected


@pytest.mark.slow
def test_the_cluster_keeps_the_long_vectors_and_a_small_graph(client, monkeypatch):
    expected = randlin.lsqr(A, b, **TIGHT).x
    tasks, received, gather = [], [], client.gather

    def watched(*arguments, **keywords):
        values = gather(*arguments, **keywords)
        received.extend(np.size(v[0] if isinstance(v, tuple) else v) for v in values)
        return values

    monkeypatch.setattr(client, "gather", watched)
    result = randlin.lsqr(
        chunked(A),
        chunked(b),
        callback=lambda x: tasks.append(len(client.cluster.scheduler.tasks)),
        **TIGHT,
    )
    assert error(result.x, expected) < 1e-9
    assert len(tasks) > 8
    assert max(tasks) <= 10 * 5
    assert len(received) > result.itn
    assert sorted(received)[-2] <= 21  # Only the sketch is longer than x.


@pytest.mark.slow
def test_a_lost_worker_changes_no_bit(client):
    import dask

    with dask.config.set(scheduler="synchronous"):
        expected = randlin.lsqr(chunked(A), b, **TIGHT).x
    steps, ended = [], []

    def end_a_worker(x):
        steps.append(x)
        if len(steps) == 4:
            held = client.has_what()
            nannies = client.cluster.workers.values()
            ended.append(max(nannies, key=lambda nanny: len(held[nanny.worker_address])).pid)
            os.kill(ended[0], signal.SIGKILL)

    result = randlin.lsqr(chunked(A), b, callback=end_a_worker, **TIGHT)
    assert ended[0] not in client.run(os.getpid).values()
    assert result.converged
    assert_array_equal(result.x, expected)


def test_masked_entries_of_a_chunked_b_are_refused():
    with pytest.raises(ValueError, match="b has masked entries"):
        randlin.lsqr(chunked(A), da.ma.masked_greater(chunked(b), 1))
