"""Run a function on each row chunk of Dask arrays, where the chunk lives.

Every graph built here is as deep as a tree over the chunks, and refers only to the caller's
arrays or to results kept by `keep`. So no graph grows with the iterations, and Dask can redo
whatever a lost worker held. Sums follow a tree fixed by the chunks' positions, so their bits do not
depend on the workers.

Dask never compares a chunk with what its array declares, so each goes through `checked` before
anything joins, cuts or reads it.
"""

import sys
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._operators._sparse import SparseMatrix
from randlin._stored import former
from randlin._typing import Array, Block

# Results that one task combines. More make the tree shallower, and hold more in memory at once.
_FAN_IN = 4
# An array is kept on the cluster if it takes at most this share of the workers' memory.
# Otherwise every pass reads it from its source.
_RESIDENT_SHARE = 0.5

__getattr__ = former(__name__)


def is_dask_array(value: Any) -> bool:
    """Tell, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def measured(array: Any, name: str) -> Any:
    """Return a Dask array with the sizes of its chunks, which may take a pass."""
    if not np.isnan(array.shape).any():
        return array
    from dask.array.utils import meta_from_array

    shapes = fold(_shape, (array.ndim, name), Chunks.of(array), combine=stack)
    shapes = shapes.reshape(*array.numblocks, -1)
    sizes = tuple(
        tuple(np.moveaxis(shapes[..., axis], axis, 0).reshape(count, -1)[:, 0].tolist())
        for axis, count in enumerate(array.numblocks)
    )
    return array.map_blocks(_itself, chunks=sizes, meta=meta_from_array(array))


def with_known_chunks(b: Any) -> Any:
    """Return a right-hand side whose chunks, if it has any, are dense and just as it declares."""
    if not is_dask_array(b):
        return b
    b, dtype = measured(b, "b"), _checks.floating(b.dtype, "b")
    check = partial(_dense_chunk_of_b, b.chunks, dtype)
    return b.map_blocks(check, dtype=dtype, meta=np.empty((0,) * b.ndim, dtype))


def checked(block: Any, shape: tuple[int, ...], dtype: np.dtype[Any], name: str) -> Block:
    """Return a chunk as a NumPy or SciPy array of `dtype`, if it is what its array declares."""
    if hasattr(block, "to_scipy_sparse") and block.ndim == 2:  # pydata/sparse
        block = block.to_scipy_sparse()
    if not sparse.issparse(block):
        block = _checks.unmasked(block, name)
    if block.shape != shape:
        raise ValueError(
            f"{name} has a chunk of shape {block.shape}, but its chunks say {shape}; "
            "give map_blocks the true sizes with chunks="
        )
    if not np.can_cast(block.dtype, dtype, "same_kind"):
        raise TypeError(f"{name} has a chunk of {block.dtype}, but its dtype says {dtype}")
    return block if block.dtype == dtype else block.astype(dtype)


def has_sparse_chunks(array: Any) -> bool:
    """Tell whether a Dask array says that its chunks are SciPy's sparse matrices."""
    from dask.array.utils import meta_from_array

    return bool(sparse.issparse(meta_from_array(array)))


class Chunks:
    """Values in a task graph, prepared for many passes. It is a Dask collection of its own.

    The graph stays in layers, since those carry the caller's annotations, such as retries.
    """

    def __init__(self, graph: Any, keys: list[Any], scheduler: Any) -> None:
        from dask.highlevelgraph import HighLevelGraph

        if not isinstance(graph, HighLevelGraph):
            graph = HighLevelGraph.from_collections(_name("source"), dict(graph))
        self.graph, self.keys, self.__dask_scheduler__ = graph, keys, scheduler

    @classmethod
    def of(cls, array: Any) -> "Chunks":
        """Take the chunks of a Dask array, row by row."""
        import dask

        if hasattr(array, "optimize"):  # Under query planning.
            array = array.optimize()
        elif not any(layer.annotations for layer in array.__dask_graph__().layers.values()):
            (array,) = dask.optimize(array)  # It fuses layers, which would drop annotations.
        keys = array.__dask_keys__()
        for _ in range(array.ndim - 1):
            keys = [key for row in keys for key in row]
        return cls(array.__dask_graph__(), keys, array.__dask_scheduler__).only(keys)

    @classmethod
    def in_whole_rows(cls, array: Any, dtype: np.dtype[Any], name: str) -> "Chunks":
        """Take a matrix and join the chunks side by side. `rechunk` cannot join sparse ones."""
        chunks, (heights, widths) = cls.of(array), array.chunks
        if (across := len(widths)) == 1:
            return chunks
        join = partial(_whole_rows, widths, dtype, name)
        rows = (chunks.keys[k : k + across] for k in range(0, len(chunks.keys), across))
        return chunks.then([(partial(join, m), *row) for m, row in zip(heights, rows, strict=True)])

    def settled(self, size: float) -> "Chunks":
        """Keep these chunks, of `size` bytes in all, on a cluster that has room."""
        if (client := _client()) is not None:
            limits = [w["memory_limit"] for w in client.scheduler_info()["workers"].values()]
            # The scheduler may describe only a few of its workers.
            room = np.mean(limits) * len(client.nthreads()) if limits else 0
            if not room or size <= _RESIDENT_SHARE * room:
                return self.persisted()
        return self

    def only(self, keys: list[Any]) -> "Chunks":
        """Drop all that `keys` do not need."""
        return Chunks(self.graph.cull(set(keys)), keys, self.__dask_scheduler__)

    def then(self, tasks: list[Any], *others: "Chunks") -> "Chunks":
        """Return the values of `tasks`, which may name the keys of these chunks and of `others`."""
        from dask.highlevelgraph import HighLevelGraph

        name = _name("pass")
        layer = {(name, i): task for i, task in enumerate(tasks)}
        graph = HighLevelGraph.from_collections(name, layer, [self, *others])
        return Chunks(graph, list(layer), self.__dask_scheduler__)

    def grouped(self, combine: Callable[..., Any], size: int) -> "Chunks":
        """Combine each run of `size` values."""
        starts = range(0, len(self.keys), size)
        return self.then([(combine, *self.keys[k : k + size]) for k in starts])

    def persisted(self) -> "Chunks":
        """Compute the values, and leave them where they are for as long as the result lives."""
        import dask

        kept: Chunks
        if (client := _client()) is None:
            (kept,) = dask.persist(self, optimize_graph=False)
        else:  # Older releases of `dask.persist` fetch the values unless the client is the default.
            kept = client.persist(self, optimize_graph=False)
        return kept

    def __dask_graph__(self) -> Any:
        return self.graph

    def __dask_keys__(self) -> list[Any]:
        return self.keys

    def __dask_layers__(self) -> list[str]:
        return [name for name, users in self.graph.dependents.items() if not users]

    def __dask_tokenize__(self) -> Any:
        return self.keys

    def __dask_postcompute__(self) -> tuple[Any, tuple[Any, ...]]:
        return itemgetter(0), ()

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any, ...]]:
        return Chunks, (self.keys, self.__dask_scheduler__)

    @staticmethod
    def __dask_optimize__(graph: Any, keys: Any, **options: Any) -> Any:
        return graph


def fold(
    function: Callable[..., Any],
    shared: Any,
    *sources: Chunks,
    combine: Callable[..., Any] | None = None,
    only: Sequence[int] | None = None,
) -> Any:
    """Combine ``function(i, shared, *chunks)`` over the chunks i, by default into their sum."""
    import dask

    level = _mapped(function, shared, sources, only)
    while len(level.keys) > 1:
        level = level.grouped(combine or add, _FAN_IN)
    if only is not None:
        level = level.only(level.keys)
    if (client := _client()) is not None:  # It spares the task that `dask.compute` would add.
        return client.get(level.graph, level.keys)[0]
    return dask.compute(level, optimize_graph=False)[0]


def keep(function: Callable[..., Array], shared: Any, *sources: Chunks) -> Chunks:
    """Compute a vector ``function(i, shared, *chunks)`` for each chunk, and leave it there."""
    return _mapped(function, shared, sources, None).persisted()


def stack(*parts: Block) -> Block:
    """Combine results by putting one below the other."""
    if any(map(sparse.issparse, parts)):
        return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
    return np.concatenate(parts)


def add(first: Any, *rest: Any) -> Any:
    """Combine results into their sum, and change none of them."""
    with np.errstate(all="ignore"):
        total = first + rest[0] if rest else first
        for part in rest[1:]:
            total += part
    return total


def _mapped(
    function: Callable[..., Any], shared: Any, sources: Sequence[Chunks], only: Sequence[int] | None
) -> Chunks:
    key = _name("shared")
    common = Chunks({key: (partial(_itself, shared),)}, [key], sources[0].__dask_scheduler__)
    tasks = [
        (partial(function, i), key, *(source.keys[i] for source in sources))
        for i in (range(len(sources[0].keys)) if only is None else only)
    ]
    return common.then(tasks, *sources)


def _client() -> Any:
    """Return the client of `dask.distributed` that computations go to, if there is one."""
    import dask

    if (distributed := sys.modules.get("distributed")) is None:
        return None
    chosen = dask.config.get("scheduler", None)
    if isinstance(chosen, distributed.Client):
        return chosen
    if chosen in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            return distributed.get_client()
    return None


def _shape(i: int, shared: tuple[int, str], block: Block) -> Array:
    (ndim, name), shape = shared, np.shape(block)
    if len(shape) != ndim:
        raise ValueError(f"{name} has a chunk of shape {shape}, but says that it is {ndim}-D")
    return np.array([shape])


def _dense_chunk_of_b(
    sizes: Sequence[Sequence[int]], dtype: np.dtype[Any], block: Any, block_id: Sequence[int] = ()
) -> Array:
    shape = tuple(along[k] for along, k in zip(sizes, block_id, strict=True))
    return checked(_checks.unmasked(block, "b"), shape, dtype, "b")


def _whole_rows(
    widths: Sequence[int], dtype: np.dtype[Any], name: str, height: int, *given: Any
) -> Block:
    blocks = [checked(x, (height, n), dtype, name) for x, n in zip(given, widths, strict=True)]
    if any(map(sparse.issparse, blocks)):
        # SciPy's own conversions take the indices on trust.
        parts = [sparse.csr_array(x) if isinstance(x, np.ndarray) else x for x in blocks]
        parts = [SparseMatrix(part, name, rescale=False).csr for part in parts]
        return sparse.hstack(parts, format="csr")
    return np.hstack(blocks)


def _itself(value: Any) -> Any:
    return value


def _name(purpose: str) -> str:
    return f"randlin-{purpose}-{uuid.uuid4().hex}"
