"""Scaling by powers of two, which sets the units in which pivots are compared."""

import numpy as np

from randlin._operators import SparseMatrix
from randlin._typing import Array

# Each step of `balance` halves the exponents of the peaks, and this many cover all doubles.
_HALVINGS = 12


def balance(A: SparseMatrix) -> tuple[Array, Array]:
    """Return exponents of two for the rows and the columns that bring each one's peak near one.

    Unlike `equilibrate` it works on exponents alone, so the entries may span the range of doubles.
    Ruiz's iteration has many fixed points, of which a poor one hides the right pivots. So it starts
    from the diagonal, from both sides alike and, unless A may be symmetric, from each side. The
    largest determinant wins, which is the aim of a scaling by matching (Olschowka and Neumaier).
    """
    entries = A.csr.tocoo()
    nonzero = entries.data != 0
    i, j, values = entries.row[nonzero], entries.col[nonzero], entries.data[nonzero]
    exponents = np.frexp(np.maximum(abs(values.real), abs(values.imag)))[1].astype(float)

    def peaks(shifts: Array) -> Array:
        scaled, largest = exponents + shifts[0, i] + shifts[1, j], np.full_like(shifts, -np.inf)
        np.maximum.at(largest[0], i, scaled)
        np.maximum.at(largest[1], j, scaled)
        return np.where(largest > -np.inf, largest, 0)

    def settled(shifts: Array) -> Array:
        for _ in range(_HALVINGS):
            if abs(excess := peaks(shifts)).max() < 1:
                break
            shifts = shifts - excess / 2
        return shifts

    first = peaks(np.zeros((2, A.shape[0])))
    shares = (0.5,) if np.array_equal(*first) else (0.5, 1, 0)
    starts = [-first * [[share], [1 - share]] for share in shares]
    starts.append(-first / 2)
    starts[-1][:, i[i == j]] = -exponents[i == j] / 2
    best = max(map(settled, reversed(starts)), key=np.sum)
    rows, columns = best.round().astype(np.intc)
    return rows, columns


def times_two_to(exponents: Array | int, values: Array) -> Array:
    """Return ``values * 2**exponents``, where the power itself may be out of range."""
    scaled = np.empty_like(values)
    np.ldexp(values.real, exponents, out=scaled.real)
    if values.dtype.kind == "c":
        np.ldexp(values.imag, exponents, out=scaled.imag)
    return scaled
