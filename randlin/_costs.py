"""Measured costs. ``python -m bench.calibrate`` writes this file."""

# For each formula: the fixed part, the rate, and the typical factor by which the line misses.
RATES: dict[str, tuple[float, float, float]] = {}
