"""How a candidate tells the automatic choice where it applies and what it costs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from randlin._problem import Problem
from randlin._problem._budget import measured, on_one_thread
from randlin.preconditioners._base import Preconditioner

# What a candidate builds. Each recurrence lists the kinds that it takes.
Kind = Literal[
    "definite",  # A Hermitian definite approximate inverse of a Hermitian definite A.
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
    steps, share : float
        A solve to 1e-8 takes these steps, or this share of plain ones if that is fewer. With
        neither it is a last resort, unless it is cheap.
    bytes : float
        The peak memory of building it.
    wait : float
        The times as long as usual that a solve must have gone on before it is built. More guards
        against a gamble, and wastes more on hard systems.
    """

    setup: float
    step: float
    steps: float = math.inf
    bytes: float = 0.0
    wait: float = 1.0
    share: float = math.inf


@dataclass(frozen=True, eq=False)
class Candidate:
    """A candidate of the automatic choice. It lives in the file of what it builds.

    Attributes
    ----------
    name, title : str
        What ``precondition=`` calls it, and what `Result.method` does.
    formula : callable or None
        Takes the problem, and returns a `Quote`, or None where it does not apply. Whatever it finds
        out is charged to the budget. Without one, it runs only by name.
    build : callable
        Takes the problem, and raises `UnsuitableError` if it cannot serve. Work that may outgrow
        the quote is charged to the budget. Asked for by name, it is called without `formula`.
    preserves_range : bool
        Whether its steps stay in the range of A, as plain ones do. Otherwise the driver checks
        that A has no null space for them to drift into, which costs about another solve.
    named : bool
        Whether ``precondition=`` takes its name.
    repeats : bool
        Whether it may be built again for one matrix, larger each time, while it has a quote.
    reusable : bool
        Whether what it built is worth trying on the next matrix.
    cheap : bool
        Whether its set-up is about ten products or less. Its steps are then tried, not predicted.
    """

    name: str
    title: str
    gives: Kind
    formula: Callable[[Any], Quote | None] | None
    build: Callable[[Any], Preconditioner | None] = lambda _: None
    preserves_range: bool = False
    named: bool = False
    repeats: bool = False
    reusable: bool = False
    cheap: bool = False

    @property
    def key(self) -> str:
        """What the table of costs calls it. Two candidates may share a name."""
        return f"{self.name}/{self.gives}"

    def calibrated(self, problem: Problem) -> Quote | None:
        """Return what the formula gives, at the measured rates."""
        if self.formula is None or (quote := self.formula(problem)) is None:
            return None
        return quote._replace(
            setup=measured(f"{self.key}.setup", quote.setup),
            step=measured(f"{self.key}.step", quote.step),
            steps=measured(f"{self.key}.steps", quote.steps),
        )

    def quote(self, problem: Problem) -> Quote | None:
        """Return that with `serial_factor`, which a quote for a part of A leaves to the whole."""
        if (quote := self.calibrated(problem)) is None:
            return None
        serial = serial_factor(problem)
        return quote._replace(setup=serial * quote.setup, step=serial * quote.step)


def serial_factor(problem: Problem) -> float:
    """Return how much dearer set-up is, beside products that are large enough to take threads."""
    return 1.0 if problem.sparse is None else on_one_thread(problem.sparse.work)
