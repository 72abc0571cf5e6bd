"""The one rule behind every automatic choice: pay for set-up when going on would cost more.

It is a pure function of counted work. It sees no matrix, and knows no candidate by name: each
`key` only comes back in the action.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

# Set-up waits until steps have cost this share of it. More loses less on easy systems, and delays
# the factor that a hard one needs.
WAIT = 0.1
# The same for pricing, which may also take this share of what is at stake.
PRICING_WAIT, _PRICING_SHARE = 0.25, 0.25
# A build is stopped at this multiple of its quote. More finishes more, and wastes more.
OVERRUN = 2.5
# A set-up must promise to save this multiple of its cost. A close call is not worth the risk.
_MARGIN = 1.6
# An older run's forecast counts this many times over, since early ones are hopeful.
RETURN_FEE = 3
# A paused run gets another turn whenever the leader has cost this many times as much as it has.
SECOND_LOOK = 12
# After a failure pricing may take this much work: a few minutes.
_ANY_PRICING = 1e11


class Contender(NamedTuple):
    """A run that has not failed: its `work` so far, and that forecast to be `ahead` of it."""

    key: Any
    work: float
    ahead: float
    on_trial: bool = False
    curious: bool = True


class Offer(NamedTuple):
    """A quoted candidate: the work of its `setup`, and of the `steps` that would follow."""

    key: Any
    setup: float
    steps: float
    wait: float = 1.0
    cheap: bool = False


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
    credit : float
        The work of the steps so far, less `WAIT` times that of set-up.
    pricing_credit, priced : float
        The work of the steps, and of pricing.
    """

    runs: Sequence[Contender]
    leader: Contender | None
    stake: float = math.inf
    offers: Sequence[Offer] = ()
    inquiries: Sequence[Inquiry] = ()
    credit: float = 0.0
    pricing_credit: float = 0.0
    priced: float = 0.0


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
        return _purchase(seen) or Step(_most_deserving(seen.runs, seen.leader).key)
    if seen.runs:
        return Step(min(seen.runs, key=lambda run: run.ahead).key)
    return _rescue(seen)


def _purchase(seen: Observations) -> Price | Build | None:
    """Try what is cheap. Otherwise price, and build the best offer once steps have earned it."""
    best, least, delay = None, seen.stake, 0.0
    for offer in seen.offers:
        missing = max(WAIT * offer.wait * offer.setup - seen.credit, 0.0)
        if offer.cheap:
            if not missing and offer.setup + offer.steps < seen.stake:
                return Build(offer.key, OVERRUN * offer.setup)
        elif offer.setup + offer.steps < seen.stake and (
            best is None or missing + offer.setup + offer.steps < least
        ):
            best, least, delay = offer, missing + offer.setup + offer.steps, missing
    due = best is not None and not delay and _MARGIN * best.setup + best.steps < seen.stake
    stake = min(least, seen.stake)
    earned = math.inf if due else seen.pricing_credit / PRICING_WAIT - seen.priced
    limit = min(_PRICING_SHARE * stake, earned)
    for inquiry in seen.inquiries:
        if inquiry.work <= limit and inquiry.stake <= stake:
            return Price(inquiry.key, limit, stake)
    if best is None or not due:
        return None
    # It may go on for as long as it would have been bought at that price.
    earned = min(seen.credit / WAIT, seen.stake - best.steps)
    return Build(best.key, max(OVERRUN * best.setup, earned))


def _most_deserving(runs: Sequence[Contender], leader: Contender) -> Contender:
    """Return a paused run that should do better, or has long been neglected. Else the leader."""
    if leader.on_trial or len(runs) == 1:
        return leader
    place = runs.index(leader)
    fees = [RETURN_FEE if index < place else 1 for index in range(len(runs))]
    for fee, run in sorted(zip(fees, runs, strict=True), key=lambda pair: pair[0] * pair[1].ahead):
        if run is leader:
            continue
        if fee * run.ahead < leader.ahead and run.ahead < 4 * leader.work:
            return run
        if run.curious and 0 < SECOND_LOOK * run.work < min(leader.work, leader.ahead):
            return run
    return leader


def _rescue(seen: Observations) -> Price | Build | None:
    """Every run has failed, so build the best offer, for up to what the next best would cost."""
    offers = sorted(seen.offers, key=lambda offer: offer.setup + offer.steps)
    least, second = ([offer.setup + offer.steps for offer in offers] + [math.inf] * 2)[:2]
    limit = min(_PRICING_SHARE * least, _ANY_PRICING)
    for inquiry in seen.inquiries:
        if inquiry.work <= limit and inquiry.stake <= least:
            return Price(inquiry.key, limit, least)
    return Build(offers[0].key, max(OVERRUN * offers[0].setup, second)) if offers else None
