"""The convergence tests: each sets the goals of a run, and says when it has solved or failed."""
