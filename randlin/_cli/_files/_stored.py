"""What every format's reader returns: a list of arrays that are named but not yet loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NoReturn

from randlin._cli._files import _header
from randlin._lazy import lazy


@dataclass(eq=False)
class Stored:
    """One array of a file. Unless it is chosen, nothing that is wrong with it matters."""

    # Returns an array, dense or sparse, or the `Text` of a table.
    load: Callable[[], Any]
    # The shape, which the file tells without loading unless it is a table.
    declared: tuple[int, ...] | None = None
    # What the user calls it, such as "Problem.b"; empty for the one array of a plain file.
    name: str = ""
    # The struct or folder that holds it, and its name there: ("Problem",) and "b".
    group: tuple[str, ...] = ()
    field: str = ""
    # Why it cannot be loaded, if that is known already.
    fault: str = ""

    @lazy
    def shape(self) -> tuple[int, ...]:
        """The shape, which is that of a scalar if this turns out to be no array."""
        if self.declared is not None:
            return self.declared
        try:
            table = _header.body(self.load())
            return len(table.rows), table.width
        except ValueError:
            return ()


def loaded(array: Any, name: str = "", field: str = "") -> Stored:
    """Wrap an array that is in memory already."""
    return Stored(lambda: array, array.shape, name, (), field)


def unreadable(fault: str) -> Stored:
    """Stand in for a part of a file that cannot be read."""

    def fail() -> NoReturn:
        raise ValueError(fault)

    return Stored(fail, fault=fault)
