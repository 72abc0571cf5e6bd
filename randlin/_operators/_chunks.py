"""Run a function on each row chunk of Dask arrays, where the chunk lives.

Every graph built here is as deep as a tree over the chunks, and refers only to the caller's
arrays or to results kept by `keep`. So no graph grows with the iterations, and Dask can redo
whatever a lost worker held. Sums follow a tree fixed by the chunks' positions, so their bits do not
depend on the workers.
"""

import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from randlin._typing import Array, Block

# Results that one task combines. More make the tree shallower, and hold more in memory at once.
_FAN_IN = 4
# An array is kept on the cluster if it takes at most this share of the workers' memory.
# Otherwise every pass reads it from its source.
_RESIDENT_SHARE = 0.5


def is_dask_array(value: Any) -> bool:
    """Tell, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def with_known_chunks(array: Any) -> Any:
    """Return `array` with the sizes of its chunks, which may take a pass to learn."""
    if not np.isnan(array.shape).any():
        return array
    return array.copy().compute_chunk_sizes()


def whole_rows(array: Any) -> Any:
    """Join the chunks that lie side by side. Unlike ``rechunk``, this takes sparse ones too."""
    if array.numblocks[1] == 1:
        return array
    name, graph = _name("rows"), dict(array.__dask_graph__())
    for i, keys in enumerate(array.__dask_keys__()):
        graph[name, i, 0] = (_side_by_side, *keys)
    return type(array)(graph, name, (array.chunks[0], array.shape[1:]), meta=array._meta)


def _side_by_side(*blocks: Block) -> Block:
    if any(map(sparse.issparse, blocks)):
        return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")
    return np.hstack(blocks)


class Chunks:
    """A Dask array with one chunk across, prepared for many passes."""

    def __init__(self, array: Any) -> None:
        self.array = array  # It keeps the futures alive.
        self.keys = [key[0] if isinstance(key, list) else key for key in array.__dask_keys__()]
        self.graph = dict(array.__dask_graph__())

    @classmethod
    def settled(cls, array: Any, size: float) -> "Chunks":
        """Keep an array of `size` bytes on the caller's cluster, if there is one with room."""
        import dask

        client = getattr(dask.base.get_scheduler(collections=[array]), "__self__", None)
        if hasattr(client, "scheduler_info"):
            assert client is not None
            limits = [w["memory_limit"] for w in client.scheduler_info()["workers"].values()]
            # The scheduler may describe only a few of its workers.
            room = np.mean(limits) * len(client.nthreads()) if limits else 0
            if not room or size <= _RESIDENT_SHARE * room:
                return cls(array.persist())
        return cls(dask.optimize(array)[0])


def fold(
    function: Callable[..., Any],
    shared: Any,
    *sources: Chunks,
    combine: Callable[..., Any] | None = None,
    only: Sequence[int] | None = None,
) -> Any:
    """Combine ``function(i, shared, *chunks)`` over the chunks i, by default into their sum."""
    import dask

    name, graph = _tasks(function, shared, sources, only)
    level = [(name, i) for i in (range(len(sources[0].keys)) if only is None else only)]
    while len(level) > 1:
        name, groups = _name("fold"), range(0, len(level), _FAN_IN)
        graph.update({(name, k): (combine or add, *level[k : k + _FAN_IN]) for k in groups})
        level = [(name, k) for k in groups]
    if only is not None:
        graph = dask.optimization.cull(graph, level)[0]
    return dask.base.get_scheduler(collections=[sources[0].array])(graph, level)[0]


def keep(function: Callable[..., Array], shared: Any, *sources: Chunks) -> Chunks:
    """Compute a vector ``function(i, shared, *chunks)`` for each chunk, and leave it there."""
    name, graph = _tasks(function, shared, sources, None)
    unknown = (np.nan,) * len(sources[0].keys)
    return Chunks(type(sources[0].array)(graph, name, (unknown,), float).persist())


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


def _tasks(
    function: Callable[..., Any], shared: Any, sources: Sequence[Chunks], only: Sequence[int] | None
) -> tuple[str, dict[Any, Any]]:
    name, common = _name("pass"), _name("shared")
    graph: dict[Any, Any] = {common: (partial(_itself, shared),)}
    for source in sources:
        graph.update(source.graph)
    for i in range(len(sources[0].keys)) if only is None else only:
        graph[name, i] = (partial(function, i), common, *(source.keys[i] for source in sources))
    return name, graph


def _itself(value: Any) -> Any:
    return value


def _name(purpose: str) -> str:
    return f"randlin-{purpose}-{uuid.uuid4().hex}"
