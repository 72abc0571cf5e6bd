"""Where the least-squares loops keep their scalars and vectors. It needs no Numba to import."""

# The array `state`. The norms are the recurrences' estimates: of r, of A^H r, of A and of its
# pseudoinverse (both Frobenius, squared), of x, and of x weighted by the column norms.
ALPHA, BETA, STEPS = range(3)
R_NORM, AR_NORM, A_SQUARE, INVERSE_SQUARE, CONDITION, X_NORM, DX_NORM = range(3, 10)
# The slots from here on belong to the method.
OWN = 10
STATE_SIZE = 26

# The rows of the array `vectors`. X is the run's correction; with OFFSET it gives the x of X_NORM.
V, X, W, W_BAR, OFFSET, TAIL, Z = range(7)

# The array `goal`. A run ends when, with A = min(the estimate of norm(A), A_CAP),
#     r  <= R + R_AX A x + R_DX dx,   or   A^H r <= G + G_AR A r + G_R r + G_DX dx,
# or when the estimate of the condition number reaches CONDITION_LIMIT.
R, R_AX, R_DX, G, G_AR, G_R, G_DX, A_CAP, CONDITION_LIMIT = range(9)
GOAL_SIZE = 9
