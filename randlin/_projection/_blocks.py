"""Exact projections on blocks of rows: compiled where a block is small and sound, else LAPACK's."""

from typing import Any

import numpy as np
from scipy import sparse

from randlin import _kernels
from randlin._checks import WORKSPACE
from randlin._projection._factored import FactoredBlocks
from randlin._projection._pseudoinverse import Root, dense, gram_root, inverse_root
from randlin._projection._steps import INDEFINITE, Halt, require_room
from randlin._result import Status
from randlin._typing import Array, Block

# Larger blocks go to BLAS, which keeps them in the cache better, and can be interrupted: those of a
# higher order, or with more multiplications behind a dense Gram matrix. So do all but small complex
# ones, whose compiled loops do not vectorise.
_LARGEST_ORDER, _LARGEST_GRAM = 1024, 4e9
_LARGEST_COMPLEX = 160, 1e6


class Blocks:
    """Blocks of rows, laid out as for `FactoredBlocks`. A factor is computed once and kept.

    `sign` is None for Kaczmarz steps, and for Newton steps the sign of the definite matrix.
    """

    def __init__(
        self,
        rows: Any,
        length: int,
        starts: Array,
        members: Array,
        slots: Array,
        dtype: np.dtype[Any],
        sign: float | None,
    ) -> None:
        order, gram = _LARGEST_COMPLEX if dtype.kind == "c" else (_LARGEST_ORDER, _LARGEST_GRAM)
        largest = min(order, WORKSPACE // (dtype.itemsize * len(members)))
        if sign is None and not isinstance(rows, tuple):
            largest = min(largest, max(int((gram / length) ** 0.5), 8))
        self._rows, self._length, self._slots, self._sign = rows, length, slots, sign
        self._factored = FactoredBlocks(
            rows,
            length,
            starts,
            members,
            dtype,
            newton=sign is not None,
            sign=sign or 1.0,
            slots=slots,
            largest=largest,
        )
        self._all_sound = bool(self._factored.sound.all())
        self._roots: dict[int, Root] = {}
        self._room = WORKSPACE

    def sweep(
        self, order: Array, relaxation: float, b: Array, x: Array, seen: Array, y: Array
    ) -> None:
        """Project `x` on the blocks that `order` names."""
        done = 0
        if not self._all_sound:
            for k in np.flatnonzero(~self._factored.sound[order]).tolist():
                if k > done:
                    self._factored.sweep(self._rows, order[done:k], b, x, relaxation, seen, y)
                with np.errstate(all="ignore"):  # The loop reports divergence.
                    self._project(int(order[k]), relaxation, b, x, seen, y)
                done = k + 1
        if done < len(order):
            self._factored.sweep(self._rows, order[done:], b, x, relaxation, seen, y)

    def _project(
        self, j: int, relaxation: float, b: Array, x: Array, seen: Array, y: Array
    ) -> None:
        place = slice(*self._factored.starts[j : j + 2])
        C = self._factored.members[place]
        U = self._block(self._slots[place]).astype(x.dtype, copy=False)
        root = self._roots.get(j) or self._root(j, U, C)
        seen[place] = b[C] - U @ x
        step = relaxation * root.solve(seen[place])
        if self._sign is not None:
            x[C] += self._sign * step
            return
        x += (step.conj() @ U).conj()
        if y.size:
            y[C] += step

    def _block(self, slots: Array) -> Block:
        if not isinstance(self._rows, tuple):
            require_room(len(slots), self._length * self._rows.itemsize)
            return self._rows[slots]
        indptr, indices, data = self._rows
        first = indptr[slots].astype(np.intp)
        sizes = indptr[slots + 1].astype(np.intp) - first
        starts = np.append(0, np.cumsum(sizes))
        entries = np.arange(starts[-1]) + np.repeat(first - starts[:-1], sizes)
        parts = data[entries], indices[entries].astype(np.intp), starts
        return sparse.csr_array(parts, shape=(len(slots), self._length))

    def _root(self, j: int, U: Block, C: Array) -> Root:
        if self._sign is not None:
            require_room(len(C), len(C) * U.dtype.itemsize)
            root = inverse_root(self._sign * dense(U[:, C]))
            if root.indefinite:
                raise Halt(Status.BREAKDOWN, INDEFINITE)
        else:
            root = gram_root(U)
        if root.R.nbytes <= self._room:
            self._roots[j] = root
            self._room -= root.R.nbytes
        return root


def uncouple(
    rows: Any, length: int, starts: Array, members: Array, slots: Array, newton: bool
) -> tuple[Array, Array, Array]:
    """Cut each block into parts that can be projected on one after another.

    Most rows in a random set of sparse rows touch no other, and need no share in a factor.
    Returns the members and slots in their new order, and the start of each part.
    """
    if not isinstance(rows, tuple):
        return members, slots, starts
    places, opens = np.empty(members.size, np.intp), np.zeros(members.size, bool)
    owners = np.full(length, -1, np.int32)
    _kernels.blocks.split(*rows[:2], newton, starts, slots, members, owners, opens, places)
    return members[places], slots[places], np.append(np.flatnonzero(opens), members.size)
