"""The methods whose sketch picks rows or columns: Kaczmarz and coordinate descent."""

import numpy as np

from randlin._kernels._moves import COLUMN, COORDINATE, ROW
from randlin._problem._symmetry import is_hermitian
from randlin._projection._reader import RowReader, runs_along
from randlin._projection._row_steps import RowSteps
from randlin._projection._rule import PLAIN, Rule
from randlin._projection._steps import INDEFINITE, Halt, require_finite
from randlin._result import Status
from randlin._system import System
from randlin._typing import Array
from randlin._vectors import gaussian, magnitude, norm
from randlin.sketches._sampling import Probabilities, rarest

# With this many rows to a column, a run may end before it has seen most of them.
_VERY_TALL = 64


class KaczmarzSteps(RowSteps):
    """``B = I`` and ``S = I[:, R]``: x moves to the nearest point that solves the equations R.

    `blocks`, as ``(starts, members)``, fixes the sets R in advance; A must then be stored by rows.
    """

    move = ROW

    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        probabilities: Probabilities = "convenient",
        block_size: int = 1,
        relaxation: float = 1.0,
        blocks: tuple[Array, Array] | None = None,
        rule: Rule = PLAIN,
    ) -> None:
        m, n = system.A.shape
        convenient = isinstance(probabilities, str) and probabilities == "convenient"
        needs_all = blocks or block_size > 1 or convenient
        sparing = m > _VERY_TALL * n and not needs_all
        reader = RowReader(system.A, system.dtype, sparing=sparing, summed=bool(rule.box))
        super().__init__(
            reader, system.b, rng, probabilities, block_size, relaxation, blocks, rule=rule
        )

    def advance(self, x: Array, count: int) -> float:
        return self._project(x, count)


class DescentSteps(RowSteps):
    """``B = A`` and ``S = I[:, C]``: the coordinates C of x move to minimise the energy.

    Where columns are easier to read than rows, they serve as the rows of the conjugate system.
    """

    move = COORDINATE

    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        probabilities: Probabilities = "convenient",
        block_size: int = 1,
        relaxation: float = 1.0,
        blocks: tuple[Array, Array] | None = None,
        rule: Rule = PLAIN,
    ) -> None:
        A = system.A
        A.require_finite()
        transposed = not A.has_rows or (runs_along(A, transposed=True) and is_hermitian(A))
        reader = RowReader(A, system.dtype, transposed=transposed)
        self.conjugated = transposed and A.dtype.kind == "c"
        diagonal = A.diagonal()
        super().__init__(
            reader, system.b, rng, probabilities, block_size, relaxation, blocks, diagonal, rule
        )
        self._empty = np.flatnonzero(diagonal == 0)
        if self._empty.size:  # If A is semidefinite, the rest of such a row is zero too.
            image = A.matvec(gaussian(np.random.default_rng(0), len(diagonal), A.dtype))
            require_finite(magnitude(image))
            if image[self._empty].any():
                raise Halt(Status.BREAKDOWN, INDEFINITE)

    def amend(self, x: Array) -> None:
        """Put the unknowns of zero rows at their bounds, since the energy is linear in them."""
        if box := self._rule.box:
            lower, upper = (np.broadcast_to(side, x.shape)[self._empty] for side in box)
            slopes = self.b[self._empty] * self._sign
            ends = np.where(slopes > 0, upper, lower)
            x[self._empty] = np.where((slopes != 0) & np.isfinite(ends), ends, x[self._empty])

    def advance(self, x: Array, count: int) -> float:
        if not self.conjugated:
            return self._project(x, count)
        b, self.b = self.b, self.b.conj()
        try:
            return self._project(np.conjugate(x, out=x), count)
        finally:
            self.b = b
            np.conjugate(x, out=x)


class ColumnSteps(RowSteps):
    """``B = A^H A`` and ``S = A[:, C]``: the coordinates C of x move to minimise the residual.

    This is Kaczmarz's method on ``A^T conj(r) = 0``, whose multipliers are ``-conj(x)``.
    """

    move = COLUMN
    kept: Array

    def __init__(
        self,
        system: System,
        rng: np.random.Generator,
        probabilities: Probabilities = "convenient",
        block_size: int = 1,
        relaxation: float = 1.0,
        rule: Rule = PLAIN,
    ) -> None:
        reader = RowReader(system.A, system.dtype, transposed=True)
        zero = np.zeros(reader.count, system.dtype)
        super().__init__(reader, zero, rng, probabilities, block_size, relaxation, None, rule=rule)
        self.kept = system.b.copy()
        self._y = zero.copy()
        self.conjugated = system.dtype.kind == "c"

    def advance(self, x: Array, count: int) -> float:
        r = self.kept
        if self._ruled:  # Bounds are on x, so these steps move it and not the multipliers.
            self._y = x
        else:
            self._y.fill(0)
        try:
            self._project(np.conjugate(r, out=r) if self.conjugated else r, count)
        finally:
            if not self._ruled:
                x -= self._y.conj()
            if self.conjugated:
                np.conjugate(r, out=r)
        return norm(r)

    def wait(self, r: Array) -> float:
        return self._reader.count / self._size if self._p is None else rarest(self._p)
