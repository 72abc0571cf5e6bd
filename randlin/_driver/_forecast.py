"""How many steps a run has yet to take."""

import math

from randlin._krylov._run import Run

# A rate that has been falling counts for this many times less, at most.
_SLOWING = 2.0


def forecast(run: Run) -> float:
    """Predict the steps that remain. What is known of the spectrum caps them."""
    if len(run.lows) < 3 or not (left := run.left):
        return 0.0
    most = min(run.recurrence.steps_to_gain(left), run.last_step - run.steps)
    return min(extrapolate(run.lows, left), most)


def extrapolate(lows: list[float], left: float) -> float:
    """Predict the steps that gain `left` logarithms, from the rate over the later half of `lows`.

    Early on, a Krylov method on a hard problem gains the same digits in each doubling of its steps.
    So a rate that has been falling is discounted. The result is infinite if nothing shows an end.
    """
    last = len(lows) - 1
    first, second, third = lows[last // 4], lows[last // 2], lows[last]
    if not math.inf > second > third > 0:
        return math.inf
    rate, slowing = math.log(second / third) / (last - last // 2), 1.0
    if math.inf > first > second:
        earlier = math.log(first / second) / (last // 2 - last // 4)
        slowing = min(max(2 * earlier / rate - 1, 1.0), _SLOWING)
    return slowing * left / rate
