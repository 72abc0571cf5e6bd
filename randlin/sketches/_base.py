"""What every distribution of sketches offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._operators import SparseMatrix
from randlin._stored import Stored
from randlin._typing import Array, Block, Seed, Sparse


class Sketch(Stored, ABC):
    """A distribution of the matrix ``S``, which turns ``Ax = b`` into ``S^H A x = S^H b``.

    A sketch holds no state and does not know ``A``, so one object serves many solves. To define
    your own, pass any function ``sketch(rng)`` to `randlin.sketch_and_project`.

    Attributes
    ----------
    size : int
        The number of columns of ``S``; their mean, rounded up, if it varies.

    Examples
    --------
    >>> from randlin import sketches
    >>> isinstance(sketches.Gaussian(), sketches.Sketch)
    True
    """

    size: int
    _stored_names: tuple[str, ...] = ("size",)

    def sample(self, m: int, rng: Seed = 0) -> Block:
        """Draw one ``S`` for a system of `m` equations.

        Parameters
        ----------
        m : int
            The number of rows.
        rng : seed or Generator, optional
            Pass one Generator again and again for independent draws.

        Returns
        -------
        ndarray or sparse array
            Of shape ``(m, q)``.

        Examples
        --------
        >>> from randlin import sketches
        >>> sketches.Subsets(2).sample(5).shape
        (5, 2)
        """
        self._check(_checks.count(m, "m", least=1))
        return self._draw(m, _checks.generator(rng))

    def _check(self, m: int) -> None:
        """Refuse a number of equations that does not fit."""

    @abstractmethod
    def _draw(self, m: int, rng: np.random.Generator) -> Block: ...

    def __repr__(self) -> str:
        return f"<{type(self).__name__} sketch, size={self.size}>"


def checked_matrix(S: Any, name: str) -> Block:
    """Return a finite matrix, dense or CSC, from a matrix or a single column."""
    if sparse.issparse(S) and S.ndim == 2:
        matrix = SparseMatrix(S, name)
        matrix.require_finite()
        return matrix.csc if matrix.scale == 1 else matrix.csc / matrix.scale
    S = _checks.array(S, name)
    if S.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix or a vector, got shape {S.shape}")
    return S[:, None] if S.ndim == 1 else S


def require_rows(S: Block, m: int) -> None:
    """Refuse a sketch that does not have one row for each equation."""
    if S.shape[0] != m:
        raise ValueError(f"sketch must have {m} rows, one for each equation, got shape {S.shape}")


def selection(m: int, indices: Array) -> Sparse:
    """Return the columns `indices` of the identity."""
    q = len(indices)
    return sparse.csc_array((np.ones(q), np.array(indices), np.arange(q + 1)), shape=(m, q))
