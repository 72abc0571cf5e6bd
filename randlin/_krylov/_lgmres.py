"""LGMRES (Baker, Jessup and Manteuffel, 2005), which recycles earlier corrections."""

from randlin._krylov._arnoldi import Arnoldi
from randlin._krylov._gmres import GMRES
from randlin._typing import Array
from randlin._vectors import norm

# Steps in a cycle, and earlier corrections that lead it. Both are SciPy's choices.
_CYCLE, _RECYCLED = 30, 10


class LGMRES(GMRES):
    """Cycles whose first directions are the last corrections, those to earlier matrices too."""

    name = "lgmres"
    takes = ()

    def _make_cycle(self) -> Arnoldi:
        self._recycled: list[Array] = self.facts.carried.setdefault("corrections", [])
        self._leading: list[Array] = []
        self.patience = 3 * _CYCLE
        n, dtype = len(self.system.b), self.system.dtype
        return Arnoldi(self._product, n, _CYCLE + _RECYCLED, dtype, self._direction)

    @property
    def midway(self) -> bool:
        return True  # Nothing else copes as well with noisy products.

    def _direction(self, j: int, V: Array, out: Array) -> None:
        if not j:
            self._leading = [d for d in self._recycled if d.dtype == out.dtype]
            self.cycle.length = _CYCLE + len(self._leading)
        k = len(self._leading)
        out[:] = self._leading[j] if j < k else V[0 if j == k else j]

    def iterate(self) -> Array:
        x = super().iterate()
        if (size := norm(d := x - self._x)) > 0:
            self._recycled[:] = [*self._leading, d / size][-_RECYCLED:]
        return x
