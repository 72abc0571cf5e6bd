"""What the least-squares preconditioners cost, in the units of `Matrix.work`."""

import math
from typing import NamedTuple

from randlin import _checks
from randlin._operators import ChunkedMatrix, DenseMatrix, Matrix, SparseMatrix
from randlin._policy._forecast import LOOP_OVERHEAD
from randlin.preconditioners._sketch import sketch_bytes
from randlin.preconditioners._sketching import nonzeros

# Rows of a sketch for each column. More cost more to factor, and save steps.
_RATIOS = (1.25, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64)
# The largest for a chunked A, so that the client's memory does not grow with the rows.
_CHUNKED_RATIO = 12
# Rows beyond the columns, without which a small sketch may lose rank.
_SPARE_ROWS = 12
# A sketch has at most this share of the rows. With more it would be a factorization of A.
_LARGEST_SHARE = 0.8
# Beyond the smallest ratios a sketch stays within these bytes, and within this share of a dense A.
_ROOMY_BYTES, _ROOMY_SHARE, _ALWAYS_FINE = 2**27, 0.125, 2**22
# An operation inside LAPACK; an entry of a factor or a basis that is read; Python around a build.
_FLOP, _ENTRY, _BUILD_OVERHEAD = 0.025, 0.15, 150_000
# An entry of a sketch that goes from one worker to another.
_SENT = 4
# What Python adds to a step that has a factor or a basis.
FACTOR_OVERHEAD = 3 * LOOP_OVERHEAD


class Offer(NamedTuple):
    """A preconditioner whose steps are few and foreseeable. `size` is in rows."""

    size: int
    build: float
    steps: float
    total: float


def step_work(A: Matrix) -> float:
    """Return the cost of one plain step."""
    overhead = LOOP_OVERHEAD / 10 if isinstance(A, SparseMatrix) and A.by_rows else LOOP_OVERHEAD
    return (1.0 if isinstance(A, DenseMatrix) else 1.5) * A.work + 2 * A.shape[1] + overhead


def scaled_step_work(A: Matrix) -> float:
    """Return the cost of a step with scaling, and of its share in the search for null vectors."""
    return step_work(A) + 4 * FACTOR_OVERHEAD


def least_build(A: Matrix) -> float:
    """Return a bound from below on any offer, which is quicker to find than the offers."""
    return 2 * _BUILD_OVERHEAD + 2 * _FLOP * min(A.shape) ** 3


def sketch_offer(A: Matrix, tolerance: float) -> Offer | None:
    """Return the cheapest sketch, or None if A is too near to square or too large."""
    n, m = sorted(A.shape)
    digits = math.log(10 / min(max(tolerance, 1e-20), 0.1))
    roomy = _ROOMY_BYTES
    if isinstance(A, DenseMatrix):
        roomy = min(roomy, max(int(_ROOMY_SHARE * A.array.nbytes), _ALWAYS_FINE))
    step = step_work(A) + FACTOR_OVERHEAD + _ENTRY * n * n
    best, itemsize = None, 16 if A.dtype.kind == "c" else 8
    for ratio in _RATIOS:
        size = math.ceil(ratio * n) + _SPARE_ROWS
        if size > _LARGEST_SHARE * m or sketch_bytes(A, size) > _checks.MEMORY_CAP:
            break
        if isinstance(A, ChunkedMatrix) and ratio > _CHUNKED_RATIO:
            break
        if ratio > 3 and size * n * itemsize > roomy:
            break
        reading = A.work * (1 if A.has_rows or A.has_columns else n)
        build = _BUILD_OVERHEAD + nonzeros(size, n) * (A.work + 8 * m) + reading
        build += size * n * (2 + _FLOP * n) + 2 * _FLOP * n**3
        if isinstance(A, ChunkedMatrix):  # Every chunk's sketch is filled, sent and added.
            build += _SENT * size * n * len(A.edges)
        # Each step gains a factor of sqrt(size / n).
        steps = min(2 * digits / math.log(size / n), 2.0 * n) + 2
        if best is None or build + steps * step < best.total:
            best = Offer(size, build, steps, build + steps * step)
    return best


def basis_offer(A: Matrix) -> Offer | None:
    """Return the cost of a reorthogonalised run, or None if its basis would pass the cap."""
    size, n = min(A.shape), A.shape[1]
    if 16 * size * n > _checks.MEMORY_CAP:
        return None
    total = size * (step_work(A) + FACTOR_OVERHEAD + _ENTRY * size * n)
    return Offer(size, total / 2, size, total)
