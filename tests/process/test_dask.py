"""Dask as people have it set up: annotations, unknown sizes, query planning, a chosen scheduler."""

from collections import Counter
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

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


CHANGES = {
    "taller": lambda x: np.concatenate([x, x]),
    "shorter": lambda x: x[:-1],
    "wider": lambda x: np.column_stack([x, x]),
    "narrower": lambda x: x[..., :-1],
    "deeper": lambda x: x[..., None],
    "one number": lambda x: x.sum(),
}
CALLS = {
    "lsqr": lambda X: randlin.lsqr(X, B[:, 0]),
    "kaczmarz": lambda X: randlin.kaczmarz(X, B[:, 0]),
    "Gram": lambda X: randlin.GramOperator(X) @ np.ones(5),
}


def lying(values, chunks, change, form=np.asanyarray):
    """Return a Dask array whose second chunk of rows is not what it declares."""

    def one(block, block_id=None):
        return form(change(block) if block_id[0] == 1 else block)

    return da.from_array(values, chunks).map_blocks(one, meta=form(values[:0]))


@pytest.mark.parametrize("width", [5, 3], ids=["whole rows", "side by side"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_chunk_of_a_with_another_shape_is_refused(change, width):
    forms = [np.asarray] if change in ("deeper", "one number") else [np.asarray, sparse.csr_array]
    for form in forms:
        for call in CALLS.values():
            with pytest.raises(ValueError, match=r"[AX] has a chunk of shape"):
                call(lying(A, (100, width), CHANGES[change], form))


def test_chunks_side_by_side_cannot_make_up_for_each_other():
    def shifted(block, block_id=None):
        return A[:, :2] if block_id[1] == 0 else A[:, 2:]

    with pytest.raises(ValueError, match=r"chunk of shape \(300, [23]\)"):
        randlin.lsqr(da.from_array(A, (300, 3)).map_blocks(shifted, dtype=float), B[:, 0])


@pytest.mark.parametrize("b", [B[:, 0], B[:, :1], B], ids=["vector", "one", "two"])
@pytest.mark.parametrize("change", CHANGES)
def test_a_chunk_of_b_with_another_shape_is_refused(change, b):
    for X in da.from_array(A, (70, 5)), A:
        with pytest.raises(ValueError, match="b has a chunk of shape"):
            randlin.solve(X, lying(b, 100, CHANGES[change]))


def test_a_chunk_of_b_with_another_type_is_refused():
    with pytest.raises(TypeError, match="b has a chunk of complex128"):
        randlin.lsqr(da.from_array(A, (70, 5)), lying(B[:, 0], 100, lambda x: 1j * x))


@pytest.mark.parametrize("width", [5, 3], ids=["whole rows", "side by side"])
def test_a_chunk_with_corrupt_indices_is_refused(width):
    def corrupt(block):
        block = sparse.csc_array(block)
        block.indices[-1:] = 10**8
        return block

    with pytest.raises(ValueError, match="A has corrupt sparse indices"):
        randlin.lsqr(lying(A, (100, width), np.copy, corrupt), B[:, 0])


def test_unknown_sizes_must_agree_with_each_other():
    for change in "wider", "deeper":
        X = lying(A, (100, 5), CHANGES[change])
        with pytest.raises(ValueError, match="A has a chunk of shape"):
            randlin.lsqr(X.map_blocks(np.copy, chunks=((np.nan,) * 3, (5,))), B[:, 0])


def masked(values, chunks, hidden=True):
    return lying(values, chunks, lambda x: np.ma.array(x, mask=(x == x.max()) & hidden))


MASKS = {
    "A in whole rows": lambda m: randlin.lsqr(m(A, (100, 5)), B[:, 0]),
    "A side by side": lambda m: randlin.lsqr(m(A, (100, 2)), B[:, 0]),
    "A for spsolve": lambda m: randlin.spsolve(m(A[:5], 2), B[:5, 0]),
    "b beside chunks": lambda m: randlin.lsqr(da.from_array(A, (70, 5)), m(B[:, 0], 100)),
    "b beside an array": lambda m: randlin.lsqr(A, m(B[:, 0], 100)),
    "b with columns": lambda m: randlin.solve(A, m(B, (100, 1))),
    "b for a square system": lambda m: randlin.gmres(A[:5], m(B[:5, 0], 2)),
    "x0": lambda m: randlin.lsqr(A, B[:, 0], x0=m(A[0], 2)),
    "x0 with columns": lambda m: randlin.solve(A, B, m(B[:5], 2)),
    "M": lambda m: randlin.gmres(A[:5], B[:5, 0], M=m(np.linalg.inv(A[:5]), 2)),
    "weights": lambda m: randlin.GramOperator(A, weights=m(B[:, 0], 100)) @ A[0],
}


@pytest.mark.parametrize("case", MASKS)
def test_masked_entries_are_refused_and_an_empty_mask_changes_nothing(case):
    with pytest.raises(ValueError, match=f"{case.split()[0]} has masked entries"):
        MASKS[case](masked)
    found, plain = MASKS[case](partial(masked, hidden=False)), MASKS[case](da.from_array)
    assert_allclose(getattr(found, "x", found), getattr(plain, "x", plain))
