"""What is known of A, and the one way to its entries."""

from randlin._problem._base import Problem, as_problem, fact

__all__ = ["Problem", "as_problem", "fact"]
