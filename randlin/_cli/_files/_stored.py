"""What every format's reader returns: a list of arrays that are named but not yet loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from randlin._lazy import lazy


@dataclass(eq=False)
class Stored:
    """One array of a file. Unless it is chosen, nothing that is wrong with it matters."""

    # Returns an array, dense or sparse, or the `Text` of a table.
    load: Callable[[], Any]
    # The shape, where the file tells it without loading.
    declared: tuple[int, ...] | None = None
    # What the user calls it, such as "Problem.b"; empty for the one array of a plain file.
    name: str = ""
    # The struct or folder that holds it, and its name there: ("Problem",) and "b".
    group: tuple[str, ...] = ()
    field: str = ""

    @lazy
    def shape(self) -> tuple[int, ...]:
        """The shape, which is that of a scalar if this turns out to be no array."""
        try:
            return self.load().shape if self.declared is None else self.declared
        except ValueError:
            return ()


def loaded(array: Any, name: str = "", field: str = "") -> Stored:
    """Wrap an array that is in memory already."""
    return Stored(lambda: array, array.shape, name, (), field)
