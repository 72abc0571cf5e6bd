"""The sketch-and-project steps, and the one loop that runs them."""
