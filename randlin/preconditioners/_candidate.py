"""How a candidate tells the automatic choice where it applies and what it costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from randlin._lazy import lazy
from randlin._problem import Problem
from randlin._problem._work import line
from randlin.preconditioners._base import Preconditioner

# What a candidate builds. Each recurrence lists the kinds that it takes.
Kind = Literal[
    "definite",  # A Hermitian definite approximate inverse of a Hermitian definite A.
    "absolute",  # The same for a Hermitian A that is indefinite.
    "general",  # Any approximate inverse.
    "exact",  # The inverse, but for rounding and a small shift.
    "weak",  # A general one that helps only over long cycles.
    "sweeps",  # Kaczmarz sweeps, which CG accelerates.
    "normal",  # An approximate inverse of the normal matrix.
    "sketch",  # The same from a sketch, or projections on sketches.
    "entries",  # No preconditioner, but entries from which others can be built.
    "steps",  # Nothing: a recurrence runs alone.
]


class Quote(NamedTuple):
    """What a candidate should cost. Work is in the units of `Matrix.work`.

    Attributes
    ----------
    setup, step : float
        The work of building it, and of applying it once.
    steps : float
        Those of a solve to 1e-8. Infinitely many make it a last resort, for when all else fails.
    bytes : float
        The peak memory of building it.
    wait : float
        The share of `setup` that must have gone into iterating before a forecast may buy it. More
        guards against a gloomy forecast or a gamble, and wastes more on hard systems.
    """

    setup: float
    step: float
    steps: float
    bytes: float = 0.0
    wait: float = 0.1


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate of the automatic choice. It lives in the file of what it builds.

    Attributes
    ----------
    name, title : str
        What ``precondition=`` calls it, and what `Result.method` does.
    cost : callable
        Formulas in the sizes of A, or None where it does not apply. It is asked again and again,
        so it must be quick, and work out no fact that `Problem.affords` does not allow yet.
    build : callable
        Takes the facts, and what this spec built for the last matrix or None. It raises
        `UnsuitableError` if it cannot serve. Asked for by name, it is called without `cost`.
    keeps_invariants : bool
        Whether its steps stay in the range of A, as plain ones do. Otherwise the driver checks
        that A has no null space for them to stray into, which costs up to another solve.
    named : bool
        Whether ``precondition=`` takes its name.
    repeats : bool
        Whether it may be built again for one matrix, larger each time, while it has a cost.
    reusable : bool
        Whether what it built is worth trying on the next matrix.
    cheap : bool
        Whether its set-up is about ten products or less. It is then tried before anything dearer
        is priced, whatever its formula says of its steps.
    """

    name: str
    title: str
    gives: Kind
    cost: Callable[[Any], Quote | None]
    build: Callable[[Any, Preconditioner | None], Preconditioner | None] = lambda *_: None
    preserves_range: bool = False
    named: bool = False
    repeats: bool = False
    reusable: bool = False
    cheap: bool = False

    @property
    def key(self) -> str:
        """What the table of costs calls it. Two specs may share a name."""
        return f"{self.name}/{self.gives}"

    @lazy
    def _lines(self) -> list[tuple[float, float]]:
        return [line(f"{self.key}.{part}") for part in ("setup", "step", "steps")]

    def price(self, problem: Problem) -> Quote | None:
        """Return `cost` at the measured rates."""
        if (cost := self.cost(problem)) is None:
            return None
        (a, b), (c, d), (e, f) = self._lines
        return Quote(
            a + b * cost.setup, c + d * cost.step, e + f * cost.steps, cost.bytes, cost.wait
        )
