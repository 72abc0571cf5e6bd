"""Preconditioners that are put together from others."""
