"""Krylov recurrences, one to a file. They take steps, and decide nothing."""
