"""LGMRES (Baker, Jessup and Manteuffel, 2005), which recycles earlier corrections."""

from dataclasses import dataclass, field

import numpy as np

from randlin._krylov._arnoldi import Arnoldi
from randlin._krylov._gmres import GMRES
from randlin._problem._cache import Key
from randlin._typing import Array
from randlin._vectors import norm


@dataclass
class Augmentation:
    """How cycles are augmented. The defaults are those of SciPy's ``newton_krylov``.

    Attributes
    ----------
    steps, most : int
        The Krylov steps in a cycle, and the corrections that are kept.
    leads, with_images : bool
        Whether the corrections come first in a cycle, and whether their products are kept.
    vectors : list
        The corrections, oldest first, each with its product with ``M A`` or None.
    """

    steps: int = 30
    most: int = 10
    leads: bool = True
    with_images: bool = False
    vectors: list[tuple[Array, Array | None]] = field(default_factory=list)

    @property
    def longest(self) -> int:
        """The most steps in a cycle."""
        return self.steps + max(self.most, len(self.vectors))

    def keep(self, older: list[tuple[Array, Array | None]], d: Array, image: Array | None) -> None:
        """Let the latest of the `older` corrections, and `d`, be all that is kept."""
        if 0 < (size := norm(d)) < np.inf:
            vectors = [*older, (d / size, None if image is None else image / size)]
            self.vectors = vectors[max(len(vectors) - self.most, 0) :]


AUGMENTATION = Key[Augmentation](lasts=True)


class LGMRES(GMRES):
    """Cycles that also search along the last corrections, those of earlier solves too."""

    name = "lgmres"
    takes = ()
    _cycles_of_patience = 25

    def _make_cycle(self) -> Arnoldi:
        self._plan: Augmentation = self.problem.cache.obtain(AUGMENTATION, Augmentation)
        self._recycled: list[tuple[Array, Array | None]] = []
        self._known_image: Array | None = None
        self.stagnation_window = self._cycles_of_patience * self._plan.steps
        return self._arnoldi(self._plan.longest, flexible=True)

    def _direction(self, j: int, V: Array, out: Array) -> None:
        plan = self._plan
        if not j:
            self._recycled = [pair for pair in plan.vectors if pair[0].dtype == out.dtype]
            self.cycle.length = plan.steps + len(self._recycled)
        k, place = len(self._recycled), j if plan.leads else j - plan.steps
        if 0 <= place < k:
            out[:], self._known_image = self._recycled[place]
        else:
            out[:] = V[0 if plan.leads and j == k else j]

    def _product(self, v: Array, out: Array) -> None:
        if self._known_image is None:
            super()._product(v, out)
        else:
            out[:], self._known_image = self._known_image, None

    def iterate(self) -> Array:
        x, plan = super().iterate(), self._plan
        if (d := x - self._x).any():
            plan.keep(self._recycled, d, self.cycle.image() if plan.with_images else None)
        return x


class NewtonLGMRES(LGMRES):
    """LGMRES on a Jacobian whose products are finite differences."""

    _cycles_of_patience = 3
    midway = False
