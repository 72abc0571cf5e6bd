"""What all preconditioners share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from randlin._operators import Matrix
from randlin._operators._batches import each_vector
from randlin._operators._stored import StoredOperator
from randlin._problem._null_space import NullSpace
from randlin._stored import State
from randlin._typing import Array
from randlin._vectors import combine, inner


class Preconditioner(StoredOperator):
    """An approximate inverse of a square matrix. A complete factorization is just a good one.

    A subclass writes `_apply`, which randlin's own loops call directly, and may do so from several
    threads at once. Unless it is `_hermitian` or writes `_apply_adjoint`, its adjoint is refused.

    Attributes
    ----------
    _work : float
        The cost of one call, in the units of `Matrix.work`.
    _title : str
        What `Result.method` calls it, where that says more than its candidate's title.
    _skews : bool
        Whether this one leaves the range of A, although those of its kind usually do not.
    _scaling_only : bool
        Whether it is diagonal, so that the steps under it tell how hard the system is.
    _left : bool
        Whether it serves a wide least-squares problem, for which it inverts ``A A^H + damp^2 I``.
    _null_space : NullSpace or None
        That of A, for a public product to project out.
    """

    _work: float
    _title = ""
    _hermitian = _skews = _left = _scaling_only = False
    _null_space: NullSpace | None = None
    _stored_names: tuple[str, ...] = ("_scale", "_work")
    _other_names: tuple[str, ...] = ("_null_space", "_title", "_skews")

    def __init__(self, A: Matrix) -> None:
        super().__init__(A.dtype, A.shape)
        self._scale = A.scale

    def _to_stored(self) -> State:
        state = super()._to_stored() | {"null_space": None}
        if space := self._null_space:
            labels = space._label
            if labels is None and space._weights is not None:
                labels = np.zeros(self.shape[0], np.intp)
            parts = {"labels": labels, "vector": space._vector, "vectors": list(space.vectors)}
            state["null_space"] = parts
        return state

    def _from_stored(self, state: State) -> None:
        super()._from_stored(state)
        if parts := state["null_space"]:
            self._null_space = NullSpace()
            if (labels := parts["labels"]) is not None:
                self._null_space.add_components(labels, labels.max() + 1, parts["vector"])
            self._null_space.vectors = list(parts["vectors"])

    def _apply(self, r: Array, out: Array) -> float | None:
        """Write the approximate solution for `r` into `out`, in the units of the `Matrix`.

        Both are contiguous and have one type, which is at least as wide as ``self.dtype``.
        Return the real part of ``r^H out`` if it comes for free.
        """
        raise NotImplementedError

    def _apply_adjoint(self, r: Array, out: Array) -> float | None:
        """Do as `_apply` with the adjoint."""
        if not self._hermitian:
            raise NotImplementedError(f"{type(self).__name__} has no adjoint for this matrix")
        return self._apply(r, out)

    @property
    def _has_adjoint(self) -> bool:
        return self._hermitian or type(self)._apply_adjoint is not Preconditioner._apply_adjoint

    def _applied(self, r: Array) -> Array:
        """Return what `_apply` writes, in a new array."""
        out = np.empty_like(r)
        self._apply(r, out)
        return out

    def _apply_as(self, dtype: np.dtype[Any], r: Array, out: Array) -> None:
        """Serve `_apply` for vectors of another type than the `dtype` that it computes in."""
        if r.dtype.kind == dtype.kind or dtype.kind == "c":
            parts = [(r, out)]
        else:
            parts = [(r.real, out.real), (r.imag, out.imag)]
        for source, target in parts:
            solution = self._applied(source.astype(dtype))
            with np.errstate(over="ignore"):
                target[...] = solution

    def _apply_panel(self, R: Array, Z: Array) -> float | None:
        """Do as `_apply` for each column of a C-ordered array."""
        z = np.empty(len(R), R.dtype)
        for column in range(R.shape[1]):
            self._apply(R[:, column].copy(), z)
            Z[:, column] = z
        return None

    @property
    def _rank(self) -> int:
        """The length of the vector `y` of `_turn`."""
        return int(self.shape[0])

    def _turn(self, z: Array, shift: float, y: Array, v: Array) -> float:
        """Take LSQR's step: ``y = z - shift y`` and ``v = M y``. Return ``y^H v``.

        One that has a factor, ``M = P P^H``, keeps ``P^H y`` in place of `y`, which does not
        square the condition number.
        """
        combine(1.0, z, -shift, y)
        square = self._apply(y, v)
        return max(inner(y, v) if square is None else square, 0.0)

    def _product(self, apply: Callable[[Array, Array], object], x: Array) -> Array:
        """Serve a public product, in the caller's units."""

        def one(vector: Array) -> Array:
            r, out = vector.copy(), np.empty(len(vector), vector.dtype)
            if self._null_space:
                self._null_space.remove(r)
            apply(r, out)
            if self._null_space:
                self._null_space.remove(out)
            return out if self._scale == 1 else out * self._scale

        return each_vector(one, np.asarray(x, np.result_type(self.dtype, x.dtype)), self.shape)

    def _matvec(self, x: Array) -> Array:
        return self._product(self._apply, x)

    def _rmatvec(self, x: Array) -> Array:
        return self._product(self._apply_adjoint, x)

    def _details(self) -> dict[str, Any]:
        """Return what was built, for `repr`."""
        return {}

    def __repr__(self) -> str:
        details = "".join(f", {name}={value}" for name, value in self._details().items())
        return f"<{type(self).__name__} n={self.shape[0]}, dtype={self.dtype}{details}>"


def frozen(arrays: Sequence[Array]) -> tuple[Array, ...]:
    """Make our own arrays read-only, as a caller's matrix is, so that one compiled loop serves."""
    for values in arrays:
        values.flags.writeable = False
    return tuple(arrays)


class Given(Preconditioner):
    """The caller's M. It stands on the left, as in SciPy."""

    _left, _title = True, "M"

    def __init__(self, M: Matrix) -> None:
        self.matrix, self._work = M, M.work

    def _apply(self, r: Array, out: Array) -> None:
        self.matrix.matvec(r, out)


class Adjoint(Preconditioner):
    """The adjoint of `M`, for the adjoint of its matrix."""

    def __init__(self, M: Preconditioner) -> None:
        self.M, self._work, self._title, self._skews = M, M._work, M._title, M._skews
        self._scaling_only = M._scaling_only

    @classmethod
    def of(cls, M: Preconditioner) -> Preconditioner:
        """Return it without needless wrapping."""
        return M.M if isinstance(M, Adjoint) else M if M._hermitian else cls(M)

    def _apply(self, r: Array, out: Array) -> float | None:
        return self.M._apply_adjoint(r, out)

    def _apply_adjoint(self, r: Array, out: Array) -> float | None:
        return self.M._apply(r, out)
