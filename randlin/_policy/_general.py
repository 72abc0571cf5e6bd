"""The automatic choice for square systems that are not known to be definite.

Every method has a price: its set-up plus a typical solve, or the forecast from its last turn. The
running method gives way once the work forecast for it exceeds the lowest price on offer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import issparse

from randlin import _checks
from randlin._monitor import ResidualMonitor
from randlin._operators import DenseMatrix, Matrix, SparseMatrix
from randlin._operators._explicit import as_sparse, explicit, read_entries
from randlin._operators._probing import Prober
from randlin._policy import _general_methods as methods
from randlin._policy._definite import DefinitePlan, looks_definite
from randlin._policy._forecast import LOOP_OVERHEAD, remaining_iterations
from randlin._policy._general_methods import Method
from randlin._policy._general_stall import at_floor, explain_stall, is_inconsistent
from randlin._result import Status
from randlin._typing import Array, Sparse
from randlin.preconditioners._kaczmarz import BLOCK_SIZE, largest_block

# SciPy's default length of a cycle.
RESTART = 20
PRECONDITIONERS = ("equilibration", "diagonal_ilu", "kaczmarz_sweep")

# A method that speeds up as it goes first spends this fraction of its rival's price.
_PATIENCE = 0.5
# A method that gave way asks this multiple of its forecast. Early forecasts are hopeful, and each
# swap throws a Krylov space away.
_RETURN_FEE = 6
# These methods do nothing better than their successors, and return only when those have stalled.
_SUPERSEDED = ("plain", "long", "stale")
# The second size of Kaczmarz blocks, as a multiple of the first.
_BLOCK_GROWTH = 16
# The relative asymmetry that finite differences may leave in the entries of a Hermitian operator.
_PROBING_NOISE = 1e-5
# Rows that can be read count as sparse below this density.
_SPARSE = 0.1
# An operator up to this size may be read column by column, when nothing else has solved it.
_READABLE = 30_000


@dataclass
class _Offer:
    """A method that can be built. A `build` that only finds entries makes new offers instead."""

    key: str
    build: Callable[[], Method | None]
    first_price: float
    patience: float = _PATIENCE
    price: float = math.inf
    method: Method | None = None
    open: bool = True


class GeneralPlan:
    """Chooses and runs the methods of ``gmres``, and keeps their set-up from solve to solve.

    `entries` is a matrix-free `A` as recovered by the caller, in the same units.

    Attributes
    ----------
    method : str
        What ran in the last solve, in order.
    """

    def __init__(
        self,
        A: Matrix,
        precondition: str | None,
        rng: np.random.Generator,
        *,
        entries: SparseMatrix | None = None,
        restart: int = RESTART,
    ) -> None:
        self._precondition = _checks.choice(
            precondition, ("auto", None, *PRECONDITIONERS), "precondition"
        )
        self._rng, self._restart = rng, restart
        self._prober = Prober()
        self._offers: dict[str, _Offer] = {}
        self._winner = "plain"
        self._definite_plan: DefinitePlan | None = None
        self.update(A, entries)

    def update(self, A: Matrix, entries: SparseMatrix | None = None) -> None:
        """Take a new matrix. The next solve starts with the method that ended the last."""
        old = self._offers.get(self._winner)
        self._A = A
        self._entries = A if isinstance(A, SparseMatrix) else entries
        plain = methods.plain(A, max(min(self._restart, A.shape[0]), 1))
        self._offers = {"plain": _Offer("plain", lambda: plain, math.inf, 0.0, method=plain)}
        if old is not None and old.key in ("multigrid", "stale") and old.method is not None:
            M, self._winner = old.method.preconditioner, "stale"
            if M is not None and M.shape == A.shape and M.dtype == A.dtype:
                stale = partial(methods.preconditioned, self._entries or A, M, "reused multigrid")
                self._offer("stale", stale, math.inf, 0.0)
        self._surveyed = False
        self.method = plain.name

    def run(self, monitor: ResidualMonitor) -> Array:
        """Solve the monitor's system and return the best point found."""
        system = monitor.system
        if self._precondition in PRECONDITIONERS and system.M is not None:
            raise ValueError(f"precondition={self._precondition!r} cannot be combined with M")
        self._monitor, self._next = monitor, None
        self._fixed = self._precondition is None or system.M is not None
        x, r = monitor.start()
        if not monitor.running:
            return x
        for each in self._offers.values():
            each.price, each.open = each.first_price, True
        offer, first, names = self._opening(), None, []
        while offer is not None and offer.method is not None:
            self._since, self._next = monitor.iterations, None
            stalled = offer.method.run(monitor, x, r, partial(self._go_on, offer))
            names.append(self._name(offer))
            first = x.copy() if first is None and not self._A.stored else first
            if monitor.status is Status.CONVERGED:
                self._winner = offer.key
            offer = self._after(offer, stalled)
            if offer is not None and monitor.latest is not monitor.best:
                x = monitor.best.x.copy()
                r = monitor.verify(x)
        self.method = ", then ".join(names)
        if system.M is not None:
            self.method += " with the caller's M"
        return self._answer(x, first)

    def _name(self, offer: _Offer) -> str:
        if offer.key == "definite" and self._definite_plan is not None:
            return self._definite_plan.method  # It makes choices of its own.
        return "" if offer.method is None else offer.method.name

    def _answer(self, x: Array, first: Array | None) -> Array:
        monitor = self._monitor
        if monitor.status is Status.CONVERGED:
            return monitor.latest.x
        if monitor.system.M is not None and monitor.status is not Status.NONFINITE:
            return x  # The best in the norm that M defines.
        # Noise can make every step look worse than none, and Newton's method cannot use none.
        if (
            first is not None
            and monitor.status is not Status.NONFINITE
            and not monitor.best.x.any()
        ):
            return first
        return monitor.best.x

    def _opening(self) -> _Offer:
        """Return the named method, or the last solve's winner, or plain GMRES."""
        if self._precondition in PRECONDITIONERS:
            if "named" not in self._offers:
                self._offers["named"] = _Offer("named", self._named, 0.0, math.inf)
            if self._ready(self._offers["named"]):
                return self._offers["named"]
            self._monitor.note(f"The {self._precondition} preconditioner failed and was dropped.")
        elif not self._fixed and self._winner != "plain":
            self._survey()
            if self._winner not in self._offers and "entries" in self._offers:
                self._ready(self._offers["entries"])
            if self._winner in self._offers and self._ready(self._offers[self._winner]):
                return self._offers[self._winner]
        return self._offers["plain"]

    def _go_on(self, offer: _Offer) -> bool:
        """Tell the running method whether to continue. If not, its successor is built already."""
        monitor, method = self._monitor, offer.method
        if self._fixed or method is None or offer.patience == math.inf:
            return True
        taken = monitor.iterations - self._since
        steps = remaining_iterations(monitor.history, self._since, monitor.trigger)
        if taken < method.most_steps:
            steps = min(steps, method.most_steps - taken)
        if steps < RESTART:
            return True
        forecast = steps * method.step_work
        bid = (
            min(forecast, taken * method.step_work / offer.patience) if offer.patience else forecast
        )
        self._next = self._cheapest(offer, bid)
        if self._next is None or self._next.method is None:
            return True
        offer.price = math.inf if offer.key in _SUPERSEDED else _RETURN_FEE * forecast
        outlook = "made no progress" if steps == math.inf else f"needed about {steps:.0f} more"
        monitor.note(f"After {taken} steps, {method.name} {outlook}.")
        return False

    def _after(self, offer: _Offer, stalled: bool) -> _Offer | None:
        """Return the method to follow one that has ended its turn, or None if the solve is over."""
        monitor, known = self._monitor, self._entries or self._A
        if monitor.status in (Status.STAGNATED, Status.BREAKDOWN) and not self._fixed:
            # A method of ours may have failed on its own, short of the floor that A sets.
            floor = monitor.status is Status.STAGNATED and (
                offer.key == "plain" or not self._A.stored or at_floor(monitor, known, self._rng)
            )
            if not floor:
                monitor.resume()
                stalled = True
        if not monitor.running:
            return None
        if not stalled:
            return self._next
        offer.open = False
        if offer.key.startswith("kaczmarz") and "least squares" in self._offers:
            self._offers["least squares"].price = 0.0  # Sweeps solve any consistent system.
        settled = offer.key == "least squares" and is_inconsistent(monitor, known, self._rng)
        if not (self._fixed or settled or at_floor(monitor, known, self._rng)):
            successor = self._cheapest(offer, None)
            if successor is not None:
                monitor.note(f"Left {self._name(offer)}, which could go no further.")
                return successor
        explain_stall(monitor, known, self._rng, automatic=not self._fixed)
        return None

    def _cheapest(self, current: _Offer, bid: float | None) -> _Offer | None:
        """Build and return the cheapest other method, if its price is below `bid`."""
        self._survey()
        while others := [o for o in self._offers.values() if o.open and o is not current]:
            offer = min(others, key=lambda o: o.price)
            if bid is not None and not offer.price < bid:
                break
            if self._ready(offer):
                return offer
        return None

    def _ready(self, offer: _Offer) -> bool:
        if offer.method is None:
            offer.method = offer.build()
        if offer.method is None:
            del self._offers[offer.key]
        return offer.method is not None

    def _offer(
        self,
        key: str,
        build: Callable[[], Method | None],
        price: float,
        patience: float = _PATIENCE,
    ) -> None:
        self._offers[key] = _Offer(key, build, price, patience, price)

    def _survey(self) -> None:
        """List the offers. An easy system is solved before anyone asks for them."""
        if self._surveyed:
            return
        self._surveyed = True
        A, n, rng = self._A, self._A.shape[0], self._rng
        if self._entries is not None:
            self._offer_sparse(self._entries)
            return
        step = methods.gmres_step_work(A, RESTART)
        self._offer("entries", self._find_entries, 30 * step)
        self._offer("long", partial(methods.long_cycles, A, rng), 40 * step)
        if A.has_rows or A.has_columns:
            self._offer("definite", self._definite, 35 * step)
        if isinstance(A, DenseMatrix):
            self._offer("equilibrated", partial(methods.equilibrated, A, rng), 100 * step)
        if n <= _READABLE:
            self._offer("all entries", self._read_all, math.inf)

    def _offer_sparse(self, A: SparseMatrix) -> None:
        n, rng = A.shape[0], self._rng
        step = methods.gmres_step_work(A, RESTART)
        self._offer("definite", self._definite, 25 * step)
        self._offer("diagonal ILU", partial(methods.diagonal_ilu, A, rng), 30 * step, 0.0)
        self._offer("symmetric", partial(methods.symmetric_qmr, A, self._noise()), 100 * step, 1.0)
        self._offer(
            "multigrid", partial(methods.multigrid, A, rng), 150 * step + 400 * LOOP_OVERHEAD, 0.0
        )
        # Sweeps need about as many steps as a plane mesh of this size is wide, a few times over.
        sweeps = 3 * math.sqrt(n) * (6 * A.work + 20 * n + 3 * LOOP_OVERHEAD)
        set_up = 400 * A.work + 400 * LOOP_OVERHEAD
        largest = largest_block(n, A.dtype)
        small, large = min(BLOCK_SIZE, largest), min(_BLOCK_GROWTH * BLOCK_SIZE, largest)
        self._offer("kaczmarz", partial(methods.kaczmarz, A, small), set_up + sweeps)
        if large > 2 * small:
            self._offer(
                "kaczmarz, large", partial(methods.kaczmarz, A, large), 8 * (set_up + sweeps)
            )
        full = n * methods.gmres_step_work(A, n) if n <= methods.FULL_SIZE else math.inf
        self._offer("equilibrated", partial(methods.equilibrated, A, rng, always=True), full)
        self._offer("least squares", partial(methods.least_squares, A), math.inf)

    def _named(self) -> Method | None:
        entries = self._entries or explicit(self._A, self._rng)
        if self._precondition == "equilibration":
            return methods.equilibrated(entries, self._rng, always=True)
        self._entries = entries = as_sparse(entries)
        if self._precondition == "diagonal_ilu":
            return methods.diagonal_ilu(entries, self._rng)
        size = min(BLOCK_SIZE, largest_block(entries.shape[0], entries.dtype))
        return methods.kaczmarz(entries, size)

    def _definite(self) -> Method | None:
        if not looks_definite(self._entries or self._A, self._noise()):
            return None
        entries = None if self._entries is self._A else self._entries
        if self._definite_plan is None:
            self._definite_plan = DefinitePlan(self._A, "auto", self._rng, entries)
        else:
            self._definite_plan.update(self._A, entries)
        return methods.definite(self._definite_plan)

    def _noise(self) -> float:
        return 0.0 if self._A.stored else _PROBING_NOISE

    def _find_entries(self) -> None:
        """Probe an operator, or read it if a few of its rows or columns are sparse."""
        A, n = self._A, self._A.shape[0]
        if A.has_rows or A.has_columns:
            sample = self._rng.integers(n, size=8)
            block = A.rows(sample) if A.has_rows else A.columns(sample)
            count = block.nnz if issparse(block) else np.count_nonzero(block)
            self._adopt(read_entries(A) if count < _SPARSE * n * len(sample) else None)
        elif self._adopt(self._prober.recover(A, self._rng)):
            self._monitor.note("Probing recovered the entries of A.")

    def _read_all(self) -> None:
        A, monitor = self._A, self._monitor
        if A.has_rows or A.has_columns:
            self._adopt(read_entries(A))
        elif monitor.maxiter - monitor.iterations > A.shape[0] and self._adopt(read_entries(A)):
            monitor.note("The entries of A were read, at one product a column.")

    def _adopt(self, found: Sparse | None) -> bool:
        if found is None or not np.isfinite(found.data).all():
            return False
        self._entries = SparseMatrix(found, rescale=False)
        for key in ("long", "all entries"):
            self._offers.get(key, _Offer(key, lambda: None, 0)).open = False
        self._offer_sparse(self._entries)
        return True
