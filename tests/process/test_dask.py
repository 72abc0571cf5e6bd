"""Dask as people have it set up: annotations, unknown sizes, query planning, a chosen scheduler."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose

import randlin
from tests.process.common import run

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")

rng = np.random.default_rng(0)
A, B = rng.standard_normal((300, 5)), rng.standard_normal((300, 2))
reads = Counter()


def fail_once(block, label, block_id=None):
    reads[label, block_id] += 1
    if reads[label, block_id] == 1:
        raise OSError("the store did not answer")
    return block


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.mark.slow
@pytest.mark.parametrize("case", ["kept", "read in every pass", "split columns", "unknown sizes"])
def test_retries_are_honoured(client, case, monkeypatch):
    if case == "read in every pass":
        monkeypatch.setattr("randlin._operators._chunks._RESIDENT_SHARE", 0)

    def flaky(values, chunks, label):
        with dask.annotate(retries=2):
            array = da.from_array(values, chunks)
            return array.map_blocks(fail_once, label, meta=np.empty((0,) * values.ndim))

    reads.clear()
    X = flaky(A, (100, 3 if case == "split columns" else 5), f"A, {case}")
    y = flaky(B[:, 0], 70, f"b, {case}")
    if case == "unknown sizes":
        X = X[da.ones(300, chunks=100) > 0]
    with dask.config.set(scheduler=client):
        result = randlin.lsqr(X, y, atol=1e-10, btol=1e-10)
    assert_allclose(result.x, np.linalg.lstsq(A, B[:, 0])[0], atol=1e-8)
    assert min(reads.values()) >= 2
    assert (max(reads.values()) > 3) == (case == "read in every pass")


@pytest.mark.parametrize("columns", [0, slice(1), slice(2)], ids=["vector", "one", "two"])
@pytest.mark.parametrize("rows", [5, 200], ids=["square", "tall"])
def test_unknown_chunk_sizes(rows, columns):
    kept = np.isin(np.arange(300), np.random.default_rng(1).choice(300, rows, replace=False))
    mask = da.from_array(kept, 100)
    X, Y = da.from_array(A, (100, 3))[mask], da.from_array(B, (100, 1))[mask][:, columns]
    result = randlin.solve(X, Y, rtol=1e-11)
    assert np.all(result.converged)
    assert_allclose(result.x, np.linalg.lstsq(A[kept], B[kept, columns])[0].squeeze(), atol=1e-7)
    assert np.isnan([X.shape[0], Y.shape[0]]).all()


@pytest.mark.slow
@pytest.mark.skipif(dask.__version__ < "2026", reason="query planning for arrays is incomplete")
def test_query_planning():
    script = """
        import dask.array as da

        rng = np.random.default_rng(0)
        A, B = rng.standard_normal((300, 5)), rng.standard_normal((300, 2))
        X = np.linalg.lstsq(A, B)[0]
        whole, split = da.from_array(A, (100, 5)), 2 * da.from_array(A / 2, (100, 3))
        assert hasattr(whole, "expr")
        unknown = whole.map_blocks(np.copy, chunks=((np.nan,) * 3, (5,)))
        for lazy in (whole, split, unknown, whole.map_blocks(sparse.csr_array)):
            for b in (B[:, 0], da.from_array(B[:, :1], 70)):
                assert np.allclose(randlin.lsqr(lazy, b, atol=1e-10, btol=1e-10).x, X[:, 0])
        assert np.allclose(randlin.solve(split, da.from_array(B, 70), rtol=1e-10).x, X)
        assert np.allclose(randlin.kaczmarz(split, A @ X[:, 0], rtol=1e-10).x, X[:, 0])
        gram = randlin.GramOperator(split, weights=np.ones(300))
        print(np.allclose(randlin.cg(gram, A.T @ B[:, 0], rtol=1e-10).x, X[:, 0]))
    """
    assert run(script, DASK_ARRAY__QUERY_PLANNING=True) == "True"
