"""The null space of a Laplacian: the constants on each connected component."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from randlin._distributed._ranks import largest
from randlin._distributed._rows import local_rows
from randlin._typing import Array


class Components:
    """Takes the means out of a vector. A matrix without entries is taken to be connected."""

    def __init__(self, A: Any, stored: bool) -> None:
        k = A.getLocalSize()[0]
        labels = _labels(A) if stored else np.zeros(k)
        arrays = np.arange(k + 1, dtype=PETSc.IntType), labels.astype(PETSc.IntType), np.ones(k)
        self._members = PETSc.Mat().createAIJ(A.getSizes(), csr=arrays, comm=A.comm)
        self._shares, ones = self._members.createVecs()
        ones.set(1)
        self._members.multTranspose(ones, self._shares)
        self._shares.reciprocal()

    def remove(self, v: Any) -> None:
        """Project `v` on the range of A."""
        means = self._shares.duplicate()
        self._members.multTranspose(v, means)
        means.pointwiseMult(means, self._shares)
        means.scale(-1)
        self._members.multAdd(means, v, v)


def _labels(A: Any) -> Array:
    """Return the least unknown in the component of each of this rank's."""
    rows, (first, last) = local_rows(A), A.getOwnershipRange()
    rows.eliminate_zeros()
    edges = rows.tocoo()
    outside = (edges.col < first) | (edges.col >= last)
    count, piece = connected_components(abs(rows[:, first:last]), directed=False)
    least = np.full(count, np.inf)
    np.minimum.at(least, piece, np.arange(first, last))

    labels, heard = A.createVecRight(), PETSc.Vec().createSeq(outside.sum(), comm=PETSc.COMM_SELF)
    neighbours = PETSc.IS().createGeneral(edges.col[outside].astype(PETSc.IntType), PETSc.COMM_SELF)
    scatter, changed = PETSc.Scatter().create(labels, neighbours, heard, None), True
    while changed:
        labels.array[:], before = least[piece], least.copy()
        scatter.scatter(labels, heard)
        np.minimum.at(least, piece[edges.row[outside]], heard.array_r.real)
        changed = bool(largest(A.comm.tompi4py(), (least < before).any()))
    return np.asarray(least[piece])
