"""Krylov recurrences, one to a file."""
