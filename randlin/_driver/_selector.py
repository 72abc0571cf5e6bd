"""The one rule behind every automatic choice: pay for set-up when going on would cost more.

It is a pure function of counted work. It sees no matrix, and knows no candidate by name: each
`key` only comes back in the action. The constants come from replaying ``bench/regret``.

Steps earn credit, and set-up draws on it. So until every run has failed, pricing and set-up
together cost at most ``(1 + OVERRUN) / WAIT`` times the steps that have been taken,
however wrong the forecasts and the quotes are.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

# Set-up waits until steps have cost this share of it. More loses less on easy systems, and delays
# the factor that a hard one needs.
WAIT = 0.125
# Pricing waits alike, and one quote may take this share of what is at stake.
_PRICING_SHARE = 0.2
# Before a purchase it may take half, up to this much. All set-up that small is mostly Python.
_SMALL = 3e6
# A build is stopped at this multiple of its quote. More finishes more, and wastes more.
OVERRUN = 2.5
# A set-up must promise to save this multiple of its cost. A close call is not worth the risk.
_MARGIN = 1.3
# A paused run gets another turn once the leader has cost this many times as much, and is far from
# done. That bounds the loss from a forecast that a cluster of eigenvalues will prove wrong.
SECOND_LOOK = 16
# After a failure pricing may take this much work: a few minutes.
_ANY_PRICING = 1e11


class Contender(NamedTuple):
    """A run that has not failed: its `work` so far, and that forecast to be `ahead` of it."""

    key: Any
    work: float
    ahead: float
    on_trial: bool = False


class Offer(NamedTuple):
    """A quoted candidate: the work of its `setup`, and of the `steps` that would follow."""

    key: Any
    setup: float
    steps: float
    wait: float = 1.0
    cheap: bool = False

    @property
    def total(self) -> float:
        """Both together."""
        return self.setup + self.steps


class Inquiry(NamedTuple):
    """A candidate whose quote needs a loan of this much `work`, with this much at `stake`."""

    key: Any
    work: float
    stake: float


class Observations(NamedTuple):
    """Where a solve stands.

    Attributes
    ----------
    runs : sequence of Contender
        The oldest first.
    leader : Contender or None
        The one that took the last steps, unless it has failed.
    stake : float
        The work of going on with it, over all the solves that a set-up would serve.
    stepped, priced, built : float
        The work that has gone into steps, quotes and set-up.
    """

    runs: Sequence[Contender]
    leader: Contender | None
    stake: float = math.inf
    offers: Sequence[Offer] = ()
    inquiries: Sequence[Inquiry] = ()
    stepped: float = 0.0
    priced: float = 0.0
    built: float = 0.0


class Step(NamedTuple):
    """Take a run to its next checkpoint."""

    key: Any


class Price(NamedTuple):
    """Lend a candidate up to `limit` for its quote."""

    key: Any
    limit: float
    stake: float


class Build(NamedTuple):
    """Lend a candidate up to `limit` for its set-up, and put it on trial."""

    key: Any
    limit: float


Action = Step | Price | Build | None


def select(seen: Observations) -> Action:
    """Return what to do next, or None if nothing is left."""
    if seen.leader is not None:
        return _purchase(seen, seen.leader) or Step(_most_deserving(seen.runs, seen.leader).key)
    if seen.runs:
        return Step(min(seen.runs, key=lambda run: run.ahead).key)
    return _rescue(seen)


def _purchase(seen: Observations, leader: Contender) -> Price | Build | None:
    """Try what is cheap. Otherwise price, and build the best offer once steps have earned it."""
    credit = seen.stepped - WAIT * seen.built

    def delay(offer: Offer) -> float:
        return max(WAIT * offer.wait * offer.setup - credit, 0.0)

    dear = [offer for offer in seen.offers if offer.total < seen.stake and not offer.cheap]
    best = min(dear, key=lambda offer: delay(offer) + offer.total, default=None)
    stake = seen.stake if best is None else min(seen.stake, delay(best) + best.total)
    for offer in seen.offers:
        if offer.cheap and offer.total < stake and not delay(offer):
            return Build(offer.key, OVERRUN * offer.setup)
    # Before a purchase, above all after one that has disappointed, it pays to look further.
    further = seen.built + _SMALL if best or not leader.work else 0.0
    limit = max(_PRICING_SHARE * stake, min(further, stake / 2))
    if price := _pricing(seen, stake, min(limit, seen.stepped / WAIT - seen.priced)):
        return price
    if best is None or delay(best) or _MARGIN * best.setup + best.steps > seen.stake:
        return None
    # It may go on for as long as it would have been bought at that price.
    earned = min(credit / WAIT, seen.stake - best.steps)
    return Build(best.key, max(OVERRUN * best.setup, earned))


def _pricing(seen: Observations, stake: float, limit: float) -> Price | None:
    """Ask for the quote that is cheapest to come by, of those that could beat `stake`."""
    worth = [each for each in seen.inquiries if each.work <= limit and each.stake <= stake]
    return Price(min(worth, key=lambda each: each.work).key, limit, stake) if worth else None


def _most_deserving(runs: Sequence[Contender], leader: Contender) -> Contender:
    """Return a paused run that should do better, or has long been neglected. Else the leader."""
    if not leader.on_trial:
        for run in sorted(runs, key=lambda run: run.ahead):
            neglected = 0 < SECOND_LOOK * run.work < min(leader.work, leader.ahead)
            if run.ahead < leader.ahead or neglected:
                return run
    return leader


def _rescue(seen: Observations) -> Price | Build | None:
    """Every run has failed, so build the best offer, for up to what the next best would cost."""
    offers = sorted(seen.offers, key=lambda offer: offer.total)
    least, second = [*(offer.total for offer in offers), math.inf, math.inf][:2]
    if (price := _pricing(seen, least, min(least / 2, _ANY_PRICING - seen.priced))) or not offers:
        return price
    return Build(offers[0].key, max(OVERRUN * offers[0].setup, second))
