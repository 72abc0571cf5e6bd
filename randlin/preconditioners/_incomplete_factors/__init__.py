"""Factors from which small entries are dropped."""
