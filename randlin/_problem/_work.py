"""Work, which is counted in entries read by a sparse product, so that no choice needs a clock."""

from randlin._costs import RATES

# The work of the Python around any look at a matrix, however small.
LOOK = 200_000


def line(key: str) -> tuple[float, float]:
    """Return the fixed part and the rate that calibration fitted to a formula, if it did."""
    return RATES.get(key, (0.0, 1.0, 0.0))[:2]


def measured(key: str, size: float) -> float:
    """Correct a formula's `size` by its `line`."""
    fixed, rate = line(key)
    return fixed + rate * size
