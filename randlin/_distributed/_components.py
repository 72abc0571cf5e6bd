"""The null space of a Laplacian: the constants on each connected component."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from randlin._distributed._ranks import largest
from randlin._distributed._rows import local_magnitudes
from randlin._typing import Array


class Components:
    """Those whose rows are all `balanced`. A matrix without entries is taken to be connected."""

    def __init__(self, A: Any, stored: bool, balanced: Array) -> None:
        k = A.getLocalSize()[0]
        labels = _labels(A) if stored else np.zeros(k)
        arrays = np.arange(k + 1, dtype=PETSc.IntType), labels.astype(PETSc.IntType), np.ones(k)
        self._members = PETSc.Mat().createAIJ(A.getSizes(), csr=arrays, comm=A.comm)
        self._shares, ones = self._members.createVecs()
        ones.set(1)
        self._members.multTranspose(ones, self._shares)
        ones.array[:] = ~balanced
        self._members.multTranspose(ones, others := self._shares.duplicate())
        self._shares.array[others.array_r != 0] = 0
        self.count = A.comm.tompi4py().allreduce(np.count_nonzero(self._shares.array_r))
        self._shares.reciprocal()

    def remove(self, v: Any) -> None:
        """Take the mean of each out of `v`."""
        means = self._shares.duplicate()
        self._members.multTranspose(v, means)
        means.pointwiseMult(means, self._shares)
        means.scale(-1)
        self._members.multAdd(means, v, v)


def _labels(A: Any) -> Array:
    """Return the least unknown in the component of each of this rank's."""
    rows, (first, last) = local_magnitudes(A), A.getOwnershipRange()
    rows.eliminate_zeros()
    outside = np.flatnonzero((rows.indices < first) | (rows.indices >= last))
    sources, targets = np.searchsorted(rows.indptr, outside, "right") - 1, rows.indices[outside]
    rows.indices[outside] = sources + first  # An edge that leaves this rank becomes a loop.
    inside = type(rows)((rows.data, rows.indices - first, rows.indptr), (last - first,) * 2)
    count, piece = connected_components(inside, directed=False)
    least = np.full(count, np.inf)
    np.minimum.at(least, piece, np.arange(first, last))

    labels, heard = A.createVecRight(), PETSc.Vec().createSeq(len(outside), comm=PETSc.COMM_SELF)
    neighbours = PETSc.IS().createGeneral(targets.astype(PETSc.IntType), PETSc.COMM_SELF)
    scatter, changed = PETSc.Scatter().create(labels, neighbours, heard, None), True
    while changed:
        labels.array[:], before = least[piece], least.copy()
        scatter.scatter(labels, heard)
        np.minimum.at(least, piece[sources], heard.array_r.real)
        changed = bool(largest(A.comm.tompi4py(), (least < before).any()))
    return np.asarray(least[piece])
