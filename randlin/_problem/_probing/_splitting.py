"""Take a term of low rank, or a border, off an operator that is sparse but for that.

Products with a few spikes reach only a few rows through the sparse part. In all other rows they
show the low-rank term alone, so its rank is where one more product adds nothing to most rows.
Other spikes then show that term in the rows that the first had reached. A row that all of them
reach is dense.
"""

import math
from typing import NamedTuple

import numpy as np

from randlin._operators import Matrix
from randlin._problem._probing._products import ProbingError, Products
from randlin._problem._samples import signs
from randlin._typing import Array
from randlin._vectors import epsilon, norm

# The highest rank that is looked for, and the most dense rows.
_MOST_RANK, _MOST_BORDER = 10, 16
# With fewer unknowns, the spikes would reach most rows.
FEWEST = 500
# One column in so many is a spike, within these bounds. More see a term that lives on a small part
# of the unknowns, and reach more rows.
_SPACING, _SPIKES = 600, (_MOST_RANK + 4, 64)
# Sets of spikes after which a row that all have reached counts as dense.
_SETS = 4
# Rows on which a fit is judged, and the random subsets of them on which one is tried.
_JUDGED, _TRIALS = 1000, 8
# A spike is taken to reach up to so many rows, but the share of all rows stays within the bounds.
_WIDTH, _REACHED = 40, (0.03, 0.3)
# The term must explain the others to this power of epsilon, or to a noise of at most this.
_EXACT, _NOISE = 0.65, 1e-3
# Under noise, the level is up to this many times the noise of one product.
_ABOVE_NOISE = 10
# A row is reached if it misses by this many times that level.
_MARGIN = 300
# Two sketches differ by this share in a row that one of them has spoilt.
_SPOILT = 0.05
# A column at either end is part of a border if it has this many times the usual entries.
_LONG = 8
# The entries of the sparse part show in a column if up to so many are this far above the rest.
_LONGEST, _GAP = 128, 20

_DENSE = "it is not sparse plus low rank"


class Sketch:
    """Products with one set of spikes, at random heights.

    Attributes
    ----------
    clean : ndarray
        Once `grow` has ended, the rows that the sparse part has not reached.
    level, noise : float
        The relative error in those of the last product, if it is predicted from the others; and
        that of any product, once it has been measured.
    """

    def __init__(self, spikes: Array, product: Products, rng: np.random.Generator) -> None:
        self.spikes, self._product, self._rng = spikes, product, rng
        self._wide = np.promote_types(product.dtype, np.float64)
        self._heights: list[Array] = []
        self._images: list[Array] = []
        self.level, self.noise, self.clean = math.inf, math.nan, np.empty(0, bool)

    def __len__(self) -> int:
        return len(self._images)

    def grow(self, least: int = 0) -> None:
        """Take products until the last follows from the others, of which there are `least`."""
        exact = epsilon(self._product.dtype) ** _EXACT
        while not self.clean.size:
            if len(self) > _MOST_RANK + (self.level < _NOISE):
                raise ProbingError(_DENSE)
            heights = signs(self._rng, len(self.spikes))
            self._images.append(self._product.of_spikes(self.spikes, heights))
            self._heights.append(heights)
            if len(self) <= least:
                continue
            self.level, weights = self._dependence()
            if exact < self.level < _NOISE and math.isnan(self.noise):
                again = self._product.of_spikes(self.spikes, -0.7 * heights) / -0.7
                self.noise = float(
                    np.median(abs(again - self._images[-1])) / (np.median(abs(again)) or 1)
                )
            if self.level <= exact or self.level < min(_ABOVE_NOISE * self.noise, _NOISE):
                self.level = max(self.level, epsilon(self._product.dtype))
                Y = self.images
                sizes = abs(Y) @ abs(weights)
                self.clean = abs(Y @ weights) <= _MARGIN * self.level * (sizes + np.median(sizes))

    @property
    def images(self) -> Array:
        """The products, as columns in double precision."""
        return np.array(self._images, self._wide).T

    def along(self, U: Array) -> Array:
        """Return ``U^H`` times the vectors that were multiplied."""
        return np.asarray(U[self.spikes].conj().T @ np.array(self._heights).T)

    def _dependence(self) -> tuple[float, Array]:
        """Find the weights under which the products cancel best in most rows."""
        rows = self._rng.integers(len(self._images[0]), size=_JUDGED)
        Y = np.array([image[rows] for image in self._images], self._wide).T
        sizes = abs(Y).max(axis=1, keepdims=True)
        Y = Y / np.where(sizes > 0, sizes, 1)
        subsets = Y[: _TRIALS * (2 * len(self) + 10)].reshape(_TRIALS, -1, len(self))
        weights = np.linalg.svd(subsets, full_matrices=False)[2][:, -1].conj()
        misses = np.sort(abs(Y @ weights.T), axis=0)
        reached = np.clip(_WIDTH * len(self.spikes) / len(self._images[0]), *_REACHED)
        levels = misses[int((1 - reached) * _JUDGED)]
        # Of those that do about as well, take the one that leaves out the fewest rows.
        bar = _MARGIN * max(levels.min(), epsilon(self._product.dtype))
        best = np.lexsort((levels, (misses > bar).sum(axis=0)))[0]
        return float(levels[best]), weights[best]


class Remainder(Matrix):
    """An operator less its low-rank term, and with zeros in the rows and columns `masked`.

    The term is ``U core U^H``. Without a `core`, its size is read off the rows `witnesses`, which
    nothing else reaches once their columns are masked.
    """

    def __init__(self, A: Matrix, term: "Term") -> None:
        super().__init__(A.shape, A.dtype, A.work, A.name)
        self._A, self._term, self.scale = A, term, A.scale
        self._lengths = np.linalg.norm(term.U, axis=1)
        self.accuracy = term.accuracy * bool(term.U.size)

    def _matvec(self, x: Array, out: Array) -> None:
        U, core, masked, witnesses, accuracy = self._term
        x = x.copy()
        x[masked] = 0
        y = self._A.matvec(x, out)
        if U.size:
            if core is None:
                sizes = np.linalg.solve(U[witnesses], y[witnesses])
            else:
                sizes = core @ np.einsum("ij,i->j", U, x.conj()).conj()
            y -= np.einsum("ij,j->i", U, sizes)
            y[abs(y) <= accuracy * norm(sizes) * (self._lengths + self._lengths.mean())] = 0
        y[masked] = 0

    def _rmatvec(self, y: Array, out: Array) -> None:
        raise NotImplementedError


class Term(NamedTuple):
    """What `Remainder` takes off. U has orthonormal columns, to the relative error `accuracy`."""

    U: Array
    core: Array | None
    masked: Array
    witnesses: Array
    accuracy: float


def stands_out(column: Array) -> bool:
    """Tell whether a few entries of a column stand far above all the others, which are not zero."""
    sizes = abs(column)
    filled = np.count_nonzero(sizes > 1e3 * epsilon(sizes.dtype) * sizes.max())
    if len(sizes) < FEWEST or filled < max(3 * _LONGEST, len(sizes) / 50):
        return False
    largest = np.sort(np.partition(sizes, -_LONGEST)[-_LONGEST:])[::-1]
    return bool((largest[2:-1] > _GAP * largest[3:]).any())


def first_sketch(product: Products, rng: np.random.Generator) -> Sketch:
    """Draw the spikes with which a search begins."""
    n = product.shape[1]
    return Sketch(rng.choice(n, np.clip(n // _SPACING, *_SPIKES), replace=False), product, rng)


def find_term(first: Sketch, product: Products, rng: np.random.Generator) -> Term:
    """Go on from the `first` sketch until the term is known in all rows that are not dense."""
    first.grow()
    Y, known = first.images, first.clean.copy()
    values, directions = np.linalg.svd(np.linalg.qr(Y[known], "r"))[1:]
    rank = int(np.count_nonzero(values > _MARGIN * first.level * values[0]))
    U = Y @ (directions[:rank].conj().T / values[:rank]) * known[:, None]
    sketches = [first]
    while not known.all() and len(sketches) < _SETS:
        pivots = _pivots(U, rng)
        others = _pivots(U * ~np.isin(np.arange(len(U)), pivots)[:, None], rng)
        spikes = np.unique([*pivots, *others, rng.choice(np.flatnonzero(known))])
        sketches.append(sketch := Sketch(spikes, product, rng))
        sketch.noise = first.noise
        sketch.grow(rank)
        if not _fill_in(U, known, sketch, first):
            break
    border, witnesses = np.flatnonzero(~known), np.empty(0, np.intp)
    if not rank:
        usual = np.count_nonzero(~first.clean) / len(first.spikes)
        border = np.union1d(border, _long_ends(product, usual)).astype(np.intp)
    if len(border) > _MOST_BORDER or not (rank or len(border)):
        raise ProbingError(_DENSE)
    U, level = np.linalg.qr(U)[0], max(sketch.level for sketch in sketches)
    accuracy = max(_MARGIN * level, epsilon(product.dtype) ** _EXACT)
    if (core := _core(U, sketches, known, accuracy)) is None:
        witnesses = _pivots(U, rng)
        border = np.union1d(border, _around(witnesses, U, product, accuracy))
    return Term(U, core, border, witnesses, accuracy)


def _fill_in(U: Array, known: Array, sketch: Sketch, first: Sketch) -> bool:
    """Write the rows of U that a further sketch shows, and tell whether there were any.

    A spike that alone saw some part of the term has spoilt its rows unnoticed. They show here.
    """
    Y, agreeing = sketch.images, known & sketch.clean
    new = sketch.clean & ~known
    if U.size:
        sizes = np.linalg.norm(U, axis=1, keepdims=True)
        sizes[sizes == 0] = sizes.max()
        for allowed in (_SPOILT, _NOISE):
            at = np.flatnonzero(agreeing)
            weights = _fitted(Y[at] / sizes[at], U[at] / sizes[at], _MARGIN * sketch.level)
            off = np.linalg.norm(Y @ weights - U, axis=1) > allowed * sizes[:, 0]
            agreeing = known & sketch.clean & ~off
        if 2 * np.count_nonzero(agreeing) < np.count_nonzero(known):
            raise ProbingError(_DENSE)
        new = sketch.clean & ~agreeing
        U[new], first.clean[new] = Y[new] @ weights, False
    known |= new
    return bool(new.any())


def _fitted(X: Array, Y: Array, least: float = 0.0) -> Array:
    """Return the W that minimises ``norm(X W - Y)``, without singular values below `least`."""
    left, right = np.hsplit(np.linalg.qr(np.hstack([X, Y]), "r")[: X.shape[1]], [X.shape[1]])
    return np.asarray(np.linalg.lstsq(left, right, least or None)[0])


def _around(witnesses: Array, U: Array, product: Products, accuracy: float) -> Array:
    """Guess the columns that reach these rows: those that their columns do, and mirror images."""
    y, kept = product.of_spikes(witnesses), np.ones(len(U), bool)
    for _ in range(3):  # The rows that they reach stand out more after each fit.
        misses = abs(y - U @ _fitted(U[kept], y[kept, None])[:, 0])
        kept = misses <= max(np.quantile(misses, 1 - _REACHED[0]), accuracy * abs(y).mean())
    near = np.flatnonzero(misses > accuracy * abs(y).max())
    mirrored = 2 * witnesses[abs(near[:, None] - witnesses).argmin(axis=1)] - near
    return np.unique([*witnesses, *near, *mirrored[(mirrored >= 0) & (mirrored < len(U))]])


def _pivots(U: Array, rng: np.random.Generator) -> Array:
    """Draw as many rows as U has columns, each by how far it is from the span of those before."""
    left, rows = np.einsum("ij,ij->i", U, U.conj()).real, []
    basis = np.empty((0, U.shape[1]), U.dtype)
    for _ in range(U.shape[1]):
        rows.append(int(np.argmax(left * rng.uniform(0.5, 1, len(U)))))
        v = U[rows[-1]] - (basis.conj() @ U[rows[-1]]) @ basis
        basis = np.vstack([basis, v / norm(v)])
        left = left - abs(U @ basis[-1].conj()) ** 2
    return np.array(rows, np.intp)


def _core(U: Array, sketches: list[Sketch], known: Array, accuracy: float) -> Array | None:
    """Return the matrix between U and its adjoint, if the term's rows are in the span of that."""
    if not U.size:
        return np.empty((0, 0))
    rows = [sketch.clean & known for sketch in sketches]
    pairs = zip(sketches, rows, strict=True)
    found = np.hstack([_fitted(U[at], sketch.images[at]) for sketch, at in pairs])
    given = np.hstack([sketch.along(U) for sketch in sketches])
    core = np.linalg.lstsq(given.T, found.T)[0].T
    fits = norm((core @ given - found).ravel()) <= accuracy * norm(found.ravel())
    return core if fits else None


def _long_ends(product: Products, usual: float) -> list[int]:
    """Return the long columns at either end. Continuation puts one there beside a sparse row."""
    n, found = product.shape[1], []
    for columns in (range(n - 1, -1, -1), range(n)):
        for j in columns[: _MOST_BORDER + 1]:
            if np.count_nonzero(product.of_spikes(np.array([j]))) <= _LONG * max(usual, 3):
                break
            found.append(j)
    return found
