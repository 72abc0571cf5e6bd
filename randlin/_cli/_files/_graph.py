"""Build the Laplacian of an undirected graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from randlin._cli._files._decoding import quoted
from randlin._typing import Array, Block, Sparse

# Two weights of one edge, or a sum and zero, may differ by this much, relatively, from rounding.
_ROUNDING = 1e-8


@dataclass
class Edges:
    """Edges as a file lists them. Their ends are positions in `nodes`."""

    nodes: Sequence[Any]  # Names, or whole numbers of any length that rise.
    tails: Array
    heads: Array
    weights: Array

    @property
    def named(self) -> bool:
        """Whether the nodes have names, and so no order of their own."""
        return isinstance(self.nodes[0], str)

    def sizes(self) -> list[int]:
        """Return the lengths that b may have: gaps in the nodes' numbers may be lone nodes."""
        nodes = self.nodes
        if self.named or nodes[0] < 0 or nodes[-1] - nodes[0] < len(nodes):
            return [len(nodes)]
        return [len(nodes), nodes[-1] + 1, *[nodes[-1]] * bool(nodes[0])]

    def filled(self, size: int) -> "Edges":
        """Return the graph with as many nodes as one of its `sizes`."""
        if size == len(self.nodes):
            return self
        first = self.nodes[-1] + 1 - size
        rows = np.array(self.nodes) - first
        return Edges(range(first, first + size), rows[self.tails], rows[self.heads], self.weights)

    def order(self) -> str:
        """Say which row belongs to which node."""
        if self.named:
            return "the rows are the nodes in the order of their first mention"
        first, last = self.nodes[0], self.nodes[-1]
        gaps = ", without those that are in no edge" if last - first >= len(self.nodes) else ""
        return f"the rows are the nodes {first} to {last}{gaps}"


def from_adjacency(A: Block) -> Edges:
    """Return the nonzero entries as edges."""
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"an adjacency matrix must be square, not {A.shape[0]} x {A.shape[1]}")
    entries = coo_array(A)
    entries.eliminate_zeros()
    return Edges(range(1, A.shape[0] + 1), entries.row, entries.col, entries.data)


def laplacian(edges: Edges) -> tuple[Sparse, list[str]]:
    """Return the Laplacian, and notes. An edge counts once, however often it is listed."""
    proper = edges.tails != edges.heads
    tails, heads, weights = edges.tails[proper], edges.heads[proper], edges.weights[proper]
    low, high, n = np.minimum(tails, heads), np.maximum(tails, heads), len(edges.nodes)

    def edge(k: int) -> str:
        ends = (edges.nodes[low[k]], edges.nodes[high[k]])
        return f"the edge between {' and '.join(map(quoted if edges.named else str, ends))}"

    if weights.dtype.kind == "c":
        raise ValueError("the weights of a graph must be real")
    if (wrong := np.flatnonzero((weights < 0) | ~np.isfinite(weights))).size:
        raise ValueError(
            f"{edge(wrong[0])} has the weight {weights[wrong[0]]:g}, but weights must be finite "
            "and not negative; if this is a Laplacian already, leave out --laplacian"
        )
    keys = low.astype(np.int64) * n + high
    _, firsts, copies = np.unique(keys, return_index=True, return_inverse=True)
    kept = weights[firsts]
    if (wrong := np.flatnonzero(abs(weights - kept[copies]) > _ROUNDING * weights)).size:
        k = wrong[0]
        raise ValueError(
            f"{edge(k)} has the weights {kept[copies[k]]:.10g} and {weights[k]:.10g}; "
            "give each edge one weight"
        )
    W = csr_array((kept, (low[firsts], high[firsts])), shape=(n, n))
    W = W + W.T
    notes = [f"{len(kept):,} undirected edges, of {len(proper):,} listed", edges.order()]
    if loops := len(proper) - len(weights):
        notes.append(f"self-loops are left out ({loops:,})")
    return csr_array(diags_array(W.sum(axis=1)) - W), notes


def balance(L: Sparse, b: Array) -> list[str]:
    """Return notes on the graph's components, on each of which b must sum to zero."""
    count, labels = connected_components(L, directed=False)
    notes = [f"the graph has {count:,} connected components"] * (count > 1)
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    if np.any(abs(members @ b) > _ROUNDING * (members @ abs(b))):
        notes.append("b does not sum to zero on each component, so no x solves the system exactly")
    return notes
