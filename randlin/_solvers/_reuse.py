"""`reuse`: plain calls keep what a `Solver` would, for each system that they meet."""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from randlin import _checks
from randlin._operators import ChunkedMatrix, DenseMatrix, Matrix, SparseMatrix
from randlin._problem._samples import signs
from randlin._system import System, make_system
from randlin._typing import Array, MatrixLike
from randlin._vectors import norm

# The most systems that a block keeps.
_SYSTEMS = 8
# A matrix whose products differ from another's by less than this share is that one, changed.
_CHANGED = 0.5
# The matrices that a system is remembered to have had. One that comes back is a system of its own.
_FORMER = 8
# The solves that are taken to follow once a matrix has come twice.
_AHEAD = 10


class Kept(Protocol):
    """What is kept for a system."""

    def update(self, A: Any) -> None:
        """Go on to a changed matrix."""

    def footprint(self) -> float:
        """Estimate the bytes that it holds, apart from the matrix."""


T = TypeVar("T", bound=Kept)


@dataclass
class Lease(Generic[T]):
    """A matrix, and what is kept for it.

    Attributes
    ----------
    A : Matrix
        It has the entries, or takes the products, of the caller's present one.
    kind : hashable
        What a call must share with the one before to take it over.
    products_before : int
        Its count when this call began.
    repeats : int
        The calls before this one that had the same matrix.
    """

    A: Matrix
    kind: Hashable = None
    kept: T | None = None
    products_before: int = 0
    repeats: int = 0
    z: Any = None  # A fixed vector, and its image in the caller's units.
    image: Array | None = None
    former: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_FORMER))

    @property
    def shared(self) -> bool:
        """Whether later calls may take it over."""
        return self.image is not None

    @property
    def solves(self) -> int:
        """The solves that a set-up is taken to serve. A matrix that has come back will again."""
        return _AHEAD if self.repeats else 1

    def system(self, b: Any, x0: Any, M: MatrixLike, calibrate: bool = False) -> System:
        """Check the rest of a square system."""
        system = make_system(self.A, b, x0, M, calibrate=calibrate)
        system.products_before = self.products_before
        return system

    def obtain(self, make: Callable[[], T]) -> T:
        """Return what is kept, and `make` it first if nothing is."""
        self.kept = self.kept or make()
        return self.kept

    def footprint(self) -> float:
        """Estimate the bytes that it holds."""
        A = self.A  # A dense one may be a conversion, or have no other owner by now.
        entries = A.array.nbytes if isinstance(A, DenseMatrix) and not A.mapped else 0.0
        entries += 12 * A.work if isinstance(A, SparseMatrix) else 0
        return entries + 32 * max(A.shape) + (self.kept.footprint() if self.kept else 0)


class _Block:
    """The leases of one ``with reuse()``, the latest last. One that is in use is not among them."""

    def __init__(self, memory: float) -> None:
        self.memory, self.leases = memory, list[Lease[Any]]()

    def take(self, A: MatrixLike, wrap: Callable[[Any], Matrix], kind: Hashable) -> Lease[Any]:
        shape, compressed = getattr(A, "shape", None), getattr(A, "format", "") in ("csr", "csc")
        alike = [each for each in self.leases if each.kind == kind and each.A.shape == shape]
        for lease in reversed(alike) if compressed and sparse.issparse(A) else ():
            if _holds(lease.A, A):
                return self._again(lease)
        matrix = wrap(A)
        if isinstance(matrix, SparseMatrix):  # The caller may change theirs in place.
            matrix = matrix.copy()
        elif isinstance(matrix, ChunkedMatrix):
            return Lease(matrix)
        z = alike[0].z if alike else signs(np.random.default_rng(0), matrix.shape[1])
        with np.errstate(all="ignore"):
            image = matrix.matvec(z.astype(matrix.dtype)) / matrix.scale
            alike = [e for e in alike if type(e.A) is type(matrix) and e.A.dtype == matrix.dtype]
            distances = [_distance(each.image, image) for each in alike]
        if not alike or not min(distances) < _CHANGED:
            return Lease(matrix, kind, z=z, image=image)
        lease = alike[int(np.argmin(distances))]
        if not min(distances) and lease.A.follow(matrix):
            self._again(lease).A.products += matrix.products
            return lease
        if _digest(image) in lease.former:
            return Lease(matrix, kind, z=z, image=image)
        self._remove(lease)
        lease.former.append(_digest(lease.image))
        lease.A, lease.image, lease.products_before, lease.repeats = matrix, image, 0, 0
        if lease.kept is not None:
            lease.kept.update(matrix)
        return lease

    def _remove(self, lease: Lease[Any]) -> None:
        self.leases = [each for each in self.leases if each is not lease]

    def _again(self, lease: Lease[Any]) -> Lease[Any]:
        self._remove(lease)
        lease.products_before, lease.repeats = lease.A.products, lease.repeats + 1
        return lease

    def give_back(self, lease: Lease[Any]) -> None:
        """Keep `lease`, and as many of the others as fit beside it."""
        if not lease.shared or (room := self.memory - lease.footprint()) < 0:
            return
        kept = [lease]
        for other in reversed(self.leases[1 - _SYSTEMS :]):
            if (room := room - other.footprint()) >= 0:
                kept.insert(0, other)
        self.leases = kept


def _holds(kept: Matrix, A: Any) -> bool:
    """Tell whether a matrix that was copied has the very arrays of the compressed `A`."""
    if not isinstance(kept, SparseMatrix) or kept.by_rows != (A.format == "csr") or kept.scale != 1:
        return False
    pairs = zip(kept.arrays[::-1], (A.data, A.indices, A.indptr), strict=True)
    return A.dtype == kept.dtype and all(
        ours.itemsize == theirs.itemsize and np.array_equal(ours.view(theirs.dtype), theirs)
        for ours, theirs in pairs
    )


def _distance(old: Any, new: Array) -> float:
    distance = norm(new - old) / (max(norm(old), norm(new)) or 1.0)
    return distance if distance < np.inf else np.inf


def _digest(image: Any) -> tuple[float, float]:
    return float(image.real.sum()), norm(image)


class _Blocks(threading.local):
    def __init__(self) -> None:
        self.open: list[_Block] = []


_blocks = _Blocks()


@contextmanager
def lease(
    A: MatrixLike, wrap: Callable[[Any], Matrix], kind: Hashable, memory: float | None
) -> Iterator[Lease[Any]]:
    """Lend a call of this `kind` what is kept for `A`. What an error interrupts is not kept."""
    if not _blocks.open:
        yield Lease(wrap(A))
        return
    block = _blocks.open[-1]
    cap = None if memory is None else _checks.memory(memory)  # Pivoting may pass only the default.
    held = block.take(A, wrap, (kind, cap))
    yield held
    if block in _blocks.open:
        block.give_back(held)


def reusing() -> bool:
    """Tell whether this thread is inside a `reuse` block."""
    return bool(_blocks.open)


def unpreconditioned(A: MatrixLike, M: MatrixLike) -> bool:
    """Tell whether the caller gives no preconditioner. Steps under one leave the range of A."""
    return M is None and not hasattr(A, "psolve")


@contextmanager
def reuse(*, memory: float | None = None) -> Iterator[None]:
    """Let the plain calls in a ``with`` block share their set-up and their earlier solutions.

    For each system that they meet, `cg`, `gmres` and their relatives, `lsqr`, `lsmr`, `solve` and
    `spsolve` keep what a `Solver` would. A matrix is recognised by its entries or by one product,
    so it may be a new object each time, or be changed in place. Every answer is still verified
    against the matrix of its own call. All is freed when the block ends.

    The block belongs to its thread. One that is nested in another starts with nothing.

    Parameters
    ----------
    memory : float, optional
        The most bytes that are kept between calls, for all systems together. The default is that
        of a solver's `memory`.

    Examples
    --------
    >>> import numpy as np, randlin
    >>> A, u = randlin.gallery.diffusion((60, 60)), np.ones(3600)
    >>> with randlin.reuse():
    ...     for step in range(20):
    ...         result = randlin.cg(A, u / np.linalg.norm(u), rtol=1e-8)
    ...         u = result.x
    >>> result.converged, result.iterations <= 2
    (True, True)
    """
    _blocks.open.append(block := _Block(_checks.memory(memory)))
    try:
        yield
    finally:
        block.leases = []
        _blocks.open[:] = [each for each in _blocks.open if each is not block]
