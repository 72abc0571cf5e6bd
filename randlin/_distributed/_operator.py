"""The caller's PETSc matrix, and what a few products tell of it."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from randlin._distributed._components import Components
from randlin._distributed._ranks import largest, share
from randlin._distributed._rows import local_magnitudes
from randlin._lazy import lazy
from randlin._typing import Array
from randlin._vectors import epsilon

EPSILON = epsilon(PETSc.ScalarType)
# The normal matrix is formed if it should have at most this many times the entries of A.
_FILL = 50
_STORED = "aij", "baij", "sbaij", "dense", "nest", "is"
# Squares of norms beyond this, and of their inverses, are out of range.
_HUGE = 1e140
# The relative shift of a singular matrix. Less magnifies rounding, and more blurs the lowest modes.
_SHIFT = 1e-10


class _Shell:
    """``[A; damp I]``, with each rank's damping rows below its own.

    The caller's products may raise on one rank alone. That is kept for later, and NaN stops all.
    """

    def __init__(self, A: Any, damp: float) -> None:
        self.A, self.damp, self.rows = A, damp, A.createVecLeft()
        self.error: BaseException | None = None

    def _guarded(self, product: Any, x: Any, y: Any) -> None:
        try:
            product(x, y)
        except PETSc.Error as error:
            lacking = TypeError(f"the shell A has no working {product.__name__}")
            self.error, y.array[:] = self.error or error.__cause__ or lacking, np.nan

    def getDiagonal(self, _: Any, out: Any) -> None:
        self.A.getDiagonal(out)

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._guarded(self.A.mult, x, self.rows)
        y.array[:] = self.stacked(self.rows.array_r, x.array_r)

    def multHermitian(self, _: Any, y: Any, x: Any) -> None:
        self.rows.array[:], tail = np.split(y.array_r, [self.rows.local_size])
        self._guarded(
            self.A.multHermitian if tail.dtype.kind == "c" else self.A.multTranspose, self.rows, x
        )
        if self.damp:
            x.array[:] += self.damp * tail

    multTranspose = multHermitian  # PETSc calls this one where its numbers are real.

    def stacked(self, top: Array, x: Array) -> Array:
        return np.concatenate([top, self.damp * x]) if self.damp else top


class Operator:
    """A matrix with any damping rows.

    Attributes
    ----------
    given, mat : Mat
        The caller's, and what the iterations multiply by.
    stored : bool
        Whether PETSc's preconditioners can read its entries.
    """

    def __init__(self, A: Any, rng: np.random.Generator, damp: float = 0.0) -> None:
        self.given = self.mat = A
        self.comm, self.shape, self.damp, self.products = A.comm.tompi4py(), A.getSize(), damp, 0
        self.stored = A.getType().removeprefix("seq").removeprefix("mpi") in _STORED
        self._rng = np.random.default_rng([int(rng.integers(2**62)), self.comm.rank])
        self.shell = _Shell(A, damp)
        if damp or A.getType() in ("python", "shell"):
            rows, columns = A.getSizes()
            rows = tuple(np.add(rows, columns).tolist()) if damp else rows
            self.mat = PETSc.Mat().createPython((rows, columns), self.shell, comm=A.comm)
            self.mat.setUp()
        image = self.times(self.random())
        self.size, peak = image.norm(), largest(self.comm, abs(image.array_r).max(initial=0))
        self.require_finite()  # The size is about its Frobenius norm.
        if peak and (peak < 1 / _HUGE or _HUGE < peak < math.inf):
            raise ValueError(f"the entries of A are of size {peak:.0e}, too far from 1: rescale A")
        if self.stored and not math.isfinite(self.size):
            raise ValueError("A contains NaN or infinity")

    def require_finite(self) -> None:
        """Raise what a product has raised on any rank."""
        error, self.shell.error = self.shell.error, None
        share(self.comm, error)

    @lazy
    def entries(self) -> Any:
        """The matrix as AIJ, if it is stored."""
        A = self.given
        return A if A.getType() in ("seqaij", "mpiaij") else A.convert("aij", PETSc.Mat())

    def random(self) -> Any:
        """Return a vector of the length of x, with entries of mean zero and variance one."""
        v = self.mat.createVecRight()
        v.array[:] = self._rng.standard_normal(v.local_size)
        return v

    def times(self, x: Any, adjoint: bool = False) -> Any:
        """Return a product."""
        y = self.mat.createVecRight() if adjoint else self.mat.createVecLeft()
        (self.mat.multHermitian if adjoint else self.mat.mult)(x, y)
        self.products += 1
        return y

    @lazy
    def diagonal(self) -> Array | None:
        """The diagonal of this rank's rows, unless a shell offers none."""
        found = None
        with suppress(PETSc.Error):
            found = np.array((self.entries if self.stored else self.given).getDiagonal().array_r)
        return None if largest(self.comm, found is None) else found

    @lazy
    def hermitian(self) -> bool:
        """Whether two products show no asymmetry, with huge rows scaled down."""
        u, v = self.random(), self.random()
        sizes = np.ones(u.local_size) if self.diagonal is None else abs(self.diagonal)
        weights = np.where(sizes, sizes, largest(self.comm, np.max(sizes, initial=0)) or 1) ** -0.5
        u.array[:] *= weights
        v.array[:] *= weights
        defect = abs((image := self.times(u)).dot(v) - u.dot(self.times(v)))
        image.array[:] *= weights
        return bool(defect <= EPSILON**0.6 * image.norm())

    @lazy
    def signed(self) -> bool:
        """Whether the diagonal has one sign, and zeros only where a Laplacian has empty rows."""
        if (diagonal := self.diagonal) is None:
            return True
        mixed = all(largest(self.comm, (sign * diagonal.real > 0).any()) for sign in (1, -1))
        return not mixed and (self.full_diagonal or (self.dominant and self.hermitian))

    @lazy
    def full_diagonal(self) -> bool:
        """Whether no diagonal entry is zero."""
        return not largest(self.comm, self.diagonal is None or not self.diagonal.all())

    @lazy
    def _sums(self) -> tuple[Array, Array]:
        """The sum of each of this rank's rows, and the rounding in that."""
        (ones := self.mat.createVecRight()).set(1)
        sizes = (
            self.size / math.sqrt(self.shape[0] or 1) if self.diagonal is None else self.diagonal
        )
        return np.array(self.times(ones).array_r), 1000 * EPSILON * abs(sizes)

    @lazy
    def dominant(self) -> bool:
        """Whether the rows show all null vectors: they are dominant, strictly or as in a grid."""
        if not self.stored:
            return False
        (sums, rounding), diagonal = self._sums, np.asarray(self.diagonal)
        margins = 2 * abs(diagonal) - local_magnitudes(self.entries).sum(axis=1)
        grid = abs(margins - abs(sums)) <= rounding
        return not all(largest(self.comm, not rows.all()) for rows in (grid, margins > rounding))

    @lazy
    def components(self) -> Components | None:
        """The connected components whose rows all sum to zero, if there are any."""
        sums, rounding = self._sums
        if not largest(self.comm, (balanced := abs(sums) <= rounding).any()):
            return None
        found = Components(self.entries if self.stored else self.given, self.stored, balanced)
        return found if found.count else None

    @lazy
    def has_normal(self) -> bool:
        """Whether the normal matrix is worth forming."""
        if not self.stored or (self.shape[0] < self.shape[1] and not self.damp):
            return False
        lengths = np.diff(self.entries.getValuesCSR()[0]).astype(float)
        entries, terms = self.comm.allreduce(np.array([lengths.sum(), lengths @ lengths]))
        return bool(min(terms, self.shape[1] ** 2) <= _FILL * entries)

    @lazy
    def normal(self) -> Any:
        """``A^H A + damp^2 I``, made regular."""
        return _shifted(
            self.entries.hermitianTranspose(PETSc.Mat()).matMult(self.entries), self.damp**2
        )

    @lazy
    def regular(self) -> Any:
        """What to precondition in place of a square A: itself, unless it is a Laplacian."""
        if not self.stored:
            return self.mat
        return _shifted(self.entries.copy(), 0.0) if self.components else self.entries


def _shifted(A: Any, shift: float) -> Any:
    """Add `shift` to the diagonal, and enough that no preconditioner divides by rounding."""
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    added = A.getDiagonal()
    sign = -1 if added.sum().real < 0 else 1
    added.array[:] = (shift or sign * (added.array_r == 0)) + _SHIFT * added.array_r
    A.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
    return A
