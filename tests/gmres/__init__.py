"""Tests of gmres and its preconditioners."""
