"""How fast a sketch-and-project method converges on a given matrix, and how to sample best.

All functions describe a method alike: by a solver's name, or by the ``sketch`` and ``B`` of
`randlin.sketch_and_project`. The results are those of Gower and Richtárik, "Randomized iterative
methods for linear systems", SIAM J. Matrix Anal. Appl. 36(4), 2015, sections 4 to 6.
"""

from randlin.theory._expectation import Expectation
from randlin.theory._gaussian import gaussian_projection
from randlin.theory._iterates import expected_iterate, iteration_bound
from randlin.theory._optimal import Sampling, optimal_probabilities, optimal_sampling
from randlin.theory._rates import (
    Bounds,
    convenient_rate,
    expected_projection,
    gap,
    rate,
    rate_bounds,
)

__all__ = [
    "Bounds",
    "Expectation",
    "Sampling",
    "convenient_rate",
    "expected_iterate",
    "expected_projection",
    "gap",
    "gaussian_projection",
    "iteration_bound",
    "optimal_probabilities",
    "optimal_sampling",
    "rate",
    "rate_bounds",
]
