"""Facts about the matrix of a least-squares problem."""

import math

import numpy as np

from randlin._lazy import lazy
from randlin._operators import ImplicitMatrix, Matrix
from randlin._operators._base import safe_scale
from randlin._operators._equations import Equations
from randlin._operators._line_norms import NORM_SAMPLES, line_norms, norms_are_estimated
from randlin._problem._base import Problem
from randlin._problem._budget import LOOK
from randlin._typing import Array
from randlin._vectors import epsilon, noise, norm

# SciPy's default. It guards against rounding, which the units of the columns do not amplify.
# A caller who lowers it wants x regularised in the variables as they are.
DEFAULT_CONLIM = 1e8
# The standard deviation of the logarithms of the norms from which they count as uneven. Estimated
# norms are noisy, and products too precious for a small gain.
_UNEVEN, _UNEVEN_IF_ESTIMATED = 0.5, 0.8
# The square of a damping beyond this, in the units of A, could overflow.
_LARGEST_DAMP = 1e140


class LeastSquaresProblem(Problem):
    """What is known of ``[A; damp I]``, and what the solve under way asks of it.

    Attributes
    ----------
    equations : Equations
        The rows of A with the present b.
    x0, centre : ndarray
        The centre of the damping, and the point from which the tests measure the norm of x.
    conlim : float
        The caller's limit on the condition number.
    negligible : float
        With unit columns, a direction that A shrinks to this share is within its stated accuracy.
    use_lsmr, wants_variance : bool
        Whether the caller asks for LSMR; and for the diagonal of the inverse of the normal matrix.
    beyond_limit : bool
        Whether that matrix has proved too ill-conditioned for `conlim`, or for the precision.
    regularising : bool
        Whether stopping at the tolerance has proved to regularise, which new set-up would undo.
    """

    equations: Equations
    x0: Array
    centre: Array
    conlim, negligible = math.inf, 0.0
    use_lsmr = wants_variance = False

    def _begin(self, A: Matrix) -> None:
        super()._begin(A)
        self.beyond_limit = self.regularising = False
        self._squares, self._samples = np.zeros(A.shape[1]), 0

    def calibrate(self) -> None:
        """Learn the units of an operator, from a product that also tells of its columns."""
        A = self.A
        if not norms_are_estimated(A):
            A.calibrate()
        elif not self._samples:
            sample = A.rmatvec(noise(self.rng, A.shape[0], A.dtype)) / A.scale
            A.scale = safe_scale(sample)
            self._count(sample * A.scale)

    def set_damping(self, damp: float) -> None:
        """Take the caller's `damp`, once the equations are known and before any fact is."""
        if (damp := damp * self.A.scale) > _LARGEST_DAMP:
            self.damp = 0.0
            if self.norms.any():
                raise ValueError(f"damp is over {_LARGEST_DAMP:.0e} times the entries of A")
            del self.norms
            damp = 1.0  # For a zero matrix every damping gives x0.
        self.damp = damp

    def _count(self, sample: Array) -> None:
        with np.errstate(over="ignore"):
            self._squares += np.square(abs(sample), dtype=np.float64)
        self._samples += 1
        for name in ("norms", "frobenius"):
            vars(self).pop(name, None)

    @property
    def estimated(self) -> bool:
        """Whether `norms` come from random products."""
        return norms_are_estimated(self.known)

    def sharpen(self) -> bool:
        """Double the products behind estimated `norms`, and tell whether that was still to do."""
        if not self.estimated or self._samples >= NORM_SAMPLES:
            return False
        for _ in range(self._samples):
            self._count(self.A.rmatvec(noise(self.rng, self.A.shape[0], self.A.dtype)))
        return True

    @property
    def rough(self) -> bool:
        """Whether `norms` rest on a single product, so that any of them may be far too small."""
        return self.estimated and self._samples == 1

    @lazy
    def norms(self) -> Array:
        """The norms of the columns."""
        if self.estimated:
            norms = np.sqrt(self._squares / self._samples)
        elif self.known is self.A:
            norms = self.equations.column_norms(self.rng)
        else:
            norms = line_norms(self.known, self.rng)
        return np.hypot(norms, self.damp) if self.damp else norms

    @lazy
    def frobenius(self) -> float:
        """The norm of `norms`."""
        return norm(self.norms)

    @lazy
    def row_norms(self) -> Array:
        """The norms of the rows of ``[A, damp I]``."""
        return np.hypot(line_norms(self.known, self.rng, rows=True), self.damp)

    @lazy
    def side(self) -> tuple[bool, Array]:
        """Whether to weigh the rows, on the left, rather than the columns; and their norms."""
        m, n = self.A.shape
        self.budget.charge((3 * NORM_SAMPLES if self.estimated else 1) * self.known.work + LOOK)
        by_columns = m > n or self.wants_variance or (m == n and self.estimated)
        while by_columns and self.sharpen():
            pass
        if by_columns or (m == n and _spread(self.norms) > max(_spread(self.row_norms), _UNEVEN)):
            return False, self.norms
        return True, self.row_norms

    @lazy
    def unevenness(self) -> float:
        """The standard deviation of the logarithms of those norms, or 0 if it is not worth it."""
        spread = _spread(self.side[1])
        return spread if spread > (_UNEVEN_IF_ESTIMATED if self.estimated else _UNEVEN) else 0.0

    @property
    def may_weigh(self) -> bool:
        """Whether the variables may change: a lowered `conlim` regularises in the caller's."""
        return self.conlim >= DEFAULT_CONLIM

    @lazy
    def faithful(self) -> bool:  # type: ignore[override]
        """Whether ``rmatvec`` is the adjoint of ``matvec``, as every set-up takes for granted."""
        A = self.A
        if not (isinstance(A, ImplicitMatrix) and self.known.multiplies) or A.streams:
            return True
        x, y = (noise(self.rng, size, A.dtype) for size in A.shape[::-1])
        if A.dtype.kind == "c":
            x, y = x + 1j * x[::-1], y + 1j * y[::-1]
        image, back = A.matvec(x), A.rmatvec(y)
        defect = abs(np.sum(y.conj() * image) - np.sum(back.conj() * x))
        return bool(defect <= math.sqrt(epsilon(A.dtype)) * (norm(image) + norm(back)))

    def null_known(self) -> bool:
        return self.null_complete


def _spread(norms: Array) -> float:
    """Return the standard deviation of the logarithms, or more if a few lie far out."""
    logarithms = np.log(norms[norms > 0])
    return max(float(logarithms.std()), float(np.ptp(logarithms)) / 6) if logarithms.size else 0.0
