"""Work, which is counted in entries read by a sparse product, so that no choice needs a clock."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from randlin._costs import RATES
from randlin._threads import GRAIN

# The work of the Python around any look at a matrix, however small.
LOOK = 200_000


def measured(key: str, size: float) -> float:
    """Correct a formula's `size` by the line that calibration fitted to it, if it did."""
    fixed, rate, _ = RATES.get(key, (0.0, 1.0, 0.0))
    return fixed + rate * size


def on_one_thread(product: float) -> float:
    """Return how much dearer serial work is, beside a `product` that may take threads.

    It depends on the size alone, so a call chooses alike on any machine.
    """
    return 1.5 if product >= 2 * GRAIN else 1.0


def out_of_cache(n: int) -> float:
    """Return how much dearer work is that jumps about among `n` unknowns."""
    return float(max(n / 40_000, 1) ** 0.15)


class OverBudgetError(Exception):
    """An action has stopped. To get further it needs this much `work`, and this much at `stake`."""

    def __init__(self, work: float = 0.0, stake: float = 0.0) -> None:
        super().__init__("it costs far more than was expected")
        self.work, self.stake = work, stake


class Budget:
    """The account on which every fact, quote and build draws. Outside a loan there is no limit.

    Attributes
    ----------
    spent : float
        What has been charged since the last loan began.
    stake : float
        The work that the solve would take without the action that has the loan.
    on_loan : bool
        Whether the automatic choice is acting, and not a caller who asked for something by name.
    """

    def __init__(self) -> None:
        self.spent, self.on_loan = 0.0, False
        self._limit = self.stake = math.inf

    def lend(self, limit: float, stake: float) -> Self:
        """Let the action in a ``with`` block spend up to `limit`."""
        self.spent, self._limit, self.stake, self.on_loan = 0.0, limit, stake, True
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self._limit, self.stake, self.on_loan = math.inf, math.inf, False

    @contextmanager
    def narrowed(self, limit: float, stake: float) -> Iterator[None]:
        """Let a part of the action spend up to `limit`, with no more than this at `stake`."""
        outer = self._limit, self.stake
        self._limit, self.stake = min(self._limit, self.spent + limit), min(self.stake, stake)
        try:
            yield
        finally:
            self._limit, self.stake = outer

    @property
    def left(self) -> float:
        """What may still be spent."""
        return self._limit - self.spent

    def require(self, work: float = 0.0, *, stake: float = 0.0) -> None:
        """Stop the action unless so much `work` is left, and so much is at `stake`."""
        if self.spent + work > self._limit or stake > self.stake:
            raise OverBudgetError(self.spent + work, stake)

    def charge(self, work: float) -> None:
        """Pay for the next phase of the action, or stop it."""
        self.require(work)
        self.spent += work
