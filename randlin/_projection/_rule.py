"""What a caller may add to single steps: bounds, a quantile, and greedy choice."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from randlin._convergence import Monitor
from randlin._convergence._box import Box
from randlin._convergence._projected import ProjectedCriterion
from randlin._convergence._ruled import BoundedCriterion, QuantileCriterion, StationaryCriterion
from randlin._system import System
from randlin._typing import Array


@dataclass(frozen=True)
class Rule:
    """It is false if it asks for nothing."""

    box: Box | None = None
    quantile: float | None = None
    greedy: bool = False

    @classmethod
    def of(cls, system: System, bounds: Any, quantile: Any, greedy: bool) -> "Rule":
        """Check each argument by itself."""
        if quantile is not None:
            if isinstance(quantile, bool) or not isinstance(quantile, numbers.Real):
                raise TypeError(f"quantile must be a number in (0, 1] or None, got {quantile!r}")
            quantile = float(quantile)
            if not 0 < quantile <= 1:
                raise ValueError(f"quantile must lie in (0, 1], got {quantile!r}")
        return cls(None if bounds is None else Box.of(bounds, system), quantile, greedy)

    def __bool__(self) -> bool:
        return bool(self.box or self.quantile or self.greedy)

    def require_sense(self, geometry: str, block_size: int, accelerate: bool, has_M: bool) -> None:
        """Refuse the options under which a part of the rule would lose its meaning."""
        asked = {"bounds": self.box, "quantile": self.quantile, _GREEDY: self.greedy}
        names = " and ".join(name for name, value in asked.items() if value)
        clashes = [
            (self and block_size > 1, names, "block_size above 1", "the rule is for single steps"),
            (self and accelerate, names, "accelerate", "it would move x against the rule"),
            (self.quantile and self.greedy, "quantile", _GREEDY, "it seeks the rows to be skipped"),
            (self.quantile and has_M, "quantile", "M", "it mixes corrupted equations with others"),
            (self.box and has_M and geometry != "I", "bounds", "M", "it mixes the unknowns"),
        ]
        for found, name, other, reason in clashes:
            if found:
                raise ValueError(f"{name} cannot be combined with {other}: {reason}")

    def start(self, system: System) -> Array | None:
        """Return the system's `x0`, moved within the bounds."""
        if self.box is None:
            return system.x0
        x = self.box.clip(system.start())
        return x if x.any() else None

    def limits(self, dtype: np.dtype[Any]) -> tuple[Array, Array]:
        """Return the bounds as the kernels take them."""
        none = np.empty(0, np.finfo(dtype).dtype)
        return self.box or (none, none)

    def criterion(
        self, monitor: Monitor, geometry: str, rtol: float, atol: float, normal: bool
    ) -> ProjectedCriterion:
        """Return the test of success for a method whose B is `geometry`."""
        if self.quantile:
            return QuantileCriterion(monitor, self.box, self.quantile, rtol=rtol, atol=atol)
        if self.box is None:
            return ProjectedCriterion(monitor, None, rtol=rtol, atol=atol, normal=normal)
        kind = BoundedCriterion if geometry == "I" else StationaryCriterion
        return kind(monitor, self.box, rtol=rtol, atol=atol, normal=normal)


_GREEDY = "probabilities='greedy'"
PLAIN = Rule()
