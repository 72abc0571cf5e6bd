"""Recover the entries of an operator from its products.

Spikes show a few columns (`_detection`), to which a stencil is fitted (`_stencil`). The stencil's
pattern is coloured (`_colouring`), then read and checked (`_reading`). Rows that fail the check
ask for more spikes. What is no stencil is recovered by random colours (`_peeling`). A pattern
from the caller, or from the operator before, starts at the colouring. Sums that noise has spoilt
are made zero again (`_sums`).
"""

import logging
import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from randlin._checks import MEMORY_CAP
from randlin._operators._base import Matrix
from randlin._problem._budget import Budget
from randlin._problem._probing._colouring import Colouring, as_pattern, row_lengths
from randlin._problem._probing._detection import PatternDetector
from randlin._problem._probing._drifting import drifting_pattern
from randlin._problem._probing._peeling import Peeling
from randlin._problem._probing._products import (
    BudgetError,
    NoiseError,
    ProbingError,
    Products,
    UnstructuredError,
)
from randlin._problem._probing._reading import Reading, read
from randlin._problem._probing._sums import relative_noise, with_zero_sums
from randlin._problem._samples import Samples
from randlin._typing import Array, Sparse

__all__ = ["Prober", "ProbingError", "recover"]

# With this few columns, reading them all costs no more than a search.
_FEW_COLUMNS = 16
# Stencils that are read in full before giving up. Each is a repair of the one before.
_ATTEMPTS = 5
# The colours that a mesh takes, for each entry of its longest row.
_COLOURS_PER_ENTRY = 1.2
# The work of laying out and colouring an entry of a stencil.
_STENCIL_ENTRY = 10
# Bytes of the recovered matrix for each entry.
_ENTRY_BYTES = 12

_log = logging.getLogger("randlin")


class Prober:
    """Recovers one operator after another, and keeps the pattern for as long as it fits.

    A `pattern` is binding. Without one, an operator that has outgrown the last pattern found
    gets a new search. One that ran out of products goes on where it was, given the same operator.
    With `adjoint`, a wide operator is searched by columns, which are shorter than its rows.
    Laying out a stencil is charged to `work`.

    Attributes
    ----------
    needs : float
        The products that the next attempt should take: 0 if that is not known, and infinitely many
        if the last one failed for another reason than its budget.
    reason : str
        Why `recover` last gave up.
    noise : float
        The relative error of the last entries, or 0 if it was only rounding.
    failures, spoilt : int
        The searches that have failed for good, and those of them that noise has spoilt.
    """

    def __init__(
        self,
        pattern: Any = None,
        memory: float = MEMORY_CAP,
        work: Budget | None = None,
        *,
        adjoint: bool = False,
    ) -> None:
        self._work, self.failures, self.spoilt = work or Budget(), 0, 0
        self._pattern, self._memory, self._adjoint = pattern, memory, adjoint
        self._product: Products | None = None
        self._colouring: Colouring | None = None
        self._leaks = False
        self._row_length: float | None = None  # Of an operator that is known to be no stencil.
        self._peeling: Peeling | None = None
        self._peeled: Sparse | None = None  # A pattern that has yet to be coloured.
        self._earlier = 0
        self.samples: Samples | None = None
        self.needs, self.reason = 0.0, ""
        self._reading: Reading | None = None  # The last one, if it was noisy.
        self.noise = 0.0

    @property
    def knows_pattern(self) -> bool:
        """Whether the next operator can be read by colours."""
        return self._colouring is not None or self._peeled is not None

    @property
    def is_sparse(self) -> bool:
        """Whether a search has seen short columns, and lacks only the products to go on."""
        return self._row_length is not None and self.needs < math.inf

    @property
    def spent(self) -> int:
        """The products that have gone into all operators."""
        return self._earlier + (self._product.taken if self._product else 0)

    def taken(self, A: Matrix) -> int:
        """Return the products that have gone into this operator."""
        return self._product.taken if self._product and self._product.A is A else 0

    def on_course(self, A: Matrix) -> bool:
        """Tell whether a search of this operator has stopped near its end."""
        return bool(self.taken(A)) and self._peeling is not None and self._peeling.on_course

    def mostly_found(self, A: Matrix) -> int:
        """Count the entries of an unfinished search, if it has most rows of a Hermitian A."""
        peeling = self._peeling if self.taken(A) else None
        if peeling is None or not peeling.hermitian or 2 * peeling.open.size > A.shape[0]:
            return 0
        return peeling.count

    def partial(self) -> tuple[Sparse, Array]:
        """Return those entries, and the rows that lack some."""
        assert self._peeling is not None
        assert self._product is not None
        self._product.allow(1)
        return self._peeling.entries(), self._peeling.open

    def recover(
        self, A: Matrix, rng: np.random.Generator, *, budget: int | None = None
    ) -> Sparse | None:
        """Return the entries of A as a `csr_array`, or None, after at most `budget` products."""
        before = self.spent
        try:
            return self.require(A, rng, budget=budget)
        except ProbingError as error:
            _log.debug("probing gave up on %s: %s", A.name, error)
            self.reason, self.needs = str(error), math.inf
            self.spoilt += isinstance(error, NoiseError)
            if isinstance(error, BudgetError):  # Only the search for a stencil has to start over.
                lost = self.spent - before if self._row_length is None else 0
                self.needs = error.shortfall + 2 * lost
            return None

    def require(self, A: Matrix, rng: np.random.Generator, *, budget: int | None = None) -> Sparse:
        """Do as `recover`, but raise `ProbingError` with the reason in place of returning None."""
        if self._product is None or self._product.A is not A:
            if self._product is not None and self._product.A.shape != A.shape:
                self._colouring = self._peeled = self._row_length = None
            self._earlier = self.spent
            shared = self.samples if self.samples and self.samples.A is A else None
            self._product, self._peeling = Products(A, shared), None
        product = self._product
        product.allow(budget)
        reading = self._find(product, rng)
        self.noise = relative_noise(reading)
        self._reading = reading if self.noise else None
        return reading.matrix.T.conj().tocsr() if product.turned else reading.matrix

    def singular_entries(self, rng: np.random.Generator) -> Sparse | None:
        """Return the last entries with the zero sums that noise has spoilt, if they had any.

        It may take one product beyond the budget.
        """
        reading, product, self._reading = self._reading, self._product, None
        if reading is None or product is None or product.shape[0] != product.shape[1]:
            return None
        product.allow(1)
        return with_zero_sums(product, reading, rng)

    def _find(self, product: Products, rng: np.random.Generator) -> Reading:
        A = product.A
        if self._peeled is not None:
            self._colouring, self._peeled, self._leaks = Colouring(self._peeled), None, False
        if self._colouring is not None:
            reading = read(product, self._colouring, rng, leaks=self._leaks, trusted=True)
            if not reading.failed.size:
                return reading
            self._colouring = self._row_length = None

        if self._pattern is not None:
            return self._read_given(product, as_pattern(self._pattern, A.shape), rng)
        if min(A.shape) == 0:
            return Reading(csr_array(A.shape, dtype=A.dtype), np.empty(0), np.zeros(A.shape[0]))
        if A.shape[1] <= _FEW_COLUMNS:
            return self._read_given(product, csr_array(np.ones(A.shape, bool)), rng)
        if self._row_length is None:
            detector = PatternDetector(product, rng)
            try:
                return self._fit_stencil(product, detector, rng)
            except UnstructuredError:
                self._row_length = detector.column_length() * A.shape[1] / A.shape[0]
            if A.shape[0] > A.shape[1]:
                with suppress(UnstructuredError):
                    return self._read_given(product, drifting_pattern(product, rng), rng)
        if not (self._adjoint and A.shape[0] < A.shape[1]):
            return self._peel(product, self._row_length, rng)
        product.turn()
        reading = self._peel(product, self._row_length * A.shape[0] / A.shape[1], rng)
        self._colouring = self._peeled = None
        return reading

    def _keep(self, colouring: Colouring, leaks: bool) -> None:
        self._colouring, self._leaks, self.needs = colouring, leaks, colouring.count + 1

    def _read_given(self, product: Products, pattern: Sparse, rng: np.random.Generator) -> Reading:
        product.require(int(row_lengths(pattern).max(initial=0)) + 1)
        colouring = Colouring(pattern)
        reading = read(product, colouring, rng)
        if reading.failed.size:
            raise ProbingError(
                f"pattern lacks some of its entries, in {reading.failed.size} of the rows; "
                f"the first is row {reading.failed[0]}"
            )
        self._keep(colouring, False)
        return reading

    def _fit_stencil(
        self, product: Products, detector: PatternDetector, rng: np.random.Generator
    ) -> Reading:
        detector.survey()
        for attempts_left in reversed(range(_ATTEMPTS)):
            product.require(detector.width + 1)
            entries = product.shape[0] * len(detector.stencil)
            self._work.charge(_STENCIL_ENTRY * entries)
            # The entries stand for A, which a small cap does not count.
            if _ENTRY_BYTES * entries > max(self._memory, MEMORY_CAP):
                raise ProbingError("its entries would take more memory than the cap allows")
            colouring = Colouring(detector.stencil.pattern(product.shape))
            reading = read(product, colouring, rng, leaks=detector.leaks)
            if not reading.failed.size:
                self._keep(colouring, detector.leaks)
                return reading
            if attempts_left:
                detector.inspect(reading.failed)
        raise UnstructuredError

    def _peel(self, product: Products, row_length: float, rng: np.random.Generator) -> Reading:
        if (peeling := self._peeling) is None or peeling.ended:
            peeling = self._peeling = Peeling(product, rng, row_length, self._memory)
        reading = peeling.run()
        peeling.give_up(reading.failed)
        # A hub takes a colour for each of its entries, and a new search may take fewer products.
        colours = _COLOURS_PER_ENTRY * row_lengths(reading.matrix).max()
        self.needs = min(colours + 1, product.taken)
        if not reading.failed.size:
            self._peeling, self._peeled = None, reading.matrix if colours < product.taken else None
            return reading
        if colours < product.taken:  # Noise may have spoilt only the values.
            colouring = Colouring(reading.matrix)
            if not (reading := read(product, colouring, rng)).failed.size:
                self._peeling = None
                self._keep(colouring, False)
                return reading
        raise ProbingError(
            f"some are lost in its noise, in {reading.failed.size} of the rows; "
            "give their positions as pattern="
        )


def recover(
    A: Matrix, rng: np.random.Generator, *, pattern: Any = None, budget: int | None = None
) -> Sparse | None:
    """Return the entries of A, `scale` included, as a `csr_array`; or None if probing gives up.

    Only ``A.matvec`` is used, on 1-D vectors, and at most `budget` times.
    """
    return Prober(pattern).recover(A, rng, budget=budget)
