"""The kinds of work that the benchmark page tells apart, in its order."""

from enum import Enum

SMALL = "Small and easy"
MATRIX_FREE = "Matrix-free operators"
LOOPS = "Newton loops and other sequences"
PAPER = "The paper's methods"
STORED = "Stored matrices"
PROGRAMS = "Whole programs"


class Kind(Enum):
    """A row of the page, with the part that it stands in."""

    EASY = SMALL, "easy systems, tiny ones and warm starts"
    SMALL_SQUARE = SMALL, "small real matrices, square"
    SMALL_TALL = SMALL, "small real matrices, least squares"
    SMALL_DIRECT = SMALL, "`spsolve`, small or tridiagonal"
    FILES = SMALL, "reading Matrix Market files"

    HIDDEN = MATRIX_FREE, "stencils and meshes behind a function"
    STRUCTURED = MATRIX_FREE, "FFTs, Toeplitz, sparse plus low rank"

    NEWTON_KRYLOV = LOOPS, "`newton_krylov` with `InnerSolver`"
    NEWTON_CG = LOOPS, "Newton-CG on Hessian products"
    STEPS = LOOPS, "time steps inside `reuse()`"
    COLUMNS = LOOPS, "many right-hand sides"

    PLAIN = PAPER, "plain `kaczmarz`, Gaussian rows"
    SWEEPS = PAPER, "plain steps, beside the same in other libraries"
    BLOCKS = PAPER, "`accelerate=True`, blocks of dense matrices"
    ACCELERATED = PAPER, "`accelerate=True`, real matrices"
    RULES = PAPER, "bounds, corrupted equations and greedy choice"
    OPTIMAL = PAPER, "optimal probabilities"

    DEFINITE = STORED, "`cg`, definite applications"
    OTHER = STORED, "`gmres`, other applications"
    FITS = STORED, "`lsqr`, sparse applications"
    DIRECT = STORED, "`spsolve`, square applications"
    COLLECTED = STORED, "larger SuiteSparse matrices"
    GRIDS = STORED, "grids, a kernel and dense square matrices"
    TALL = STORED, "`lsqr`, tall matrices"
    CLIENTS = STORED, "inside `eigsh`, scikit-fem and FiPy"
    CHUNKED = STORED, "memory maps and Dask"
    EXTRA = STORED, "3-D meshes"

    IMPORTED = PROGRAMS, "one import changed"
    PATCHED = PROGRAMS, "unedited, under the patch"
    START = PROGRAMS, "one small solve"

    def __init__(self, part, words):
        self.part, self.words = part, words
