"""The record of a solve, and the criteria that say what an answer is worth."""

from randlin._monitor._base import Monitor
from randlin._monitor._criterion import Criterion
from randlin._monitor._residual import ResidualCriterion

__all__ = ["Criterion", "Monitor", "ResidualCriterion"]
