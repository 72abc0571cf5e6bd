"""What the driver did, as events, and as the words of `Result.method` and `Result.message`.

Each event is also the one argument of a record in the log.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from randlin._checks import enough
from randlin._krylov._run import Run


@dataclass(frozen=True)
class Built:
    """A new method began at this `iteration`, after a `forecast` of so many steps."""

    title: str
    recurrence: str
    iteration: int
    forecast: float

    def __str__(self) -> str:
        action = f"Built {self.title}" if self.title else f"Moved to {self.recurrence}"
        if not self.iteration:
            return f"{action} before the first step."
        outcome = "no end" if self.forecast == math.inf else f"about {self.forecast:.0f} more"
        return f"{action} at iteration {self.iteration}, with {outcome} predicted."


@dataclass(frozen=True)
class Recovered:
    """Entries now stand in for A."""

    title: str

    def __str__(self) -> str:
        return f"Moved to {self.title}."


@dataclass(frozen=True)
class Skipped:
    """A set-up was refused, stopped or dropped."""

    title: str
    reason: str

    def __str__(self) -> str:
        return f"Went on without {self.title}: {self.reason}."


@dataclass(frozen=True)
class Capped:
    """The best set-up needs so many `bytes`, over the cap. It would have taken this `work`."""

    title: str
    bytes: float
    work: float

    def __str__(self) -> str:
        return f"Went on without {self.title}: it needs memory={enough(self.bytes)}."


@dataclass(frozen=True)
class Left:
    """A run was given up or paused."""

    title: str
    reason: str

    def __str__(self) -> str:
        return f"Left {self.title}, which {self.reason}."


Event = Built | Recovered | Skipped | Capped | Left


def describe(runs: Sequence[Run], name: str | None) -> str:
    """Name what ran, in order. Of one recurrence's turns in a row, the last stands for all.

    A preconditioner that the caller asked for by `name` is called that.
    """
    labels: list[tuple[type, str]] = []
    for run in runs:
        method, title = run.method, run.method.title
        if run.steps < 2 and run is not runs[-1]:
            continue
        if method.candidate is not None and method.candidate.name == name and name not in title:
            title = f"{name}{' (reused)' * method.lagged}"
        if labels and issubclass(method.recurrence, labels[-1][0]):
            labels.pop()
        labels.append((method.recurrence, run.recurrence.name + (title and f" + {title}")))
    return ", then ".join(label for _, label in labels)
