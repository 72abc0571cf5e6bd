"""Distributions of the sketch ``S``, for `randlin.sketch_and_project` and `randlin.theory`."""

from randlin.sketches._base import Sketch
from randlin.sketches._discrete import Coordinates, Finite, Partition, Subsets
from randlin.sketches._mixing import Gaussian, SparseSign, Trigonometric

__all__ = [
    "Coordinates",
    "Finite",
    "Gaussian",
    "Partition",
    "Sketch",
    "SparseSign",
    "Subsets",
    "Trigonometric",
]
