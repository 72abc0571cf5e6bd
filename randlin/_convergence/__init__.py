"""The record of a solve, and the criteria that say what an answer is worth."""

from randlin._convergence._base import Monitor, Request
from randlin._convergence._criterion import Criterion
from randlin._convergence._residual import ResidualCriterion

__all__ = ["Criterion", "Monitor", "Request", "ResidualCriterion"]
