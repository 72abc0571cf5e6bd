"""Complete factorizations."""
