"""The methods on offer for one square matrix, each with its price.

A price is the work of the set-up and of a typical solve. Most are quoted in steps of plain GMRES,
and their order is that in which the methods are tried. A lower one tries its method sooner, at the
risk of a wasted set-up.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.sparse import issparse

from randlin._krylov._arnoldi import Arnoldi
from randlin._operators import DenseMatrix, Matrix, SparseMatrix
from randlin._analysis._reading import as_sparse, explicit, read_entries
from randlin._analysis._probing import Prober
from randlin._analysis._symmetry import DIFFERENCE_NOISE, asymmetry, looks_definite
from randlin._policy import _general_methods as methods
from randlin._policy._definite import DefinitePlan
from randlin._policy._forecast import LOOP_OVERHEAD
from randlin._policy._general_methods import Method
from randlin._typing import Sparse
from randlin._vectors import epsilon
from randlin.preconditioners._kaczmarz import BLOCK_SIZE, largest_block

# SciPy's default length of a cycle.
RESTART = 20
# The second size of Kaczmarz blocks, as a multiple of the first.
_BLOCK_GROWTH = 16
# The share of a product by which a cycle may miss Lanczos's recurrence if A is Hermitian.
_LANCZOS_DEFECT = 1e-2
# Probing may take this many products, plus this share of those that plain cycles would need.
_PROBES, _PROBING_SHARE = 16, 0.2
# Rows that can be read count as sparse below this density.
_SPARSE = 0.1
# An operator up to this size may be read column by column. The work grows as its square.
_READABLE = 30_000


@dataclass
class Offer:
    """A method that can be built. A `build` that only finds entries makes new offers instead.

    Attributes
    ----------
    patience : float
        The share of a rival's price that the method spends before it gives way. A restarted method
        shows its rate at once; the others speed up as they go.
    returns : bool
        Whether it may have a second turn in one solve.
    """

    key: str
    build: Callable[[], Method | None]
    first_price: float
    patience: float = 0.5
    returns: bool = True
    method: Method | None = None
    open: bool = True
    price: float = field(init=False)

    def __post_init__(self) -> None:
        self.price = self.first_price


class Offers(dict[str, Offer]):
    """The offers for `A` by key. `previous` are those for an earlier matrix, with their set-up.

    Attributes
    ----------
    entries : SparseMatrix or None
        The entries of A, once they are known and sparse.
    steps_ahead : float
        The forecast for the running method. It limits the products spent on learning about A.
    steps_allowed : float
        What the caller's limit leaves.
    """

    def __init__(
        self,
        A: Matrix,
        entries: SparseMatrix | None,
        rng: np.random.Generator,
        previous: "Offers | None",
    ) -> None:
        self.A, self._rng = A, rng
        self.entries = A if isinstance(A, SparseMatrix) else entries
        self.steps_ahead = self.steps_allowed = math.inf
        self.note: Callable[[str], object] = lambda sentence: None
        self.definite: DefinitePlan | None = None if previous is None else previous.definite
        self._prober: Prober = Prober() if previous is None else previous._prober
        self._noise = 1000 * epsilon(A.dtype) if A.stored else DIFFERENCE_NOISE
        self._listed = False
        self._observed = self._asymmetric = self._indefinite = False

    def observe(self, cycle: Arnoldi) -> None:
        """Learn from the first cycle of plain GMRES what an operator cannot be."""
        A = self.A
        if not (self._observed or A.stored or A.has_rows or A.has_columns):
            self._observed = True
            self._asymmetric = cycle.asymmetry(RESTART) > _LANCZOS_DEFECT
            self._indefinite = cycle.is_indefinite(RESTART)

    def add(
        self,
        key: str,
        build: Callable[[], Method | None],
        price: float,
        patience: float = 0.5,
        returns: bool = True,
    ) -> None:
        """Make an offer."""
        self[key] = Offer(key, build, price, patience, returns)

    def ready(self, key: str) -> Offer | None:
        """Build an offer's method, or withdraw the offer if there is none to build."""
        offer = self.get(key)
        if offer is not None and offer.method is None:
            offer.method = offer.build()
            if offer.method is None:
                del self[key]
        return self.get(key)

    def survey(self) -> None:
        """List the offers. An easy system is solved before anyone asks for them."""
        if not self._listed:
            self._listed = True
            if self.entries is None:
                self._offer_products()
            else:
                self._offer_entries(self.entries)

    def _offer_products(self) -> None:
        A, n, rng = self.A, self.A.shape[0], self._rng
        step = methods.gmres_step_work(A, RESTART)
        self.add("entries", self._find_entries, 30 * step)
        self.add("definite", self._definite, 35 * step)
        if not methods.is_exact(A):
            self.add("symmetric", partial(self._symmetric, A), 38 * step, patience=1)
            exact = partial(methods.long_cycles, A, rng, sketch=False)
            self.add("long, exact", exact, 20_000 * step)
        self.add("long", partial(methods.long_cycles, A, rng), 40 * step, returns=False)
        if isinstance(A, DenseMatrix):
            self.add("equilibrated", partial(methods.equilibrated, A, rng), 100 * step)
        if n <= _READABLE:
            self.add("all entries", self._read_all, math.inf if methods.is_exact(A) else n * step)

    def _offer_entries(self, A: SparseMatrix) -> None:
        n, rng = A.shape[0], self._rng
        step = methods.gmres_step_work(A, RESTART)
        sparse_algebra = 400 * LOOP_OVERHEAD  # The fixed cost of a set-up in scipy.sparse.
        self.add("definite", self._definite, 25 * step)
        self.add("diagonal ILU", partial(methods.diagonal_ilu, A, rng), 30 * step, patience=0)
        self.add("symmetric", partial(self._symmetric, A), 100 * step, patience=1)
        multigrid = partial(methods.multigrid, A, rng)
        self.add("multigrid", multigrid, 150 * step + sparse_algebra, patience=0)

        # Sweeps take a few times as many steps as a plane mesh of this size is wide.
        sweep = 6 * A.work + 20 * n + 3 * LOOP_OVERHEAD
        price = 400 * A.work + sparse_algebra + 3 * math.sqrt(n) * sweep
        largest = largest_block(n, A.dtype)
        small, large = min(BLOCK_SIZE, largest), min(_BLOCK_GROWTH * BLOCK_SIZE, largest)
        self.add("kaczmarz", partial(methods.kaczmarz, A, small), price)
        if large > 2 * small:
            self.add("kaczmarz, large", partial(methods.kaczmarz, A, large), 8 * price)

        full = n * methods.gmres_step_work(A, n) if n <= methods.FULL_SIZE else math.inf
        self.add("equilibrated", partial(methods.equilibrated, A, rng, always=True), full)
        self.add("least squares", partial(methods.least_squares, A), math.inf, patience=math.inf)

    def named(self, name: str) -> Method | None:
        """Build the method that goes with a name of ``precondition=``, at any cost."""
        entries = self.entries or explicit(self.A, self._rng)
        entries.require_finite()
        if name == "equilibration":
            return methods.equilibrated(entries, self._rng, always=True)
        self.entries = entries = as_sparse(entries)
        if name == "diagonal_ilu":
            return methods.diagonal_ilu(entries, self._rng)
        if name == "multigrid":
            return methods.multigrid(entries, self._rng, always=True)
        size = min(BLOCK_SIZE, largest_block(entries.shape[0], entries.dtype))
        return methods.kaczmarz(entries, size)

    def _definite(self) -> Method | None:
        known = self.entries or self.A
        if known.has_rows or known.has_columns:
            suitable = looks_definite(known, self._noise)
        else:  # CG itself will find out whether a Hermitian operator is definite.
            suitable = not (self._indefinite or methods.is_exact(known)) and self._hermitian(known)
        if not suitable:
            return None
        # Given only the entries, CG spends no product of a noisy operator but to verify.
        if self.definite is None:
            self.definite = DefinitePlan(known, "auto", self._rng)
        else:
            self.definite.update(known)
        return methods.definite(self.definite)

    def _hermitian(self, A: Matrix) -> bool:
        if self.entries is None and self._asymmetric:
            return False
        return asymmetry(A) <= max(self._noise, epsilon(A.dtype) ** 0.6)

    def _symmetric(self, A: Matrix) -> Method | None:
        if not self._hermitian(A):
            return None
        if "long" in self:  # Long cycles would search the same space at a higher cost.
            self["long"].price = self["long"].first_price = math.inf
        return methods.symmetric_qmr(A)

    def _find_entries(self) -> None:
        """Probe an operator, or read it if a few of its rows or columns are sparse."""
        A, n = self.A, self.A.shape[0]
        if A.has_rows or A.has_columns:
            sample = self._rng.integers(n, size=8)
            block = A.rows(sample) if A.has_rows else A.columns(sample)
            count = block.nnz if issparse(block) else np.count_nonzero(block)
            self._adopt(read_entries(A) if count < _SPARSE * n * len(sample) else None)
            return
        budget = _PROBES + _PROBING_SHARE * min(RESTART + self.steps_ahead, n)
        if self._probe(int(budget)) or methods.is_exact(A):
            return
        # A wide stencil needs more products than a hopeful forecast allows.
        step = methods.gmres_step_work(A, RESTART)
        self.add("more entries", self._probe_again, 40 * budget * step)

    def _probe(self, budget: int | None) -> bool:
        found = self._adopt(self._prober.recover(self.A, self._rng, budget=budget))
        if found:
            self.note("Probing recovered the entries of A.")
        return found

    def _probe_again(self) -> None:
        self._probe(int(_PROBES + _PROBING_SHARE * min(self.steps_ahead, self.A.shape[0])))

    def _read_all(self) -> None:
        A = self.A
        if A.has_rows or A.has_columns:
            self._adopt(read_entries(A))
        elif self.steps_allowed > A.shape[0] and self._adopt(read_entries(A)):
            self.note("The entries of A were read, at one product a column.")

    def _adopt(self, found: Sparse | None) -> bool:
        if found is None or not np.isfinite(found.data).all():
            return False
        self.entries = SparseMatrix(found, rescale=False)
        for key in ("long", "long, exact", "more entries", "all entries"):
            if key in self:
                self[key].open = self[key].returns = False
        self._offer_entries(self.entries)
        return True
