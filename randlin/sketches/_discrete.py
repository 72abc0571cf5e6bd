"""Sketches that take finitely many values."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from randlin import _checks
from randlin._stored import State, pack, unpack
from randlin._typing import Array, Block
from randlin.sketches._base import Sketch, checked_matrix, require_rows, selection
from randlin.sketches._sampling import IndexStream, checked_probabilities


class Discrete(Sketch):
    """``S`` is made of `_picks` distinct pieces from a numbered list."""

    _picks = 1
    _stored_names: tuple[str, ...] = ("probabilities",)

    def __init__(self, probabilities: str | ArrayLike) -> None:
        self.probabilities = checked_probabilities(probabilities)

    @abstractmethod
    def _count(self, m: int) -> int:
        """Return the number of pieces."""

    @abstractmethod
    def _matrix(self, m: int, pieces: Array) -> Block:
        """Return the ``S`` that is made of these pieces."""

    def _check(self, m: int) -> None:
        checked_probabilities(self.probabilities, self._count(m))

    def _draw(self, m: int, rng: np.random.Generator) -> Block:
        p = self.probabilities
        if isinstance(p, str) and p in ("convenient", "optimal"):
            raise ValueError(f"probabilities={p!r} depend on A, so only a solver can draw by them")
        given = None if isinstance(p, str) else p
        return self._matrix(m, IndexStream(self._count(m), rng, given, size=self._picks).take(1))


class Subsets(Discrete):
    """Columns of the identity at a random set of indices, drawn afresh for every step.

    Parameters
    ----------
    size : int
        The number of indices, or all that can be drawn if there are fewer.
    probabilities : str or array_like, optional
        As in `randlin.kaczmarz`, with one entry for each equation. The indices are drawn in turn,
        without repeats.

    Examples
    --------
    >>> from randlin import sketches
    >>> sketches.Subsets(3).sample(10).sum(axis=0)
    array([1., 1., 1.])
    """

    _stored_as = "sketches.Subsets"
    _stored_names = ("_picks",)

    def __init__(self, size: int, probabilities: str | ArrayLike = "uniform") -> None:
        super().__init__(probabilities)
        self.size = self._picks = _checks.count(size, "size", least=1)

    def _count(self, m: int) -> int:
        return m

    def _matrix(self, m: int, pieces: Array) -> Block:
        return selection(m, pieces)


class Coordinates(Subsets):
    """One column of the identity: a single equation for every step.

    Parameters
    ----------
    probabilities : str or array_like, optional
        As in `randlin.kaczmarz`, with one entry for each equation.

    Examples
    --------
    >>> from randlin import sketches
    >>> sketches.Coordinates([0.0, 1.0, 0.0]).sample(3).toarray().ravel()
    array([0., 1., 0.])
    """

    _stored_as = "sketches.Coordinates"

    def __init__(self, probabilities: str | ArrayLike = "uniform") -> None:
        super().__init__(1, probabilities)


class Partition(Discrete):
    """One of a fixed list of blocks of equations. A solver factors each block only once.

    Parameters
    ----------
    blocks : int or iterable of array_like
        The indices of each block; blocks may overlap. An integer stands for runs of that many
        consecutive equations.
    probabilities : str or array_like, optional
        As in `randlin.kaczmarz`, with one entry for each block.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> overlapping = randlin.sketches.Partition([[0, 1, 2], [2, 3]])
    >>> randlin.sketch_and_project(np.eye(4), np.ones(4), sketch=overlapping).x
    array([1., 1., 1., 1.])
    """

    _stored_as = "sketches.Partition"
    _stored_names = ("_blocks",)

    def __init__(
        self, blocks: int | Iterable[ArrayLike], probabilities: str | ArrayLike = "uniform"
    ) -> None:
        super().__init__(probabilities)
        self._blocks: list[Array] | None = None
        if isinstance(blocks, numbers.Number) or not isinstance(blocks, Iterable):
            self.size = _checks.count(blocks, "blocks", least=1)
            return
        self._blocks = [_index_set(block) for block in blocks]
        if not self._blocks:
            raise ValueError("blocks must hold at least one block")
        self.size = math.ceil(sum(map(len, self._blocks)) / len(self._blocks))

    def _check(self, m: int) -> None:
        if self._blocks and (last := max(block[-1] for block in self._blocks)) >= m:
            raise ValueError(f"sketch has a block with index {last}, but there are {m} equations")
        super()._check(m)

    def _count(self, m: int) -> int:
        return math.ceil(m / self.size) if self._blocks is None else len(self._blocks)

    def _layout(self, m: int) -> tuple[Array, Array]:
        """Return `starts` and `members`: block j is ``members[starts[j] : starts[j + 1]]``."""
        if self._blocks is None:
            return np.append(np.arange(0, m, self.size), m), np.arange(m)
        return np.cumsum([0, *map(len, self._blocks)]), np.concatenate(self._blocks)

    def _matrix(self, m: int, pieces: Array) -> Block:
        j = int(pieces[0])
        if self._blocks is None:
            return selection(m, np.arange(j * self.size, min((j + 1) * self.size, m)))
        return selection(m, self._blocks[j])


class Finite(Discrete):
    """One of a fixed list of matrices. A solver factors each sketched system only once.

    Parameters
    ----------
    matrices : iterable of array_like or sparse arrays
        Each of shape ``(m, q)`` or ``(m,)``, where ``q`` may differ between them.
    probabilities : str or array_like, optional
        As in `randlin.kaczmarz`, with one entry for each matrix.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> sketch = randlin.sketches.Finite([[1.0, 1.0], [1.0, -1.0]], [0.3, 0.7])
    >>> randlin.sketch_and_project(np.eye(2), [1.0, 2.0], sketch=sketch).x
    array([1., 2.])
    """

    _stored_as = "sketches.Finite"
    _other_names = ("_matrices",)

    def __init__(self, matrices: Iterable[Any], probabilities: str | ArrayLike = "uniform") -> None:
        super().__init__(probabilities)
        self._matrices = [checked_matrix(S, "sketch").copy() for S in matrices]
        if not self._matrices:
            raise ValueError("sketch must hold at least one matrix")
        self.size = max(math.ceil(np.mean([S.shape[1] for S in self._matrices])), 1)

    def _to_stored(self) -> State:
        return super()._to_stored() | {"matrices": list(map(pack, self._matrices))}

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        self._matrices = list(map(unpack, state["matrices"]))

    def _check(self, m: int) -> None:
        for S in self._matrices:
            require_rows(S, m)
        super()._check(m)

    def _count(self, m: int) -> int:
        return len(self._matrices)

    def _matrix(self, m: int, pieces: Array) -> Block:
        return self._matrices[pieces[0]].copy()


def _index_set(block: ArrayLike) -> Array:
    indices = np.asarray(block)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(f"blocks must each be a nonempty list of integers, got {block!r}")
    indices = np.unique(indices.astype(np.intp))
    if indices[0] < 0:
        raise ValueError(f"blocks must hold no negative index, got {indices[0]}")
    return indices
