"""Recover the entries of an operator from its products.

Spikes show a few columns (`_scout`), to which a stencil is fitted (`_stencil`). The stencil's
pattern is coloured (`_colouring`), then read and checked (`_reading`). Rows that fail the check
send the scout out again. A pattern from the caller starts at the colouring.
"""

import logging
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from randlin._analysis._probing._colouring import Colouring, as_pattern, row_lengths
from randlin._analysis._probing._drifting import drifting_pattern
from randlin._analysis._probing._products import ProbingError, Products, UnstructuredError
from randlin._analysis._probing._reading import read
from randlin._analysis._probing._scout import Scout
from randlin._operators._base import Matrix
from randlin._typing import Sparse

__all__ = ["Prober", "ProbingError", "recover"]

# With this few columns, reading them all costs no more than a search.
_FEW_COLUMNS = 16
# Stencils that are read in full before giving up. Each is a repair of the one before.
_ATTEMPTS = 5

_log = logging.getLogger("randlin")


class Prober:
    """Recovers one operator after another, and keeps the colouring for as long as it fits.

    A `pattern` is binding. Without one, an operator that has outgrown the last stencil found
    gets a new search.
    """

    def __init__(self, pattern: Any = None) -> None:
        self._pattern = pattern
        self._colouring: Colouring | None = None
        self._shape: tuple[int, int] | None = None
        self._leaks = False

    def recover(
        self, A: Matrix, rng: np.random.Generator, *, budget: int | None = None
    ) -> Sparse | None:
        """Return the entries of A as a `csr_array`, or None, after at most `budget` products."""
        try:
            return self.require(A, rng, budget=budget)
        except ProbingError as error:
            _log.debug("probing gave up on %s: %s", A.name, error)
            return None

    def require(self, A: Matrix, rng: np.random.Generator, *, budget: int | None = None) -> Sparse:
        """Do as `recover`, but raise `ProbingError` with the reason in place of returning None."""
        product = Products(A, budget)
        if self._colouring is not None and A.shape == self._shape:
            reading = read(product, self._colouring, rng, leaks=self._leaks, trusted=True)
            if not reading.failed.size:
                return reading.matrix
        self._colouring, self._shape = None, A.shape

        if self._pattern is not None:
            return self._read_given(product, as_pattern(self._pattern, A.shape), rng)
        if min(A.shape) == 0:
            return csr_array(A.shape, dtype=A.dtype)
        if A.shape[1] <= _FEW_COLUMNS:
            return self._read_given(product, csr_array(np.ones(A.shape, bool)), rng)
        try:
            return self._search(product, rng)
        except UnstructuredError:
            if A.shape[0] <= A.shape[1]:
                raise
        return self._read_given(product, drifting_pattern(product, rng), rng)

    def _read_given(self, product: Products, pattern: Sparse, rng: np.random.Generator) -> Sparse:
        product.require(int(row_lengths(pattern).max(initial=0)) + 1)
        colouring = Colouring(pattern)
        reading = read(product, colouring, rng)
        if reading.failed.size:
            raise ProbingError(
                f"pattern lacks some of its entries, in {reading.failed.size} of the rows; "
                f"the first is row {reading.failed[0]}"
            )
        self._colouring, self._leaks = colouring, False
        return reading.matrix

    def _search(self, product: Products, rng: np.random.Generator) -> Sparse:
        scout = Scout(product, rng)
        scout.survey()
        for attempts_left in reversed(range(_ATTEMPTS)):
            colouring = Colouring(scout.stencil.pattern(product.shape))
            reading = read(product, colouring, rng, leaks=scout.leaks)
            if not reading.failed.size:
                self._colouring, self._leaks = colouring, scout.leaks
                return reading.matrix
            if attempts_left:
                scout.inspect(reading.failed)
        raise UnstructuredError


def recover(
    A: Matrix, rng: np.random.Generator, *, pattern: Any = None, budget: int | None = None
) -> Sparse | None:
    """Return the entries of A, `scale` included, as a `csr_array`; or None if probing gives up.

    Only ``A.matvec`` is used, on 1-D vectors, and at most `budget` times.
    """
    return Prober(pattern).recover(A, rng, budget=budget)
