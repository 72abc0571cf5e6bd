"""Distributions of the sketch ``S``."""
