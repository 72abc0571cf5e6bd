"""Public signatures: check the arguments, choose, run, build the result."""
