"""How many steps a run has yet to take."""

import math

from randlin._krylov._run import Run

# A rate that has been falling counts for this many times less, at most.
_SLOWING = 2.0


def forecast(run: Run) -> float:
    """Predict the steps that remain, from the rate over the later half of those taken.

    Early on, a Krylov method on a hard problem gains the same digits in each doubling of its steps.
    So a rate that has been falling is discounted. What is known of the spectrum caps the result,
    which is infinite if nothing shows an end.
    """
    lows, last, left = run.lows, len(run.lows) - 1, run.left
    if last < 2 or not left:
        return 0.0
    most = min(run.recurrence.steps_to_gain(left), run.last_step - run.steps)
    first, second, third = lows[last // 4], lows[last // 2], lows[last]
    if not math.inf > second > third > 0:
        return most
    rate, slowing = math.log(second / third) / (last - last // 2), 1.0
    if math.inf > first > second:
        earlier = math.log(first / second) / (last // 2 - last // 4)
        slowing = min(max(2 * earlier / rate - 1, 1.0), _SLOWING)
    return min(slowing * left / rate, most)
