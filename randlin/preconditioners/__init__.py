"""Approximate inverses, each a `LinearOperator` that serves as ``M=`` anywhere."""
