"""The test for a run that has stopped gaining."""

import math


def stalled(lows: list[float], window: float, gain: float) -> bool:
    """Tell whether these least levels have stayed above `gain` times theirs of `window` ago."""
    return len(lows) > window + 1 and lows[-1] > gain * lows[-1 - math.ceil(window)]
