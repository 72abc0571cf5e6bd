"""Scalings and sweeps, which store little beyond A."""
