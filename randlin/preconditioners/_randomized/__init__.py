"""Preconditioners from random elimination, pivots and sketches."""
