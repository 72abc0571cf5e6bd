"""One module per topic. Each is a section of the tables, titled by its docstring."""

# Kinds of work that several modules measure.
EASY = "easy systems, tiny ones and warm starts"
MATRIX_FREE = "matrix-free operators, Newton loops and reuse"
