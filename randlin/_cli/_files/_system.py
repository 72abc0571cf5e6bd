"""Load the chosen A and b, check them against each other, and say where they came from."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from randlin import _checks
from randlin._cli._files import _columns, _edge_list, _graph, _header, _labels, _pairing
from randlin._cli._files._formats import contents
from randlin._cli._files._graph import Edges
from randlin._cli._files._labels import Label
from randlin._cli._files._opening import Allowance, dimensions, require_modest
from randlin._cli._files._stored import Stored, loaded
from randlin._cli._files._table import Text
from randlin._operators import as_matrix
from randlin._typing import Array, Block


@dataclass
class System:
    """A and b in double precision. b has two axes only if it has several columns."""

    A: Block
    b: Array
    # Which arrays were used, and what was assumed in reading them.
    title: str
    notes: list[str]


def read_system(
    a_path: Path,
    b_path: Path | None = None,
    *,
    a_name: str | None = None,
    b_name: str | None = None,
    laplacian: bool = False,
    seed: int = 0,
) -> System:
    """Read A, and b from the second file, or else from the first, or else make one up."""
    with _blaming(a_path):
        arrays = contents(a_path)
        stored_A = _pairing.matrix(arrays, a_name)
    if (stored_A.name or b_name) and b_path and b_path.exists() and b_path.samefile(a_path):
        b_path = None  # Naming the file twice must not part A from its own b.
    with _blaming(a_path, stored_A):
        A, labels, stored_b, remarks = _load_matrix(
            stored_A, b_name, laplacian, with_b=b_path is not None
        )
    sizes = A.sizes() if isinstance(A, Edges) else [A.shape[0]]

    b, column, source = None, None, b_path or a_path
    with _blaming(source):
        if b_path is not None:
            stored_b, column = _choose_right_side(contents(b_path), b_name, sizes[0])
        elif stored_b is None:
            stored_b = _pairing.partner(arrays, stored_A, b_name, sizes[0])
            remarks += [] if stored_b or b_name else _pairing.unused(arrays, stored_A, sizes[0])
    notes = [f"{a_path}: {remark}" for remark in remarks]
    if stored_b is not None:
        with _blaming(source, stored_b):
            b, given = _load_right_side(stored_b, column, sizes, labels, source, notes)
            if isinstance(A, Edges):
                A = A.filled(len(b))
                labels = A.nodes
            if order := _labels.order(given, labels, strict=isinstance(A, Edges) and A.named):
                b = b[order]
                notes.append(f"{source}: its rows are matched to A's by their labels")

    # Only now that b agrees is memory spent in proportion to A's rows.
    with _blaming(a_path, stored_A):
        if laplacian:
            edges = A if isinstance(A, Edges) else _graph.from_adjacency(_as_matrix(A))
            A, remarks = _graph.laplacian(edges)
            notes += remarks
        A = _as_matrix(A)
    if b is None:
        b = A @ np.random.default_rng(seed).standard_normal(A.shape[1])
    if laplacian:
        notes += _graph.balance(A, b)

    title = f"{'Laplacian of ' * laplacian}{_origin(a_path, stored_A)}, "
    title += "b = A @ random x" if stored_b is None else f"b from {_origin(source, stored_b)}"
    return System(A, b, title, notes)


def _origin(path: Path, array: Stored | None) -> str:
    return f"{path} ({array.name})" if array and array.name else str(path)


@contextmanager
def _blaming(path: Path, array: Stored | None = None) -> Iterator[None]:
    """Name the file in any error. On a damaged file the readers raise errors of every kind."""
    try:
        yield
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error)
        if isinstance(error, MemoryError):
            reason = f"out of memory in reading it: {reason}".removesuffix(": ")
        elif not isinstance(error, OSError | TypeError | ValueError):
            reason = f"the file is damaged ({reason or type(error).__name__})"
        raise ValueError(f"{_origin(path, array)}: {reason}") from error


def _load_matrix(
    stored: Stored, b_name: str | None, laplacian: bool, *, with_b: bool
) -> tuple[Block | Edges, Sequence[Label], Stored | None, list[str]]:
    """Return A or a graph's edges. Of a table, also the rows' labels, the column b and notes."""
    require_modest(stored.declared or ())
    A, labels, column, notes = stored.load(), list[str](), None, list[str]()
    if isinstance(A, Text):
        if laplacian and (graph := _edge_list.read(A)):
            return graph[0], graph[0].nodes, None, graph[1]
        b_name = _pairing.RANDOM if with_b or laplacian or stored.name else b_name
        with _edge_list.hinting(text := A):
            table = _header.body(text)
        notes = [] if laplacian else _edge_list.refuse_as_matrix(table, with_b=with_b)
        with _edge_list.hinting(text):
            A, b, table = _columns.matrix(table, b_name)
        labels, notes = table.labels, notes + table.notes
        column = None if b is None else loaded(b, f"column {b_name}")
        if laplacian and labels and sorted(set(table.names)) == sorted(labels):
            A = A[:, [table.names.index(label) for label in labels]]
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a matrix with rows and columns, but its shape is {A.shape}")
    return A, labels, column, notes


def _choose_right_side(
    arrays: list[Stored], name: str | None, rows: int
) -> tuple[Stored, str | None]:
    """Return b's array and, if the file is one table, the `name` of its column."""
    if [(each.name, each.declared) for each in arrays] == [("", None)]:
        return arrays[0], name
    return _pairing.right_side(arrays, name, rows), None


def _load_right_side(
    stored: Stored,
    column: str | None,
    sizes: Sequence[int],
    known: Sequence[Label],
    path: Path,
    notes: list[str],
) -> tuple[Array, list[str]]:
    """Return b with one of these `sizes`, and its rows' labels. Add to the `notes`."""
    if stored.declared:
        _fitted(stored.declared, sizes, notes)
    b, labels = stored.load(), list[str]()
    if isinstance(b, Text):
        b, table = _columns.right_side(_header.body(b, narrow=True), column, sizes, known)
        labels = table.labels
        notes += [f"{path}: {remark}" for remark in table.notes]
    shape = _fitted(b.shape, sizes, notes)
    if issparse(b):
        Allowance().spend(math.prod(shape) * np.dtype(float).itemsize)
        b = _as_matrix(b) if b.ndim == 2 else b
    return _double(_checks.array(b, "b")).reshape(shape), labels


def _fitted(shape: tuple[int, ...], sizes: Sequence[int], notes: list[str]) -> tuple[int, ...]:
    """Return the shape that b takes, or refuse it. The `notes` often hold the cause."""
    count, is_vector = math.prod(shape), sum(length != 1 for length in shape) <= 1
    if is_vector and count in sizes:
        return (count,)
    if len(shape) == 2 and shape[0] in sizes and count:
        return shape
    found = f"has {count:,} numbers" if is_vector else f"is {dimensions(shape)}"
    hints = ["each right-hand side must be a column"] * (not is_vector and shape[-1] in sizes)
    raise ValueError("; ".join([f"b {found}, but A has {sizes[0]:,} rows", *hints, *notes]))


def _double(values: Block) -> Block:
    return values.astype(np.promote_types(values.dtype, np.float64), copy=False)


def _as_matrix(A: Any) -> Block:
    if not issparse(A):
        return _double(_checks.array(A, "A"))
    as_matrix(A).require_finite()  # This checks the indices before SciPy's loops trust them.
    return csr_array(_double(A))
