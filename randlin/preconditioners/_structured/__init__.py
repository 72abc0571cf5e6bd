"""Preconditioners for the structure that products alone can show in an operator."""
