"""The one rule behind every automatic choice: pay for set-up when going on would cost more."""

import math
from collections.abc import Sequence

from randlin._operators import Matrix

# The cost of one trip through a Python loop of a few kernel calls, in entries read.
LOOP_OVERHEAD = 6_000


def iteration_work(A: Matrix) -> float:
    """Return the cost of a CG step without a preconditioner."""
    return A.work + 2 * A.shape[0] + LOOP_OVERHEAD


def remaining_iterations(history: Sequence[float], since: int, target: float) -> float:
    """Predict the iterations still needed, from the rate over the later half of a method's run.

    `since` is the index in `history` at which the method started.
    """
    middle = (since + len(history) - 1) // 2
    steps = len(history) - 1 - middle
    # Residuals need not fall steadily, so compare the best of each half.
    before, now = min(history[since : middle + 1]), min(history[middle:])
    if now <= target:
        return 0.0
    if not now < before or target <= 0:
        return math.inf
    return steps * math.log(now / target) / math.log(before / now)


def slowing(history: Sequence[float]) -> float:
    """Return a factor for `remaining_iterations`, from 1 at a steady rate to 3 for a power law.

    Early on, a Krylov method on a hard problem gains the same digits in each doubling of its steps.
    """
    last = len(history) - 1
    first, second, third = (min(history[: k + 1]) for k in (last // 4, last // 2, last))
    if not first > second > third > 0:
        return 1.0
    earlier = math.log(first / second) / (last // 2 - last // 4)
    later = math.log(second / third) / (last - last // 2)
    return min(max(2 * earlier / later - 1, 1.0), 3.0)
