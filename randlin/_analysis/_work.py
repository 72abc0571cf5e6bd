"""Work, which is counted in entries read by a sparse product, so that no choice needs a clock."""

from randlin._costs import RATES

# The work of the Python around any look at a matrix, however small.
LOOK = 200_000


def measured(key: str, size: float) -> float:
    """Correct a formula's `size` by the line that calibration fitted to it, if there is one."""
    fixed, rate, _ = RATES.get(key, (0.0, 1.0, 0.0))
    return fixed + rate * size
