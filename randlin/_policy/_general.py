"""The automatic choice for square systems that are not known to be definite.

Every method has a price: its set-up plus a typical solve, or the forecast from its last turn. The
running method gives way once the work forecast for it exceeds the lowest price on offer.
"""

import math
from functools import partial

import numpy as np

from randlin import _checks
from randlin._monitor import ResidualMonitor
from randlin._operators import Matrix, SparseMatrix
from randlin._policy import _general_methods as methods
from randlin._policy._forecast import remaining_iterations
from randlin._policy._general_offers import RESTART, Offer, Offers
from randlin._policy._general_stall import at_floor, explain_stall, is_inconsistent
from randlin._result import Status
from randlin._typing import Array

PRECONDITIONERS = ("equilibration", "diagonal_ilu", "multigrid", "kaczmarz_sweep")

# A method that gave way asks this multiple of its forecast. Early forecasts are hopeful, and each
# swap throws a Krylov space away.
_RETURN_FEE = 6
# Residuals that differ by this fraction are as good as each other.
_SAME_RESIDUAL = 1e-4


class GeneralPlan:
    """Chooses and runs the methods of ``gmres``, and keeps their set-up from solve to solve.

    `entries` is a matrix-free `A` as recovered by the caller, in the same units. A plan serves one
    solve at a time.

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
        self._winner = "plain"
        self._next: Offer | None = None
        self._open_offers(A, entries, None)

    def update(self, A: Matrix, entries: SparseMatrix | None = None) -> None:
        """Take a new matrix. The next solve starts with the method that ended the last."""
        old = self._offers
        self._open_offers(A, entries, old if A.shape == old.A.shape else None)
        # Of our own set-ups only a hierarchy is both dear and of use on another matrix.
        if self._winner in ("multigrid", "stale") and (offer := old.get(self._winner)):
            M = offer.method and offer.method.preconditioner
            if M is not None and (M.shape, M.dtype) == (A.shape, A.dtype):
                known = self._offers.entries or A
                stale = partial(methods.preconditioned, known, M, "reused multigrid")
                self._offers.add("stale", stale, math.inf, patience=0, returns=False)
                self._winner = "stale"

    def _open_offers(self, A: Matrix, entries: SparseMatrix | None, old: Offers | None) -> None:
        self._offers = offers = Offers(A, entries, self._rng, old)
        plain = methods.plain(A, max(min(self._restart, A.shape[0]), 1), offers.observe)
        offers.add("plain", lambda: plain, math.inf, patience=0, returns=False)
        if self._precondition in PRECONDITIONERS:
            offers.add("named", partial(offers.named, self._precondition), 0, patience=math.inf)
        self.method = plain.name

    def run(self, monitor: ResidualMonitor) -> Array:
        """Solve the monitor's system and return the best point found."""
        M, offers = monitor.system.M, self._offers
        if self._precondition in PRECONDITIONERS and M is not None:
            raise ValueError(f"precondition={self._precondition!r} cannot be combined with M")
        self._monitor, offers.note = monitor, monitor.note
        self._fixed = self._precondition is None or M is not None
        x, r = monitor.start()
        if not monitor.running:
            return x
        for each in offers.values():
            each.price, each.open = each.first_price, True
        offer, first, names = self._opening(), None, []
        while offer is not None and offer.method is not None:
            self._since, self._next = monitor.iterations, None
            stalled = offer.method.run(monitor, x, r, partial(self._go_on, offer))
            names.append(self._name(offer))
            if first is None and not offers.A.stored:
                first = x.copy()
            if monitor.status is Status.CONVERGED:
                self._winner = offer.key
            offer = self._after(offer, stalled)
            if offer is not None and monitor.latest is not monitor.best:
                x = monitor.best.x.copy()
                r = monitor.verify(x)
        self.method = ", then ".join(names) + ("" if M is None else " with the caller's M")
        return self._answer(x, first)

    def _opening(self) -> Offer | None:
        """Return the named method, or the last solve's winner, or plain GMRES."""
        offers, opening = self._offers, None
        if "named" in offers:
            if (opening := offers.ready("named")) is None:
                self._monitor.note(f"Dropped {self._precondition}, which does not suit A.")
        elif not self._fixed and self._winner != "plain":
            offers.survey()
            if self._winner not in offers:
                offers.ready("entries")
            opening = offers.ready(self._winner)
        return opening or offers.ready("plain")

    def _go_on(self, offer: Offer) -> bool:
        """Tell the running method whether to continue. If not, its successor is built already."""
        monitor, method = self._monitor, offer.method
        if self._fixed or method is None or offer.patience == math.inf:
            return True
        taken = monitor.iterations - self._since
        steps = remaining_iterations(monitor.history, self._since, monitor.trigger)
        if taken < method.most_steps:
            steps = min(steps, method.most_steps - taken)
        left = monitor.maxiter - monitor.iterations
        # In the last cycle that the caller allows, a likely success is not put at risk.
        if steps < RESTART or steps <= left < self._restart:
            return True
        worth = min(steps, taken / offer.patience) if offer.patience else steps
        # Only an operator's entries make up for the Krylov space of an unfinished cycle.
        midway = offer.key == "plain" and not self._offers.A.stored and taken < self._restart
        self._next = self._cheapest(offer, steps, worth * method.step_work, midway)
        if self._next is None:
            return True
        offer.price = _RETURN_FEE * steps * method.step_work
        offer.open = offer.returns and self._next.key != f"{offer.key}, large"
        outlook = "made no progress" if steps == math.inf else f"needed about {steps:.0f} more"
        monitor.note(f"After {taken} steps, {method.name} {outlook}.")
        return False

    def _after(self, offer: Offer, stalled: bool) -> Offer | None:
        """Return the method to follow one that has ended its turn, or None if the solve is over."""
        monitor, offers, rng = self._monitor, self._offers, self._rng
        known = offers.entries or offers.A
        if monitor.status in (Status.STAGNATED, Status.BREAKDOWN) and not self._fixed:
            # A method of ours may have failed on its own, short of the floor that A sets.
            floor = monitor.status is Status.STAGNATED and (
                offer.key == "plain" or not offers.A.stored or at_floor(monitor, known, rng)
            )
            if not floor:
                monitor.resume()
                stalled = True
        if not monitor.running:
            return None
        if not stalled:
            return self._next
        offer.open = False
        if offer.key.startswith("kaczmarz") and "least squares" in offers:
            offers["least squares"].price = 0.0  # Sweeps solve any consistent system.
        settled = offer.key == "least squares" and is_inconsistent(monitor, known, rng)
        if not (self._fixed or settled or at_floor(monitor, known, rng)):
            name = self._name(offer)
            if (successor := self._cheapest(offer, math.inf, None)) is not None:
                monitor.note(f"Left {name}, which could go no further.")
                return successor
        explain_stall(monitor, known, rng, automatic=not self._fixed)
        return None

    def _cheapest(
        self, current: Offer, steps: float, bid: float | None, needs_entries: bool = False
    ) -> Offer | None:
        """Build and return the cheapest other method, if its price is below `bid`."""
        monitor, offers = self._monitor, self._offers
        offers.survey()
        offers.steps_ahead, offers.steps_allowed = steps, monitor.maxiter - monitor.iterations
        while others := [each for each in offers.values() if each.open and each is not current]:
            offer = min(others, key=lambda each: each.price)
            if bid is not None and not offer.price < bid:
                break
            if needs_entries and offers.entries is None and offer.key != "entries":
                break
            if offers.ready(offer.key):
                return offer
        return None

    def _name(self, offer: Offer) -> str:
        if offer.key == "definite" and self._offers.definite is not None:
            return self._offers.definite.method  # It makes choices of its own.
        return "" if offer.method is None else offer.method.name

    def _answer(self, x: Array, first: Array | None) -> Array:
        monitor = self._monitor
        latest, best = monitor.latest, monitor.best
        if monitor.status is Status.CONVERGED:
            return latest.x
        if monitor.status is Status.NONFINITE:
            return best.x
        close = latest.residual_norm <= (1 + _SAME_RESIDUAL) * best.residual_norm
        if monitor.status is Status.INCONSISTENT and close:
            return latest.x  # The least-squares solution, which is the shorter.
        if monitor.system.M is not None:
            return x  # The best in the norm that M defines.
        # Noise can make every step look worse than none, and Newton's method cannot use none.
        return first if first is not None and not best.x.any() else best.x
