"""Rows and columns of operators that do not offer them."""

from typing import Literal

import numpy as np
from scipy import sparse

from randlin._checks import WORKSPACE, warn
from randlin._operators import ImplicitMatrix, Matrix, MissingAccessError, as_matrix
from randlin._operators._base import batches
from randlin._problem._probing import recover
from randlin._problem._reading import sample_rows
from randlin._projection._steps import require_finite
from randlin._typing import Array, Block
from randlin._vectors import magnitude

Need = Literal["rows", "columns", "either", "both"]

# Below this order, reading every row costs little more than probing would.
_SMALLEST_PROBED = 24
# Lines with a smaller share of nonzeros cost more to fetch than their entries do to probe.
_PADDED = 0.02
# Bytes of entries that are kept once paid for. Stacking them takes as much again.
_KEPT_BYTES = WORKSPACE // 4


def readable(A: Matrix, need: Need, method: str, keep: bool = False) -> tuple[Matrix, str | None]:
    """Return a matrix that gives `method` what it needs of A, and a note on how, if it is not A.

    Its entries may carry the noise of the products, and have a `scale` of their own. With `keep`,
    even what an operator offers is read into memory, if it fits.
    """
    rows, columns = A.has_rows, A.has_columns
    offered = {
        "rows": rows,
        "columns": columns,
        "either": rows or columns,
        "both": rows and columns,
    }
    if A.stored or (offered[need] and not (keep or _is_padded(A))):
        return A, None
    if (found := in_memory(A, need)) is not None:
        return found
    if offered[need]:
        return A, None
    by_rows = need in ("rows", "both") and not rows
    if by_rows and not A.has_adjoint():
        raise MissingAccessError(
            f"{method} reads rows, but A has neither rows nor rmatvec; gaussian_ls, "
            "coordinate_descent_ls and gmres need only matvec"
        )
    part = "row" if by_rows or need == "either" else "column"
    warn(
        f"A has no {part}s(), so {method} pays one product for each {part}. "
        f"Give it {part}s(), or use a Gaussian or a Krylov method."
    )
    kept = None if rows or columns else gathered(A, by_rows=by_rows)
    return kept or A, f"Each {part} of A cost one product."


def in_memory(A: Matrix, need: Need) -> tuple[Matrix, str] | None:
    """Do as `readable` does, if all entries can be kept without a product for each line."""
    rows, columns = A.has_rows, A.has_columns
    if (not (rows or columns) or _is_padded(A)) and min(A.shape) >= _SMALLEST_PROBED:
        entries = recover(A, np.random.default_rng(0))
        if entries is not None and not (need == "either" and _lost_diagonal(A, entries)):
            return as_matrix(entries), "The entries of A were recovered by probing."
    by_rows = rows and not (columns and need == "columns")
    if (rows or columns) and (kept := gathered(A, by_rows=by_rows)) is not None:
        return kept, f"The {'rows' if by_rows else 'columns'} of A were read once and kept."
    return None


def _is_padded(A: Matrix) -> bool:
    """Tell whether an operator has products of its own, and dense lines that are mostly zeros."""
    if not (isinstance(A, ImplicitMatrix) and A.multiplies):
        return False
    transposed = not A.has_rows
    return sample_rows(A)[0] < _PADDED * A.shape[transposed] * A.width(transposed)


def _lost_diagonal(A: Matrix, entries: Block) -> bool:
    """Tell whether probing took small diagonal entries for noise, which would look indefinite."""
    zeros = np.flatnonzero(entries.diagonal() == 0)
    if not zeros.size:
        return False
    j = zeros[abs(entries).sum(axis=1)[zeros].argmax()]
    return bool(A.columns(np.array([j]))[j, 0])


def gathered(A: Matrix, *, by_rows: bool) -> Matrix | None:
    """Read all of A into memory, or return None as soon as it is plain that it will not fit."""
    count, length = A.shape if by_rows else A.shape[::-1]
    blocks: list[Block] = []
    entries = 0
    for indices, block in A.blocks(transposed=not by_rows):
        values = block.data if sparse.issparse(block) else block
        require_finite(magnitude(values))
        nonzero = int(np.count_nonzero(values))
        if not blocks:
            compress = 4 * nonzero < len(indices) * length
        entries += 2 * nonzero if compress else len(indices) * length
        if entries * A.dtype.itemsize * count > _KEPT_BYTES * (int(indices[-1]) + 1):
            return None
        if compress:
            blocks.append(sparse.csr_array(block, copy=True))
        else:
            blocks.append(block.toarray() if sparse.issparse(block) else np.array(block, order="C"))
    whole = sparse.vstack(blocks, format="csr") if compress else np.vstack(blocks)
    return as_matrix(whole if by_rows else whole.T, A.name)


class WithAdjoint(Matrix):
    """An operator that has no adjoint, with one that costs a product for each column."""

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.shape, A.dtype, A.work, A.name)
        self._A, self.scale = A, A.scale
        self.products = A.products

    def _matvec(self, x: Array, out: Array) -> None:
        self._A.matvec(x, out)

    def _rmatvec(self, y: Array, out: Array) -> None:
        for indices in batches(self.shape[1], max(self.shape)):
            with np.errstate(all="ignore"):
                out[indices] = y @ self._A.columns(indices).conj()
