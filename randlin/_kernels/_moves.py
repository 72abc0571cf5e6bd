"""What the loops in `rules` share with their callers. It needs no Numba to import."""

# What a step on row i changes. ROW: the unknowns v, along the row. COORDINATE: the unknown v[i].
# COLUMN: the unknown y[i], and with it the conjugate residual v, along the row.
ROW, COORDINATE, COLUMN = range(3)

# Rows under one leaf of the tree of distances. More make updates cheaper, and searches dearer.
GROUP = 32
