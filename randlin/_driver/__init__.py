"""The automatic choice: one driver for every solver."""
